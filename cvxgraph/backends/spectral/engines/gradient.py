"""Projected gradient ascent on an augmented Lagrangian, with Barzilai-Borwein step lengths.

    maximise over the polytope   smoothed spectral terms - cost @ x - sum of Moreau envelopes

The box and the budgets are met by projection, in the metric of the Hessian's diagonal. Further
terms and epigraph constraints get multipliers, which ``refresh`` updates. The nonmonotone line
search is that of Birgin, Martinez and Raydan's spectral projected gradient method.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.engines.loop import Loop, Stage
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals, epigraph_rows
from cvxgraph.backends.spectral.engines.base import Start, inherited_penalties
from cvxgraph.backends.spectral.model.functions import SmoothFunction
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.backends.spectral.oracles.signed import ExtremesOracle
from cvxgraph.backends.spectral.oracles.smoothing import most_directions
from cvxgraph.backends.terms import LinearRows, Term
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.low_rank import joined, newton_step


@dataclass(frozen=True)
class Tuning:
    memory: int = 8  # a step must beat the worst of so many values; more allow bolder steps
    backtracks: int = 30  # more can rescue a step, at a factorisation each
    slope_floor: float = 0.3  # of the typical slope; less gives idle edges longer, riskier steps
    light: float = 0.1  # the leverage under which steps shorten no more; less slows new edges
    growth: float = 3.0  # of a step's length; more recovers sooner, but backtracks more often
    longest: float = 1e4  # step; projections from further away lose accuracy
    stiffest: float = 1e5  # factor on a penalty; more speeds its multiplier, but shortens all steps
    dense_stiffness: float = 10.0  # a further factor on dense rows; more overshoots as they bind
    dense_rounds: int = 4  # of adding the rows that a step meets; fewer leave it to backtrack
    dense_rows: tuple[int, int] = (9, 1000)  # fewer need no help, and more make a step too slow
    refit_every: int = 10  # steps; fewer keep the metric fresh, but restart the line search
    recentre_every: int = 5  # steps; fewer cut the smoothing error, but solve each prox less well


TUNING = Tuning()


def stage(instance: SpectralInstance, loop: Loop, start: Start) -> Stage:
    certifier, tracker, is_plain = start.certifier, loop.tracker, instance.is_plain
    method = ProjectedGradient(instance, start.oracles, *start.sampled())
    best, best_value, next_check, step = method.here.x, -math.inf, TUNING.refit_every, 0
    while (step := step + 1) <= start.max_steps:
        method.step()
        here, is_last = method.here, loop.count() or step == start.max_steps
        is_refit = step % TUNING.refit_every == 0
        if not (is_plain or is_refit or is_last):
            continue
        cuts = [sample.cut for sample in here.samples]
        dual = certifier.offer_cuts(here.x, cuts, method.multipliers)
        estimate = certifier.incumbent.judge(here.x.copy(), [s.value for s in here.samples]).value
        if estimate > best_value or not is_plain:
            best, best_value = here.x, estimate
        # Proving a lower bound costs a few steps, so wait until it may end the solve.
        tol = loop.monitor.options.tol
        may_end = is_plain and tracker.measure(best_value, tracker.upper) <= 0.95 * tol
        if is_last or may_end or step >= next_check:
            best_value = certifier.incumbent.offer(best.copy(), []).value
            certifier.remember(best, cuts, method.multipliers)
            yield
            next_check = math.ceil((1.2 if loop.is_watched or not is_plain else 2) * step)
        changed = method.adapt_smoothings(dual.bound - estimate, step)
        if is_refit or changed:
            method.refresh(resample=changed, update=is_refit and not is_plain)


class Trial(NamedTuple):
    x: Floats
    samples: list[Sample]
    value: float
    gradient: Floats
    term_duals: list[Floats]
    epigraph_duals: Floats


class ProjectedGradient:
    def __init__(
        self, instance: SpectralInstance, oracles: list[Oracle], x: Floats, samples: list[Sample]
    ) -> None:
        self.instance, self._terms, self._oracles = instance, instance.spectral_terms, oracles
        rest, spectral_terms = instance.rest, instance.spectral_terms
        self._term_duals = [np.zeros(other.rows.size) for other in rest.terms]
        self._dense = _DenseRows.among(rest.terms)
        self._epigraph_duals = np.zeros(len(spectral_terms))
        for index, (term, sample) in enumerate(zip(spectral_terms, samples, strict=True)):
            if term.epigraph is not None:
                x[term.epigraph] = term.function.sign * sample.value
                self._epigraph_duals[index] = self._likely_price(index, x, samples)
        self._least_amounts = 0.03 * self._epigraph_duals
        for index, oracle in enumerate(oracles):
            if isinstance(oracle, ExtremesOracle):
                samples[index] = oracle.smoothed(samples[index])
        self._prices, self._length = np.zeros(rest.polytope.limits.size), 1.0
        self._stiffness, self._longest = np.ones(len(rest.terms) + 1), TUNING.longest
        self._is_smooth = all(isinstance(q.function, SmoothFunction) for q in spectral_terms)
        self._is_short = False  # smooth terms take Barzilai and Borwein's two lengths in turn
        self._motion = np.full(len(rest.terms) + 1, math.inf)
        self.here = Trial(
            rest.polytope.clip(x), samples, 0.0, x, self._term_duals, self._epigraph_duals
        )
        self.refresh(resample=False, update=False)

    @property
    def multipliers(self) -> SpectralDuals:
        return SpectralDuals(self._prices.copy(), self.here.term_duals, self.here.epigraph_duals)

    def refresh(self, *, resample: bool, update: bool) -> None:
        """Refit the metric. With ``update``, first adopt the multipliers that the point implies."""
        here = self.here
        if update:
            self._update()
        samples = (self._samples(here.x) if resample else None) or here.samples
        # Smoothing lowers a value, which must not tighten that term's epigraph constraint.
        self._smoothing_errors = np.array([sample.value - sample.smooth for sample in samples])
        self._fit(samples)
        self.here = self._trial(here.x, samples)
        self._recent = deque([self.here.value], maxlen=TUNING.memory)

    def step(self) -> None:
        here, stiff = self.here, self._stiff_directions()
        target = self._target(stiff)
        if target is None:  # from too far away, cancellation keeps a projection from its accuracy
            self._longest = max(self._length / 10, 1.0)
            self._rescale(self._length / 10)
            return
        direction, share = target - here.x, 1.0
        predicted = dot(direction, here.gradient)
        for _ in range(TUNING.backtracks if predicted > 0 else 0):
            x = here.x + share * direction if share < 1 else target
            if (samples := self._samples(x)) is None:
                share /= 2
                continue
            trial = self._trial(x, samples)
            if trial.value >= min(self._recent) + 1e-4 * share * predicted:
                break
            shortfall = here.value + share * predicted - trial.value
            best = share * predicted / (2 * shortfall) if shortfall > 0 else 0.5  # of a parabola
            share *= min(max(best, 0.1), 0.5)
            if share < 1e-3 and self._oracles[0].pattern.sparse:
                break  # what is left is the noise of inexact eigenvalues
        else:
            return
        moved, change = trial.x - here.x, here.gradient - trial.gradient
        curvature = dot(moved, change) - np.square(moved @ stiff).sum()
        if (dense := self._dense) is not None:
            forces = trial.term_duals[dense.term] - here.term_duals[dense.term]
            curvature -= dot(dense.matrix @ moved, forces[dense.chosen])
        distance = dot(moved, moved / self._inverse_penalty)
        length = distance / curvature if curvature > 0 else math.inf
        self._is_short = self._is_smooth and not self._is_short
        if self._is_short and curvature > 0:
            change *= moved != 0
            length = curvature / dot(change, change * self._inverse_penalty)
        if stiff.size and share < 1:
            length = min(length, share * self._length)
        if stiff.size or curvature <= 0:
            length = min(length, TUNING.growth * self._length)
        self._rescale(length)
        self.here = trial
        self._recent.append(trial.value)

    def adapt_smoothings(self, gap: float, step: int) -> bool:
        """Adapt each smoothing to its own share of the gap. Tell whether any has changed."""
        instance, changed, is_due = self.instance, False, not step % TUNING.recentre_every
        for term, oracle, sample, price in zip(
            self._terms, self._oracles, self.here.samples, self.here.epigraph_duals, strict=True
        ):
            amount, weights = term.coefficient + price, sample.factor.weights
            if isinstance(oracle, ExtremesOracle) and is_due:
                above = dot(sample.slope, weights) + sample.cut.offset - sample.value
                oracle.recentre(sample, amount * above / (abs(gap) or 1e-300))
                changed = True
            if (smoothing := oracle.smoothing) is None or sample.dual_matrix is None:
                continue
            error = amount * (dot(sample.cut.slope, weights) - sample.value) / (abs(gap) or 1e-300)
            smoothing.accuracy = min(0.03, max(abs(gap) / (amount * sample.value or 1), 1e-7))
            changed |= smoothing.sharpen(error)
            if is_due:
                # The power mean is quicker at first, where only the weights are unknown.
                is_early = smoothing.sees_all or instance.rest.terms or term.epigraph is not None
                may_wait = not is_early and step < 4 * TUNING.recentre_every
                changed |= smoothing.recentre(sample.dual_matrix, sample.value, error, may_wait)
        return changed

    def _rescale(self, length: float) -> None:
        self._length = min(max(length, 1e-8), self._longest)

    def _target(self, stiff: Floats) -> Floats | None:
        """Dense rows are stiff too, if they bind or the step would make them."""
        x, gradient, inverse = self.here.x, self.here.gradient, self._length * self._inverse_penalty
        polytope, prices = self.instance.rest.polytope, self._prices
        if (dense := self._dense) is None:
            return newton_step(polytope, x, gradient, inverse, stiff, prices)
        penalty = self._penalties[dense.term][dense.chosen]
        offset = dense.offset + self._term_duals[dense.term][dense.chosen] / penalty
        shifted = dense.matrix @ x + offset
        binds = dense.equal | (shifted > 0)
        room = np.where(binds, 0.0, -shifted)
        for _ in range(TUNING.dense_rounds):
            rows, own = dense.matrix[binds], penalty[binds]
            both, pull = np.hstack([stiff, rows.T * own**0.5]), (own * room[binds]) @ rows
            target = newton_step(polytope, x, gradient + pull, inverse, both, prices)
            if target is None or not (met := ~binds & (dense.matrix @ target + offset > 0)).any():
                break
            binds |= met
        return target

    def _stiff_directions(self) -> Floats:
        """Near a repeated eigenvalue, a few directions have far more curvature than the rest."""
        stiff = np.empty((self.here.x.size, 0))
        for index, (term, oracle) in enumerate(zip(self._terms, self._oracles, strict=True)):
            dual_matrix, pattern = self.here.samples[index].dual_matrix, oracle.pattern
            amount = term.coefficient + self.here.epigraph_duals[index]
            if amount and dual_matrix and oracle.smoothing and oracle.smoothing.is_second_order:
                directions = dual_matrix.stiff_directions(pattern)
                more = amount**0.5 * term.weights.adjoint(directions)
                most = most_directions(pattern.tail.size)
                stiff = joined(stiff, more, self._inverse_penalty, most) if stiff.size else more
        return stiff

    def _samples(self, x: Floats) -> list[Sample] | None:
        pairs = zip(self._terms, self._oracles, strict=True)
        samples = [oracle.sample(term.weights_at(x)) for term, oracle in pairs]
        return None if any(s is None for s in samples) else [s for s in samples if s is not None]

    def _trial(self, x: Floats, samples: list[Sample]) -> Trial:
        rest = self.instance.rest
        gradient = np.zeros(x.size) if rest.cost is None else -rest.cost
        value, term_duals, epigraph_duals = dot(gradient, x), [], np.zeros(len(samples))
        for other, dual, penalty in zip(
            rest.terms, self._term_duals, self._penalties, strict=False
        ):
            shifted = other.rows(x) + dual / penalty
            near = other.prox(shifted, penalty)
            term_duals.append(dual := penalty * (shifted - near))
            value -= dot(dual, dual / penalty) / 2
            value -= 0.0 if other.is_constraint else dot(dual, near) - other.conjugate(dual)
            gradient -= other.rows.adjoint(dual)
        for index, (term, sample) in enumerate(zip(self._terms, samples, strict=True)):
            value += term.coefficient * sample.smooth
            if term.epigraph is not None:
                penalty, sign = self._penalties[-1][index], term.function.sign
                excess = sign * x[term.epigraph] - sample.smooth - self._smoothing_errors[index]
                epigraph_duals[index] = max(self._epigraph_duals[index] + penalty * excess, 0)
                value -= epigraph_duals[index] ** 2 / (2 * penalty)
                gradient[term.epigraph] -= sign * epigraph_duals[index]
            amount = term.coefficient + epigraph_duals[index]
            gradient += amount * term.weights.adjoint(sample.slope)
        return Trial(x, samples, value, gradient, term_duals, epigraph_duals)

    def _update(self) -> None:
        """Adopt the multipliers, and raise the penalty of each term whose own are not settling."""
        old = [*self._term_duals, self._epigraph_duals]
        new = [*self.here.term_duals, self.here.epigraph_duals]
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            motion = float(np.linalg.norm((after - before) / self._penalties[index]))
            is_moving = np.linalg.norm(after - before) > 0.02 * np.linalg.norm(after)
            if is_moving and motion > self._motion[index] / 2:
                growth = 2 if self._stiffness[index] < 8 else 1.2  # stiff terms slow every step
                self._stiffness[index] = min(growth * self._stiffness[index], TUNING.stiffest)
            self._motion[index] = motion
        self._term_duals, self._epigraph_duals = self.here.term_duals, self.here.epigraph_duals

    def _fit(self, samples: list[Sample]) -> None:
        rest, spectral_terms, curvatures = self.instance.rest, self._terms, []
        usual = np.abs(self.here.x[self.instance.feeds]).sum() / max(self.instance.feeds.sum(), 1)
        for index, (term, sample) in enumerate(zip(spectral_terms, samples, strict=True)):
            amount = term.coefficient + max(self._epigraph_duals[index], self._least_amounts[index])
            if isinstance(oracle := self._oracles[index], ExtremesOracle):
                curvatures.append(amount * oracle.curvature(sample) + 1e-300)
                continue
            rate = abs(term.weights.sparse).sum(axis=1)
            divisor = np.where(rate > 0, rate, np.inf)
            moving = (rate > 0) * (sample.factor.weights - np.maximum(term.weights.offset, 0))
            moving = np.abs(moving) + 1e-3 * rate * usual + 1e-300
            typical = dot(moving, sample.slope) / dot(moving, 1 / divisor + 1e-300)
            slope = sample.slope + TUNING.slope_floor * typical / divisor
            # The negated Hessian's diagonal; for the connectivity, an estimate.
            curvature = amount * (1 + abs(term.function.degree)) * slope * sample.factor.resistances
            if self._is_smooth:
                # Light edges stand in for each other, so their rows outweigh that diagonal.
                leverage = np.minimum(np.abs(sample.factor.weights) * sample.factor.resistances, 1)
                curvature *= (1 + TUNING.light) / (leverage + TUNING.light)
            curvatures.append(np.maximum(curvature, 1e-12 * curvature.max() + 1e-300))

        epigraphs = epigraph_rows(self.instance, [Cut(sample.slope) for sample in samples])
        further = [other.rows.sparse for other in rest.terms] + [epigraphs.sparse]
        weights = [term.weights.sparse for term in spectral_terms]
        blocks = [*(other.blocks for other in rest.terms), None]
        own, *others = inherited_penalties(weights, np.concatenate(curvatures), further, blocks)
        self._penalties = [s * each for s, each in zip(self._stiffness, others, strict=True)]
        on_diagonal = list(self._penalties)
        if (dense := self._dense) is not None:
            self._penalties[dense.term][dense.chosen] *= TUNING.dense_stiffness
            on_diagonal[dense.term] = self._penalties[dense.term] * ~dense.chosen
        pairs = zip(further, on_diagonal, strict=True)
        self._inverse_penalty = 1 / (own + sum(rows.power(2).T @ each for rows, each in pairs))

    def _likely_price(self, index: int, x: Floats, samples: list[Sample]) -> float:
        """Guess an epigraph's multiplier: its cost, or the objective's slope over the term's."""
        rest, spectral_terms = self.instance.rest, self._terms
        term, net_cost = spectral_terms[index], np.zeros(x.size) if rest.cost is None else rest.cost
        if price := abs(net_cost[term.epigraph]):
            return float(price)
        if term.required(rest) == -math.inf:  # it is priced through further rows
            return 1.0
        for each, sample in zip(spectral_terms, samples, strict=True):
            net_cost = net_cost - each.coefficient * each.weights.adjoint(sample.slope)
        # At an optimum the two balance on the columns that are off their bounds.
        room = np.minimum(x - rest.polytope.lower, rest.polytope.upper - x)
        room = np.where(np.isfinite(room), np.maximum(room, 0), np.abs(x)) * self.instance.feeds
        slope = np.abs(term.weights.adjoint(samples[index].slope))
        return dot(room, np.abs(net_cost)) / (dot(room, slope) or 1.0) or 1.0


class _DenseRows(NamedTuple):
    """The ``chosen`` rows of one linear ``term``, in full. A diagonal metric suits them badly."""

    term: int
    chosen: Bools
    matrix: Floats
    offset: Floats
    equal: Bools

    @classmethod
    def among(cls, terms: list[Term]) -> "_DenseRows | None":
        fewest, most = TUNING.dense_rows
        for index, term in enumerate(terms):
            if isinstance(term, LinearRows):
                matrix = term.rows.sparse
                chosen = np.diff(matrix.indptr) > max(16, matrix.shape[1] / 20)
                if fewest <= chosen.sum() <= most:
                    full, offset = matrix[chosen].toarray(), term.rows.offset[chosen]
                    return cls(index, chosen, full, offset, term.equal[chosen])
        return None

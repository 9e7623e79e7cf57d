"""Both bounds of a spectral problem, from the points and the cuts that the engines offer."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.incumbent import FEASIBLE, Incumbent, assess
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.certificates.repair import Multipliers, fitted_to_squares
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.problem.outcome import Dual, Point
from cvxgraph.backends.spectral.bounds import dual_repair, scaling
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals, admitted, lagrangian
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle, Sample
from cvxgraph.backends.terms import Assessment
from cvxgraph.runtime import deadline

_UNSEEN = 1e-9  # relative: a smaller rounding error belongs to the tolerance of feasibility


class SpectralIncumbent(Incumbent):
    """A point's ``potentials`` hold each spectral term's value, as arrays of one number."""

    def __init__(self, instance: SpectralInstance, oracles: list[Oracle], margin: float) -> None:
        super().__init__(instance.rest, has_epigraphs=bool(instance.has_epigraph.any()))
        self.spectral, self.oracles, self._margin = instance, oracles, margin

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        values, estimates, total = [], [], 0.0
        for term, oracle in zip(self.spectral.spectral_terms, self.oracles, strict=True):
            value = oracle.value(factor := oracle.factor(term.weights_at(x)), self._margin)
            ritz = oracle.smoothing if value > 0 and not deadline.is_late() else None
            least = term.required(self.spectral.rest)
            if ritz and value < least <= ritz.pairs.values[0] * (1 + FEASIBLE / 2):
                value = oracle.value(factor, FEASIBLE / 4)  # a limit that holds with equality
            estimates.append(ritz.pairs.values[:1] if ritz else np.array([value]))
            error = 0.0 if factor is None else oracle.error(factor, value)
            size = abs(term.function.elasticity(value, term.size))
            if term.epigraph is None:
                total += term.coefficient * error
            elif value and error > _UNSEEN * size:
                value -= error
            values.append(value)
        point = self.judge(x, values)
        return replace(point, potentials=estimates, error=point.error + total)

    def judge(self, x: Floats, values: list[float]) -> Point:
        """Return the point at which the spectral terms have these values. Sets x's epigraphs."""
        reward, excess, scale = 0.0, [], []
        for term, value in zip(self.spectral.spectral_terms, values, strict=True):
            if term.epigraph is None:
                reward += term.coefficient * value
                continue
            value = max(value, -1e300)
            x[term.epigraph] = term.function.sign * value
            if (least := term.required(self.spectral.rest)) > -math.inf:
                excess.append(least - value)
                scale.append(2 * abs(term.function.elasticity(least, term.size)))  # of both sides
        with np.errstate(over="ignore", invalid="ignore"):
            epigraphs = Assessment(0.0, np.array(excess), np.array(scale))
            return assess(self.spectral.rest, x, [], reward, [epigraphs])

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        rate, diverges = 0.0, False
        for term, oracle in zip(self.spectral.spectral_terms, self.oracles, strict=True):
            rates = term.weights.sparse @ direction
            may_fall = term.function.is_signed and oracle.factor(rates) is not None
            if rates.min(initial=0) < 0 and not may_fall:
                return None
            rises = bool(rates[term.tail != term.head].any())
            own, is_rising = term.function.recession(partial(oracle.far_along, rates), rises)
            rate += term.coefficient * own
            diverges |= bool(term.coefficient and is_rising)
            if term.epigraph is not None:
                direction[term.epigraph] = term.function.sign * own
        return Growth(rate, diverges)

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        x = self.spectral.rest.polytope.clip(point.x + share * (anchor.x - point.x))
        return self.complete(x, [])


class WarmState(NamedTuple):
    """The cuts hold for any weights, so they still give a bound once the data have changed."""

    layout: Any
    x: Floats
    sharpness: list[float]
    cuts: list[Cut]
    multipliers: SpectralDuals


class Certifier:
    """Hands the loop's tracker what an engine has found. ``state`` is that of the latest check."""

    def __init__(self, incumbent: SpectralIncumbent, loop: Loop) -> None:
        self.incumbent, self._instance, self._loop = incumbent, incumbent.spectral, loop
        self._smoothings = [o.smoothing for o in incumbent.oracles if o.smoothing is not None]
        self.state: WarmState | None = None

    def certify(self, x: Floats, cuts: list[Cut], duals: SpectralDuals) -> None:
        """Prove both bounds."""
        require_finite(x)
        self.incumbent.offer(x.copy(), [])
        self.offer_cuts(x, cuts, duals)
        self.remember(x, cuts, duals)

    def offer_cuts(
        self, x: Floats, cuts: list[Cut], duals: SpectralDuals, *, may_repair: bool = True
    ) -> Dual:
        """Offer the upper bound of a cut of each spectral term, and try it as a dual ray."""
        require_finite(x, duals.prices, duals.epigraphs, *duals.terms, *(cut.slope for cut in cuts))
        instance, loop, tracker = self._instance, self._loop, self._loop.tracker
        bounds = lagrangian(instance, x, cuts, duals)
        if tracker.may_be_infeasible and not instance.is_plain:
            tracker.offer_ray(bounds)
            if instance.is_signed and (ray := dual_repair.ray(instance, x, cuts, duals)):
                tracker.offer_ray(ray)
        estimate = bounds.estimate()
        if (scaled := scaling.scaled_cuts(instance, x, cuts, estimate)) is not None:
            tracker.offer(lagrangian(instance, x, scaled, _multipliers(instance, estimate)))
        own = Multipliers(duals.prices, duals.terms)
        if not cuts and (fitted := fitted_to_squares(instance.rest, own)) is not None:
            tracker.offer(lagrangian(instance, x, cuts, duals._replace(terms=fitted.terms)))
        dual, tol = tracker.offer(bounds), loop.monitor.options.tol
        if instance.is_signed and not dual.proven and may_repair:
            is_near = tracker.measure(tracker.lower, dual.bound) <= tol
            if is_near or loop.is_watched or loop.monitor.stop_reason:
                tracker.prove(regardless=True)
                if tracker.gap > tol and (new := dual_repair.repaired_cuts(instance, cuts, dual)):
                    duals = SpectralDuals(dual.prices, duals.terms, dual.gains.epigraphs[0])
                    self.offer_cuts(x, new, duals, may_repair=False)
        return dual

    def offer_caps(self, x: Floats, samples: list[Sample]) -> None:
        """If a term can reach its cap, the cap is an exact bound, which no iterate gives."""
        if not self._instance.is_signed:
            return
        cuts, rest = [], self._instance.rest
        for term, sample in zip(self._instance.spectral_terms, samples, strict=True):
            cap = (term.function.inequalities or ([], math.inf))[1]
            cuts.append(Cut(0 * sample.slope, cap) if cap < math.inf else sample.cut)
        zeros = [other.nearest_dual(np.zeros(other.rows.size)) for other in rest.terms]
        duals = SpectralDuals(0 * rest.polytope.limits, zeros, np.zeros(len(cuts)))
        self.offer_cuts(x, cuts, duals)

    def resume(self, x: Floats, state: WarmState) -> Stage:
        """Take up an earlier solve's state, whose cuts may prove x optimal in one iteration."""
        for smoothing, sharpness in zip(self._smoothings, state.sharpness, strict=False):
            smoothing.sharpness = sharpness
        self._loop.count()
        self.certify(x, state.cuts, admitted(self._instance, x, state.multipliers))
        yield

    def consider(self, x: Floats) -> Stage:
        """Keep a guess as it is, since the first step from it may be worse."""
        self.incumbent.consider(x, [])
        yield from ()

    def remember(self, x: Floats, cuts: list[Cut], duals: SpectralDuals) -> None:
        sharpness = [smoothing.sharpness for smoothing in self._smoothings]
        self.state = WarmState(self._instance.layout(), x, sharpness, cuts, duals)


def _multipliers(instance: SpectralInstance, dual: Dual) -> SpectralDuals:
    terms = dual.term_duals[: len(instance.rest.terms)]
    return SpectralDuals(dual.prices, terms, dual.gains.epigraphs[0])

"""Both bounds of a spectral design.

Each quantity's cut turns the problem into one that is linear in its weights, whose dual bound and
feasibility are judged like those of any instance.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates import duality, repair
from cvxgraph.backends.certificates.incumbent import FEASIBLE, Incumbent, assess
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.problem.outcome import Dual, Gains, Point
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Cut, Oracle
from cvxgraph.backends.terms import Assessment
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.runtime import deadline

_UNSEEN = 1e-9  # of a quantity: an error bound under this belongs to the tolerance of feasibility


class SpectralDuals(NamedTuple):
    """Of the budgets, of each term's rows, and of each quantity's link (0 if it has none)."""

    prices: Floats
    terms: list[Floats]
    epigraphs: Floats


def admitted(instance: SpectralInstance, x: Floats, duals: SpectralDuals) -> SpectralDuals:
    """Return multipliers near these that are sure to suit the terms, as a proximal step's do."""
    terms = []
    for term, dual in zip(instance.rest.terms, duals.terms, strict=True):
        rows = term.rows(x)
        size = 1e-4 * (np.abs(dual).max(initial=0) or 1e-9) / (np.abs(rows).max(initial=0) or 1)
        shifted, penalty = rows + dual / size, np.full(rows.size, size)
        terms.append(size * (shifted - term.prox(shifted, penalty)))
    return duals._replace(terms=terms)


def epigraph_rows(instance: SpectralInstance, cuts: list[Cut]) -> AffineMap:
    """Return a row for each quantity: its link's utility, less its cut at its weights."""
    rows, constants = np.zeros((len(cuts), instance.rest.size)), np.zeros(len(cuts))
    for index, (term, cut) in enumerate(zip(instance.spectral_terms, cuts, strict=True)):
        if term.epigraph is not None:
            rows[index] = -term.weights.adjoint(cut.slope)
            rows[index, term.epigraph] += term.function.sign
            constants[index] = -cut.offset - dot(cut.slope, term.weights.offset)
    return AffineMap(sp.csr_array(rows), constants)


def lagrangian(
    instance: SpectralInstance, x: Floats, cuts: list[Cut], duals: SpectralDuals
) -> duality.Lagrangian:
    """Return the bounds that a cut of each quantity gives."""
    own = []
    for term, cut, price in zip(instance.spectral_terms, cuts, duals.epigraphs, strict=True):
        gain = term.weights.adjoint(cut.slope)
        if term.function.is_signed:  # the edges of one column may cancel
            sizes = abs(term.weights.sparse).T @ np.abs(cut.slope)
            gain = np.where(np.abs(gain) > ROUNDING * sizes, gain, 0.0)
        constant = cut.offset + dot(cut.slope, term.weights.offset)
        terms = term.weights.magnitude(x) + np.abs(term.weights.offset)
        error = ROUNDING * (abs(cut.offset) + dot(np.abs(cut.slope), terms))
        if (epigraph := term.epigraph) is None:
            amount = term.coefficient
            own.append(duality.Majorant(amount * gain, amount * constant, error=amount * error))
            continue
        gain = gain - term.function.sign * (np.arange(gain.size) == epigraph)
        is_bounded = term.required(instance.rest) > term.function.disconnected
        own.append(duality.Majorant(gain, constant, float(price * is_bounded), epigraph, error))

    def gains(amounts: list[float]) -> Gains:
        epigraphs = np.where(
            [term.epigraph is None for term in instance.spectral_terms], 0.0, amounts
        )
        factors = epigraphs + [term.coefficient for term in instance.spectral_terms]
        return Gains([f * cut.slope for f, cut in zip(factors, cuts, strict=True)], [epigraphs])

    multipliers = repair.Multipliers(duals.prices, duals.terms)
    return duality.Lagrangian(instance.rest, x, multipliers, own, gains)


def reduced_costs(instance: SpectralInstance, dual: Dual) -> Floats:
    """Return what each column gains by rising, under a dual's cuts and multipliers."""
    rest = instance.rest
    net = repair.ReducedCosts.before_prices(rest, dual.term_duals[: len(rest.terms)])
    for term, gain in zip(instance.spectral_terms, dual.gains.weights, strict=True):
        net += term.weights.adjoint(gain)
    return net - rest.polytope.charges(dual.prices)


class Blend:
    """A running mixture of cuts, which is a cut too. It cancels the zigzag of single ones."""

    def __init__(self, instance: SpectralInstance) -> None:
        self._instance, self._bound, self._share = instance, math.inf, 0.3
        self.cuts: list[Cut] = []

    def offer(self, x: Floats, cuts: list[Cut], own: Dual, tracker: BoundTracker) -> None:
        """Take cuts with their ``own`` dual, and offer the tracker a mixture that may be better."""
        if own.bound < self._bound or not self.cuts:
            self.cuts, self._bound = cuts, own.bound
            return
        share = self._share
        mixed = [
            Cut(a.slope + share * (b.slope - a.slope), a.offset + share * (b.offset - a.offset))
            for a, b in zip(self.cuts, cuts, strict=True)
        ]
        duals = SpectralDuals(own.prices, [], np.zeros(len(mixed)))
        dual = tracker.offer(lagrangian(self._instance, x, mixed, duals))
        if dual.bound < self._bound:
            self.cuts, self._bound = mixed, dual.bound
        self._share = min(1.5 * share, 0.5) if self.cuts is mixed else max(0.7 * share, 0.02)


class SpectralIncumbent(Incumbent):
    """A point's ``potentials`` hold each quantity's utility, as arrays of one number."""

    def __init__(self, instance: SpectralInstance, oracles: list[Oracle], margin: float) -> None:
        super().__init__(
            instance.rest,
            has_epigraphs=any(q.epigraph is not None for q in instance.spectral_terms),
        )
        self._instance, self._oracles, self._margin = instance, oracles, margin

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        values, estimates, total = [], [], 0.0
        for term, oracle in zip(self._instance.spectral_terms, self._oracles, strict=True):
            value = oracle.value(factor := oracle.factor(term.weights_at(x)), self._margin)
            ritz = oracle.smoothing if value > 0 and not deadline.is_late() else None
            least = term.required(self._instance.rest)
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
        """Return the point of a design whose utilities are known. Changes its links."""
        reward, excess, scale = 0.0, [], []
        for term, value in zip(self._instance.spectral_terms, values, strict=True):
            if term.epigraph is None:
                reward += term.coefficient * value
                continue
            value = max(value, -1e300)
            x[term.epigraph] = term.function.sign * value
            if (least := term.required(self._instance.rest)) > -math.inf:
                excess.append(least - value)
                scale.append(abs(term.function.elasticity(least, term.size)))
        with np.errstate(over="ignore", invalid="ignore"):
            epigraphs = Assessment(0.0, np.array(excess), np.array(scale))
            return assess(self._instance.rest, x, [], reward, [epigraphs])

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        rate, diverges = 0.0, False
        for term, oracle in zip(self._instance.spectral_terms, self._oracles, strict=True):
            rates = term.weights.sparse @ direction
            may_fall = term.function.is_signed and oracle.factor(rates) is not None
            if rates.min(initial=0) < 0 and not may_fall:
                return None
            rises = bool(rates[term.tail != term.head].any())
            own, is_rising = term.function.recession(partial(oracle.far_along, rates), rises)
            rate, diverges = (
                rate + term.coefficient * own,
                diverges or bool(term.coefficient and is_rising),
            )
            if term.epigraph is not None:
                direction[term.epigraph] = term.function.sign * own
        return Growth(rate, diverges)

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        x = self._instance.rest.polytope.clip(point.x + share * (anchor.x - point.x))
        return self.complete(x, [])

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
from cvxgraph.backends.spectral.model.instance import Design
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


def admitted(design: Design, x: Floats, duals: SpectralDuals) -> SpectralDuals:
    """Return multipliers near these that are sure to suit the terms, as a proximal step's do."""
    terms = []
    for term, dual in zip(design.rest.terms, duals.terms, strict=True):
        rows = term.rows(x)
        size = 1e-4 * (np.abs(dual).max(initial=0) or 1e-9) / (np.abs(rows).max(initial=0) or 1)
        shifted, penalty = rows + dual / size, np.full(rows.size, size)
        terms.append(size * (shifted - term.prox(shifted, penalty)))
    return duals._replace(terms=terms)


def epigraph_rows(design: Design, cuts: list[Cut]) -> AffineMap:
    """Return a row for each quantity: its link's utility, less its cut at its weights."""
    rows, constants = np.zeros((len(cuts), design.rest.size)), np.zeros(len(cuts))
    for index, (quantity, cut) in enumerate(zip(design.quantities, cuts, strict=True)):
        if quantity.epigraph is not None:
            rows[index] = -quantity.weights.adjoint(cut.slope)
            rows[index, quantity.epigraph] += quantity.function.sign
            constants[index] = -cut.offset - dot(cut.slope, quantity.weights.offset)
    return AffineMap(sp.csr_array(rows), constants)


def lagrangian(
    design: Design, x: Floats, cuts: list[Cut], duals: SpectralDuals
) -> duality.Lagrangian:
    """Return the bounds that a cut of each quantity gives."""
    own = []
    for quantity, cut, price in zip(design.quantities, cuts, duals.epigraphs, strict=True):
        gain = quantity.weights.adjoint(cut.slope)
        if quantity.function.is_signed:  # the edges of one column may cancel
            sizes = abs(quantity.weights.sparse).T @ np.abs(cut.slope)
            gain = np.where(np.abs(gain) > ROUNDING * sizes, gain, 0.0)
        constant = cut.offset + dot(cut.slope, quantity.weights.offset)
        terms = quantity.weights.magnitude(x) + np.abs(quantity.weights.offset)
        error = ROUNDING * (abs(cut.offset) + dot(np.abs(cut.slope), terms))
        if (epigraph := quantity.epigraph) is None:
            amount = quantity.coefficient
            own.append(duality.Majorant(amount * gain, amount * constant, error=amount * error))
            continue
        gain = gain - quantity.function.sign * (np.arange(gain.size) == epigraph)
        is_bounded = quantity.required(design.rest) > quantity.function.disconnected
        own.append(duality.Majorant(gain, constant, float(price * is_bounded), epigraph, error))

    def gains(amounts: list[float]) -> Gains:
        epigraphs = np.where(
            [quantity.epigraph is None for quantity in design.quantities], 0.0, amounts
        )
        factors = epigraphs + [quantity.coefficient for quantity in design.quantities]
        return Gains([f * cut.slope for f, cut in zip(factors, cuts, strict=True)], [epigraphs])

    multipliers = repair.Multipliers(duals.prices, duals.terms)
    return duality.Lagrangian(design.rest, x, multipliers, own, gains)


def reduced_costs(design: Design, dual: Dual) -> Floats:
    """Return what each column gains by rising, under a dual's cuts and multipliers."""
    rest = design.rest
    net = repair.ReducedCosts.before_prices(rest, dual.term_duals[: len(rest.terms)])
    for quantity, gain in zip(design.quantities, dual.gains.weights, strict=True):
        net += quantity.weights.adjoint(gain)
    return net - rest.polytope.charges(dual.prices)


class Blend:
    """A running mixture of cuts, which is a cut too. It cancels the zigzag of single ones."""

    def __init__(self, design: Design) -> None:
        self._design, self._bound, self._share = design, math.inf, 0.3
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
        dual = tracker.offer(lagrangian(self._design, x, mixed, duals))
        if dual.bound < self._bound:
            self.cuts, self._bound = mixed, dual.bound
        self._share = min(1.5 * share, 0.5) if self.cuts is mixed else max(0.7 * share, 0.02)


class SpectralIncumbent(Incumbent):
    """A point's ``potentials`` hold each quantity's utility, as arrays of one number."""

    def __init__(self, design: Design, oracles: list[Oracle], margin: float) -> None:
        super().__init__(
            design.rest, has_epigraphs=any(q.epigraph is not None for q in design.quantities)
        )
        self._design, self._oracles, self._margin = design, oracles, margin

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        values, estimates, total = [], [], 0.0
        for quantity, oracle in zip(self._design.quantities, self._oracles, strict=True):
            value = oracle.value(factor := oracle.factor(quantity.weights_at(x)), self._margin)
            ritz = oracle.smoothing if value > 0 and not deadline.is_late() else None
            least = quantity.required(self._design.rest)
            if ritz and value < least <= ritz.pairs.values[0] * (1 + FEASIBLE / 2):
                value = oracle.value(factor, FEASIBLE / 4)  # a limit that holds with equality
            estimates.append(ritz.pairs.values[:1] if ritz else np.array([value]))
            error = 0.0 if factor is None else oracle.error(factor, value)
            size = abs(quantity.function.elasticity(value, quantity.size))
            if quantity.epigraph is None:
                total += quantity.coefficient * error
            elif value and error > _UNSEEN * size:
                value -= error
            values.append(value)
        point = self.judge(x, values)
        return replace(point, potentials=estimates, error=point.error + total)

    def judge(self, x: Floats, values: list[float]) -> Point:
        """Return the point of a design whose utilities are known. Changes its links."""
        reward, excess, scale = 0.0, [], []
        for quantity, value in zip(self._design.quantities, values, strict=True):
            if quantity.epigraph is None:
                reward += quantity.coefficient * value
                continue
            value = max(value, -1e300)
            x[quantity.epigraph] = quantity.function.sign * value
            if (least := quantity.required(self._design.rest)) > -math.inf:
                excess.append(least - value)
                scale.append(abs(quantity.function.elasticity(least, quantity.size)))
        with np.errstate(over="ignore", invalid="ignore"):
            epigraphs = Assessment(0.0, np.array(excess), np.array(scale))
            return assess(self._design.rest, x, [], reward, [epigraphs])

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        rate, diverges = 0.0, False
        for quantity, oracle in zip(self._design.quantities, self._oracles, strict=True):
            rates = quantity.weights.sparse @ direction
            may_fall = quantity.function.is_signed and oracle.factor(rates) is not None
            if rates.min(initial=0) < 0 and not may_fall:
                return None
            rises = bool(rates[quantity.tail != quantity.head].any())
            own, is_rising = quantity.function.recession(partial(oracle.far_along, rates), rises)
            rate, diverges = (
                rate + quantity.coefficient * own,
                diverges or bool(quantity.coefficient and is_rising),
            )
            if quantity.epigraph is not None:
                direction[quantity.epigraph] = quantity.function.sign * own
        return Growth(rate, diverges)

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        x = self._design.rest.polytope.clip(point.x + share * (anchor.x - point.x))
        return self.complete(x, [])

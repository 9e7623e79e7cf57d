"""Diving: fix the largest fractional values of the relaxation, relax again, and repeat.

Rounding all values at once leaves holes in a barrier. After each batch the relaxation sees them,
and moves what is left of the budget there. A batch that leaves no feasible point is halved, and a
single column that does so is fixed the other way (Berthold, 2006, section 3.1).

The plain relaxation spreads a barrier into a wide band of small values. A reweighted dive charges a
value s about s^(1 - q), which is concave, so that the band gathers into a wall. Each solve uses the
tangent of that function at the last point (Candes, Wakin and Boyd, 2008).
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP
from cvxgraph.backends.geodesic.integer.relaxations import Continuous, Relaxation, Relaxed
from cvxgraph.backends.geodesic.integer.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip.propagation import SLACK, Box

_NEARLY_ONE = 0.999
_GRACE = 200  # trials that a rounding may take even when time is up


def dive(mip: GeodesicMIP, relaxation: Relaxation, x: Floats, batches: int) -> Floats | None:
    """Offer and return the dive's last point, if it is feasible. ``x`` is the root relaxation's."""
    box = mip.box
    for left in [*range(batches, 0, -1), *[1] * batches]:
        order, parts = _ranked(mip, box, x)
        fractions = parts[parts < _NEARLY_ONE]
        if not fractions.size or mip.monitor.is_hurried:
            break
        count = parts.size - fractions.size + math.ceil(fractions.sum() / left)
        while True:
            narrower = _rounded(mip, box, x, order[:count], 1)
            relaxed = None if narrower is None else relaxation.relax(narrower, TUNING.dive_gap)
            if count == 0 or (relaxed is not None and relaxed.bound > -math.inf):
                break
            if (count := count // 2) == 0:
                box = _rounded(mip, box, x, order[:1], -1) or box
        if narrower is None or relaxed is None or relaxed.x is None:
            break
        if relaxed.bound <= mip.value:
            return None
        box, x = narrower, relaxed.x
    return round_off(mip, box, x)


def reweighted_dive(mip: GeodesicMIP, x: Floats, exponent: float, batches: int) -> Floats | None:
    """Raise the exponent gradually, and then dive."""
    reweighted = Reweighted(mip, x)
    for step in range(1, batches + 1):
        reweighted.exponent = exponent * min(2 * step / batches, 1)
        if not mip.monitor.is_hurried:
            reweighted.relax(mip.box, TUNING.dive_gap)
    return dive(mip, reweighted, reweighted.x, batches)


def round_off(mip: GeodesicMIP, box: Box, x: Floats) -> Floats | None:
    """Offer and return an assignment near x. Large fractions go up while the rows allow."""
    order, parts = _ranked(mip, box, x)
    rest = np.r_[np.setdiff1d(np.flatnonzero(mip.integer), order), order[::-1]]
    # A budget has room for the sum of the fractions, but a required distance may need them all.
    found = []
    for count in dict.fromkeys([round(parts.sum()), order.size]):
        raised = _rounded(mip, box, x, order[:count], 1)
        if raised is not None and (end := _rounded(mip, raised, x, rest, -1)) is not None:
            found.append(mip.offer(np.where(mip.integer, np.where(mip.way > 0, *end), x)))
    points = [trial.point for trial in found if trial.point is not None]
    return max(points, key=lambda point: point.value).x if points else None


def _ranked(mip: GeodesicMIP, box: Box, x: Floats) -> tuple[Ints, Floats]:
    """Return the integer columns that add weight, and their fractional parts, largest first."""
    level = mip.way * x
    top = np.ceil(level - SLACK)
    columns = np.flatnonzero(mip.integer & (top > mip.way * np.where(mip.way > 0, *box)))
    parts = (1 - top + level)[columns]
    order = np.argsort(-parts, kind="stable")
    return columns[order], parts[order]


def _rounded(mip: GeodesicMIP, box: Box, x: Floats, order: Ints, sense: int) -> Box | None:
    """Round these columns in turn towards more weight, or less. None says that it went wrong."""
    sign = sense * mip.way
    wanted, pending, trials = np.ceil(sign * x - SLACK), [order], 0
    while pending:
        columns, trials = pending.pop(), trials + 1
        trial = _at_least(box, columns, sign[columns], wanted[columns])
        if (narrower := mip.rows.tightened(trial)) is not None:
            box = narrower
        elif trials > _GRACE and mip.monitor.is_hurried:
            return None
        elif columns.size > 1:
            pending += np.array_split(columns, 2)[::-1]
        else:
            other = _at_least(box, columns, -sign[columns], 1 - wanted[columns])
            if (narrower := mip.rows.tightened(other)) is None:
                return None
            box = narrower
    return box


def _at_least(box: Box, columns: Ints, sign: Floats, wanted: Floats) -> Box:
    """Require ``sign * x >= wanted`` of these columns, as far as the box allows."""
    box, ends = box.copy(), np.clip(sign * wanted, box.lower[columns], box.upper[columns])
    box.lower[columns[sign > 0]], box.upper[columns[sign < 0]] = ends[sign > 0], ends[sign < 0]
    return box


class Reweighted:
    """A relaxation that gives no bound. ``exponent`` is q, and ``x`` the last point."""

    def __init__(self, mip: GeodesicMIP, x: Floats) -> None:
        self._mip, self.x, self.exponent = mip, x, 0.0
        self._method = Continuous(mip.instance, mip.monitor, TUNING.reweighted_steps)

    def relax(self, box: Box, tol: float) -> Relaxed:
        self._method.instance = self._reweighted(box)
        if (x := self._method.relax(box, tol).x) is not None:
            self.x = x
        return Relaxed(math.inf, x)

    def _reweighted(self, box: Box) -> GeodesicInstance:
        mip, power = self._mip, 1 - self.exponent
        instance, polytope, way = mip.instance, mip.instance.polytope, mip.way
        least = np.where(way > 0, *box)
        is_binary = mip.integer & (box.upper - box.lower == 1)
        fraction = np.where(is_binary, np.clip(way * (self.x - least), 0, 1), 0.0)
        full = (1 + TUNING.smoothing) ** power - TUNING.smoothing**power
        charged = ((fraction + TUNING.smoothing) ** power - TUNING.smoothing**power) / full
        slope = np.where(
            is_binary, power * (fraction + TUNING.smoothing) ** -self.exponent / full, 1.0
        )

        # Only what a column uses up is reweighted, and the box's least point stays affordable.
        entries = polytope.budgets.tocoo()
        row, column, count = entries.row, entries.col, polytope.limits.size
        is_spent = is_binary[column] & (way[column] * entries.data > 0)
        values = entries.data * np.where(is_spent, slope[column], 1.0)
        intercepts = is_spent * np.abs(entries.data) * (charged - slope * fraction)[column]
        shifts = (values - entries.data) * np.where(is_binary, least, 0)[column]
        toll, moved = np.bincount(row, intercepts, count), np.bincount(row, shifts, count)
        budgets = sp.csr_array((values, (row, column)), polytope.budgets.shape)
        room = replace(polytope, lower=box.lower, upper=box.upper).room
        limits = polytope.limits + moved - np.minimum(toll, 0.9 * room)
        polytope = replace(polytope, budgets=budgets, limits=limits)
        cost = instance.cost
        cost = None if cost is None else np.where(way * cost > 0, slope * cost, cost)
        return replace(instance, polytope=polytope, cost=cost)

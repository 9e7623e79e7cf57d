"""A relaxation that prefers integer shares, for a dive to follow. It gives no bound.

The plain relaxation spreads a barrier into a wide band of small shares. Here a share s is charged
as a concave function of it, about s^(1 - q), so that the band gathers into a wall. Each solve uses
that function's tangent at the last design: the reweighting of Candes, Wakin and Boyd (2008).
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.integer.choices import Choices
from cvxgraph.backends.geodesic.integer.relaxations import Continuous, Relaxed
from cvxgraph.backends.geodesic.integer.rows import Box
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance

_SMOOTHING = 0.05  # added to a share, so that the slope at 0 is finite
_STEPS = 25  # of ADMM; the tangent moves on before a solve could settle


class Sharpened:
    """``strength`` is q, and ``x`` the last design."""

    def __init__(self, choices: Choices, x: Floats, strength: float) -> None:
        self._choices, self.x, self.strength = choices, x, strength
        self._method = Continuous(choices.instance, choices.monitor, _STEPS)

    def relax(self, box: Box, tol: float) -> Relaxed:
        self._method.instance = self._tilted(box)
        if (x := self._method.relax(box, tol).x) is not None:
            self.x = x
        return Relaxed(math.inf, x)

    def _tilted(self, box: Box) -> GeodesicInstance:
        choices, power = self._choices, 1 - self.strength
        instance, polytope, way = choices.instance, choices.instance.polytope, choices.way
        least = np.where(way > 0, *box)
        is_share = choices.integer & (box.upper - box.lower == 1)
        share = np.where(is_share, np.clip(way * (self.x - least), 0, 1), 0.0)
        full = (1 + _SMOOTHING) ** power - _SMOOTHING**power
        charged = ((share + _SMOOTHING) ** power - _SMOOTHING**power) / full
        slope = np.where(is_share, power * (share + _SMOOTHING) ** -self.strength / full, 1.0)

        # Only what a share uses up is charged so, and the box's least design stays affordable.
        entries = polytope.budgets.tocoo()
        row, column, count = entries.row, entries.col, polytope.limits.size
        is_spent = is_share[column] & (way[column] * entries.data > 0)
        values = entries.data * np.where(is_spent, slope[column], 1.0)
        toll = np.bincount(
            row, is_spent * np.abs(entries.data) * (charged - slope * share)[column], count
        )
        moved = np.bincount(
            row, (values - entries.data) * np.where(is_share, least, 0)[column], count
        )
        budgets = sp.csr_array((values, (row, column)), polytope.budgets.shape)
        room = replace(polytope, lower=box.lower, upper=box.upper).room
        limits = polytope.limits + moved - np.minimum(toll, 0.9 * room)
        polytope = replace(polytope, budgets=budgets, limits=limits)
        cost = instance.cost
        cost = None if cost is None else np.where(way * cost > 0, slope * cost, cost)
        return replace(instance, polytope=polytope, cost=cost)

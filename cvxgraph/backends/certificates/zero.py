"""The test for an optimum of zero.

Rounding weakens both bounds, so there they never come within a relative gap. Instead, both must be
as small as the rounding of the terms at the best point.
"""

import math
from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.duality import Lagrangian
from cvxgraph.backends.certificates.incumbent import FEASIBLE, Incumbent
from cvxgraph.backends.problem.outcome import Dual
from cvxgraph.linalg.vectors import ALLOWANCE

_NEAR_ZERO = 1e-6  # of the objective's largest terms so far: from here on, zero is tried exactly
_SNAP = 1e-3  # of an entry's largest size so far: a smaller one is then tried at zero
_ALLOWANCES = 10  # that a bound may be from zero: it holds its own, and the noise that it covers


class ZeroTest:
    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self._largest_x: Floats | float = 0.0
        self._largest_size, self._tried_at = 0.0, math.inf

    @property
    def reach(self) -> float:
        """How far from zero the rounding of the best point's own terms can take its value."""
        best = self._incumbent.best
        return 0.0 if best is None else _ALLOWANCES * best.error

    def duals(self, lagrangian: Lagrangian, upper: float) -> Iterator[tuple[Dual, float]]:
        """Once the best value has all but vanished, try exact zeros in the point and the dual.

        Yields each dual with the size up to which its bound is only rounding.
        """
        incumbent = self._incumbent
        if incumbent.latest is None:
            return
        self._largest_x = np.maximum(self._largest_x, np.abs(incumbent.latest.x))
        if (size := incumbent.latest.error / ALLOWANCE) < math.inf:
            self._largest_size = max(self._largest_size, size)
        if (best := incumbent.best) is None:
            return
        largest = max(self._largest_size, best.error / ALLOWANCE)
        width = max(abs(best.value), abs(min(upper, lagrangian.estimate().bound)))
        if abs(best.value) > _NEAR_ZERO * largest or not width < self._tried_at / 10:
            return
        self._tried_at = width
        if (is_small := np.abs(best.x) < _SNAP * self._largest_x)[best.x != 0].any():
            x = incumbent.instance.polytope.clip(np.where(is_small, 0.0, best.x))
            incumbent.consider(x, best.potentials)
            best = incumbent.best or best
        terms = best.size + incumbent.cost_size()
        # Huge data or runaway multipliers inflate a dual's allowance, not the objective's scale.
        span = lagrangian.steepness * np.abs(best.x).max(initial=0)
        most = FEASIBLE * min(largest or math.inf, terms + span + best.error / ALLOWANCE)
        for thinned in lagrangian.thinned(best.x):
            if (dual := thinned.repaired()) is not None:
                of_dual = min(dual.error + best.violation * dual.size, most)
                yield dual, _ALLOWANCES * (ALLOWANCE * terms + of_dual)

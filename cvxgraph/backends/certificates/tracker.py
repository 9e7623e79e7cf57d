"""Keeping the best bounds of a solve, and deciding what they allow it to claim.

``optimal`` needs a feasible point and a proven dual bound within tol of it, ``infeasible`` needs
Farkas' multipliers, and ``unbounded`` a feasible point and a ray. All else is ``user_limit``.
"""

import contextlib
import math
from functools import partial

from cvxgraph.backends.certificates import rays
from cvxgraph.backends.certificates.duality import Lagrangian
from cvxgraph.backends.certificates.incumbent import Incumbent
from cvxgraph.backends.report import Status, relative_gap
from cvxgraph.backends.shared.outcome import Dual, Outcome, Point
from cvxgraph.linalg.factor import BREAKDOWNS

_ROUNDING = 1e-13  # of the terms of a bound
_CROSSED = 1e-6  # of the same: more than a point's tolerance for rounding can explain


class BoundTracker:
    """``unit`` divides the gap in place of the bounds' own size."""

    def __init__(self, incumbent: Incumbent, tol: float, unit: float | None = None) -> None:
        self.incumbent, self._tol, self._unit = incumbent, tol, unit
        self._best_dual: Dual | None = None
        self._latest_dual: Dual | None = None
        self._unrepaired: Lagrangian | None = None
        self._earlier: Point | None = None
        self._is_infeasible = False

    @property
    def lower(self) -> float:
        return self.incumbent.bound

    @property
    def upper(self) -> float:
        if (dual := self._best_dual) is None:
            return math.inf
        if self.lower - dual.bound > _CROSSED * (dual.size + abs(self.lower)):
            return math.inf  # one of the two bounds is false, so they prove nothing
        # At an optimum of zero no relative gap closes, unless rounding counts as nothing.
        noise = _ROUNDING * dual.size
        if self.lower <= 0 <= dual.bound:
            noise += _ROUNDING * self.incumbent.cost_size()
        return self.lower if dual.bound - self.lower <= noise else dual.bound

    @property
    def gap(self) -> float:
        return self.measure(self.lower, self.upper)

    @property
    def may_be_infeasible(self) -> bool:
        return self.incumbent.best is None and self.incumbent.has_general_constraints

    def measure(self, lower: float, upper: float) -> float:
        return relative_gap(lower, upper, self._unit)

    def offer(self, lagrangian: Lagrangian) -> Dual:
        """Take an iterate's multipliers, and return their estimate of the bound."""
        self._latest_dual = dual = lagrangian.estimate()
        self._unrepaired = None if dual.proven else lagrangian
        self._keep(dual)
        return dual

    def offer_ray(self, lagrangian: Lagrangian) -> None:
        """Take multipliers that may prove infeasibility."""
        self._is_infeasible = self._is_infeasible or lagrangian.proves_infeasible()

    def prove(self, *, regardless: bool) -> None:
        """Repair the latest multipliers. That is costly, so wait until it may end the solve."""
        if self._unrepaired is None or self._latest_dual is None or self.gap <= self._tol:
            return
        if regardless or self.measure(self.lower, self._latest_dual.bound) <= self._tol:
            self._keep(self._unrepaired.repaired())
            self._unrepaired = None

    @property
    def estimated_gap(self) -> float:
        """The gap, or the latest iterate's residuals where they are smaller. It proves nothing."""
        point, dual = self.incumbent.latest, self._latest_dual
        if point is None or dual is None:
            return self.gap
        return min(self.gap, max(point.violation, abs(self.measure(point.value, dual.bound))))

    def ending(self, stop_reason: str | None) -> Outcome | None:
        """Return the outcome if a certificate settles the solve, or if it must stop anyway."""
        if self.gap <= self._tol:
            return self._outcome(Status.OPTIMAL, "optimal: the gap is proven to be within tol")
        if self._is_infeasible and self.incumbent.best is None:
            return Outcome.infeasible("the constraints contradict each other")
        if self._has_ray():
            return Outcome.unbounded("nothing limits the objective")
        if stop_reason is None:
            return None
        return self._outcome(Status.USER_LIMIT, f"the solve {stop_reason}{self._lacking()}")

    def _keep(self, dual: Dual | None) -> None:
        if dual is not None and dual.proven and dual.bound < self.upper:
            self._best_dual = dual

    def _has_ray(self) -> bool:
        earlier, later = self._earlier, self.incumbent.latest
        if self.upper < math.inf or later is None:
            return False
        self._earlier = later
        if earlier is None or self.incumbent.best is None or not later.value > earlier.value:
            return False
        instance, growth = self.incumbent.instance, self.incumbent.growth
        with contextlib.suppress(*BREAKDOWNS):
            drift = later.x - earlier.x
            return rays.find_ray(
                instance, self.incumbent.best.x, drift, partial(growth, earlier, later)
            )
        return False

    def _lacking(self) -> str:
        if self.incumbent.best is None:
            return ", with neither a feasible point nor a proof that there is none"
        if self.upper == math.inf:
            return ", with neither a bound on the objective nor a proof that it has none"
        return ""

    def _outcome(self, status: Status, message: str) -> Outcome:
        point = self.incumbent.best or self.incumbent.latest
        dual = self._best_dual or self._latest_dual
        return Outcome(status, message, self.lower, self.upper, point, dual)

"""Keeping the best bounds of a solve, and deciding what they allow it to claim.

``optimal`` needs a feasible point and a proven dual bound within tol of it, ``infeasible`` needs
Farkas' multipliers, and ``unbounded`` a feasible point and a ray. All else is ``user_limit``.
Rounding only ever weakens a bound.
"""

import contextlib
import math
from functools import partial

from cvxgraph.backends.certificates import rays
from cvxgraph.backends.certificates.duality import MARGIN, Lagrangian
from cvxgraph.backends.certificates.incumbent import Incumbent
from cvxgraph.backends.certificates.zero import ZeroTest
from cvxgraph.backends.problem.outcome import PROVED, Dual, Outcome, Point
from cvxgraph.backends.report import relative_gap
from cvxgraph.backends.status import Reason, Stop
from cvxgraph.linalg.factor import BREAKDOWNS

_CROSSED = 1e-6  # of the terms of a bound: more than a point's tolerance for rounding can explain


class BoundTracker:
    """``unit`` divides the gap in place of the bounds' own size."""

    def __init__(self, incumbent: Incumbent, tol: float, unit: float | None = None) -> None:
        self.incumbent, self.tol, self._unit = incumbent, tol, unit
        self._best_dual: Dual | None = None
        self._latest_dual: Dual | None = None
        self._unrepaired: Lagrangian | None = None
        self._earlier: Point | None = None
        self._is_infeasible = False
        self._lower, self._upper = -math.inf, math.inf
        self.zero = 0.0  # an objective up to this size is only rounding
        self._undecided: Lagrangian | None = None  # the latest, while zero may be the optimum
        self._zero_test = ZeroTest(incumbent)

    @property
    def lower(self) -> float:
        """The best point's value, less what its violation can be worth at the multipliers."""
        if (best := self.incumbent.best) is None:
            return -math.inf
        dual = self._best_dual or self._latest_dual
        worth = best.violation * dual.size if best.violation and dual is not None else 0.0
        return max(self._lower, self.incumbent.bound - worth)

    @property
    def upper(self) -> float:
        if (dual := self._best_dual) is None:
            return math.inf
        if self.lower - dual.bound > _CROSSED * (dual.size + abs(self.lower)):
            return math.inf  # one of the two bounds is false, so they prove nothing
        return max(min(self._upper, self._relaxed(dual)), self.lower)

    @property
    def gap(self) -> float:
        return self.measure(self.lower, self.upper)

    @property
    def may_be_infeasible(self) -> bool:
        return self.incumbent.best is None and self.incumbent.has_general_constraints

    def measure(self, lower: float, upper: float) -> float:
        return relative_gap(lower, upper, self._unit, self.zero)

    def offer(self, lagrangian: Lagrangian) -> Dual:
        """Take an iterate's multipliers, and return their estimate of the bound."""
        self._unrepaired = self._undecided = None  # the estimate needs their memory
        self._latest_dual = dual = lagrangian.estimate()
        self._unrepaired = None if dual.proven else lagrangian
        self._keep(dual)
        self._undecided = lagrangian if self._may_be_zero else None
        return dual

    def offer_ray(self, lagrangian: Lagrangian) -> None:
        """Take multipliers that may prove infeasibility."""
        self._is_infeasible = self._is_infeasible or lagrangian.proves_infeasible()

    def prove(self, *, regardless: bool) -> None:
        """Repair the latest multipliers. That is costly, so wait until it may end the solve."""
        self._try_zero()
        if self._unrepaired is None or self._latest_dual is None or self.gap <= self.tol:
            return
        if regardless or self.measure(self.lower, self._latest_dual.bound) <= self.tol:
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
        self._lower, self._upper = self.lower, self.upper  # what was reported stands
        reason = Reason.of(self.gap, self.tol, is_stopped=isinstance(stop_reason, Stop))
        if reason is Reason.GAP_CLOSED:
            return self._outcome(reason, PROVED)
        if self._is_infeasible and self.incumbent.best is None:
            return Outcome.infeasible("the constraints contradict each other")
        if self._has_ray():
            return Outcome.unbounded("nothing limits the objective")
        if stop_reason is None:
            return None
        return self._outcome(reason, f"the solve {stop_reason}{self._lacking()}")

    @property
    def _may_be_zero(self) -> bool:
        return self.lower <= self._zero_test.reach and self.upper >= 0

    def _try_zero(self) -> None:
        if self._undecided is None or not self._may_be_zero or self.gap <= self.tol:
            return
        for dual, noise in self._zero_test.duals(self._undecided, self.upper):
            self._keep(dual)
            zero = noise + self._zero_test.reach
            if abs(self.upper) <= noise and -self.lower <= zero < math.inf:
                self.zero = zero
                return

    def _relaxed(self, dual: Dual) -> float:
        """Return the bound that holds if the constraints are eased as far as the best point needs.

        Without a point, that is as far as a proof of infeasibility allows. Otherwise a limit that
        is missed by a rounding error would let runaway multipliers prove any bound at all.
        """
        if (best := self.incumbent.best) is None:
            return dual.bound + MARGIN * dual.size * self.incumbent.has_general_constraints
        return dual.bound + best.violation * dual.size

    def _keep(self, dual: Dual | None) -> None:
        if dual is not None and dual.proven and self._relaxed(dual) < self.upper:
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

    def _outcome(self, reason: Reason, message: str) -> Outcome:
        point = self.incumbent.best or self.incumbent.latest
        dual = self._best_dual or self._latest_dual
        return Outcome(reason, message, self.lower, self.upper, point, dual)

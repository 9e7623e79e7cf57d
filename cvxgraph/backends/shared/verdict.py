"""Keeping the best bounds of a solve, and deciding what they allow it to claim."""

import math
from dataclasses import replace
from typing import Any

from cvxgraph.backends.report import Status, relative_gap
from cvxgraph.backends.shared.incumbent import Incumbent
from cvxgraph.backends.shared.outcome import Dual, Outcome

# Residuals prove nothing, so they must be well within tol to stand in for a bound.
_RESIDUAL_MARGIN = 0.1
_NEAR, _PATIENCE = 20, 3  # bounds within this many tol get this many times as long to meet


class Verdict:
    def __init__(self, incumbent: Incumbent, tol: float, unit: float | None = None) -> None:
        self.incumbent, self._tol, self._unit = incumbent, tol, unit
        self._best_dual: Dual | None = None
        self._latest_dual: Dual | None = None
        self._residuals_met_at: int | None = None

    @property
    def lower(self) -> float:
        return self.incumbent.bound

    @property
    def upper(self) -> float:
        if (dual := self._best_dual) is None:
            return math.inf
        # At an optimum of zero no relative gap closes, unless rounding counts as nothing.
        return self.lower if dual.bound - self.lower <= dual.noise else dual.bound

    @property
    def gap(self) -> float:
        return self.measure(self.lower, self.upper)

    def measure(self, lower: float, upper: float) -> float:
        return relative_gap(lower, upper, self._unit)

    def offer_dual(self, dual: Dual) -> None:
        if dual.proven and dual.bound < self.upper:
            self._best_dual = dual
        self._latest_dual = dual

    def residual(self) -> float:
        """Return the larger scaled residual of the latest iterate, in units of the gap."""
        point, dual = self.incumbent.latest, self._latest_dual
        if point is None or dual is None:
            return math.inf
        return max(point.violation, abs(self.measure(point.value, dual.bound))) / _RESIDUAL_MARGIN

    def ending(self, iteration: int, stop_reason: str | None, state: Any = None) -> Outcome | None:
        """Return the outcome if the solve is optimal, or if it must stop anyway."""
        outcome = self._optimal(iteration)
        if outcome is None and stop_reason is not None:
            outcome = self._outcome(Status.USER_LIMIT, f"the solve {stop_reason}")
        return outcome and replace(outcome, state=state)

    def _optimal(self, iteration: int) -> Outcome | None:
        if self.gap <= self._tol:
            return self._outcome(Status.OPTIMAL, "optimal: the gap is proven to be within tol")
        if not (self.incumbent.is_open and self.residual() <= self._tol):
            return None
        self._residuals_met_at = self._residuals_met_at or iteration
        if self.gap < _NEAR * self._tol and iteration < _PATIENCE * self._residuals_met_at:
            return None

        point, dual = self.incumbent.latest, self._latest_dual
        assert point is not None
        # A bound from a stray early iterate says nothing about this point.
        near = [abs(self.measure(point.value, end)) <= self._tol / 2 for end in self._ends()]
        lower = self.lower if near[0] else -math.inf
        upper = self.upper if near[1] else math.inf
        message = "optimal by scaled residuals within tol: the constraints left a bound unproved"
        return Outcome(Status.OPTIMAL, message, lower, upper, point, dual)

    def _ends(self) -> tuple[float, float]:
        return self.lower, self.upper

    def _outcome(self, status: Status, message: str) -> Outcome:
        point = self.incumbent.best or self.incumbent.latest
        dual = self._best_dual or self._latest_dual
        return Outcome(status, message, self.lower, self.upper, point, dual)

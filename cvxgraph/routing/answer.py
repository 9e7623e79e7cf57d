"""Handing a finished solve to cvxpy, the same way for every method."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from cvxgraph.atoms import solutions
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.backends.report import Report, Status


@dataclass
class Call:
    """One call of a solve method. Its clock runs from the moment it is made.

    Unless it ``warns``, an inaccurate answer is written in silence, as a better one may follow.
    """

    problem: cp.Problem
    method: str
    options: Options
    started: float = field(default_factory=time.perf_counter)
    warns: bool = True
    _setup: float = 0.0

    @property
    def sign(self) -> int:
        return 1 if isinstance(self.problem.objective, cp.Maximize) else -1

    @property
    def time_left(self) -> float:
        limit = self.options.time_limit
        return math.inf if limit is None else max(self.started + limit - time.perf_counter(), 0.0)

    def monitor(self) -> Monitor:
        """End the set-up, and return the monitor of the solve itself."""
        self._setup = time.perf_counter() - self.started
        return Monitor(self.method, self.options, self.sign, self.started)

    def answer(
        self,
        status: Status,
        report: Report,
        primal: dict[int, Any] | None = None,
        dual: dict[int, Any] | None = None,
    ) -> None:
        solution = solutions.of_method(
            status.value,
            self.sign * (-math.inf if status is Status.INFEASIBLE else math.inf),
            primal or {},
            dual or {},
            seconds=(self._setup, time.perf_counter() - self.started - self._setup),
            iterations=report.history[-1].iteration if report.history else 0,
        )
        solutions.write(self.problem, solution, self.method, report)
        if self.warns:
            solutions.warn_if_inaccurate(self.problem)

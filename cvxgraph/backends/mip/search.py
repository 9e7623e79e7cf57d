"""The frame of an integer solve: the incumbent, the phases that improve it, and the outcome.

An *assignment* gives every integer column a value. It is worth the optimum of the continuous
problem that is then left, which each family solves in its own way.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.mip import branch_and_bound
from cvxgraph.backends.mip.objective_step import ObjectiveStep
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import PROVED, Outcome, Point
from cvxgraph.backends.status import Reason

_Run = TypeVar("_Run")


class Trial(NamedTuple):
    """An assignment is worth at most ``upper``. Its ``point`` may violate a constraint.

    ``proof`` holds the multipliers of its continuous problem, if that was solved just now.
    """

    point: Point | None
    upper: float
    proof: Any = None

    @property
    def violation(self) -> float:
        violation = math.inf if self.point is None else self.point.violation
        return 0.0 if violation <= FEASIBLE else violation

    @property
    def value(self) -> float:
        return -math.inf if self.point is None or self.violation else self.point.value

    @property
    def merit(self) -> tuple[float, float]:
        """More is better: first a smaller violation, and then a larger value."""
        return -self.violation, self.value


class Assignments:
    """``best`` is the best feasible point so far. The last ``capacity`` trials are remembered."""

    def __init__(self, monitor: Monitor, step: ObjectiveStep, capacity: int) -> None:
        self.monitor, self.step, self._capacity = monitor, step, capacity
        self.best: Point | None = None
        self._trials: dict[bytes, Trial] = {}

    @property
    def value(self) -> float:
        return -math.inf if self.best is None else self.best.value

    @property
    def cutoff(self) -> float:
        """A node whose bound is at most this can be pruned."""
        return branch_and_bound.cutoff(self.value, self.monitor)

    def is_within_tol(self, bound: float) -> bool:
        return self.monitor.gap(self.value, bound) <= self.monitor.options.tol

    def keep(self, trial: Trial) -> Trial:
        if trial.value > self.value:
            self.best = trial.point
        return trial

    def remembered(self, key: bytes, evaluate: Callable[[], Trial]) -> Trial:
        """Return the trial of the assignment that ``key`` names. Only a new one is evaluated."""
        if (trial := self._trials.get(key)) is None:
            trial = self.keep(evaluate())
            if len(self._trials) >= self._capacity:
                del self._trials[next(iter(self._trials))]
            self._trials[key] = trial._replace(proof=None)
        return trial


@dataclass(frozen=True)
class Phase(Generic[_Run]):
    """A heuristic or a tree search, as a row of a family's table. The report gives its ``name``."""

    name: str
    work: Callable[[_Run], object]
    accepts: Callable[[_Run], bool] = lambda run: True


def run_phases(
    phases: Iterable[Phase[_Run]], run: _Run, monitor: Monitor, until: Callable[[], bool]
) -> None:
    for phase in phases:
        if until():
            return
        if phase.accepts(run):
            monitor.note_engine(phase.name)
            phase.work(run)


def conclude(monitor: Monitor, point: Point | None, upper: float) -> Outcome:
    """``point`` is the incumbent. An ``upper`` of -inf proves that no assignment is feasible."""
    stop = f"the solve {monitor.stop_reason if monitor.is_stopped else 'gave up'}"
    if point is None and upper == -math.inf:
        return Outcome.infeasible("no choice of integers meets the constraints")
    lower = -math.inf if point is None else point.value
    gap, tol = monitor.gap(lower, upper := max(lower, upper)), monitor.options.tol
    reason = Reason.of(gap, tol, is_stopped=monitor.is_stopped, is_answer=point is not None)
    if point is None:
        stop += " with no feasible choice, and no proof that there is none"
    messages = {
        Reason.GAP_CLOSED: PROVED,
        Reason.HEURISTIC: "a feasible choice, with a gap above tol",
    }
    return Outcome(reason, messages.get(reason, stop), lower, upper, point)

"""The loop around every offline algorithm: count steps, record bounds, survive breakdowns, stop.

An engine runs as a generator, a *stage*. It counts its steps, offers the tracker a point and
multipliers from time to time, and then yields. If it ends or breaks down, the next stage goes on.
A family's ``solve.py`` lists its engines and orders their stages. No engine starts another.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.linalg.factor import BREAKDOWNS
from cvxgraph.runtime import deadline

Stage = Iterator[None]
_Instance = TypeVar("_Instance")
_Start = TypeVar("_Start")

_TRIAL = 200  # steps, before their rate says anything
_FORESIGHT = 100.0  # the most that a forecast counts of the way that the gap has left to go
_CONVERGED = 1e-4  # of tol: residuals at which further steps will bring no proof


@dataclass(frozen=True)
class Engine(Generic[_Instance, _Start]):
    """One algorithm of a family. The report gives its ``name``.

    ``cost`` forecasts its work in first-order steps, and is infinite where it is out of reach.
    """

    name: str
    stage: Callable[[_Instance, "Loop", _Start], Stage]
    accepts: Callable[[_Instance], bool] = lambda instance: True
    cost: Callable[[_Instance], float] = lambda instance: 0.0


@dataclass
class WarmStart:
    """What the stages of a solve start from, and the ``state`` that they leave for the next.

    ``previous`` is the state of an earlier solve, and ``given`` a guess at x. ``near`` is a
    guess at the multipliers too, in the family's own form.
    """

    previous: Any = None
    given: Floats | None = None
    state: Any = None
    near: Any = None

    def resumed(self, layout: tuple[Any, ...]) -> Any:
        """Return what an engine left as ``state = layout, what``, or None if the layout differs."""
        is_same = isinstance(self.previous, tuple) and self.previous[0] == layout
        return self.previous[1] if is_same else None


class Loop:
    """``patience`` marks the relaxation of a boolean problem. It ends after that many steps, and
    its lower bounds, which do not hold for that problem, stay out of the history.
    """

    def __init__(
        self, tracker: BoundTracker, monitor: Monitor, max_iters: float, patience: int | None = None
    ) -> None:
        self.tracker, self.monitor, self.iteration = tracker, monitor, 0
        self._max_iters, self._patience = max_iters, patience
        self._counted_at = math.inf
        self.verdict: Outcome | None = None  # set by a stage that ends with a proof of its own

    @property
    def is_watched(self) -> bool:
        return self.monitor.options.callback is not None

    def must_stop(self) -> bool:
        """Tell whether a limit has been reached in the middle of a step."""
        return self.monitor.must_stop(self.iteration, self._max_iters)

    def count(self) -> bool:
        """Count a step, and tell whether it is the last."""
        self.iteration += 1
        self._counted_at = self.monitor.spent
        self.monitor.must_stop(self.iteration, self._max_iters)
        return self._stop_reason is not None

    def stage(self, engine: Engine[_Instance, _Start], instance: _Instance, start: _Start) -> Stage:
        """Return an engine's stage. It is set up, and noted as having run, at its first step."""
        self.monitor.note_engine(engine.name)
        yield from engine.stage(instance, self, start)

    def with_interior_point(
        self, steps: Stage, cost: Callable[[], float], interior_point: Stage
    ) -> list[Stage]:
        """Return stages that turn to ``interior_point`` once it promises to be quicker than
        ``steps``.

        ``cost`` gives its work, in steps. Should it fail, the steps go on.
        """
        work = cache(cost)

        def is_slow() -> bool:
            if self.iteration < _TRIAL:
                return False
            ratio = max(self.tracker.estimated_gap / self.monitor.options.tol, 1.0)
            return self.iteration * min(ratio, _FORESIGHT) ** 0.7 >= work()

        def is_spent() -> bool:
            return self.tracker.estimated_gap < _CONVERGED * self.monitor.options.tol

        def until(ends: Callable[[], bool]) -> Stage:
            for _ in steps:
                yield
                if ends():
                    return

        def if_affordable() -> Stage:
            if work() < math.inf:
                yield from interior_point

        return [until(lambda: is_slow() or is_spent()), if_affordable(), until(is_spent)]

    def run(self, stages: Iterable[Stage], any_point: Callable[[], object]) -> Outcome:
        """``any_point`` offers the tracker some point, for a solve that broke down before one."""
        try:
            return self._run(stages, any_point)
        finally:
            self.monitor.reserve = 0.0

    def _run(self, stages: Iterable[Stage], any_point: Callable[[], object]) -> Outcome:
        reason, monitor = "could go no further", self.monitor
        for stage in stages:
            while True:
                try:
                    with np.errstate(all="ignore"), deadline.watching(monitor.overrun):
                        next(stage)
                        self.tracker.prove(regardless=self.is_watched or bool(self._stop_reason))
                except StopIteration:
                    break
                except deadline.Overdue:
                    monitor.must_stop(self.iteration, self._max_iters)
                    break
                except BREAKDOWNS as error:
                    if isinstance(error, MemoryError):
                        raise
                    reason = f"broke down numerically ({error})"
                    break
                # A last proof that starts at the limit would be cut short, so start it earlier.
                monitor.reserve = max(monitor.spent - self._counted_at - deadline.LATE, 0.0)
                if outcome := self._conclude(None):
                    return outcome
            if self.verdict is not None:
                return self.verdict
            if self._stop_reason:
                break
        incumbent = self.tracker.incumbent
        with np.errstate(all="ignore"), deadline.watching(monitor.overrun, may_abandon=False):
            if incumbent.latest is None and incumbent.best is None:
                any_point()
            if not deadline.is_overdue():
                self.tracker.prove(regardless=True)
        outcome = self._conclude(reason)
        assert outcome is not None
        return outcome

    @property
    def _stop_reason(self) -> str | None:
        has_run_out = self._patience is not None and self.iteration >= self._patience
        return self.monitor.stop_reason or ("ran out" if has_run_out else None)

    def _conclude(self, reason: str | None) -> Outcome | None:
        tracker = self.tracker
        self.monitor.zero = tracker.zero
        self.monitor.record(
            self.iteration, -math.inf if self._patience else tracker.lower, tracker.upper
        )
        with np.errstate(all="ignore"):
            return tracker.ending(self._stop_reason or reason)


def require_finite(*arrays: Floats) -> None:
    """Kernels and certificates must never meet a NaN, which compares as if all were well."""
    if not all(math.isfinite(array.sum()) for array in arrays):
        raise FloatingPointError("an iterate overflowed")

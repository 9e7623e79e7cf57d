"""The chores of every iteration loop: limits, Ctrl-C, history, callback and progress table."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

from cvxgraph.backends.options import Options
from cvxgraph.backends.report import Progress, Report, relative_gap
from cvxgraph.backends.status import Stop
from cvxgraph.runtime import compiling

_HEADER = f"{'iteration':>9} {'lower bound':>15} {'upper bound':>15} {'gap':>9} {'time/s':>8}"


class Monitor:
    """Watches one solve. Back ends maximise; ``sign`` is -1 if the user minimises.

    Inside the ``with`` block, a first Ctrl-C only asks the loop to stop, so the iterate is never
    caught half updated. A second one raises as usual.
    """

    header = _HEADER

    def __init__(
        self, method: str, options: Options, sign: int = 1, started: float | None = None
    ) -> None:
        self.options = options
        self.gap_unit: float | None = None
        self.zero = 0.0  # an objective up to this size is only rounding
        self.history: list[Progress] = []
        self.stop_reason: Stop | None = None
        self.engines: list[str] = []
        self._method, self._sign = method, sign
        self._started = time.perf_counter() if started is None else started
        self._parent: Monitor | None = None
        self._catches_interrupt = False
        self.reserve = 0.0  # the seconds that a last proof needs, by which the loop stops early
        self._opened = self.spent, time.process_time()
        self._interrupted_at = math.inf

    def __enter__(self) -> Self:
        self._print(f"cvxgraph, method {self._method}\n{self.header}")
        # A handler that the user installed is theirs to keep.
        self._catches_interrupt = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._catches_interrupt:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._catches_interrupt and signal.getsignal(signal.SIGINT) == self._interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, *_: object) -> None:
        self.stop_reason, self._interrupted_at = Stop.INTERRUPT, self.spent
        signal.signal(signal.SIGINT, signal.default_int_handler)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def is_hurried(self) -> bool:
        """The user wants the answer now: time is up, or they pressed Ctrl-C."""
        return self.is_interrupted or not self.time_left or self.stop_reason is Stop.TIME_LIMIT

    def overrun(self) -> float:
        """Return the seconds since time was up or Ctrl-C was pressed, for a ``deadline``.

        It is at most the time since the set-up, by the processor's clock too. So a small problem
        is never cut short, even on a busy machine.
        """
        limit, root = self.options.time_limit, self
        while root._parent is not None:
            root = root._parent
        due = min(math.inf if limit is None else limit, root._interrupted_at)
        if due == math.inf:
            return 0.0
        return min(self.spent - max(due, root._opened[0]), time.process_time() - root._opened[1])

    @property
    def is_interrupted(self) -> bool:
        parent = self._parent
        return self.stop_reason is Stop.INTERRUPT or (parent is not None and parent.is_interrupted)

    @property
    def time_left(self) -> float:
        """What remains of ``time_limit``, against which compiling does not count."""
        if (limit := self.options.time_limit) is None:
            return math.inf
        return max(limit - self.spent, 0.0)

    @property
    def spent(self) -> float:
        """The time that counts against ``time_limit``."""
        return max(self.elapsed - compiling.seconds_since(self._started), 0.0)

    @property
    def is_stopped(self) -> bool:
        """For work that has no iterations of its own: a limit, the callback or Ctrl-C ended it."""
        return self.must_stop(0, math.inf)

    def gap(self, lower: float, upper: float) -> float:
        return relative_gap(lower, upper, self.gap_unit, self.zero)

    def quiet(self) -> "Monitor":
        """Return the monitor of a side calculation, which only the clock and Ctrl-C can stop."""
        options = Options(tol=self.options.tol, time_limit=self.options.time_limit)
        side = Monitor(self._method, options, started=self._started)
        side._parent, side.engines = self, self.engines
        return side

    @contextmanager
    def within_share(self, share: float) -> Iterator[None]:
        """Give a first phase only this share of the time that is left."""
        options = self.options
        if options.time_limit is not None:
            limit = options.time_limit - (1 - share) * self.time_left
            self.options = replace(options, time_limit=limit)
        try:
            yield
        finally:
            self.options = options
            if self.stop_reason is Stop.TIME_LIMIT:
                self.stop_reason = None

    def must_stop(self, iteration: int, default_limit: float) -> bool:
        """Tell whether a limit, the callback or Ctrl-C ends the loop after ``iteration`` steps."""
        if self.stop_reason is None:
            if self.is_interrupted:
                self.stop_reason = Stop.INTERRUPT
            elif iteration >= (self.options.max_iters or default_limit):
                self.stop_reason = Stop.MAX_ITERS
            elif self.time_left <= self.reserve:
                self.stop_reason = Stop.TIME_LIMIT
        return self.stop_reason is not None

    def note_engine(self, name: str) -> None:
        """The report names the engines that ran, in side calculations too."""
        if name not in self.engines:
            self.engines.append(name)

    def record(self, iteration: int, lower: float, upper: float) -> None:
        """Note the proven bounds, and show them to the user."""
        lower, upper = self._as_asked(lower, upper)
        progress = Progress(iteration, lower, upper, self.gap(lower, upper), self.elapsed)
        self._publish(progress, "{:9d} {:15.8g} {:15.8g} {:9.2e} {:8.2f}".format(*progress))

    def _publish(self, progress: Any, line: str) -> None:
        self.history.append(progress)
        self._print(line)
        if self.options.callback is not None:
            self.ask(self.options.callback, progress)

    def ask(self, callback: Callable[[Any], Any], progress: Any) -> None:
        """Show a callback the progress, and note if it wants the solve to stop."""
        try:
            if callback(progress) and self.stop_reason in (None, Stop.MAX_ITERS):
                self.stop_reason = Stop.CALLBACK
        except KeyboardInterrupt:
            self.stop_reason = Stop.INTERRUPT

    def report(self, message: str, lower: float, upper: float, **details: Any) -> Report:
        """Close the table, and return the report in the user's sense of the objective."""
        self._print(message)
        lower, upper = self._as_asked(lower, upper)
        gap = self.gap(lower, upper)
        details |= {"history": self.history, "engines": tuple(self.engines)}
        return Report(lower, upper, gap, math.isfinite(gap), message, **details)

    def _as_asked(self, lower: float, upper: float) -> tuple[float, float]:
        # Bounds that have met can cross by a rounding error.
        lower, upper = float(lower), float(max(lower, upper))
        return (lower, upper) if self._sign > 0 else (0.0 - upper, 0.0 - lower)

    def _print(self, text: str) -> None:
        if self.options.verbose:
            print(text, flush=True)

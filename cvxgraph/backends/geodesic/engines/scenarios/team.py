"""Rank 0 runs the solve, and every rank carries out its orders on its own share of the scenarios.

So no other rank decides anything, by its clock or by its rounding. Each answer says whether the
rank wants to stop, and an error on any rank is raised on rank 0.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.report import Progress
from cvxgraph.backends.status import Stop
from cvxgraph.runtime.ranks import Communicator

_Result = TypeVar("_Result")
_STOPS = list(Stop)


class Team:
    """``distances`` are the latest that were measured, on any grid, or for a scenario that
    ``is_far`` from binding, the least that it can have.
    """

    distances: Floats | None = None
    is_far: Bools | bool = False

    def __init__(self, share: Share, monitor: Monitor, ranks: Communicator) -> None:
        self.share, self._monitor, self._ranks = share, monitor, ranks
        self.size, self._steps, self._callback = ranks.size, 0, monitor.options.callback

    def order(self, work: Callable[..., Floats], *arguments: Any) -> Floats:
        """Return the sum of a method of ``Share`` over all ranks."""
        if self.size == 1:
            return work(self.share, *arguments)
        return self._carry_out(*self._ranks.broadcast((work.__name__, arguments)))

    def run(self, solve: Callable[[], _Result]) -> _Result:
        """Call ``solve`` on rank 0, and give every rank its result and its history."""
        ranks, monitor = self._ranks, self._monitor
        if self.size == 1:
            return solve()
        options, result = monitor.options, None
        if not ranks.all(self._callback is None):
            monitor.options = replace(options, callback=self._relay)
        try:
            with ranks.together():
                if ranks.rank:
                    self._serve()
                else:
                    try:
                        result = solve()
                    finally:
                        ranks.broadcast(None)
        finally:
            monitor.options = options
        own = result, monitor.history, monitor.engines, monitor.zero, monitor.stop_reason
        shared, monitor.history, monitor.engines, monitor.zero, monitor.stop_reason = (
            ranks.broadcast(own)
        )
        return shared

    def _serve(self) -> None:
        """Rank 0 hears of every error, and decides whether the solve goes on."""
        while (order := self._ranks.broadcast(None)) is not None:
            try:
                with np.errstate(all="ignore"):
                    self._carry_out(*order)
            except BaseException:
                continue

    def _relay(self, progress: Progress) -> None:
        self._carry_out(*self._ranks.broadcast((None, (progress,))))

    def _carry_out(self, name: str | None, arguments: tuple[Any, ...]) -> Floats:
        monitor, part = self._monitor, np.empty(0)
        self._steps += name == Share.step.__name__ and not self.share.levels
        with self._ranks.together():
            if name is not None:
                part = getattr(self.share, name)(*arguments)
            elif self._callback is not None:
                monitor.ask(self._callback, *arguments)
        if self._ranks.rank:
            monitor.must_stop(self._steps, math.inf)
        total = self._ranks.total(np.r_[[monitor.stop_reason is s for s in _STOPS], part.ravel()])
        for index in np.flatnonzero(total[: len(_STOPS)]):
            monitor.stop_reason = monitor.stop_reason or _STOPS[index]
        return total[len(_STOPS) :].reshape(part.shape)

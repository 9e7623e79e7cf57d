"""How inner loops learn that the user is waiting: ``time_limit`` has passed, or Ctrl-C was pressed.

A solve stops between its steps, and then proves its bounds. Only where that takes long does this
module act, in two stages. Once it ``is_late``, loops that refine a proof settle for a looser one.
Once it ``is_overdue``, ``check`` abandons the step, and the solve reports what it had proven.

Outside ``watching`` neither happens, so the integer searches' valuations are never cut.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LATE, _OVERDUE = 0.25, 0.5  # seconds

_watch: ContextVar[tuple[Callable[[], float], bool]] = ContextVar("watch", default=(float, False))


class Overdue(BaseException):
    """It is no ``Exception``, so that nothing takes it for a numerical failure."""


@contextmanager
def watching(overrun: Callable[[], float], *, may_abandon: bool = True) -> Iterator[None]:
    """``overrun`` gives the seconds for which the user has been waiting."""
    token = _watch.set((overrun, may_abandon))
    try:
        yield
    finally:
        _watch.reset(token)


def is_late() -> bool:
    return _watch.get()[0]() > LATE


def is_overdue() -> bool:
    return _watch.get()[0]() > _OVERDUE


def check() -> None:
    """Call it before work of the order of a factorisation, with nothing half updated."""
    if _watch.get()[1] and is_overdue():
        raise Overdue

"""The time that goes into compiling kernels, which no ``time_limit`` is charged for."""

import contextlib
import gc
import sys
import time
from collections.abc import Iterator

NOTICE = "cvxgraph is compiling kernels, once. `python -m cvxgraph` does that ahead of time."

_spans: list[tuple[float, float]] = []
is_announced = _is_compiling = False


@contextlib.contextmanager
def span() -> Iterator[None]:
    """Time one compilation. The first of a process says so, if someone is watching."""
    global is_announced, _is_compiling
    _is_compiling = True
    if not is_announced:
        is_announced = True
        with contextlib.suppress(AttributeError, OSError, ValueError):  # stderr is gone or closed
            if sys.stderr.isatty():
                print(NOTICE, file=sys.stderr, flush=True)
    start, collects = time.perf_counter(), gc.isenabled()
    gc.disable()  # the compiler makes so many objects that collecting takes a tenth of its time
    try:
        yield
    finally:
        _is_compiling = False
        if collects:
            gc.enable()
        _spans.append((start, time.perf_counter()))


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Time the loading of a cached kernel, unless it is part of a compilation."""
    start = time.perf_counter()
    yield
    if not _is_compiling:
        _spans.append((start, time.perf_counter()))


def seconds_since(moment: float) -> float:
    """Return the time spent compiling since a reading of ``time.perf_counter``."""
    total = 0.0
    for start, end in reversed(_spans):
        if end <= moment:
            break
        total += end - max(start, moment)
    return total

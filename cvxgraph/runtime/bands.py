"""Running kernels on several threads, with an answer that does not depend on how many.

Work is cut into bands by its size alone, and partial sums are added in the bands' order. Kernels
release the GIL, so plain threads serve. The pool lives only as long as one solve, which leaves
nothing for a ``fork`` to inherit or for two solves to share.
"""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

_Result = TypeVar("_Result")
Band = tuple[int, int]

LIGHT = 2**17  # entries of a band, for a loop that does too little to pay for smaller ones
_LOCAL_RANKS = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PMI_SIZE"
_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


def available_cores() -> int:
    """Return how many cores this process may use: MPI ranks share those of their machine."""
    machine = os.cpu_count() or 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    with contextlib.suppress(OSError, ValueError):  # a container's quota, unless it is "max"
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    counts = [os.environ.get(name, "") for name in _LOCAL_RANKS]
    ranks = next((int(count) for count in counts if count.isdecimal()), 1)
    return max(cores // max(ranks, 1), 1)


@contextlib.contextmanager
def using(threads: int | None) -> Iterator[None]:
    """Let ``run`` use this many threads, the caller's included. None starts before it has work."""
    count = (threads or available_cores()) - 1
    with ThreadPoolExecutor(max(count, 1), "cvxgraph") as pool:
        token = _helpers.set((pool, count))
        try:
            yield
        finally:
            _helpers.reset(token)


def cut(first: int, last: int, length: int = LIGHT) -> list[Band]:
    """Cut a range into equal bands, as many as can each have ``length`` entries, or into one."""
    count = max((last - first) // length, 1)
    return list(pairwise(first + (last - first) * k // count for k in range(count + 1)))


def run(work: Callable[..., _Result], bands: Sequence[tuple[Any, ...]]) -> list[_Result]:
    """Return ``[work(*band) for band in bands]``. No band may write what another one uses."""
    helpers = _helpers.get()
    if helpers is None or (count := min(helpers[1], len(bands) - 1)) < 1:
        return [work(*band) for band in bands]
    results: list[Any] = [None] * len(bands)
    errors: list[BaseException] = []
    waiting = list(range(len(bands)))[::-1]

    def drain(busy: threading.Lock) -> None:
        with busy:
            while not errors:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                try:
                    results[index] = work(*bands[index])
                except BaseException as error:
                    errors.append(error)

    # The caller works too, and waits only for helpers that began. So a pool that is busy, or
    # that cannot start a thread, costs time but never hangs.
    locks = [threading.Lock() for _ in range(count + 1)]
    try:
        with contextlib.suppress(RuntimeError):
            for busy in locks[1:]:
                helpers[0].submit(copy_context().run, drain, busy)
        drain(locks[0])
    finally:
        waiting.clear()
        for busy in locks[1:]:
            with busy:
                pass
    if errors:
        raise errors[0]
    return results


def over(kernel: Callable[..., _Result], *arguments: Any, size: int) -> list[_Result]:
    """Run ``kernel(*arguments, first, last)`` on the bands of a light loop of this size."""
    if size < 2 * LIGHT:
        return [kernel(*arguments, 0, size)]
    return run(lambda first, last: kernel(*arguments, first, last), cut(0, size))

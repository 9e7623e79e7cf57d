"""Keeping NumPy's and SciPy's thread pools out of each other's way.

Their wheels each carry a BLAS, whose idle threads spin for a while. Code that calls the two in
turn then runs up to ten times slower than on one thread. The large factors here are SciPy's, so
NumPy's pool is the one that rests.
"""

import os
import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import LibController, ThreadpoolController


@cache
def _bundled_pools() -> list[LibController]:
    """A BLAS that NumPy shares with SciPy, as under conda, is not among them."""
    home = os.path.realpath(os.path.dirname(np.__file__))  # a prefix of "numpy.libs" too
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    return [pool for pool in pools if pool.filepath.startswith(home)]


class _OnePool(ContextDecorator):
    """The thread count belongs to the process, so the last user to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._saved = [(pool, pool.num_threads) for pool in _bundled_pools()]
                for pool, _ in self._saved:
                    pool.set_num_threads(1)
            self._users += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for pool, count in self._saved:
                    pool.set_num_threads(count)


one_pool = _OnePool()

"""Keeping NumPy's and SciPy's thread pools out of each other's way.

Their wheels each carry a BLAS, whose idle threads spin for a while. Code that calls the two in
turn then runs up to ten times slower than on one thread. The large factors here are SciPy's, so
NumPy's pool is the one that rests.
"""

import os
import threading
from contextlib import ContextDecorator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import LibController, ThreadpoolController


@cache
def _bundled_pools() -> list[LibController]:
    """A BLAS that NumPy shares with SciPy, as under conda, is not among them."""
    home = os.path.realpath(os.path.dirname(np.__file__))  # a prefix of "numpy.libs" too
    pools = ThreadpoolController().select(internal_api="openblas").lib_controllers
    return [pool for pool in pools if pool.filepath.startswith(home)]


def _resize(pool: LibController, count: int) -> None:
    """Tell OpenBLAS itself. threadpoolctl 3.8 heeds only the first thread that ever asked it."""
    for prefix, suffix in product(("scipy_", ""), ("64_", "")):
        if setter := getattr(pool.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None):
            setter(count)
            return


class _OnePool(ContextDecorator):
    """The thread count belongs to the process, so the last user to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users: list[int] = []
        self._saved: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._saved = [(pool, pool.num_threads) for pool in _bundled_pools()]
                for pool, _ in self._saved:
                    _resize(pool, 1)
            self._users.append(threading.get_ident())

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._users.remove(threading.get_ident())
            self._restore_if_idle()

    def after_fork(self) -> None:
        """The other threads do not exist in the child, so they will never leave."""
        self._lock = threading.Lock()
        self._users = [user for user in self._users if user == threading.get_ident()]
        self._restore_if_idle()

    def _restore_if_idle(self) -> None:
        while self._saved and not self._users:
            pool, count = self._saved.pop()
            if pool.num_threads == 1:  # any other count is the user's later choice
                _resize(pool, count)


one_pool = _OnePool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_pool.after_fork)

"""Ignoring a library's warnings in one thread.

``warnings.catch_warnings`` swaps the filters of the whole process. Two such blocks that overlap in
threads restore each other's, and leave every warning ignored for good.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _InThisThread:
    """Stands for the pattern of a filter, of which only ``match`` is ever called."""

    def __init__(self, start: str) -> None:
        self._start = start
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident() and message.startswith(self._start)


@contextlib.contextmanager
def ignoring_warnings(start: str = "") -> Iterator[None]:
    """Ignore this thread's warnings whose text begins with ``start``."""
    filters: Any = warnings.filters
    pattern = _InThisThread(start)
    filters.insert(0, entry := ("ignore", pattern, Warning, None, 0))
    try:
        yield
    finally:
        pattern.thread = None  # another thread may have copied the filters
        with contextlib.suppress(ValueError):  # or reset them
            filters.remove(entry)

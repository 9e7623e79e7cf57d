"""Refusing work that cannot fit in memory, before any of it is allocated."""

import contextlib
import math
import os
import sys
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The input is bad data and a lack of memory at once, so either handler catches it."""


def memory_limit() -> float:
    """Return the bytes that this process may use, or infinity where the system does not say."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space - _mapped())
        for path in _CGROUP_LIMITS:
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int(Path(path).read_text()))
    return min(limits)


def _mapped() -> int:
    """Return the address space in use, where the system says."""
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    return 0


def require_memory(needed: float, task: str, cure: str = "Use a smaller grid or graph.") -> None:
    """Raise unless ``needed`` bytes fit."""
    limit = memory_limit()
    if needed > limit:
        raise TooLargeError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, but this process can use "
            f"{limit / 1e9:,.1f} GB. {cure}"
        )

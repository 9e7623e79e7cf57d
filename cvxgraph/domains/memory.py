"""Refusing work that cannot fit in memory, before any of it is allocated."""

import contextlib
import ctypes
import functools
import math
import os
import re
import struct
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_TRIFLE = 1e5  # bytes; asking the system for its limits would cost a tiny solve a tenth of its time
_MANY_ENTRIES = 10**6  # with fewer, freed memory is not worth a search of the heap


class TooLargeError(MemoryError, ValueError):
    """The input is bad data and a lack of memory at once, so either handler catches it."""


def require_memory(needed: float, task: str, cure: str = "Use a smaller grid or graph.") -> None:
    """Raise unless ``needed`` bytes fit."""
    if not fits(needed):
        raise TooLargeError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, but this process can use "
            f"{memory_limit() / 1e9:,.1f} GB. {cure}"
        )


def fits(needed: float) -> bool:
    return needed <= _TRIFLE or needed <= memory_limit()


def return_freed_memory(entries: int) -> None:
    """Give the system what temporary arrays of so many ``entries`` have left behind.

    glibc keeps it in holes that larger arrays do not fit, and that other threads cannot use.
    """
    is_due = entries >= _MANY_ENTRIES and sys.platform == "linux"
    if is_due and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def memory_limit() -> float:
    """Return the bytes that this process may use, or infinity where the system does not say."""
    limits = _windows_limits() if sys.platform == "win32" else _unix_limits()
    return min(limits, default=math.inf)


def _unix_limits() -> Iterator[int]:
    import resource

    with contextlib.suppress(OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        pages_in_use = int(_read(_PROCESS / "statm").partition(" ")[0] or 0)
        yield address_space - pages_in_use * resource.getpagesize()
    for path in _cgroup_files(_PROCESS):
        # A group without a limit says "max".
        if found := re.search(r"^(?:hierarchical_memory_limit )?(\d+)$", _read(path), re.MULTILINE):
            yield int(found[1])


@functools.cache
def _cgroup_files(process: Path) -> list[Path]:
    """Return the files that limit this process's control group and those above it."""
    groups: dict[str, PurePosixPath] = {}
    for controllers, group in re.findall(r"^\d+:(.*?):(.*)$", _read(process / "cgroup"), re.M):
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    files = []
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, mount, system, options in re.findall(mounts, _read(process / "mountinfo"), re.M):
        if system == "cgroup" and "memory" not in options.split(","):
            continue
        group, root = groups.get("memory" if system == "cgroup" else ""), _unescaped(root)
        # A container mounts only its own part of the tree, which it may know by another name.
        is_inside = group is not None and group.is_relative_to(root) and ".." not in group.parts
        inner = group.relative_to(root) if group and is_inside else PurePosixPath()
        top = Path(_unescaped(mount))
        name = "memory.limit_in_bytes" if system == "cgroup" else "memory.max"
        files += [top / folder / name for folder in (inner, *inner.parents)]
        if system == "cgroup" and not inner.parts:  # version 1 tells of hidden groups above
            files.append(top / "memory.stat")
    return [path for path in files if os.path.exists(path)]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""


def _windows_limits() -> Iterator[int]:
    """Yield the machine's memory, and the limits of the job, which is what a container sets."""
    kernel = ctypes.windll.kernel32  # type: ignore[attr-defined, unused-ignore]
    status = ctypes.create_string_buffer(struct.pack("I", 64), 64)  # MEMORYSTATUSEX
    if kernel.GlobalMemoryStatusEx(status):
        yield struct.unpack_from("IIQ", status.raw)[2]

    layout = struct.Struct("qqINNINII6Q4N")  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of class 9
    job = ctypes.create_string_buffer(layout.size)
    if kernel.QueryInformationJobObject(None, 9, job, layout.size, None):
        _, _, flags, *_, of_process, of_job, _, _ = layout.unpack(job.raw)
        yield from (limit for flag, limit in ((0x100, of_process), (0x200, of_job)) if flags & flag)

"""The memory guard, on made-up systems: files as Linux lays them out, and a mock of Windows."""

import ctypes
import math
import os
import struct
import sys
from types import SimpleNamespace

import pytest

import cvxgraph as cg
from cvxgraph.domains import memory

MB = 10**6
V2, V1 = "cgroup2 cgroup2 rw,nsdelegate", "cgroup cgroup rw,cpu,memory"
UNLIMITED = 9223372036854771712  # as version 1 says it
LIMIT = "memory.limit_in_bytes"
# The process's groups; the group that is mounted, and how; the files there; the limit.
SYSTEMS = {
    "container": ("0::/", "/", V2, {"memory.max": 5 * MB}, 5 * MB),
    "no limit": ("0::/a", "/", V2, {"a/memory.max": "max"}, None),
    "nested": (
        "0::/job/step/task",
        "/",
        V2,
        {
            "job/memory.max": 9 * MB,
            "job/step/memory.max": 7 * MB,
            "job/step/task/memory.max": "max",
            "job/other/memory.max": MB,
        },
        7 * MB,
    ),
    "odd name": ("0::/a b/c:d", "/a\\040b", V2, {"c:d/memory.max": 3 * MB}, 3 * MB),
    "outside the namespace": ("0::/../x", "/", V2, {"../x/memory.max": MB}, None),
    "version 1, nested": (
        "5:pids:/other\n4:cpu,memory:/job/step\n0::/",
        "/",
        V1,
        {
            LIMIT: UNLIMITED,
            f"job/{LIMIT}": 6 * MB,
            f"job/step/{LIMIT}": 8 * MB,
            f"other/{LIMIT}": 1,
        },
        6 * MB,
    ),
    "version 1, container": ("4:memory:/docker/1", "/docker/1", V1, {LIMIT: 4 * MB}, 4 * MB),
    "version 1, renamed": ("4:memory:/", "/docker/1", V1, {LIMIT: 4 * MB}, 4 * MB),
    "version 1, limited from above": (
        "4:memory:/pod/1",
        "/pod/1",
        V1,
        {LIMIT: UNLIMITED, "memory.stat": f"cache 12\nhierarchical_memory_limit {2 * MB}\nrss 5"},
        2 * MB,
    ),
    "another controller": ("3:cpu:/", "/", "cgroup cgroup rw,cpu", {LIMIT: MB}, None),
    "garbage": ("?", "/", V2, {"memory.max": "-1 kB"}, None),
}


@pytest.mark.skipif(sys.platform == "win32", reason="it has no control groups")
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_group_around_the_process_counts(name, tmp_path, monkeypatch):
    groups, root, kind, files, expected = SYSTEMS[name]
    monkeypatch.setattr(memory, "_PROCESS", tmp_path / "absent")
    machine = memory.memory_limit()
    assert machine <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    mount = tmp_path / "the groups"
    mount.mkdir()
    for file, text in files.items():
        (mount / file).parent.mkdir(parents=True, exist_ok=True)
        (mount / file).write_text(f"{text}\n")
    escaped = str(mount).replace(" ", "\\040")
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    (tmp_path / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:9 {root} {escaped} ro shared:4 - {kind}\n"
    )
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.memory_limit() == (expected or machine)


def windows(monkeypatch, machine, flags):
    """The offsets are those of 64-bit Windows. None makes a call fail."""

    def memory_status(buffer):
        assert len(buffer) == struct.unpack_from("I", buffer)[0] == 64
        struct.pack_into("Q", buffer, 8, machine or 0)
        return machine is not None

    def job_information(job, kind, buffer, size, written):
        assert (job, kind, size, len(buffer)) == (None, 9, 144, 144)
        struct.pack_into("I", buffer, 16, flags or 0)
        struct.pack_into("QQ", buffer, 112, 300 * MB, 200 * MB)
        return flags is not None

    calls = {"GlobalMemoryStatusEx": memory_status, "QueryInformationJobObject": job_information}
    libraries = SimpleNamespace(kernel32=SimpleNamespace(**calls))
    monkeypatch.setattr(ctypes, "windll", libraries, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))


@pytest.mark.parametrize(
    ("machine", "flags", "expected"),
    [
        (8000 * MB, None, 8000 * MB),
        (8000 * MB, 0x2000, 8000 * MB),
        (8000 * MB, 0x100, 300 * MB),
        (8000 * MB, 0x300, 200 * MB),
        (100 * MB, 0x200, 100 * MB),
        (None, None, math.inf),
    ],
)
def test_on_windows_the_machine_and_the_job_count(machine, flags, expected, monkeypatch):
    windows(monkeypatch, machine, flags)
    assert memory.memory_limit() == expected


def test_on_windows_what_cannot_fit_is_refused(monkeypatch):
    windows(monkeypatch, 8000 * MB, 0x200)
    with pytest.raises(MemoryError, match=r"can use 0\.2 GB"):
        cg.Graph([(0, 10**9)])

"""A kernel comes from the cache exactly when nothing that is compiled into it has changed."""

import importlib
import os
import shutil
import subprocess
import sys

import pytest

FILES = {
    "__init__": "",
    "facts": """
from typing import NamedTuple
import numpy as np
SCALE = 2.0
TABLE = np.array([10.0, 20.0])
UNUSED = 7
class Pair(NamedTuple):
    first: float
    second: float
""",
    "deep": """
from cvxgraph.runtime.jit import kernel
from toy.facts import SCALE
@kernel
def scaled(x):
    return SCALE * x
""",
    "helpers": """
from cvxgraph.runtime.jit import inline
from toy import deep
@inline
def shifted(x, by=1.0):
    return deep.scaled(x) + by
@inline
def idle(x):
    return x - 5
""",
    "main": """
from cvxgraph.runtime.jit import kernel
from toy import facts
from toy.helpers import shifted
@kernel
def run(pair):
    return below(pair.first) + facts.TABLE[1]
@kernel
def below(x):
    return shifted(x)
def call():
    from toy.facts import Pair
    return run(Pair(3.0, 4.0)), "cached" if run.stats.cache_hits else "compiled"
""",
}


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    importlib.invalidate_caches()


def call():
    forget()
    return importlib.import_module("toy.main").call()


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return tmp_path_factory.mktemp("template") / "toy"


@pytest.fixture
def toy(template, tmp_path, monkeypatch):
    """A package whose kernels have been compiled once."""
    folder = tmp_path / "toy"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's cache misses quick edits
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    if template.exists():
        shutil.copytree(template, folder)
        assert call() == (27, "cached")
    else:
        folder.mkdir()
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(text)
        assert call() == (27, "compiled")
        shutil.copytree(folder, template)
    yield folder
    forget()


@pytest.mark.parametrize(
    ("file", "old", "new", "value"),
    [
        ("helpers", "+ by", "- by", 25),
        ("helpers", "by=1.0", "by=2.0", 28),
        ("deep", "SCALE * x", "SCALE + x", 26),
        ("facts", "SCALE = 2.0", "SCALE = 3.0", 30),
        ("facts", "20.0", "30.0", 37),
        ("facts", "first: float\n    second", "second: float\n    first", 29),
    ],
)
def test_a_change_in_another_file_reaches_the_kernel(toy, file, old, new, value):
    edit(toy / f"{file}.py", old, new)
    if "first" in old:  # numba remembers a tuple's layout for the life of a process
        assert in_another_process() == f"{value:.1f} compiled"
    else:
        assert call() == (value, "compiled")
        assert call() == (value, "cached")


def in_another_process():
    script = "import toy.main; print(*toy.main.call())"
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, env=os.environ | settings, text=True).strip()


def test_a_change_that_the_kernel_does_not_use_leaves_it_cached(toy):
    edit(toy / "facts.py", "UNUSED = 7", "UNUSED = 8")
    edit(toy / "helpers.py", "x - 5", "x - 6")
    assert in_another_process() == "27.0 cached"


def test_a_change_of_the_compiler_options_recompiles(toy, monkeypatch):
    monkeypatch.setitem(sys.modules["cvxgraph.runtime.jit"]._OPTIONS, "error_model", "python")
    assert call() == (27, "compiled")


def test_a_cache_that_names_a_class_of_an_earlier_release_is_replaced(toy):
    for file in ("facts.py", "main.py"):
        edit(toy / file, "Pair", "Couple")
    assert call() == (27, "compiled")
    assert call() == (27, "cached")


def test_a_damaged_cache_is_replaced(toy):
    for file in toy.rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert call() == (27, "compiled")
    assert call() == (27, "cached")


@pytest.mark.parametrize("suffix", [".nbc", ".nbi"])
def test_a_write_that_fails_leaves_no_stale_kernel(toy, monkeypatch, suffix):
    def full_disk(source, target, move=os.replace):
        if str(target).endswith(suffix):
            raise OSError("no space left")
        move(source, target)

    files = len(list(toy.rglob("*.nbc")))
    edit(toy / "main.py", "return shifted(x)", "return 10 * shifted(x)")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full_disk)
        assert call() == (90, "compiled")
    assert call() == (90, "compiled")
    assert call() == (90, "cached")
    assert len(list(toy.rglob("*.nbc"))) == files

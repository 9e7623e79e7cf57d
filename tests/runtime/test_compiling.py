"""Compiling is announced once, on a terminal only, and costs nothing of a time limit."""

import sys

import numba
import pytest

from cvxgraph import __main__ as command
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.runtime import compiling, jit


def compile_a_kernel():
    namespace = {"__name__": "cvxgraph.fresh"}
    exec("def double(x): return 2 * x", namespace)
    assert jit.lean(namespace["double"])(2) == 4


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_notice(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(compiling, "is_announced", False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    compile_a_kernel()
    compile_a_kernel()
    assert capsys.readouterr() == ("", f"{compiling.NOTICE}\n" * is_terminal)


def test_a_time_limit_is_not_charged_for_compiling():
    monitor = Monitor("any", Options(time_limit=1000))
    compile_a_kernel()
    spent = compiling.seconds_since(monitor._started)
    assert 0 < spent <= monitor.elapsed
    assert 1000 + spent - 1e-9 <= monitor.time_left + monitor.elapsed
    assert Monitor("any", Options(time_limit=0)).is_stopped


def test_the_command_prints_the_versions_and_solves_each_family(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["cvxgraph"])
    monkeypatch.setattr(compiling, "is_announced", False)
    monkeypatch.setattr(command, "_families", [command.consensus] * 2)
    command.main()
    out = capsys.readouterr().out
    assert f"numba {numba.__version__}" in out and out.count("compiling for") == 2

"""What only a process of its own can show: the import, and a cap on memory."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

IMPORT = """
import logging, sys, warnings
import cvxpy as cp, numpy as np

def state():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(x - np.arange(3)) + cp.log_sum_exp(x)), [x >= 0.1])
    solved = problem.solve(), problem.solver_stats.solver_name, x.value.tolist()
    return solved, dict(vars(cp.Problem)), np.geterr(), list(logging.root.handlers)

before, filters = state(), list(warnings.filters)
import cvxgraph
assert warnings.filters == filters and state() == before
assert not {"numba", "matplotlib", "networkx", "mpi4py"} & set(sys.modules)
"""


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done


def test_the_import_is_silent_loads_nothing_slow_and_changes_no_other_problem():
    done = python("-c", IMPORT)
    assert done.stdout == done.stderr == ""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the cap is not enforced")
def test_under_a_cap_each_method_refuses_what_cannot_fit_and_takes_what_can():
    endings, uses = json.loads(python("-m", "tests.under_a_cap").stdout)
    assert len(endings) == 6 and len(uses) == 11
    for use, error in uses.items():
        assert re.search(r"needs about [\d.,]+ GB.*can use 0\.\d GB", str(error)), use
    for method, (large, small) in endings.items():
        assert re.search(r"needs about [\d.,]+ GB.*can use 0\.\d GB.*Status: None", large), method
        assert small in ("optimal", "optimal_inaccurate", "user_limit"), method

"""Scenarios divided among the ranks of a real MPI job."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.backends.geodesic.scenario_cases import in_stock_cvxpy, scenarios
from tests.routing.consensus.test_ranks import LAUNCHER, LOOPBACK, ROOT
from tests.routing.geodesic.rank_scenes import CASES, TOL

SCENES = Path(__file__).with_name("rank_scenes.py")
STOPS = {
    "time": "time_limit",
    "steps": "max_iters",
    "callback": "callback",
    "interrupt": "interrupt",
}
ERRORS = {
    "memory": ("MemoryError", "no room"),
    "raising": ("ValueError", "'one'"),
    "option": ("ValueError", "tol"),
    "data": ("ValueError", "differ in the problem's data"),
    "unswept": ("StructureError", "without comm"),
}


def test_ranks_agree_and_stop_together(tmp_path):
    if not LAUNCHER.exists():
        pytest.skip("needs MPI: pip install 'cvxgraph[mpi-bundled]'")
    scenarios("min", 6, side=20).solve(method="gdmp_admm", tol=0.1)  # compiles the kernels
    settings = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "240"}
    job = subprocess.run(
        [LAUNCHER, "-n", "3", sys.executable, "-m", "mpi4py", SCENES],
        cwd=tmp_path,
        env=os.environ | LOOPBACK | settings,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (tmp_path / "2.json").exists(), job.stderr
    first, second, last = (json.loads((tmp_path / f"{k}.json").read_text()) for k in range(3))
    assert first["three"] == second["three"] == last["three"] and first["two"] == second["two"]
    for number, case in enumerate(CASES):
        stock = in_stock_cvxpy(*case)
        for seen in [first["three"][number], *first["two"][number:][:1], *last["two"][number:][:1]]:
            assert seen["status"] == "optimal"
            assert seen["bounds"][0] - 1e-6 <= stock.value <= seen["bounds"][1] + 1e-6
            assert seen["value"] == pytest.approx(stock.value, rel=TOL)
            assert seen["duals"] == pytest.approx(stock.constraints[1].dual_value.sum(), rel=0.25)
    assert first["ring"] == last["ring"] and first["ring"]["value"] == pytest.approx(5, rel=TOL)

    for name, cause in STOPS.items():
        assert first["faults"][name] == second["faults"][name] == last["faults"][name]
        assert first["faults"][name]["status"] == "user_limit"
        assert cause in first["faults"][name]["message"]
    for name, (kind, words) in ERRORS.items():
        for seen in (rank["faults"][name] for rank in (first, second, last)):
            assert seen["error"] == kind and words in seen["message"]


@pytest.mark.parametrize("method", ["gdmp_admm", "cvxgraph"])
def test_comm_is_none_or_a_communicator(method):
    problem = scenarios("mean", 2)
    with pytest.raises(TypeError, match="mpi4py communicator"):
        problem.solve(method=method, comm=2)
    problem.solve(method=method, comm=None)
    assert problem.status == "optimal"

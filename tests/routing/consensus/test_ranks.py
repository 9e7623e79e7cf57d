"""A real MPI job, and the examples."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import cvxgraph as cg
from tests.routing.consensus.cases import COSTS, GRAPHS, METHOD, TRIANGLE, build, centralised, lasso
from tests.routing.consensus.test_limits import MODELS, reference

ROOT = Path(__file__).parents[3]
SCENES = Path(__file__).with_name("rank_scenes.py")
# This launcher listens on loopback only. The ranks would open a port on every interface.
LAUNCHER = Path(sys.executable).with_name("mpiexec.gforker")
LOOPBACK = {"UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}


def test_ranks_agree_send_to_neighbours_only_and_fail_together(tmp_path):
    if not LAUNCHER.exists():
        pytest.skip("needs MPI: pip install 'cvxgraph[mpi-bundled]'")
    build(TRIANGLE, lasso)[0].solve(method=METHOD)  # so that the ranks find the kernels compiled
    settings = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "MPLBACKEND": "Agg"}
    environment = os.environ | LOOPBACK | settings | {"MPIEXEC_TIMEOUT": "240"}
    command = [LAUNCHER, "-n", "3", sys.executable, "-m", "mpi4py", SCENES]
    job = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
    )
    assert (tmp_path / "dying").exists(), job.stderr
    ranks = [json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(3)]
    assert_same_on_any_number([solves for seen in ranks for solves in seen["solves"]])
    for seen, peers in zip(ranks, [[1], [0, 2], [1]], strict=True):
        assert_traffic(seen["traffic"], peers)
        assert_faults(seen["faults"], is_culprit=seen is ranks[2])
    assert ranks[0]["limits"] == ranks[1]["limits"] == ranks[2]["limits"]
    assert_limits(ranks[0]["limits"])
    assert "on 3 rank" in job.stdout
    assert_central_fit(job.stdout)

    # This launcher exits with 0 after a signal, and says on stderr how each rank ended.
    assert "2:Return code = 0, signaled with Killed" in job.stderr
    assert "0:Return code" in job.stderr and "imeout" not in job.stdout + job.stderr
    assert not (tmp_path / "survived").exists()


def assert_same_on_any_number(solves):
    assert [seen["ranks"] for seen in solves] == [2, 3, 2, 3, 1, 3]
    alone = solves[4]["whole"]
    for name in alone.keys() & COSTS.keys():
        value = centralised(GRAPHS["ring"], COSTS[name])[1]
        assert alone[name]["value"] == pytest.approx(value, rel=1e-5)
    point, value = centralised(GRAPHS["ring"], lasso)

    for seen in solves:
        for name, found in seen["whole"].items():
            assert found["status"] == "optimal"
            # A conic solver's last digits are its own kind of rounding.
            noise = 1e-12 if name == "least_squares" else 1e-6
            for field in ("iterates", "point", "duals", "value", "bounds"):
                np.testing.assert_allclose(found[field], alone[name][field], noise, noise)
        private = seen["private"]
        assert (private["status"], private["value"]) == ("optimal", pytest.approx(value, rel=1e-5))
        assert private["gap"] <= 1e-6
        np.testing.assert_allclose(private["x"], point, atol=1e-4)
        assert private["rounds"][1] <= private["rounds"][0] / 4


def assert_limits(seen):
    for name, found in seen.items():
        graph = cg.Graph([(0, 1)]) if name == "pair" else GRAPHS["ring"]
        status, value, prices = reference(MODELS.get(name, MODELS["equation"]), graph)
        assert found["status"] == status
        if status == "optimal":
            assert found["value"] == pytest.approx(value, rel=1e-6)
            np.testing.assert_allclose(found["prices"], prices, atol=1e-6 * np.abs(prices).max())
            lower, upper = found["bounds"]
            assert lower <= value <= upper and upper - lower <= 1e-6 * abs(value)


def assert_traffic(logs, peers):
    """Six agents of three entries lie on a path, two to a rank."""
    one_round = [[peer, 8 * 3] for peer in peers]
    start = logs["30"].index(one_round[0])
    # Two exchanges come before the first round. No sum interrupts the rounds.
    assert logs["30"][start:][: 32 * len(peers)] == 32 * one_round
    assert len(logs["30"]) - len(logs["10"]) == 20 * len(peers)
    check = [["sum", 4 * 3 + 4], ["sum", 1]]
    expected = 3 * one_round + check + one_round + check + 2 * one_round + check
    expected += 4 * one_round + check
    assert logs["checked"][start:][: len(expected)] == expected
    # The rounds of a shared limit send three prices to each neighbouring rank, and nothing else.
    start = next(k for k, entry in enumerate(logs["limit"]) if entry[0] != "sum")
    first = logs["limit"][start : start + len(peers)]
    assert len(first) == len(peers) and all(size == 8 * 3 for _, size in first)
    assert logs["limit"][start:][: 32 * len(peers)] == 32 * first


def assert_faults(seen, is_culprit):
    prefix = "" if is_culprit else "RuntimeError: rank 2 raised "
    for fault in ("callback", "prox", "prox, neighbours only"):
        assert seen[fault] == f"{prefix}ZeroDivisionError: on purpose"
    printing = [said for fault, said in seen.items() if fault.startswith("printing")]
    assert len(printing) == 4 and all(str(said).endswith("the disk is full") for said in printing)
    assert seen["not convex"].startswith("DCPError")
    assert seen["bad option"].startswith("TypeError") and "no option 'tole'" in seen["bad option"]
    assert "ranks 0 and 2 differ in the options" in seen["options"]
    assert "ranks 0 and 1 differ in the problem's data" in seen["data"]
    assert seen["statuses"] == ["infeasible", 5, "infeasible", "infeasible", "unbounded"]
    assert seen["stopped"] == ["user_limit", 8]


def assert_central_fit(printed):
    """Compare the example's line for four clinics with one model of all their records."""
    w, loss = cp.Variable(6), 0
    for rng in map(np.random.default_rng, range(4)):
        features = rng.standard_normal((20, 6)) + 0.5 * rng.standard_normal(6)
        outcomes = np.sign(features @ [2, -1.5, 1, 0, 0.5, -2] + rng.logistic(size=20))
        loss += cp.sum(cp.logistic(-cp.multiply(outcomes, features @ w)))
    value = cp.Problem(cp.Minimize(loss + 0.2 * cp.sum_squares(w))).solve(solver=cp.CLARABEL)
    shown, coefficients = re.search(r"loss (\S+), coefficients \[(.*)\]", printed).groups()
    assert float(shown) == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(np.array(coefficients.split(), float), w.value, atol=1e-3)


def run_here(name, argument, monkeypatch, folder):
    plt.switch_backend("agg")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [name, argument])
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    plt.close("all")
    assert plt.imread(f"{name}.png").std() > 0


def test_the_logistic_example_gives_the_same_fit_without_mpi(tmp_path, monkeypatch, capsys):
    class WithoutLibrary:
        def __getattr__(self, name):
            raise RuntimeError("cannot load MPI library")

    monkeypatch.setitem(sys.modules, "mpi4py", WithoutLibrary())
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", WithoutLibrary())
    run_here("private_logistic", "--clinics=4", monkeypatch, tmp_path)
    hint, status, fit, _ = capsys.readouterr().out.splitlines()
    assert "cvxgraph[mpi-bundled]" in hint and status.startswith("optimal")
    assert_central_fit(fit)


def test_the_example_of_the_designs_saves_its_picture(tmp_path, monkeypatch, capsys):
    run_here("consensus_designs", "--size=12", monkeypatch, tmp_path)
    assert capsys.readouterr().out.count(" rounds") == 12


def test_the_charging_example_keeps_the_limit(tmp_path, monkeypatch, capsys):
    run_here("charging", "--vehicles=8", monkeypatch, tmp_path)
    printed = capsys.readouterr().out
    free, limited = map(float, re.findall(r"peak load (\S+) kW", printed))
    assert "optimal" in printed and limited == 8 * 3.5 < free

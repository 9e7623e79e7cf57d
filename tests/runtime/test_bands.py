"""Threads change how long a solve takes, and nothing else."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.geodesic.engines.admm import grid_step, state
from cvxgraph.linalg.multigrid import coarsening, planes
from cvxgraph.runtime import bands
from tests.reference import landscape


@pytest.fixture
def narrow_bands(monkeypatch):
    monkeypatch.setattr(grid_step, "TUNING", replace(grid_step.TUNING, band=200))
    for module in (coarsening, planes):
        monkeypatch.setattr(module, "_BAND", 200)
    monkeypatch.setattr(bands, "LIGHT", 500)


def answer(threads, scheme="forward", shape=(130, 30), **options):
    lower, mask = landscape(shape, 0), np.zeros(shape, bool)
    mask[5:9, 4:12] = scheme == "upwind"
    grid, ends = cg.Grid(shape, scheme=scheme, mask=mask), np.array([[1] * len(shape), shape]) - 1
    limits = {"lower": lower, "upper": 4 * lower, "budget": 1.2 * lower.sum()}
    problem = cg.gdmp_problem(grid, *map(tuple, ends), **limits)
    problem.solve(method="gdmp_admm", threads=threads, tol=1e-2, **options)
    report = problem.solver_stats.extra_stats
    assert problem.status == "optimal"
    return report.lower_bound, report.upper_bound, problem.var_dict["weights"].value.tobytes()


@pytest.mark.parametrize("scheme", ["forward", "upwind"])
def test_the_answer_does_not_depend_on_the_threads(scheme, narrow_bands):
    assert answer(1, scheme) == answer(3, scheme)


def test_scenarios_run_side_by_side_to_the_same_answer(monkeypatch):
    monkeypatch.setattr(state, "TUNING", replace(state.TUNING, thread_arcs=1))
    grid, lower, w = cg.Grid((14, 14)), landscape((14, 14), 0), cp.Variable((14, 14))
    worst = cp.minimum(*(cg.geodesic_distance(grid, w, (k, 0), (13 - k, 13)) for k in (0, 5, 9)))
    problem = cp.Problem(cp.Maximize(worst), [w >= lower, cp.sum(w) <= 1.2 * lower.sum()])
    found, running = [], []
    for threads in (1, 3):
        options = {
            "threads": threads,
            "callback": lambda _: running.append(threading.active_count()),
        }
        problem.solve(method="gdmp_admm", warm_start=False, tol=1e-2, **options)
        found.append((problem.solver_stats.extra_stats.upper_bound, w.value.tobytes()))
    assert found[0] == found[1] and max(running) > min(running)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_solves_in_the_users_threads_and_after_a_fork(narrow_bands):
    before, during = threading.active_count(), []
    answer(2, callback=lambda _: during.append(threading.active_count()))
    assert max(during) == before + 1 and threading.active_count() == before
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(answer, [2, 3])
    with bands.using(2):
        bands.run(abs, [(1,), (2,)])
        context = multiprocessing.get_context("fork")
        queue = context.Queue()
        child = context.Process(target=lambda: queue.put(answer(2)), daemon=True)
        child.start()
        assert queue.get(timeout=60) == one == other
        child.join()


def test_results_keep_their_order_and_errors_reach_the_caller():
    with bands.using(3):
        nested = bands.run(lambda k: sum(bands.run(abs, [(-k,)] * 3)), [(k,) for k in range(50)])
        assert nested == list(range(0, 150, 3))
        with pytest.raises(ZeroDivisionError):
            bands.run(lambda k: 1 / k, [(k,) for k in range(-9, 9)])


def test_ranks_share_the_cores(monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", str(2 * os.cpu_count()))
    assert bands.available_cores() == 1


@pytest.mark.parametrize("threads", [0, -1, 1.5, True, "2"])
def test_a_bad_count_is_refused(threads):
    with pytest.raises(ValueError, match="threads must be a positive integer"):
        answer(threads)

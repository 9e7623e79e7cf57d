"""What each rank of ``test_ranks.py`` runs. It writes what it saw to a file."""

import json
import os
import signal
import warnings
from pathlib import Path

import cvxpy as cp

import cvxgraph as cg
from cvxgraph.backends.geodesic.engines.scenarios import coarse
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from tests.backends.geodesic.scenario_cases import scenarios

CASES = [("mean", 12), ("each", 12), ("min", 2)]
TOL = 2e-2  # few steps, since ranks that share a core wait long for each other


def on_a_ring():
    """Two routes of three edges, or of two and four: the first can cost 6, and the second 5."""
    ring, w = cg.Graph([(k, (k + 1) % 6) for k in range(6)]), cp.Variable(6, name="w")
    times = [cg.geodesic_distance(ring, w, 0, 3), cg.geodesic_distance(ring, 1.25 * w, 0, 2)]
    return cp.Problem(cp.Maximize(cp.minimum(*times)), [cp.sum(w) <= 20, w >= 1, w <= 2])


def seen(problem, comm, method="gdmp_admm", **options):
    try:
        problem.solve(method=method, comm=comm, **{"tol": TOL} | options)
    except BaseException as error:
        return {"error": type(error).__name__, "message": str(error)}
    report = problem.solver_stats.extra_stats
    return {
        "status": problem.status,
        "value": problem.value,
        "w": problem.var_dict["w"].value.tolist(),
        "duals": float(problem.constraints[1].dual_value.sum()),
        "bounds": [report.lower_bound, report.upper_bound],
        "history": [list(progress) for progress in report.history],
        "message": report.message,
    }


def with_step(fault, comm):
    """The last rank meets a fault in its third step."""
    original, calls = Share.step, []

    def step(share, *given):
        calls.append(None)
        if len(calls) == 3 and comm.rank == comm.size - 1:
            fault()
        return original(share, *given)

    Share.step = step
    try:
        return seen(scenarios("mean", 6), comm)
    finally:
        Share.step = original


def run_out_of_memory():
    raise MemoryError("no room")


def faults(comm):
    is_last = comm.rank == comm.size - 1

    def on_last(**options):
        return seen(scenarios("mean", 6), comm, **options if is_last else {})

    w, grid = cp.Variable((4, 4)), cg.Grid((4, 4), scheme="forward")
    unswept = cp.Maximize(cg.geodesic_distance(grid, w, (0, 0), (3, 3)))
    return {
        "time": on_last(time_limit=0),
        "steps": on_last(max_iters=4),
        "callback": on_last(callback=lambda progress: True),
        "interrupt": with_step(lambda: os.kill(os.getpid(), signal.SIGINT), comm),
        "memory": with_step(run_out_of_memory, comm),
        "raising": on_last(callback=lambda progress: int("one")),
        "option": on_last(tol=-1),
        "data": seen(scenarios("mean", 6, budget=1.5 + is_last), comm),
        "unswept": seen(cp.Problem(unswept, [w >= 1, w <= 2]), comm),
    }


if __name__ == "__main__":
    from mpi4py import MPI  # not while pytest collects this file

    world = MPI.COMM_WORLD
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    pair = world.Split(world.rank // 2)
    results = {
        "three": [seen(scenarios(*case), world) for case in CASES],
        "ring": seen(on_a_ring(), world),
        "faults": faults(world),
    }
    coarse._FEWEST_CELLS = 64
    results["two"] = [seen(scenarios(*CASES[0]), pair, "cvxgraph")]
    Path(f"{world.rank}.json").write_text(json.dumps(results))

"""Run by every rank of a real MPI job of three. Each writes what it saw to ``<rank>.json``.

Starting a rank takes longer than all its work, so one job plays every scene. Then a rank is killed.
"""

import contextlib
import io
import json
import os
import runpy
import signal
import sys
import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxgraph as cg
from tests.routing.consensus.cases import GRAPHS, METHOD, build, lasso, least_squares, svm
from tests.routing.consensus.test_limits import MODELS, model
from tests.routing.consensus.test_method import every_cone

RING = GRAPHS["ring"]
OF_LIMITS = "two limits", "beside consensus", "too little", "unbounded"
EXAMPLE = Path(__file__).parents[3] / "examples/private_logistic.py"


class Tapped:
    """A communicator that logs its traffic. It has none of the methods that pickle."""

    def __init__(self, comm, log):
        self._comm, self.log = comm, log
        self.Get_rank, self.Get_size = comm.Get_rank, comm.Get_size
        self.Free, self.Irecv = comm.Free, comm.Irecv

    def Dup(self):
        return Tapped(self._comm.Dup(), self.log)

    def Allreduce(self, mine, total):
        self.log.append(["sum", mine.size])
        self._comm.Allreduce(mine, total)

    def Isend(self, array, rank):
        self.log.append([rank, array.nbytes])
        return self._comm.Isend(array, rank)


def own_agents(graph, cost, owner, comm=None):
    agents = {}
    for node in range(graph.num_nodes):
        if owner(node) == (comm or WORLD).rank:
            value, limits = cost(node, x := cp.Variable(3))
            agents[node] = x, cp.Problem(cp.Minimize(value), limits)
    return agents


def in_blocks(node):
    return node * WORLD.size // RING.num_nodes


def flat(values):
    return np.concatenate([np.ravel(value) for value in values]).tolist()


def whole_problems(comm):
    seen = {}
    problems = {cost.__name__: build(RING, cost)[0] for cost in (least_squares, lasso, svm)}
    for name, problem in (problems | {"cones": every_cone(np.random.default_rng(0))}).items():
        problem.solve(method=METHOD, comm=comm, keep_iterates=True)
        report = problem.solver_stats.extra_stats
        seen[name] = {
            "status": problem.status,
            "value": problem.value,
            "bounds": [report.lower_bound, report.upper_bound],
            "point": flat(x.value for x in problem.variables()),
            "duals": flat(d.value for c in problem.constraints for d in c.dual_variables),
            "iterates": report.iterates.tolist(),
        }
    return seen


def shared_limits(comm):
    """On three ranks, one has no agent of the pair."""
    seen = {}
    for name, graph in [*((name, RING) for name in OF_LIMITS), ("pair", cg.Graph([(0, 1)]))]:
        problem, limits = model(MODELS.get(name, MODELS["equation"]), graph)
        problem.solve(method=METHOD, comm=comm)
        report = problem.solver_stats.extra_stats
        seen[name] = {"status": problem.status, "bounds": [report.lower_bound, report.upper_bound]}
        if problem.status == "optimal":
            seen[name] |= {"value": problem.value, "prices": flat(c.dual_value for c in limits)}
    return seen


def private_problems(comm):
    """On three ranks, the last has no agent."""
    agents = own_agents(RING, lasso, lambda node: node % min(comm.size, 2), comm)
    options = {"comm": comm, "design": "condition"}
    cold, warm = (cg.solve_agents(RING, agents, warm_start=w, **options) for w in (False, True))
    rounds = [result.report.history[-1].iteration for result in (cold, warm)]
    seen = {"status": cold.status, "value": cold.value, "gap": cold.report.gap}
    return seen | {"x": cold.x.tolist(), "rounds": rounds}


def traffic():
    path, logs = cg.Graph([(i, i + 1) for i in range(5)]), {}
    for name, options in {"10": {"rounds": 10}, "30": {"rounds": 30}, "checked": {}}.items():
        comm = Tapped(WORLD, logs.setdefault(name, []))
        agents = own_agents(path, least_squares, in_blocks)
        cg.solve_agents(path, agents, comm=comm, rho=5, **options)
    problem, _ = model(MODELS["equation"], path)
    problem.solve(method=METHOD, comm=Tapped(WORLD, logs.setdefault("limit", [])), rho=5, rounds=30)
    return logs


def raised(action):
    try:
        action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


class FullAt(io.StringIO):
    def write(self, text):
        if text.startswith(self.getvalue()):
            raise OSError("the disk is full")


def faults():
    from cvxgraph.backends.consensus.prox.batches import NewtonBatch

    def solve(cost=lasso, **options):
        return cg.solve_agents(RING, own_agents(RING, cost, in_blocks), comm=WORLD, **options)

    def last_has(change):
        return lambda node, x: change(x) if node == 5 else lasso(node, x)

    def failing(*_):
        if IS_LAST:
            raise ZeroDivisionError("on purpose")

    def unseeded(node, x):
        return cp.sum_squares(x - np.random.default_rng(WORLD.rank).normal(size=3)), []

    bad = {"comm": WORLD, "tole" if IS_LAST else "tol": 1e-3}
    seen = {
        "callback": raised(lambda: solve(callback=failing)),
        "not convex": raised(lambda: solve(last_has(lambda x: (-cp.norm(x), [])))),
        "options": raised(lambda: solve(tol=1e-3 if IS_LAST else 1e-4)),
        "bad option": raised(lambda: build(RING, lasso)[0].solve(method=METHOD, **bad)),
        "data": raised(lambda: build(RING, unseeded)[0].solve(method=METHOD, comm=WORLD)),
    }
    for line in ("cvxgraph, method", "        2 ", "ran its rounds", "optimal"):
        options = {"rounds": 3, "rho": 5} if "rounds" in line else {}
        with contextlib.redirect_stdout(FullAt(line)):
            seen[f"printing {line}"] = raised(partial(solve, verbose=True, **options))
    infeasible = solve(last_has(lambda x: (0, [x >= 1, x <= 0])))
    apart = solve(lambda node, x: (cp.sum_squares(x), [x[0] == node]))
    seen["statuses"] = [infeasible.status, infeasible.report.agent, apart.status]
    curved = solve(lambda node, x: (cp.norm1(x), [cp.norm(x - 1e3 * (node == 5)) <= 800]))
    ray = solve(lambda node, x: (cp.abs(x[1] - node) - x[0], [x[2] == x[0]] * (node == 5)))
    seen["statuses"] += [curved.status, ray.status]
    stopped = solve(callback=lambda entry: IS_LAST and entry.iteration == 8)
    seen["stopped"] = [stopped.status, stopped.report.history[-1].iteration]

    original, calls = NewtonBatch.prox, iter(range(10**6))
    NewtonBatch.prox = lambda *args: (next(calls) % 11 == 10 and failing()) or original(*args)
    seen["prox"] = raised(solve)
    seen["prox, neighbours only"] = raised(lambda: solve(rho=5, rounds=20))
    NewtonBatch.prox = original
    return seen


def killed():
    def die(entry):
        if IS_LAST and entry.iteration == 8:
            Path("dying").touch()
            os.kill(os.getpid(), signal.SIGKILL)

    cg.solve_agents(RING, own_agents(RING, least_squares, in_blocks), comm=WORLD, callback=die)


if __name__ == "__main__":
    from mpi4py import MPI  # not while pytest collects this file

    WORLD = MPI.COMM_WORLD
    IS_LAST = WORLD.rank == WORLD.size - 1
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    results = {
        "solves": [
            {"ranks": comm.size, "whole": whole_problems(comm), "private": private_problems(comm)}
            for comm in (WORLD.Split(int(IS_LAST)), WORLD)
        ],
        "limits": shared_limits(WORLD),
        "traffic": traffic(),
        "faults": faults(),
    }
    Path(f"{WORLD.rank}.json").write_text(json.dumps(results))
    sys.argv[1:] = ["--clinics=4"]
    runpy.run_path(EXAMPLE, run_name="__main__")
    sys.stdout.flush()
    WORLD.Barrier()
    killed()
    Path("survived").touch()

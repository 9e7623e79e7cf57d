"""Give each method a problem that cannot fit under a real cap on memory, and print how it ends."""

import json
import resource
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxgraph as cg

ROOM = 300e6  # bytes, beyond what the problem itself holds


def on_a_grid(size):
    ends = (0, 0), (size - 1, size - 1)
    return cg.gdmp_problem(cg.Grid((size, size)), *ends, lower=1, upper=3, budget=1.2 * size**2)


def path(size):
    return cg.Graph(np.column_stack([np.arange(size - 1), np.arange(1, size)]))


def on_a_path(size):
    return cg.gdmp_problem(path(size**2), 0, size, lower=1, upper=3, budget=1.2 * size**2)


def on_an_expander(size):
    nodes = 20 * size
    links = np.random.default_rng(0).integers(0, nodes, (8 * nodes, 2))
    base = cg.Graph(np.r_[path(nodes).edges, links])
    chords = cg.Graph([(0, 5), (2, 9), (1, 7)], nodes)
    return cg.formation_problem(base, chords, "log_spanning_trees", budget=1)


def among_agents(size):
    xs = [cp.Variable(size**2 // 4) for _ in range(4)]
    cost = sum(cp.sum_squares(x - k) for k, x in enumerate(xs))
    return cp.Problem(cp.Minimize(cost), [cg.consensus(path(4), xs)])


CASES = {
    "gdmp_admm": on_a_grid,
    "gdmp_subgradient": on_a_grid,
    "gdmp_flow": on_a_path,
    "spectral": on_an_expander,
    "online_primal_dual": on_an_expander,
    "consensus_admm": among_agents,
}


def capped_solve(problem, method):
    before = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (int(mapped + ROOM), before[1]))
    try:
        problem.solve(method=method, max_iters=3)
        return problem.status
    except MemoryError as error:
        return f"{error} Status: {problem.status}"
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


if __name__ == "__main__":
    endings = {}
    for method, build in CASES.items():
        build(4).solve(method=method, max_iters=3)  # the compiler needs room of its own
        endings[method] = [capped_solve(build(size), method) for size in (1500, 4)]
    print(json.dumps(endings))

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


def on_cells(atom, size, scheme="upwind"):
    w = cp.Variable((size, size), bounds=[1, 3], value=np.full((size, size), 2.0))
    return atom(cg.Grid(w.shape, scheme=scheme), w, (0, 0), (2, 2))


def on_nodes(atom, size):
    return atom(path(size), cp.Variable(size - 1, bounds=[0.1, 0.4]))


def solving(value, **options):
    problem = cp.Problem(cp.Minimize(value) if value.is_convex() else cp.Maximize(value))
    return lambda: problem.solve(**options)


def uses(size):
    """Yield the other ways to use an atom. At the size 1500, none fits."""
    grid, resistance = cg.Grid((size, size)), on_cells(cg.effective_resistance, size)
    forward = on_cells(cg.geodesic_distance, size, "forward")
    yield "resistance, designed", solving(resistance, method="cvxgraph", max_iters=3)
    yield "resistance, value", lambda: resistance.value
    yield "distance, value", lambda: forward.value
    yield "circuit", lambda: cg.circuit(grid, 1, (0, 0), (2, 2))
    for atom in (cg.effective_resistance, cg.geodesic_distance):
        yield f"{atom.__name__}, conic", solving(on_cells(atom, size // 3 + 3))
    yield "gradient_norm, conic", solving(cp.sum(cg.gradient_norm(grid, cp.Variable(grid.shape))))
    for atom in (cg.algebraic_connectivity, cg.log_spanning_trees, cg.mixing_rate):
        yield f"{atom.__name__}, conic", solving(on_nodes(atom, size))
    few = on_nodes(cg.algebraic_connectivity, size // 15 + 3)
    yield "dense block", solving(few, solver=cp.CLARABEL)


def capped_solve(problem, method):
    error = capped(lambda: problem.solve(method=method, max_iters=3))
    return problem.status if error is None else f"{error} Status: {problem.status}"


def capped(work):
    before = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (int(mapped + ROOM), before[1]))
    try:
        work()
    except MemoryError as error:
        return str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


if __name__ == "__main__":
    endings = {}
    for method, build in CASES.items():
        build(4).solve(method=method, max_iters=3)  # the compiler needs room of its own
        endings[method] = [capped_solve(build(size), method) for size in (1500, 4)]
    for _, work in uses(4):
        work()
    print(json.dumps([endings, {name: capped(work) for name, work in uses(1500)}]))

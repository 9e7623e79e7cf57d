"""Grounded and weighted Laplacians against conic solvers, and leaders in a power grid."""

from collections.abc import Callable, Iterator
from functools import partial

import cvxpy as cp
import harness
import networks
import numpy as np
import scipy.linalg
from harness import COMPARISON, Settings, Table, compare, peers
from spectral import geometric

import cvxgraph as cg

Atom = Callable[[cp.Expression], cp.Expression]


def best(value: cp.Expression, *limits: cp.Constraint) -> cp.Problem:
    return cp.Problem(cp.Maximize(value) if value.is_concave() else cp.Minimize(value), [*limits])


def pinned(graph: cg.Graph, atom: Atom, count: int, boolean: bool = False) -> cp.Problem:
    x = cp.Variable(graph.num_nodes, **{"boolean": True} if boolean else {"bounds": [0, 1]})
    return best(atom(cg.laplacian(graph, 1) + cp.diag(x)), cp.sum(x) <= count)


def weighted(graph: cg.Graph, spelling: str) -> cp.Problem:
    w, t, n = cp.Variable(graph.num_edges, nonneg=True), cp.Variable(), graph.num_nodes
    L, budget = cg.laplacian(graph, w), cp.mean(w) == 1
    if spelling == "`lambda_min(L[3:, 3:])`":
        return best(cp.lambda_min(L[3:, 3:]), budget)
    if spelling == "`masses=`":
        masses = np.random.default_rng(0).uniform(0.3, 3, n)
        return best(cg.algebraic_connectivity(graph, w, masses=masses), budget)
    if spelling == "`L >> t * (I - J)`":
        return best(t, L >> t * (np.eye(n) - 1 / n), budget)
    return best(-t, L << t * np.eye(n), budget)


def greedy(graph: cg.Graph, count: int) -> float:
    """Return the trace of the inverse after adding the best single leader so many times."""
    n = graph.num_nodes
    inverse = scipy.linalg.inv(cg.laplacian(graph, 1).value + 1 / n, overwrite_a=True)
    column = inverse[chosen := int(inverse.diagonal().argmin())].copy()
    inverse += column[chosen] + 1 - column - column[:, None]
    is_free = np.arange(n) != chosen
    for _ in range(count - 1):
        gains = np.einsum("ij,ij->i", inverse, inverse) / (1 + inverse.diagonal())
        column = inverse[chosen := int((gains * is_free).argmax())].copy()
        inverse -= np.outer(column, column / (1 + column[chosen]))
        is_free[chosen] = False
    return float(inverse.trace())


def choose(graph: cg.Graph, count: int) -> tuple[float, float, float, int]:
    seconds, problem = harness.solve(
        pinned(graph, cp.tr_inv, count, boolean=True), method="spectral"
    )
    bound = problem.solver_stats.extra_stats.lower_bound
    return seconds, problem.value, bound, harness.peak_memory()


def tables(settings: Settings) -> Iterator[Table]:
    graph, rows = geometric(settings.size(150)), []
    cases = [
        (f"`{atom.__name__}(L + diag(x))`", partial(pinned, graph, atom, 5), names)
        for atom, names in [
            (cp.lambda_min, ["SDPA", "SCS"]),
            (cp.log_det, ["SCS"]),
            (cp.tr_inv, ["SCS"]),
        ]
    ]
    for spelling in ("`lambda_min(L[3:, 3:])`", "`masses=`", "`L >> t * (I - J)`", "`L << t * I`"):
        cases.append((spelling, partial(weighted, graph, spelling), ["SDPA", "SCS"]))
    for title, build, names in cases:
        rows.append(compare(title, harness.ours(build, "spectral"), build, peers(*names)))
    yield Table("grounded", COMPARISON, rows)

    graph = graph if settings.is_quick else networks.read_gml(settings.data / "power.gml")
    count = settings.size(20, 3)
    seconds, value, bound, memory = harness.in_new_process(choose, graph, count)
    totals = [f"{each:,.0f}" for each in (value, greedy(graph, count), bound)]
    row = [str(count), harness.duration(seconds), f"{memory / 1e6:.0f} MB", *totals]
    yield Table("leaders", ["leaders", "time", "memory", "trace", "greedy's", "bound"], [row])

"""gdmp_integer: interdiction against HiGHS on the direct model, and firebreaks against a dive."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import harness
import networks
import numpy as np
from harness import COMPARISON, Settings, Table, duration, peers
from landscapes import rough
from scipy.spatial import KDTree

import cvxgraph as cg

ARCS = {20: 5, 30: 6, 40: 10}  # to interdict, by the lattice's side
FIREBREAKS = (60, 160, 5), (60, 160, 20), (150, 400, 5)  # side, cells, and the treatment's factor
BATCHES = 10
FORESTS = (40, 100), (60, 200)  # side, and stands


def interdiction(n: int, arcs: int) -> cp.Problem:
    """From the left side to the right. Lengths and delays are from 1 to 10."""
    graph, node = networks.lattice(n), np.arange(n * n).reshape(n, n)
    lengths, delays = np.random.default_rng(0).uniform(1, 10, (2, graph.num_edges))
    x = cp.Variable(graph.num_edges, boolean=True)
    w = lengths + cp.multiply(delays, x)
    travel = cg.geodesic_distance(graph, w, list(node[:, 0]), list(node[:, -1]))
    return cp.Problem(cp.Maximize(travel), [cp.sum(x) <= arcs])


def firebreak(x: cp.Variable, cells: int, factor: float) -> cp.Problem:
    land = rough(x.shape[0], "upwind")
    w = cp.multiply(land.lower, 1 + (factor - 1) * x)
    delay = cg.geodesic_distance(land.grid, w, land.source, land.target)
    return cp.Problem(cp.Maximize(delay), [cp.sum(x) <= cells])


def stands(n: int, count: int) -> cp.Problem:
    """Treat 20% of the area, in irregular stands of which no two touch."""
    land, cells = rough(n, "upwind"), np.indices((n, n)).reshape(2, -1).T
    stand = KDTree(np.random.default_rng(0).permutation(cells)[:count]).query(cells)[1]
    x, area, stand = cp.Variable(count, boolean=True), np.bincount(stand), stand.reshape(n, n)
    pairs = np.vstack([np.c_[s[:-1].ravel(), s[1:].ravel()] for s in (stand, stand.T)])
    first, second = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0).T
    w = cp.multiply(land.lower, 1 + 9 * x[stand])
    delay = cg.geodesic_distance(land.grid, w, land.source, land.target)
    return cp.Problem(cp.Maximize(delay), [area @ x <= 0.2 * n * n, x[first] + x[second] <= 1])


def dive(n: int, cells: int, factor: float) -> float:
    """Relax, fix the largest fractional values, and repeat."""
    fixed = cp.Parameter((n, n), value=np.zeros((n, n)))
    plain = firebreak(x := cp.Variable((n, n)), cells, factor)
    problem = cp.Problem(plain.objective, [*plain.constraints, x >= fixed, x <= 1])
    for batch in range(1, BATCHES + 1):
        harness.solve(problem, method="gdmp_admm", warm_start=True)
        chosen = np.zeros(n * n)
        chosen[np.argsort(-(x.value + fixed.value).ravel())[: cells * batch // BATCHES]] = 1
        fixed.value = chosen.reshape(n, n)
    x.value = fixed.value
    return float(problem.objective.value)


def tables(settings: Settings) -> Iterator[Table]:
    rows = []
    for side, count in ARCS.items():
        build = partial(interdiction, n := settings.size(side, 5), arcs := settings.size(count, 2))
        own = harness.ours(build, "gdmp_integer", exact=True, tol=1e-4, time_limit=60)
        title = f"interdiction of {arcs} arcs of a {n} x {n} lattice"
        rows.append(harness.compare(title, own, build, peers("HiGHS", tol=1e-4)))
    yield Table("interdiction", COMPARISON, rows)

    rows = []
    for side, count, factor in FIREBREAKS:
        n, cells = settings.size(side, 8), settings.size(count, 2)
        problem = firebreak(cp.Variable((n, n), boolean=True), cells, factor)
        run = harness.solve(problem, method="gdmp_integer")
        gain = problem.value / dive(n, cells, factor) - 1
        title = f"{cells} cells of {n} x {n}, each {factor} times as slow"
        values = f"{problem.value:.1f}", f"{run.report.upper_bound:.1f}"
        rows.append([title, duration(run.seconds), *values, f"{gain:+.1%}"])
    yield Table(
        "firebreaks", ["firebreak", "time", "value", "proven bound", "against a dive"], rows
    )

    rows = []
    for side, number in FORESTS:
        problem = stands(n := settings.size(side, 8), count := settings.size(number, 6))
        run = harness.solve(problem, method="gdmp_integer")
        values = f"{problem.value:.1f}", f"{run.report.upper_bound:.1f}"
        rows.append([f"{count} stands on {n} x {n}", duration(run.seconds), *values])
    yield Table("stands", ["forest", "time", "value", "proven bound"], rows)

"""method="spectral" on continuous weights, against conic solvers."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import cvxpy as cp
import harness
import landscapes
import networkx as nx
import numpy as np
from harness import COMPARISON, Settings, Table, compare, peers

import cvxgraph as cg

# The title, the atom, the number of nodes, and the peers that take it.
OBJECTIVES = (
    ("algebraic connectivity", cg.algebraic_connectivity, 120, ["SDPA", "SCS"]),
    ("algebraic connectivity", cg.algebraic_connectivity, 260, ["SDPA", "SCS"]),
    ("log spanning trees", cg.log_spanning_trees, 120, ["SCS"]),
    ("total effective resistance", cg.total_effective_resistance, 120, ["SCS"]),
)


def largest_part(graph: nx.Graph) -> cg.Graph:
    return cg.Graph.from_networkx(graph.subgraph(max(nx.connected_components(graph), key=len)))


def geometric(size: int) -> cg.Graph:
    """About 13 edges meet at a node."""
    return largest_part(nx.random_geometric_graph(size, 0.2 * (120 / size) ** 0.5, seed=1))


def weighted(graph: cg.Graph, atom: Callable[..., cp.Expression]) -> cp.Problem:
    value = atom(graph, w := cp.Variable(graph.num_edges, nonneg=True))
    objective = cp.Minimize(value) if value.is_convex() else cp.Maximize(value)
    return cp.Problem(objective, [cp.mean(w) == 1])


def fastest_chain(graph: cg.Graph) -> cp.Problem:
    w = cp.Variable(graph.num_edges, nonneg=True)
    stays = cp.diag(cg.laplacian(graph, w)) <= 1
    return cp.Problem(cp.Minimize(cg.mixing_rate(graph, w)), [stays])


def corridor(n: int) -> cp.Problem:
    """Conductances may rise to 1, by 5% of that on average, from a habitat of about 0.02."""
    w, habitat = cp.Variable((n, n)), np.minimum(0.02 * np.exp(landscapes.noise(n, 0)), 1)
    ends = (n // 2, n // 8), (n // 3, 7 * n // 8)
    resistance = cg.effective_resistance(cg.Grid((n, n)), w, *ends)
    budget = cp.sum(w) <= habitat.sum() + 0.05 * n * n
    return cp.Problem(cp.Minimize(resistance), [w >= habitat, w <= 1, budget])


def reserves(n: int, count: int, diagonals: bool, average: str) -> cp.Problem:
    """The corridor's landscape, with square patches on some points of a 5 x 5 lattice."""
    w, habitat = cp.Variable((n, n)), np.minimum(0.02 * np.exp(landscapes.noise(n, 0)), 1)
    block, place = np.divmod(np.indices((n, n)), n // 5)
    is_patch = (place <= n // 30).all(axis=0)
    blocks = np.random.default_rng(0).permutation(25)[:count]
    among = [is_patch & (block[0] == k // 5) & (block[1] == k % 5) for k in blocks]
    grid = cg.Grid((n, n), diagonals=diagonals)
    total = cg.total_effective_resistance(grid, w, among=among, average=average)
    budget = cp.sum(w) <= habitat.sum() + 0.05 * n * n
    return cp.Problem(cp.Minimize(total), [w >= habitat, w <= 1, budget])


def worst_case(size: int, count: int) -> cp.Problem:
    """Each scenario keeps its own share of every edge of a circulant graph."""
    graph = cg.Graph([(i, (i + step) % size) for step in (1, 3, 7) for i in range(size)])
    w = cp.Variable(graph.num_edges, bounds=[0, 1])
    shares = np.random.default_rng(0).uniform(0.3, 1, (count, graph.num_edges))
    each = [cg.algebraic_connectivity(graph, cp.multiply(share, w)) for share in shares]
    return cp.Problem(cp.Maximize(cp.min(cp.hstack(each))), [cp.sum(w) <= size])


def row(title: str, build: harness.Build, names: list[str], tol: float = 1e-3) -> list[str]:
    return compare(title, harness.ours(build, "spectral", tol=tol), build, peers(*names, tol=tol))


def tables(settings: Settings) -> Iterator[Table]:
    rows = []
    for title, atom, size, names in OBJECTIVES:
        graph = geometric(settings.size(size))
        rows.append(row(f"{title}, {graph.num_nodes} nodes", partial(weighted, graph, atom), names))
    graph = geometric(settings.size(120))
    title = f"fastest mixing chain, {graph.num_nodes} nodes, gap 1e-4"
    rows.append(row(title, partial(fastest_chain, graph), ["SDPA", "SCS"], 1e-4))
    for count in (settings.size(20, 3), settings.size(60, 5)):
        title = f"worst connectivity of {count} scenarios, 20 nodes"
        rows.append(row(title, partial(worst_case, 20, count), ["Clarabel"]))
    n = settings.size(200)
    rows.append(row(f"corridor of least resistance, {n} x {n}", partial(corridor, n), ["Clarabel"]))
    yield Table("spectral", COMPARISON, rows)

    n, rows = settings.size(100), []
    for diagonals, average in product((False, True), ("conductance", "resistance")):
        builds = (partial(reserves, n, count, diagonals, average) for count in (2, 20))
        one, many = (harness.ours(build, "spectral").seconds for build in builds)
        times = harness.duration(one), harness.duration(many), harness.figure(many / one)
        rows.append([str(8 if diagonals else 4), f'`"{average}"`', *times])
    yield Table("patches", ["neighbours", "`average`", "one pair", "190 pairs", "ratio"], rows)

    size, rows = settings.size(2000), []
    for title, graph in {
        "geometric": geometric(size),
        "small world": largest_part(nx.watts_strogatz_graph(size, 6, 0.1, seed=1)),
        "random": largest_part(nx.gnm_random_graph(size, 4 * size, seed=1)),
    }.items():
        run = harness.solve(fastest_chain(graph), method="spectral", time_limit=40)
        rows.append([title, harness.duration(run.seconds), f"`{run.problem.status}`"])
    yield Table("mixing", [f"graph of {size:,} nodes", "time", "status"], rows)

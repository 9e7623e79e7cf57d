"""method="cvxgraph" on small models, from warm starts, and where min-cost flow needs many paths."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import consensus
import cvxpy as cp
import harness
import networkx as nx
import numpy as np
import terms
from harness import COMPARISON, Build, Settings, Table, compare, duration, peers
from landscapes import lens, metric_problem, rough

import cvxgraph as cg

METHOD = "cvxgraph"
CHANGES = 0, 1e-4, 1e-2  # of the Parameter


def small_world(nodes: int) -> cg.Graph:
    return cg.Graph.from_networkx(nx.connected_watts_strogatz_graph(nodes, 4, 0.3, seed=1))


def spectral(atom: Callable[..., cp.Expression], nodes: int, budget: Any = 1.0) -> cp.Problem:
    graph = small_world(nodes)
    value = atom(graph, w := cp.Variable(graph.num_edges, nonneg=True))
    return cp.Problem(cp.Maximize(value if value.is_concave() else -value), [cp.sum(w) <= budget])


def priced(graph: cg.Graph, target: int, share: float) -> cp.Problem:
    """Delay the way from node 0, by treating this share of the edges."""
    lengths, delays = np.random.default_rng(0).uniform(1, 2, (2, graph.num_edges))
    x = cp.Variable(graph.num_edges, bounds=[0, 1])
    distance = cg.geodesic_distance(graph, lengths + cp.multiply(delays, x), 0, target)
    return cp.Problem(cp.Maximize(distance), [cp.sum(x) <= share * x.size])


def long_path(edges: int) -> cp.Problem:
    return priced(cg.Graph(np.c_[:edges, 1 : edges + 1]), edges, 0.3)


def parallel_routes(edges: int) -> cp.Problem:
    stops = np.arange(2, edges // 2 + 2)
    return priced(cg.Graph(np.r_[np.c_[0 * stops, stops], np.c_[stops, 0 * stops + 1]]), 1, 0.05)


def landscape(side: int, scheme: str, level: cp.Parameter) -> cp.Problem:
    case = rough(side, scheme)
    return case._replace(budget=level * case.budget).problem()


def agents(count: int, level: cp.Parameter) -> cp.Problem:
    problem = consensus.build(consensus.regular(count))
    pull = cp.sum_squares(problem.variables()[0] - level)
    return cp.Problem(cp.Minimize(problem.objective.expr + pull), problem.constraints)


SMALL: dict[str, Build] = {
    "lens, 4 x 4, upwind": lambda: lens(4, "upwind").problem(),
    "lens, 10 x 10, upwind": lambda: lens(10, "upwind").problem(),
    "smoothness, 10 x 10": lambda: terms.problem(rough(10, "forward"), terms.smoothness),
    "anisotropic lens, 10 x 10": lambda: metric_problem(lens(10, "forward")),
    "a distance, 20 nodes": lambda: priced(small_world(20), 10, 0.1),
    "algebraic connectivity, 6 nodes": partial(spectral, cg.algebraic_connectivity, 6),
    "algebraic connectivity, 20 nodes": partial(spectral, cg.algebraic_connectivity, 20),
    "total resistance, 20 nodes": partial(spectral, cg.total_effective_resistance, 20),
}


def warm_starts(title: str, build: Callable[[cp.Parameter], cp.Problem]) -> list[str]:
    level, times = cp.Parameter(value=1.0), []
    cold, problem = harness.ours(partial(build, level), METHOD)
    fresh = build(level)
    for new, old in zip(fresh.variables(), problem.variables(), strict=True):
        new.value = new.project(old.value)
    from_values = harness.once(fresh, METHOD, warm_start=True).seconds
    edited = cp.Problem(problem.objective, problem.constraints)
    from_variables = harness.once(edited, METHOD, warm_start=True).seconds
    harness.once(problem, METHOD)
    for change in CHANGES:
        level.value = 1 + change
        times.append(harness.once(problem, METHOD, warm_start=True).seconds)
    shares = (each / cold for each in [*times, from_variables, from_values])
    return [title, duration(cold), *(f"{share:.2f}" for share in shares)]


def tables(settings: Settings) -> Iterator[Table]:
    clarabel = peers("Clarabel", tol=None)
    rows = [compare(name, harness.ours(b, METHOD), b, clarabel) for name, b in SMALL.items()]
    yield Table("small", COMPARISON, rows)

    side, nodes = settings.size(200), settings.size(300)
    cases = {
        f"rough landscape, {side} x {side}, upwind": partial(landscape, side, "upwind"),
        f"rough landscape, {side} x {side}, forward": partial(landscape, side, "forward"),
        f"algebraic connectivity, {nodes} nodes": partial(
            spectral, cg.algebraic_connectivity, nodes
        ),
        f"log spanning trees, {nodes} nodes": partial(spectral, cg.log_spanning_trees, nodes),
        f"least squares, {nodes} agents": partial(agents, nodes),
    }
    header = ["problem", "cold", "no change", "a change of 0.01%", "of 1%"]
    header += ["the same variables", "values alone"]
    yield Table("warm", header, [warm_starts(*case) for case in cases.items()])

    rows = []
    for name, make in {"a path": long_path, "parallel routes": parallel_routes}.items():
        for edges in (settings.size(3000, 30), settings.size(30_000, 300)):
            build, title = partial(make, edges), f"{name} of {edges:,} edges"
            rows.append(compare(title, harness.ours(build, METHOD), build, peers("Clarabel")))
    yield Table("paths", COMPARISON, rows)

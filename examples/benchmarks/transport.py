"""Trip tables and exact designs on graphs against LP solvers, and earth mover's distances."""

from collections.abc import Iterator
from functools import partial
from itertools import permutations
from pathlib import Path

import cvxpy as cp
import harness
import landscapes
import networks
import numpy as np
import scipy.sparse as sp
from harness import COMPARISON, Settings, Table, compare, duration, peers
from inputs.tntp import read_network, read_trips

import cvxgraph as cg

# Each with its peers. HiGHS needs minutes for the last two.
ROADS = {"Sioux Falls": ["HiGHS"], "Anaheim": ["HiGHS"], "Winnipeg": [], "Barcelona": []}

Trips = dict[tuple[int, int], float]


def limits(roads: cg.Graph, w: cp.Variable) -> list[cp.Constraint]:
    """Each link's time may triple, and all together may grow by 5%."""
    return [w >= roads.weights, w <= 3 * roads.weights, cp.sum(w) <= 1.05 * roads.weights.sum()]


def with_atom(roads: cg.Graph, trips: Trips) -> cp.Problem:
    w = cp.Variable(roads.num_edges)
    mean_time = cg.total_travel_cost(roads, w, trips) / sum(trips.values())
    return cp.Problem(cp.Maximize(mean_time), limits(roads, w))


def with_potentials(roads: cg.Graph, trips: Trips) -> cp.Problem:
    index, size = {label: k for k, label in enumerate(roads.nodes)}, roads.num_nodes
    table = np.zeros((size, size))
    for (origin, destination), amount in trips.items():
        table[index[origin], index[destination]] = amount
    origins = np.flatnonzero(table.any(axis=1))
    tail, head = np.array([(index[u], index[v]) for u, v in roads.edges]).T
    nodes, w = sp.eye_array(size, format="csr"), cp.Variable(roads.num_edges)
    potentials, rows = cp.Variable((origins.size, size)), limits(roads, w)
    for k, origin in enumerate(origins):
        rows += [(nodes[head] - nodes[tail]) @ potentials[k] <= w, potentials[k, origin] == 0]
    mean_time = cp.sum(cp.multiply(table[origins], potentials)) / table.sum()
    return cp.Problem(cp.Maximize(mean_time), rows)


def trip_table(folder: Path, name: str) -> list[str]:
    stem = name.replace(" ", "")
    roads = read_network(folder / f"{stem}_net.tntp")
    data = roads, read_trips(folder / f"{stem}_trips.tntp", roads)
    own, rivals = harness.ours(partial(with_atom, *data), "gdmp_admm"), ROADS[name]
    theirs = partial(with_potentials, *data)
    return compare(f"trip table of {name}", own, theirs, peers(*rivals, tol=None))


def streets(n: int, zones: int, count: int | None = None) -> cp.Problem:
    """A lattice with random lengths, and trips between all zones, or ``count`` random pairs."""
    rng, edges = np.random.default_rng(0), networks.lattice(n).edges
    roads = cg.Graph(edges, n * n, weights=rng.uniform(0.5, 1.5, len(edges)))
    places = rng.choice(n * n, zones, replace=False).tolist()
    pairs = list(permutations(places, 2))
    chosen = rng.permutation(len(pairs))[:count]
    return with_atom(roads, {pairs[index]: rng.uniform(1, 10) for index in chosen})


def lattice_problem(n: int) -> cp.Problem:
    """One distance across a lattice with random lengths, and 2% more to spend."""
    graph, row = networks.lattice(n), n // 2 * n
    lengths = np.random.default_rng(0).uniform(0.5, 1.5, graph.num_edges)
    bounds = {"lower": lengths, "upper": 3 * lengths, "budget": 1.02 * lengths.sum()}
    return cg.gdmp_problem(graph, row + n // 8, row + 7 * n // 8, **bounds)


def supplies(n: int) -> dict[str, np.ndarray]:
    y, x = np.mgrid[:n, :n] / n

    def disc(a: float, b: float, radius: float) -> np.ndarray:
        return 1.0 * (np.hypot(x - a, y - b) <= radius)

    pairs = {
        "shifted disc": (disc(0.3, 0.35, 0.15), disc(0.7, 0.6, 0.15)),
        "one disc to four": (
            disc(0.5, 0.5, 0.25),
            sum(disc(a, b, 0.1) for a in (0.2, 0.8) for b in (0.2, 0.8)),
        ),
        "rough images": (np.exp(landscapes.noise(n, 0)), np.exp(landscapes.noise(n, 1))),
    }
    return {name: p / p.sum() - q / q.sum() for name, (p, q) in pairs.items()}


def measured(grid: cg.Grid, supply: np.ndarray) -> cp.Problem:
    return cp.Problem(cp.Minimize(cg.transport_cost(grid, 1, supply)))


def designed(grid: cg.Grid, supply: np.ndarray) -> cp.Problem:
    w = cp.Variable(grid.shape, bounds=[1, 5])
    return cp.Problem(cp.Maximize(cg.transport_cost(grid, w, supply)), [cp.mean(w) <= 1.3])


def tables(settings: Settings) -> Iterator[Table]:
    names = list(ROADS)[: settings.size(len(ROADS), 2)]
    rows = [trip_table(settings.data / "roads", name) for name in names]
    large, small = settings.size(70, 6), settings.size(20, 5)
    for title, build in {
        f"20 zones on a {large} x {large} lattice": partial(streets, large, 20),
        f"2,000 trips on a {small} x {small} lattice": partial(streets, small, small**2, 2000),
    }.items():
        rows.append(compare(title, harness.ours(build, "gdmp_admm"), build, {}))
    build = partial(lattice_problem, n := settings.size(100))
    own, rivals = harness.ours(build, "gdmp_flow"), peers("Clarabel", "HiGHS", tol=None)
    rows.append(compare(f"`gdmp_flow` on a {n} x {n} lattice", own, build, rivals))
    yield Table("roads", COMPARISON, rows)

    grid, cases = cg.Grid((n := settings.size(512), n)), supplies(n)
    builds = {name: partial(measured, grid, supply) for name, supply in cases.items()}
    builds["shifted disc, with designed weights"] = partial(designed, grid, cases["shifted disc"])
    rows = [[name, duration(harness.ours(b, "gdmp_admm").seconds)] for name, b in builds.items()]
    yield Table("supplies", [f"supply, {n} x {n}, upwind", "time"], rows)

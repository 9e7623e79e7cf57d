"""Trip tables against HiGHS with one potential an origin, and earth mover's distances.

The road networks are the TNTP files of Transportation Networks for Research, in one folder.
"""

import sys
from functools import partial
from pathlib import Path

import cvxpy as cp
import harness
import landscapes
import numpy as np
import scipy.sparse as sp

import cvxgraph as cg

sys.path.append(str(Path(__file__).parent.parent))  # the examples' reader of road networks
from inputs.tntp import read_network, read_trips

ROADS = ("SiouxFalls", "Anaheim", "Winnipeg", "Barcelona")
WITH_PEER = ROADS[:2]  # HiGHS needs minutes for the others
SCHEMES = ("upwind", "forward")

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


def trip_tables(folder: Path, names: list[str], has_peers: bool) -> None:
    unit = None
    for name in names:
        roads = read_network(folder / f"{name}_net.tntp")
        data = roads, read_trips(folder / f"{name}_trips.tntp", roads)
        run = harness.ours(name, partial(with_atom, *data), "cvxgraph", 5)
        if has_peers and name in WITH_PEER:
            peer = harness.solve(with_potentials(*data), solver=cp.HIGHS)
            print(
                f"{'':<34} {'HIGHS':<10} {peer.seconds:8.3f} s  value {peer.problem.value:.6g}, "
                f"{peer.seconds / run.seconds:.1f} times ours"
            )
            unit = peer.seconds if name == "Anaheim" else unit
        elif unit is not None:
            print(f"{'':<34} {run.seconds / unit:.2f} times HiGHS's time for Anaheim")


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


def earth_movers(n: int, scheme: str) -> None:
    lens = landscapes.lens(n, scheme)
    unit = harness.ours(f"lens {n} x {n} {scheme}", lens.problem, "cvxgraph").seconds
    cases = supplies(n)
    builds = {name: partial(measured, lens.grid, supply) for name, supply in cases.items()}
    builds["shifted disc, designed"] = partial(designed, lens.grid, cases["shifted disc"])
    for name, build in builds.items():
        run = harness.ours(f"  {name}", build, "cvxgraph")
        print(f"{'':<34} {run.seconds / unit:.2f} times the lens")


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--roads", type=Path, help="the folder of the TNTP files")
    parser.add_argument("--rows", nargs="+", choices=ROADS + SCHEMES, default=ROADS + SCHEMES)
    args = parser.parse_args()
    names = [name for name in ROADS if name in args.rows]
    if args.roads is not None:
        trip_tables(args.roads, names, not args.no_peers)
    elif names:
        print("The trip tables need --roads.")
    for scheme in (scheme for scheme in SCHEMES if scheme in args.rows):
        earth_movers(round(args.scale * 512), scheme)


if __name__ == "__main__":
    main()

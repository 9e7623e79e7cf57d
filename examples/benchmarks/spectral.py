"""method="spectral": on pose graphs, beside SDPA and SCS, and at scale."""

from functools import partial
from pathlib import Path

import cvxpy as cp
import harness
import networks
import networkx as nx
import numpy as np
from harness import in_new_process, peak_memory

import cvxgraph as cg

OBJECTIVES = ["algebraic_connectivity", "log_spanning_trees", "total_effective_resistance"]
ROWS = ["connectivity", "smooth", "mixing", "sparse-mixing", "lattice"]


def pose_graph(path: Path, share: float) -> None:
    odometry, closures, *_ = networks.read_g2o(path)
    unit, budget = networks.eigsh_unit(odometry, closures), int(share * closures.num_edges)
    build = partial(cg.formation_problem, odometry, closures, OBJECTIVES[0], budget=budget)
    run = harness.ours(f"{path.stem} {share:.0%}", build, "spectral")
    print(f"  {run.seconds / unit:.0f} units of {1e3 * unit:.0f} ms")


def largest_part(graph: nx.Graph) -> cg.Graph:
    return cg.Graph.from_networkx(graph.subgraph(max(nx.connected_components(graph), key=len)))


def geometric(size: int) -> cg.Graph:
    """About 13 edges meet at a node."""
    return largest_part(nx.random_geometric_graph(size, 0.2 * (120 / size) ** 0.5, seed=1))


def fastest_chain(graph: cg.Graph) -> cp.Problem:
    w = cp.Variable(graph.num_edges, nonneg=True)
    stays = cp.diag(cg.laplacian(graph, w)) <= 1
    return cp.Problem(cp.Minimize(cg.mixing_rate(graph, w)), [stays])


def beside_peers(title: str, build: harness.Build, tol: float, peers: list[str]) -> None:
    """SDPA and SCS get our conic form, which is smaller than that of cvxpy's own atoms."""
    run = harness.ours(title, build, "spectral", tol=tol)
    settings = {"SDPA": {"epsilonStar": tol, "epsilonDash": tol}, "SCS": {"eps": tol}}
    if peers:
        harness.against_peers(run, build, peers, settings, cutoff=100)


def weighted(graph: cg.Graph, objective: str) -> cp.Problem:
    w = cp.Variable(graph.num_edges, nonneg=True)
    value = getattr(cg, objective)(graph, w)
    return cp.Problem(
        cp.Minimize(value) if value.is_convex() else cp.Maximize(value), [cp.mean(w) == 1]
    )


def at_scale(
    title: str, base: cg.Graph, candidates: cg.Graph, objective: str, limit: float
) -> None:
    problem = cg.formation_problem(base, candidates, objective, budget=100)
    run = harness.solve(problem, method="spectral", tol=1e-2, time_limit=limit)
    print(
        f"{title}, {objective}: {run.seconds:.1f} s, {problem.status}, value {problem.value:.6g}, "
        f"gap {problem.solver_stats.extra_stats.gap:.1e}, {peak_memory() / 1e9:.2f} GB in all",
        flush=True,
    )


def lattice_with_candidates(side: int) -> tuple[cg.Graph, cg.Graph]:
    """A fifth of the nodes get a candidate, which reaches up to two steps along each axis."""
    rng = np.random.default_rng(0)
    tails = rng.integers(3, side - 3, (2, side * side // 5))
    heads = tails + rng.integers(-2, 3, tails.shape)
    ends = [np.ravel_multi_index(end, (side, side)) for end in (tails, heads)]
    return networks.lattice(side), cg.Graph(np.transpose(ends), side * side)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("files", nargs="*", type=Path, help=".g2o or .gml")
    parser.add_argument("--time-limit", type=float, default=60, help="for each large solve")
    parser.add_argument("--rows", nargs="*", choices=ROWS, default=ROWS, help="after the files")
    args = parser.parse_args()
    for path in args.files:
        if path.suffix == ".g2o":
            for share in (0.1, 0.2):
                pose_graph(path, share)
        else:
            base = networks.read_gml(path)
            for objective in OBJECTIVES:
                candidates = networks.random_candidates(base, 10_000)
                in_new_process(at_scale, path.stem, base, candidates, objective, args.time_limit)

    peers = [] if args.no_peers else ["SDPA", "SCS"]
    for size in [round(120 * args.scale), round(260 * args.scale)] * ("connectivity" in args.rows):
        build = partial(weighted, geometric(size), OBJECTIVES[0])
        beside_peers(f"connectivity, {size} nodes", build, 1e-3, peers)
    small = geometric(round(120 * args.scale))
    for objective in OBJECTIVES[1:] if "smooth" in args.rows else ():
        beside_peers(objective, partial(weighted, small, objective), 1e-3, peers[1:])
    if "mixing" in args.rows:
        title = f"fastest chain, {small.num_nodes} nodes"
        beside_peers(title, partial(fastest_chain, small), 1e-4, peers)
    if "sparse-mixing" in args.rows:
        size = round(2000 * args.scale)
        for title, graph in {
            "geometric": geometric(size),
            "small world": largest_part(nx.watts_strogatz_graph(size, 6, 0.1, seed=1)),
            "random": largest_part(nx.gnm_random_graph(size, 4 * size, seed=1)),
        }.items():
            problem = fastest_chain(graph)
            run = harness.solve(problem, method="spectral", time_limit=args.time_limit)
            print(
                f"fastest chain, {title}, {graph.num_nodes} nodes: {run.seconds:.1f} s, "
                f"{problem.status}, value {problem.value:.6g}, "
                f"gap {problem.solver_stats.extra_stats.gap:.1e}",
                flush=True,
            )
    if "lattice" in args.rows:
        graphs = lattice_with_candidates(side := round(317 * args.scale))
        title = f"lattice of {side * side} nodes"
        in_new_process(at_scale, title, *graphs, OBJECTIVES[0], args.time_limit)


if __name__ == "__main__":
    main()

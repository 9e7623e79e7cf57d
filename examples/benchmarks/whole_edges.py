"""method="spectral" with yes-or-no edges: spanning trees, their proofs, and pose graphs."""

from functools import partial
from pathlib import Path

import harness
import networks
import numpy as np

import cvxgraph as cg

OBJECTIVE = "algebraic_connectivity"
MAC_UNITS = 30  # about what one run of MAC takes
PROVABLE = 15  # nodes

# As published with LaplacianOpt.jl. Those up to 10 nodes are optimal.
BEST_KNOWN = {
    "5_1": 11.159187,
    "8_1": 22.804157,
    "8_5": 22.505054,
    "9_1": 28.216795,
    "10_1": 34.237096,
    "15_1": 74.278521,
    "25_1": 226.6156,
    "25_2": 207.6337,
    "40_1": 19.1501,
    "40_3": 21.0,
    "60_1": 154.410,
    "100_1": 292.854,
}
# The better of MAC's two roundings after 20 Frank-Wolfe steps (commit 60c8b6e), by share.
MAC = {
    "intel": {0.1: 0.048012},
    "sphere2500": {0.1: 0.018704, 0.2: 0.054383},
    "city10000": {0.1: 0.039990, 0.2: 0.048703},
    "ais2klinik": {0.1: 5.2847e-5},
}


def spanning_tree(path: Path, seeds: int) -> None:
    """Choose as many edges as a spanning tree has, beside any that exist."""
    base, _ = graphs = networks.read_laplacianopt(path)
    n = base.num_nodes
    build = partial(cg.formation_problem, *graphs, OBJECTIVE, budget=n - 1, boolean=True)
    runs = [harness.solve(build(), method="spectral", seed=seed) for seed in range(seeds)]
    values, seconds = [run.problem.value for run in runs], [run.seconds for run in runs]
    known = BEST_KNOWN.get(path.stem)
    share = "" if known is None else f", at least {min(values) / known:.1%} of the best known"
    print(
        f"{path.stem:<6} {seeds} seeds: {min(values):.6g} to {max(values):.6g}{share}, "
        f"{np.median(seconds):.2f} s (at most {max(seconds):.2f})",
        flush=True,
    )
    if n <= PROVABLE:
        harness.ours("  exact=True", build, "spectral", 1, exact=True, time_limit=60)


def pose_graph(path: Path, share: float, peer: float | None) -> None:
    odometry, closures, *_ = networks.read_g2o(path)
    unit, budget = networks.eigsh_unit(odometry, closures), int(share * closures.num_edges)
    n, ends = odometry.num_nodes, np.r_[odometry.edges, closures.edges]
    everything = cg.Graph(ends, n, weights=np.r_[odometry.weights, closures.weights])
    fixed = odometry, closures, budget
    free = cg.Graph([], n), everything, budget + odometry.num_edges
    print(f"{path.stem} {share:.0%}: a unit is {1e3 * unit:.0f} ms; MAC reaches {peer}")
    for title, (base, candidates, count), limit in (
        ("odometry fixed", fixed, None),
        ("  in MAC's time", fixed, 0.8 * MAC_UNITS * unit),  # the answer is then still to write
        ("odometry free", free, None),
    ):
        problem = cg.formation_problem(base, candidates, OBJECTIVE, budget=count, boolean=True)
        run = harness.solve(problem, method="spectral", time_limit=limit)
        kept = candidates.weights * problem.var_dict["edges"].value
        check = networks.lowest_two(
            cg.Graph(
                np.r_[np.reshape(base.edges, (-1, 2)), candidates.edges].astype(int),
                n,
                weights=np.r_[base.weights, kept],
            )
        )
        print(
            f"  {title:<16} {run.seconds:6.2f} s, {run.seconds / unit:4.0f} units: "
            f"{problem.value:.6g} (SciPy: {check()[1]:.6g}), "
            f"bound {problem.solver_stats.extra_stats.upper_bound:.6g}",
            flush=True,
        )


def warm_up() -> None:
    """Load the kernels of small and of large graphs."""
    for side in (3, 16):
        graph = networks.lattice(side)
        for base, budget in ((cg.Graph([], side * side), side * side - 1), (graph, 2)):
            problem = cg.formation_problem(base, graph, OBJECTIVE, budget=budget, boolean=True)
            harness.solve(problem, method="spectral", exact=side == 3)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("files", nargs="*", type=Path, help=".g2o, or LaplacianOpt's .json")
    parser.add_argument("--seeds", type=int, default=5, help="for each spanning tree")
    args = parser.parse_args()
    warm_up()
    for path in args.files:
        if path.suffix == ".json":
            spanning_tree(path, args.seeds)
            continue
        for share, peer in MAC.get(path.stem, {0.1: None}).items():
            pose_graph(path, share, peer)


if __name__ == "__main__":
    main()

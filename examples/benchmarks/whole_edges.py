"""method="spectral" with boolean variables: spanning trees, pose graphs, and any new edge."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import harness
import networks
from harness import Settings, Table, duration
from inputs.pose_graphs import read_g2o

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


def spanning_tree(path: Path) -> list[str]:
    """Choose as many edges as a spanning tree has, beside any that exist."""
    base, _ = graphs = networks.read_laplacianopt(path)
    n, proof = base.num_nodes, ""
    build = partial(cg.formation_problem, *graphs, OBJECTIVE, budget=n - 1, boolean=True)
    if n <= PROVABLE:
        proof = duration(harness.ours(build, "spectral", exact=True, time_limit=60).seconds)
    seconds, problem = harness.solve(build(), method="spectral")
    return [
        f"`{path.stem}`",
        f"{problem.value / BEST_KNOWN[path.stem]:.0%}",
        duration(seconds),
        proof,
    ]


def pose_graph(path: Path, share: float) -> list[str]:
    odometry, closures, *_ = read_g2o(path)
    unit, budget = networks.eigsh_unit(odometry, closures), int(share * closures.num_edges)
    build = partial(
        cg.formation_problem, odometry, closures, OBJECTIVE, budget=budget, boolean=True
    )
    run = harness.solve(build(), method="spectral")
    limit = 0.8 * MAC_UNITS * unit  # the answer is then still to write
    hurried = harness.solve(build(), method="spectral", time_limit=limit).problem.value
    values = run.problem.value, run.report.upper_bound, hurried, MAC[path.stem][share]
    time = f"{duration(run.seconds)}, {run.seconds / unit:.0f} units"
    return [f"{path.stem}, {share:.0%}", time, *(f"{value:.4g}" for value in values)]


def any_edge(path: Path, objective: str, is_quick: bool) -> list[str]:
    """Run it in a new process, whose peak memory is then its own."""
    warm_up()
    base = networks.lattice(10) if is_quick else networks.read_gml(path)
    problem = cg.formation_problem(base, base.complement(), objective, budget=20, boolean=True)
    run = harness.solve(problem, method="spectral", time_limit=1 if is_quick else 60)
    bound = run.report.upper_bound if objective == OBJECTIVE else run.report.lower_bound
    figures = f"{problem.value:.4g}", f"{bound:.4g}", duration(run.seconds)
    return [f"`{objective}`", *figures, f"{harness.peak_memory() / 1e9:.1f} GB"]


def warm_up() -> None:
    """Load the kernels of small and of large graphs."""
    for side in (3, 16):
        graph = networks.lattice(side)
        for base, budget in ((cg.Graph([], side * side), side * side - 1), (graph, 2)):
            problem = cg.formation_problem(base, graph, OBJECTIVE, budget=budget, boolean=True)
            harness.solve(problem, method="spectral", exact=side == 3)


def tables(settings: Settings) -> Iterator[Table]:
    warm_up()
    cases = [(name, share) for name in MAC for share in MAC[name]]
    cases = cases[: settings.size(len(cases), 1)]
    rows = [pose_graph(settings.data / f"pose_graphs/{name}.g2o", share) for name, share in cases]
    header = ["graph, closures kept", "time", "λ₂", "proven bound", "λ₂ in MAC's time", "MAC's λ₂"]
    yield Table("poses", header, rows)

    names = list(BEST_KNOWN)[: settings.size(len(BEST_KNOWN), 2)]
    rows = [spanning_tree(settings.data / f"laplacianopt/{name}.json") for name in names]
    header = ["instance", "λ₂ over the best published", "time", "time with `exact=True`"]
    yield Table("trees", header, rows)

    rows = [
        harness.in_new_process(any_edge, settings.data / "power.gml", objective, settings.is_quick)
        for objective in ("total_effective_resistance", OBJECTIVE)
    ]
    yield Table("any_edge", ["objective", "value", "proven bound", "time", "memory"], rows)

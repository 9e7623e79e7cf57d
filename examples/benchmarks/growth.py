"""How time and memory grow: each offline method at a usual size, and at ten times that."""

from collections.abc import Callable
from functools import partial

import anisotropic
import cvxpy as cp
import graphs
import harness
import landscapes
import spectral
import terms

import cvxgraph as cg

STEPS = 40  # of a warm-up, and of the subgradient method, which is too slow to finish


def grid(scheme: str, side: int) -> cp.Problem:
    return landscapes.rough(side, scheme).problem()


def smooth(side: int) -> cp.Problem:
    return terms.problem(landscapes.rough(side, "forward"), "smoothness")


def metric(side: int) -> cp.Problem:
    return anisotropic.problem(landscapes.rough(side, "forward"))


def formation(objective: str, side: int) -> cp.Problem:
    return cg.formation_problem(*spectral.lattice_with_candidates(side), objective, budget=side)


CASES: dict[str, tuple[Callable[[int], cp.Problem], str, int]] = {
    "forward grid": (partial(grid, "forward"), "gdmp_admm", 300),
    "upwind grid": (partial(grid, "upwind"), "gdmp_admm", 300),
    "with smoothness": (smooth, "gdmp_admm", 200),
    "metric field": (metric, "gdmp_admm", 150),
    "lattice graph": (graphs.lattice, "gdmp_flow", 200),
    "subgradient": (partial(grid, "upwind"), "gdmp_subgradient", 200),
    **{name: (partial(formation, name), "spectral", 100) for name in spectral.OBJECTIVES},
}


def measure(title: str, side: int) -> None:
    build, method, _ = CASES[title]
    harness.solve(build(60), method=method, max_iters=STEPS)
    before, steps = harness.peak_memory(), STEPS if method == "gdmp_subgradient" else None
    run = harness.solve(build(side), method=method, max_iters=steps)
    used = harness.peak_memory() - before
    print(
        f"{title:<28}{side**2:>9,} nodes {run.seconds:7.2f} s, "
        f"{run.problem.solver_stats.num_iters:4} steps {used / 1e6:6.0f} MB "
        f"{used / side**2:6.0f} bytes a node",
        flush=True,
    )


def main() -> None:
    args = harness.arguments(__doc__).parse_args()
    for title, (_, _, side) in CASES.items():
        for factor in (1, 10**0.5):
            harness.in_new_process(measure, title, round(args.scale * factor * side))


if __name__ == "__main__":
    main()

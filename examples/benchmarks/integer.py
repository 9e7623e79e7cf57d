"""gdmp_integer: firebreaks against a dive, and interdiction against HiGHS on the direct model."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import harness
import numpy as np
from landscapes import rough

import cvxgraph as cg

CELLS = {60: 160, 100: 270, 150: 400}  # to treat, by the grid's side
ARCS = {20: 5, 30: 6, 40: 10}  # to interdict, by the lattice's side
FACTORS = 5, 20  # by which treatment slows the fire
BATCHES = 10


def firebreak(n: int, factor: float, x: cp.Variable) -> cp.Problem:
    land = rough(n, "upwind")
    w = cp.multiply(land.lower, 1 + (factor - 1) * x)
    delay = cg.geodesic_distance(land.grid, w, land.source, land.target)
    return cp.Problem(cp.Maximize(delay), [cp.sum(x) <= CELLS[n]])


def dive(n: int, factor: float) -> float:
    """Relax, fix the largest shares that are still open, and repeat."""
    fixed = cp.Parameter((n, n), value=np.zeros((n, n)))
    plain = firebreak(n, factor, x := cp.Variable((n, n)))
    problem = cp.Problem(plain.objective, [*plain.constraints, x >= fixed, x <= 1])
    for batch in range(1, BATCHES + 1):
        harness.solve(problem, method="gdmp_admm", warm_start=True)
        chosen = np.zeros(n * n)
        chosen[np.argsort(-(x.value + fixed.value).ravel())[: CELLS[n] * batch // BATCHES]] = 1
        fixed.value = chosen.reshape(n, n)
    x.value = fixed.value
    return float(problem.objective.value)


def interdiction(n: int, arcs: int, factor: float = 1) -> cp.Problem:
    """From the left side to the right. Lengths, and delays over the factor, are from 1 to 10."""
    node = np.arange(n * n).reshape(n, n)
    tails, heads = np.r_[node[:-1].flat, node[:, :-1].flat], np.r_[node[1:].flat, node[:, 1:].flat]
    lengths, delays = np.random.default_rng(0).uniform(1, 10, (2, tails.size))
    x, graph = cp.Variable(tails.size, boolean=True), cg.Graph(np.column_stack([tails, heads]))
    w = lengths + cp.multiply(factor * delays, x)
    travel = cg.geodesic_distance(graph, w, list(node[:, 0]), list(node[:, -1]))
    return cp.Problem(cp.Maximize(travel), [cp.sum(x) <= arcs])


def ours(title: str, problem: cp.Problem, **options: Any) -> harness.Run:
    run = harness.solve(problem, method="gdmp_integer", **options)
    bound = problem.solver_stats.extra_stats.upper_bound
    print(
        f"{title:<34} {run.seconds:7.2f} s  {problem.status}, value {problem.value:.5g}, "
        f"bound {bound:.5g}",
        flush=True,
    )
    return run


def highs(problem: cp.Problem, seconds: float) -> harness.Run:
    run = harness.solve(problem, solver=cp.HIGHS, time_limit=seconds, mip_rel_gap=1e-4)
    print(f"{'  HiGHS':<34} {run.seconds:7.2f} s  {problem.status}, value {problem.value:.5g}")
    return run


def firebreaks(args: Any) -> None:
    for n in args.sizes or CELLS:
        for factor in FACTORS:
            problem = firebreak(n, factor, cp.Variable((n, n), boolean=True))
            ours(f"{n} x {n}, {CELLS[n]} cells, {factor} times", problem, time_limit=30)
            if not args.no_peers:
                peer = dive(n, factor)
                print(f"{'  the dive':<45} value {peer:.5g}: {problem.value / peer - 1:+.1%}")


def interdictions(args: Any) -> None:
    """One run of HiGHS serves both comparisons."""
    for n in args.sizes or ARCS:
        title = f"{n} x {n} lattice, {ARCS[n]} arcs"
        build = partial(interdiction, n, ARCS[n], args.delays)
        quick = ours(title, build(), time_limit=3)
        proved = ours("  proved", build(), exact=True, tol=1e-4, time_limit=90)
        if not args.no_peers:
            peer = highs(build(), args.peer_seconds)
            over = "" if peer.problem.status == cp.OPTIMAL else "over "
            print(
                f"{'':<34} {quick.problem.value / peer.problem.value:.1%} of its value; "
                f"proved {over}{peer.seconds / proved.seconds:.0f} times as fast",
                flush=True,
            )


def main() -> None:
    tables: dict[str, Callable[[Any], None]] = {
        "firebreaks": firebreaks,
        "interdiction": interdictions,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="time only cvxgraph")
    parser.add_argument("--delays", type=float, default=1, help="longer ones are harder to prove")
    parser.add_argument("--table", choices=tables, help="run only this one")
    parser.add_argument("--sizes", type=int, nargs="+", help=f"among {[*CELLS]}, or {[*ARCS]}")
    parser.add_argument("--peer-seconds", type=float, default=90, help="HiGHS's time limit")
    args = parser.parse_args()
    if args.sizes and not set(args.sizes) <= set(
        {"firebreaks": CELLS, "interdiction": ARCS}.get(args.table, ())
    ):
        parser.error("--sizes needs a --table that has them")
    with warnings.catch_warnings(action="ignore"):  # these compile the kernels
        interdiction(6, 3).solve(method="gdmp_integer", exact=True)
        firebreak(60, 5, cp.Variable((60, 60), boolean=True)).solve(
            method="gdmp_integer", max_iters=6
        )
    for name, table in tables.items():
        if args.table in (None, name):
            table(args)


if __name__ == "__main__":
    main()

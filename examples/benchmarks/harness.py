"""Timing and printing, shared by the benchmarks."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cvxpy as cp

import cvxgraph  # noqa: F401  (registers the methods)

# As loose as the tol that our own methods get.
PEERS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_rel": 1e-3, "tol_gap_abs": 1e-3, "tol_feas": 1e-3},
    "SCS": {"eps": 1e-3},
    "QOCO": {"abstol": 1e-3, "reltol": 1e-3},
}
_TIME_LIMITS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs", "HIGHS": "time_limit"}

Build = Callable[[], cp.Problem]


class Run(NamedTuple):
    seconds: float
    problem: cp.Problem


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scale", type=float, default=1, help="multiply the sizes by this")
    parser.add_argument("--no-peers", action="store_true", help="time only cvxgraph")
    return parser


def timed(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def solve(problem: cp.Problem, **options: Any) -> Run:
    with warnings.catch_warnings(action="ignore"):
        return Run(timed(lambda: problem.solve(**options)), problem)


def ours(title: str, build: Build, method: str, repeats: int = 3, **options: Any) -> Run:
    """Time the whole solve call on fresh problems. A short solve first compiles the kernels."""
    solve(build(), method=method, max_iters=45)
    runs = [solve(build(), method=method, **options) for _ in range(repeats)]
    run = Run(statistics.median(run.seconds for run in runs), runs[-1].problem)
    stats = run.problem.solver_stats
    print(
        f"{title:<34} {method:<10} {run.seconds:8.3f} s  {run.problem.status}, "
        f"value {run.problem.value:.6g}, gap {stats.extra_stats.gap:.1e}, {stats.num_iters} steps",
        flush=True,
    )
    return run


def against_peers(
    own: Run, build: Build, peers: Iterable[str] = PEERS, settings: Any = PEERS
) -> None:
    """Time each peer once. One that has run longer than the fastest is cut off."""
    report, fastest = own.problem.solver_stats.extra_stats, float("inf")
    for peer in sorted(peers, key=_TIME_LIMITS.__contains__):
        options = dict(settings.get(peer, {}))
        if peer in _TIME_LIMITS and fastest < float("inf"):
            options[_TIME_LIMITS[peer]] = fastest
        try:
            run = solve(build(), solver=peer, **options)
        except cp.SolverError as error:
            print(f"{'':<34} {peer:<10} failed: {error}")
            continue
        value = run.problem.value
        errors = sorted(abs(value / end - 1) for end in (report.lower_bound, report.upper_bound))
        least = 0 if report.lower_bound <= value <= report.upper_bound else errors[0]
        print(
            f"{'':<34} {peer:<10} {run.seconds:8.3f} s  {run.problem.status}, "
            f"value {value:.6g}, error {least:.0e} to {errors[1]:.0e}",
            flush=True,
        )
        fastest = min(fastest, run.seconds)
    print(f"{'':<34} {fastest / own.seconds:.0f} times the fastest peer", flush=True)

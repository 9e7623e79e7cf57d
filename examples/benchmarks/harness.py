"""Timing and printing, shared by the benchmarks."""

import argparse
import math
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import TimeoutError, get_context
from typing import Any, NamedTuple

import cvxpy as cp

import cvxgraph  # noqa: F401  (registers the methods)

# As loose as the tol that our own methods get.
PEERS: dict[str, dict[str, Any]] = {
    "QOCO": {"abstol": 1e-3, "reltol": 1e-3},
    "SCS": {"eps": 1e-3},
    "CLARABEL": {"tol_gap_rel": 1e-3, "tol_gap_abs": 1e-3, "tol_feas": 1e-3},
}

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


def peak_memory() -> int:
    if sys.platform == "linux":  # there, getrusage includes the parent's peak
        with open("/proc/self/status") as status:
            return 1024 * int(next(line for line in status if "VmHWM" in line).split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(function: object, *args: object) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(function, *args).result()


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
    own: Run,
    build: Build,
    peers: Iterable[str] = PEERS,
    settings: Any = PEERS,
    cutoff: float = math.inf,
) -> None:
    """Time each peer once, in a process of its own.

    It is cut off once it has run longer than the fastest, or ``cutoff`` times as long as we did.
    """
    report, longest = own.problem.solver_stats.extra_stats, cutoff * own.seconds
    fastest = longest
    for peer in peers:
        with get_context("fork").Pool(1, _remember, [build]) as pool:
            pool.apply(_prepare)
            job = pool.apply_async(_solve_prepared, [peer, settings.get(peer, {})])
            try:
                seconds, status, value = job.get(None if fastest == math.inf else fastest)
            except (TimeoutError, cp.SolverError) as error:
                outcome = (
                    f"cut off at {fastest:.1f} s" if isinstance(error, TimeoutError) else error
                )
                print(f"{'':<34} {peer:<10} {outcome}", flush=True)
                continue
        errors = sorted(abs(value / end - 1) for end in (report.lower_bound, report.upper_bound))
        least = 0 if report.lower_bound <= value <= report.upper_bound else errors[0]
        print(
            f"{'':<34} {peer:<10} {seconds:8.3f} s  {status}, "
            f"value {value:.6g}, error {least:.0e} to {errors[1]:.0e}",
            flush=True,
        )
        fastest = min(fastest, seconds)
    over = "over " if fastest == longest else ""
    print(f"{'':<34} {over}{fastest / own.seconds:.1f} times the fastest peer", flush=True)


_worker: dict[str, Any] = {}


def _remember(build: Build) -> None:
    _worker["build"] = build


def _prepare() -> None:
    _worker["problem"] = _worker["build"]()


def _solve_prepared(peer: str, options: dict[str, Any]) -> tuple[float, str, float]:
    seconds, problem = solve(_worker["problem"], solver=peer, **options)
    return seconds, problem.status, problem.value

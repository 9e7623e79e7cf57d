"""Timing cvxgraph and its peers, and the tables that hold the results."""

import math
import re
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp

import cvxgraph  # noqa: F401  (registers the methods)

COMPARISON = ["problem", "cvxgraph", "fastest peer", "speed-up"]
_TOLERANCES = {
    "QOCO": ["abstol", "reltol"],
    "SCS": ["eps"],
    "Clarabel": ["tol_gap_rel", "tol_gap_abs", "tol_feas"],
    "SDPA": ["epsilonStar", "epsilonDash"],
    "HiGHS": ["mip_rel_gap"],
}
_MOST_RUNS, _ENOUGH_SECONDS = 5, 1.5
_SHORT = 0.5  # seconds; a peer that is this quick is timed again, as we are

Build = Callable[[], cp.Problem]
Peers = dict[str, dict[str, float]]  # each solver's options, with the likely winner first


class Settings(NamedTuple):
    data: Path
    is_quick: bool

    def size(self, full: int, quick: int = 16) -> int:
        return min(full, quick) if self.is_quick else full


class Table(NamedTuple):
    """``name`` is that of its markers in the page."""

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        header, *rows = (f"| {' | '.join(row)} |" for row in [self.header, *self.rows])
        return typeset("\n".join([header, "|---" * len(self.header) + "|", *rows]))


class Run(NamedTuple):
    seconds: float
    problem: cp.Problem

    @property
    def report(self) -> Any:
        return self.problem.solver_stats.extra_stats


def typeset(text: str) -> str:
    return re.sub(r"(?<=\d) x (?=\d)", " \N{MULTIPLICATION SIGN} ", text)


def figure(value: float) -> str:
    """Keep two digits, which is all that a time is good for, or the whole part."""
    return f"{value:,.{max(1 - math.floor(math.log10(float(f'{value:.2g}'))), 0)}f}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 0.01 else f"{figure(1e3 * seconds)} ms"


def timed(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def peak_memory() -> int:
    if sys.platform == "linux":  # there, getrusage includes the parent's peak
        with open("/proc/self/status") as status:
            return 1024 * int(next(line for line in status if "VmHWM" in line).split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(function: Callable[..., Any], *args: object) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def solve(problem: cp.Problem, **options: Any) -> Run:
    with warnings.catch_warnings(action="ignore"):
        return Run(timed(lambda: problem.solve(**options)), problem)


def once(problem: cp.Problem, method: str, **options: Any) -> Run:
    """A time counts only if the solve proved its gap."""
    run = solve(problem, method=method, **options)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"{method} ended as {problem.status}: {run.report.message}")
    return run


def ours(build: Build, method: str, **options: Any) -> Run:
    """Return the median time on fresh problems. A first solve loads the kernels, uncounted."""
    once(build(), method, **options)
    return _median(lambda: once(build(), method, **options))


def _median(action: Callable[[], Run]) -> Run:
    times: list[float] = []
    while len(times) < _MOST_RUNS and sum(times) < _ENOUGH_SECONDS:
        seconds, problem = action()
        times.append(seconds)
    return Run(statistics.median(times), problem)


def peers(*names: str, tol: float | None = 1e-3) -> Peers:
    """Give the peers our own tolerance, or with None, leave them their defaults."""
    return {name: {} if tol is None else dict.fromkeys(_TOLERANCES[name], tol) for name in names}


def compare(title: str, own: Run, build: Build, rivals: Peers, cap: int = 100) -> list[str]:
    """Return a row of a comparison. No peer may take ``cap`` times our time, or a faster one's."""
    print(f"{title}: {duration(own.seconds)}, value {own.problem.value:.6g}", flush=True)
    limit, winner, stopped = cap * own.seconds, None, []
    for name, options in rivals.items():
        if name.upper() not in cp.installed_solvers():
            raise RuntimeError(f"the peer {name} is not installed. Install the extra bench.")
        seconds, outcome = _time_peer(build, name, options, limit)
        print(f"  {name}: {outcome}", flush=True)
        if seconds is not None and seconds < limit:
            limit, winner = seconds, name
        elif seconds is not None:
            stopped.append(name)
    if winner is not None:
        cells = [f"{winner}, {duration(limit)}", figure(limit / own.seconds)]
    elif stopped:
        cells = [f"{', '.join(stopped)}: stopped", f"over {cap}"]
    else:
        cells = [f"{', '.join(rivals)}: failed" if rivals else "", ""]
    return [title, duration(own.seconds), *cells]


def _time_peer(build: Build, name: str, options: Any, limit: float) -> tuple[float | None, str]:
    """Return the time, which is infinite if the peer was stopped and None if it failed."""
    context = get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(build, name, options, writer))
    process.start()
    writer.close()
    try:
        reader.recv()  # it has built the problem
        if not reader.poll(max(limit, _SHORT)):
            return math.inf, f"stopped after {duration(limit)}"
        reader.recv()  # it has solved it once
        return reader.recv()
    except EOFError:
        return None, "failed"
    finally:
        process.kill()
        process.join()


def _serve(build: Build, name: str, options: Any, writer: Connection) -> None:
    problem = build()
    writer.send(None)
    run = solve(problem, solver=name.upper(), **options)
    writer.send(None)
    if run.seconds < _SHORT:
        run = _median(lambda: solve(build(), solver=name.upper(), **options))
    is_solved = problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    outcome = f"{duration(run.seconds)}, {problem.status}, value {problem.value}"
    writer.send((run.seconds if is_solved else None, outcome))

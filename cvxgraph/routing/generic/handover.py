"""``method="cvxgraph"`` where a dedicated method fits: run it, and hand over if it stalls.

A first-order method can take arbitrarily many steps on a problem that an interior point method
solves in thirty. So where a conic solver can hold the problem, the dedicated method gets a budget
of steps, and after it goes on from where it was unless the solver's answer stands.

A search over integers is either far quicker than HiGHS or far slower, and nothing in a model
tells which. So it pauses ever more rarely, and HiGHS gets as much time as the search has taken.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.adapter import internals, solutions
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.atoms.spectral import SpectralAtom
from cvxgraph.backends import monitor
from cvxgraph.backends.options import Options
from cvxgraph.backends.report import Report
from cvxgraph.backends.status import Stop
from cvxgraph.domains.memory import fits
from cvxgraph.routing import driver
from cvxgraph.routing.contract import Call, Method
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.generic import fallback
from cvxgraph.routing.generic.rival import Rival
from cvxgraph.routing.keywords import Request
from cvxgraph.routing.masks.no_data import clean_objective

# A sparse factor of a planar problem costs about the root of its size, in steps.
_FEWEST_STEPS, _STEPS_PER_ROOT = 2000, 30
_MOST_ENTRIES, _BYTES_PER_ENTRY = 2_000_000, 2000
_FEW_ENTRIES = 1000  # up to here, asking the system for its memory would be felt
_LARGEST_BLOCK = 60  # an interior point method factors a dense matrix of order side^2 / 2
_SECONDS_PER_ENTRY = 5e-6  # to compile, which no limit can stop
# Expansions before the first pause. They take about as long as HiGHS's root node.
_FIRST_PAUSE, _ENTRIES_PER_EXPANSION, _RARER = 40, 6, 4


class _Size(NamedTuple):
    """About how many variables the conic form has, and the side of its largest matrix."""

    entries: int
    side: int

    @classmethod
    def of(cls, problem: cp.Problem) -> "_Size":
        entries, side = 0, 0
        for node in internals.subexpressions(problem):
            if isinstance(node, SpectralAtom):
                side = max(side, node.spec.graph.num_nodes)
                entries += node.spec.graph.num_nodes**2
            elif isinstance(node, GraphAtom):
                entries += node.entries
            elif isinstance(node, cp.Variable):
                entries += node.size
            side = max(side, internals.semidefinite_side(node))
        return cls(entries + side**2, side)

    @property
    def fits(self) -> bool:
        is_slight = self.entries <= _FEW_ENTRIES
        return is_slight or (
            self.entries <= _MOST_ENTRIES and fits(_BYTES_PER_ENTRY * self.entries)
        )

    @property
    def steps(self) -> int:
        return _FEWEST_STEPS + _STEPS_PER_ROOT * math.isqrt(self.entries)


def solve(method: Method, model: Any, call: Call, request: Request) -> None:
    problem, size = call.problem, _Size.of(call.problem)
    if size.fits and (not problem.is_mixed_integer() or fallback.has_solver(problem)):
        _within_budget(method, model, call, request, size)
    else:
        driver.run(method, model, call)
    solutions.warn_if_inaccurate(problem)


class _Pauses:
    """Counts a search's expansions, and tells whether the rival has settled the problem."""

    def __init__(self, rival: Rival, size: _Size) -> None:
        self._rival, self._count, self._waited = rival, 0, 0.0
        self._due = _FIRST_PAUSE + size.entries // _ENTRIES_PER_EXPANSION

    def __call__(self, watcher: monitor.Monitor) -> bool:
        self._count += 1
        if self._count < self._due or watcher.is_stopped:
            return False
        self._due *= _RARER
        if self._rival.solver({}) != cp.HIGHS:  # another solver could not be given a short turn
            return False
        began, latest = watcher.spent, watcher.history[-1]
        seconds = min(began - self._waited, watcher.time_left)
        self._rival.run({}, latest.lower_bound, latest.upper_bound, watcher, seconds)
        self._waited += watcher.spent - began
        return self._rival.is_settled


def _within_budget(method: Method, model: Any, call: Call, request: Request, size: _Size) -> None:
    problem, options, failure = call.problem, call.options, None
    rival = Rival(method, model, call, request)
    has_budget = options.max_iters is None and not method.is_finite
    first = replace(call, options=replace(options, max_iters=size.steps) if has_budget else options)
    if has_budget and getattr(options, "exact", False):
        first.is_overtaken = _Pauses(rival, size)
    try:
        driver.run(method, model, first)
    except StructureError:
        raise
    except cp.SolverError as error:
        failure = error
        report = Report(-math.inf, math.inf, math.inf, False, str(error))
    else:
        report = problem.solver_stats.extra_stats
        if rival.is_settled and rival.write(report, "was the slower search"):
            return
        if problem.status != cp.USER_LIMIT:
            return

    watcher = first.monitor
    stop = None if watcher is None else watcher.stop_reason
    is_spent = has_budget and stop is Stop.MAX_ITERS
    if is_spent or stop is None:
        why = f"stalled for {size.steps} steps" if is_spent else f"gave up ({report.message})"
        try:
            _hand_over(rival, call, size, report)
            if rival.is_settled and rival.write(report, why):
                return
            sequel = "no conic solver did better" if call.time_left else "time ran out"
        except KeyboardInterrupt:
            is_spent, sequel = False, "the conic solver was interrupted"
        if failure is None:
            kept = replace(report, message=f"{call.method} {why}, and {sequel}")
            problem.solver_stats.extra_stats = kept
            if is_spent and call.time_left:
                _resume(method, model, call, kept)
    if failure is not None:
        raise failure
    if problem.status == cp.USER_LIMIT:
        rival.write_if_better(problem.solver_stats.extra_stats)


def _resume(method: Method, model: Any, call: Call, report: Report) -> None:
    """Go on without the budget. A warm start forgets the best point, so keep the better answer."""
    problem, earlier = call.problem, call.problem.solution
    driver.run(method, model, replace(call, options=replace(call.options, warm_start=True)))
    if problem.status == cp.USER_LIMIT and problem.solver_stats.extra_stats.gap > report.gap:
        solutions.write(problem, earlier, call.method, report, clean_objective(problem))


def _hand_over(rival: Rival, call: Call, size: _Size, report: Report) -> None:
    """Try Clarabel, which is the more accurate, and then the solver of a plain solve."""
    tried: set[str] = set()
    with monitor.Monitor(call.method, Options()) as watcher:
        for keywords in [{"solver": cp.CLARABEL}] * (size.side <= _LARGEST_BLOCK) + [{}]:
            solver = rival.solver(keywords)
            has_time = call.time_left > _SECONDS_PER_ENTRY * size.entries
            if solver and solver not in tried and has_time and not rival.is_settled:
                tried.add(solver)
                rival.run(keywords, report.lower_bound, report.upper_bound, watcher, call.time_left)
            if watcher.is_interrupted and not rival.is_settled:
                raise KeyboardInterrupt

"""``method="cvxgraph"`` where a dedicated method fits: run it, and hand over if it stalls.

A first-order method can take arbitrarily many steps on a problem that an interior point method
solves in thirty. So where a conic solver can hold the problem, the dedicated method gets a budget
of steps. The conic solver's answer stands only if the bounds proven so far allow it. Otherwise the
dedicated method goes on from where it was.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.atoms import internals, solutions
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.atoms.spectral import SpectralAtom
from cvxgraph.backends import monitor
from cvxgraph.backends.options import Options
from cvxgraph.backends.report import Report
from cvxgraph.domains.memory import require_memory
from cvxgraph.routing import driver, fallback
from cvxgraph.routing.contract import Call, Method
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.geodesic.no_data import clean_objective, for_cvxpy
from cvxgraph.routing.keywords import Request

# A sparse factor of a planar problem costs about the root of its size, in steps.
_FEWEST_STEPS, _STEPS_PER_ROOT = 2000, 30
_MOST_ENTRIES, _BYTES_PER_ENTRY = 2_000_000, 2000
_LARGEST_BLOCK = 60  # an interior point method factors a dense matrix of order side^2 / 2
_SOLVER_NOISE = 1e-8  # Clarabel's absolute tolerance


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
        try:
            require_memory(_BYTES_PER_ENTRY * self.entries, "A conic solver")
        except MemoryError:
            return False
        return self.entries <= _MOST_ENTRIES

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


def _within_budget(method: Method, model: Any, call: Call, request: Request, size: _Size) -> None:
    problem, options, failure = call.problem, call.options, None
    has_budget = options.max_iters is None and not method.is_finite
    first = replace(call, options=replace(options, max_iters=size.steps) if has_budget else options)
    try:
        driver.run(method, model, first)
    except StructureError:
        raise
    except cp.SolverError as error:
        failure = error
        report = Report(-math.inf, math.inf, math.inf, False, str(error))
    else:
        report = problem.solver_stats.extra_stats
        if problem.status != cp.USER_LIMIT:
            return

    watcher = first.monitor
    stop = None if watcher is None else watcher.stop_reason
    is_spent = has_budget and stop == monitor.OUT_OF_STEPS
    if is_spent or stop is None:
        why = f"stalled for {size.steps} steps" if is_spent else f"gave up ({report.message})"
        try:
            if _hand_over(call, request, size, report, why):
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


def _resume(method: Method, model: Any, call: Call, report: Report) -> None:
    """Go on without the budget. A warm start forgets the best point, so keep the better answer."""
    problem, earlier = call.problem, call.problem.solution
    driver.run(method, model, replace(call, options=replace(call.options, warm_start=True)))
    if problem.status == cp.USER_LIMIT and problem.solver_stats.extra_stats.gap > report.gap:
        solutions.write(problem, earlier, call.method, report, clean_objective(problem))


def _hand_over(call: Call, request: Request, size: _Size, report: Report, why: str) -> bool:
    """Write the first answer of a conic solver that the report allows. Tell if there was one."""
    clean = replace(call, problem=for_cvxpy(call.problem))
    for solver, solution in _conic_solutions(clean, request, size):
        if not _is_allowed(clean, report, solution):
            continue
        message = f"{solution.status}, by {solver}: {call.method} {why}, and handed over"
        if call.options.verbose:
            print(message, flush=True)
        # What describes the dedicated method's point does not describe this one.
        report = replace(
            report,
            message=message,
            certified=False,
            primal_residual=math.nan,
            dual_residual=math.nan,
            budget_price=None,
            potential=None,
            flow=None,
        )
        solutions.write(call.problem, solution, solver, report, clean_objective(call.problem))
        return True
    return False


def _conic_solutions(call: Call, request: Request, size: _Size) -> Iterator[tuple[str, Any]]:
    """Yield Clarabel's answer, which is the more accurate, and then that of a plain solve."""
    tried = set()
    for choice in [{"solver": cp.CLARABEL}] * (size.side <= _LARGEST_BLOCK) + [{}]:
        keywords = request.passed_on | choice
        try:
            solver = solutions.solver_for(call.problem, keywords)
            if solver in tried or not call.time_left:
                continue
            tried.add(solver)
            compiled = solutions.Compiled.of(call.problem, keywords)
            if solver == cp.HIGHS and call.problem.is_mixed_integer():
                solution = _by_highs(compiled, call)
            else:
                solution = compiled.run(call.options.verbose, fallback.time_limit(call, solver))
        except (cp.SolverError, ValueError, MemoryError):  # cvxpy refuses infinite data
            continue
        yield solver, solution


def _by_highs(compiled: solutions.Compiled, call: Call) -> Any:
    """A search of HiGHS can be long, and heeds Ctrl-C only if it is asked to."""
    with monitor.Monitor(cp.HIGHS, Options()) as watcher:
        solution = compiled.run_highs(
            lambda: watcher.is_hurried,
            warm_start=False,
            time_limit=call.time_left,
            output_flag=bool(call.options.verbose),
            mip_rel_gap=float(call.options.tol),
        )
    if watcher.is_interrupted:
        raise KeyboardInterrupt
    return solution


def _is_allowed(call: Call, report: Report, solution: Any) -> bool:
    """A solver's claim is believed only if it contradicts nothing that has been proved."""
    lower, upper = report.lower_bound, report.upper_bound
    reached, limit = (lower, upper)[:: call.sign]
    if solution.status == cp.INFEASIBLE:
        return math.isinf(reached)
    if solution.status == cp.UNBOUNDED:
        return math.isinf(limit)
    is_better_than_nothing = solution.status == cp.OPTIMAL_INACCURATE and math.isinf(reached)
    if solution.status != cp.OPTIMAL and not is_better_than_nothing:
        return False
    value = solutions.objective_at(call.problem, solution)
    if not math.isfinite(value):  # a hair outside a domain, as after a plain solve
        value = solution.opt_val
    slack = call.options.tol * abs(value) + _SOLVER_NOISE * max(abs(value), 1)
    return lower - slack <= value <= upper + slack

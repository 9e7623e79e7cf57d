"""The generic solvers that a problem is handed to, and how much of their answers is believed.

A point is rounded, valued by the user's objective, and checked against the user's constraints. It
is optimal only if it is then worth what the solver claimed, and contradicts nothing that is proved.
"""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.adapter import solutions
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.report import Report, relative_gap
from cvxgraph.routing.contract import Call, Method
from cvxgraph.routing.generic import fallback, verification
from cvxgraph.routing.keywords import Request
from cvxgraph.routing.masks.no_data import clean_objective, for_cvxpy

_NOISE = 1e-8  # Clarabel's relative tolerance
_AGREEMENT = 1e-4  # of a solver's value with ours, as some atoms are evaluated by a solve
_HEADROOM = 3  # times its size: how much better than the incumbent the optimum is taken to be


class _Answer(NamedTuple):
    """``worth`` is the value, signed so that more is better. ``slack`` is its tolerance."""

    solver: str
    solution: Any
    worth: float
    slack: float = 0.0


class Rival:
    """It keeps the answer that settles the problem, and the best feasible point of all runs."""

    def __init__(self, method: Method, model: Any, call: Call, request: Request) -> None:
        self._method, self._model, self._call, self._request = method, model, call, request
        self._final: _Answer | None = None
        self._best: _Answer | None = None

    @property
    def is_settled(self) -> bool:
        return self._final is not None

    def solver(self, keywords: dict[str, Any]) -> str | None:
        try:
            return solutions.solver_for(self._call.problem, self._request.passed_on | keywords)
        except (cp.SolverError, ValueError):
            return None

    def run(
        self, keywords: dict[str, Any], lower: float, upper: float, watcher: Monitor, seconds: float
    ) -> None:
        """Give a solver so many seconds. The optimum is known to lie between the bounds."""
        call, deadline = self._call, time.perf_counter() + seconds
        reached, limit = sorted([call.sign * lower, call.sign * upper])
        reached = max(reached, self._best.worth) if self._best else reached
        level = (
            min(reached + _HEADROOM * abs(reached), limit) if 0 < abs(reached) < math.inf else limit
        )
        if (solver := self.solver(keywords)) is None:
            return
        capped = self._method.capped(self._model, call.problem, level)
        try:
            compiled = solutions.Compiled.of(for_cvxpy(capped), self._request.passed_on | keywords)
            if watcher.is_interrupted:
                return
            solution = self._solve(compiled, solver, watcher, deadline - time.perf_counter())
        except (cp.SolverError, ValueError, MemoryError):  # cvxpy refuses infinite data
            return
        if solution.status in cp.settings.SOLUTION_PRESENT and solution.primal_vars:
            ceiling = math.inf if capped is call.problem or level == limit else level
            self._judge(solver, solution, (reached, limit, ceiling), compiled.noise)
        elif {cp.INFEASIBLE: -reached, cp.UNBOUNDED: limit}.get(solution.status) == math.inf:
            self._final = _Answer(solver, solution, math.nan)

    def _solve(
        self, compiled: solutions.Compiled, solver: str, watcher: Monitor, seconds: float
    ) -> Any:
        options = self._call.options
        if solver != cp.HIGHS or not self._call.problem.is_mixed_integer():
            limit = fallback.time_limit(solver, seconds)
            return compiled.run(options.verbose, limit, lambda: watcher.is_interrupted)
        return compiled.run_highs(
            lambda: watcher.is_interrupted,
            warm_start=False,
            tol=float(options.tol),
            time_limit=max(seconds, 0.0),
            output_flag=bool(options.verbose),
        )

    def _judge(self, solver: str, solution: Any, ends: tuple[float, ...], noise: float) -> None:
        """The optimum lies between the first two ``ends``. From the third, a claim is void."""
        call, (reached, limit, ceiling) = self._call, ends
        problem, is_integer = for_cvxpy(call.problem), call.problem.is_mixed_integer()
        if solution.status == cp.USER_LIMIT and not is_integer:
            return
        solution.primal_vars = verification.rounded(problem, solution.primal_vars)
        value, is_feasible = verification.judge(problem, solution.primal_vars)
        claimed = call.sign * solution.opt_val
        # A conic solver may end a hair outside a domain, as after a plain solve.
        worth = call.sign * value if math.isfinite(value) or is_integer else claimed
        answer = _Answer(solver, solution, worth, (call.options.tol + _NOISE) * abs(worth) + noise)
        if not (is_feasible and math.isfinite(worth) and worth <= limit + answer.slack):
            return
        if is_integer and (self._best is None or worth > self._best.worth):
            self._best = answer
        is_better_than_nothing = solution.status == cp.OPTIMAL_INACCURATE and math.isinf(reached)
        if solution.status != cp.OPTIMAL and not is_better_than_nothing:
            return
        # An absolute tolerance says nothing of a value as small as itself, unless that may be 0.
        error = max(call.options.tol, _AGREEMENT) * abs(worth)
        is_resolved = noise <= error or (reached <= noise and limit >= -noise)
        is_true = abs(worth - claimed) <= error + noise and worth >= reached - answer.slack
        if is_resolved and is_true and worth + answer.slack < ceiling:
            self._final = answer

    def write(self, report: Report, why: str) -> bool:
        """Write the answer that settles the problem, unless the report has since refuted it."""
        assert self._final is not None
        call, (solver, solution, worth, slack) = self._call, self._final
        reached = call.sign * (report.lower_bound, report.upper_bound)[call.sign < 0]
        if reached > worth + slack:
            return False
        if call.problem.is_mixed_integer() and self._best is not None:
            solution.primal_vars = self._best.solution.primal_vars
            if reached > self._best.worth:
                solution.primal_vars = call.problem.solution.primal_vars
        message = f"{solution.status}, by {solver}: {call.method} {why}, and handed over"
        self._write(solver, solution, replace(report, message=message))
        return True

    def write_if_better(self, report: Report) -> None:
        """After a limit, write a solver's point if it beats the dedicated method's."""
        sign, best = self._call.sign, self._best
        reached, limit = (report.lower_bound, report.upper_bound)[::sign]
        if best is None or best.worth <= sign * reached:
            return
        lower, upper = sorted([sign * best.worth, limit])
        message = f"{report.message}; {best.solver} found the best choice"
        report = replace(report, lower_bound=lower, upper_bound=upper, message=message)
        best.solution.status = cp.USER_LIMIT
        self._write(best.solver, best.solution, replace(report, gap=relative_gap(lower, upper)))

    def _write(self, solver: str, solution: Any, report: Report) -> None:
        problem = self._call.problem
        if self._call.options.verbose:
            print(report.message, flush=True)
        # What describes the dedicated method's point does not describe this one.
        report = replace(
            report,
            certified=False,
            primal_residual=math.nan,
            dual_residual=math.nan,
            budget_price=None,
            potential=None,
            flow=None,
        )
        solutions.write(problem, solution, solver, report, clean_objective(problem))

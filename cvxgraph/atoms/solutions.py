"""cvxpy's internals, for solving and for writing a solution.

``tests/atoms/test_internals.py`` pins each use.
"""

import functools
import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxgraph.atoms.internals import clear_duals

_CHAIN_KEYWORDS = ("solver", "gp", "enforce_dpp", "ignore_dpp", "canon_backend")


@functools.cache
def solve_keywords() -> dict[str, Any]:
    """Return the keywords of a plain solve with their defaults, less those that are ours too."""
    parameters = inspect.signature(cp.Problem._solve).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    del defaults["verbose"], defaults["warm_start"]
    return defaults | {"solver_verbose": False}


def solver_for(problem: cp.Problem, keywords: Mapping[str, Any]) -> str:
    """Return the name of the solver that ``solve(**keywords)`` would call. Compiles nothing."""
    chosen = _for_chain(keywords)
    if isinstance(chosen.get("solver"), str):
        chosen["solver"] = chosen["solver"].upper()
    return str(problem._construct_chain(**chosen).solver.name())


def _for_chain(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {"solver": None} | {name: keywords[name] for name in _CHAIN_KEYWORDS if name in keywords}


@dataclass(frozen=True)
class Compiled:
    """A problem as its solver takes it. A run returns a solution, and sets no variable."""

    _problem: cp.Problem
    _data: Any
    _chain: Any
    _inverse_data: Any

    @classmethod
    def of(cls, problem: cp.Problem, keywords: Mapping[str, Any]) -> "Compiled":
        return cls(problem, *problem.get_problem_data(**_for_chain(keywords), solver_opts={}))

    def run(self, verbose: bool, options: dict[str, Any]) -> Solution:
        results = self._chain.solve_via_data(self._problem, self._data, False, verbose, options)
        if self._chain.solver.name() == cp.SCS and results["info"]["status"] == "interrupted":
            raise KeyboardInterrupt  # SCS catches Ctrl-C itself
        return self._chain.invert(results, self._inverse_data)

    def run_highs(
        self, must_stop: Callable[[], bool], *, warm_start: bool, **options: Any
    ) -> Solution:
        """Run a mixed-integer program that was compiled for HiGHS, until ``must_stop``."""
        from cvxgraph.runtime import highs

        cache = self._problem._solver_cache
        start = None
        if (
            warm_start
            and cp.HIGHS in cache
            and (last := cache[cp.HIGHS][2]["solution"]).value_valid
        ):
            start = np.array(last.col_value)
        program = highs.LinearProgram(*self._linear_program())
        x, _, solver = highs.solve(program, must_stop, start=start, **options)
        status = solver.getModelStatus().name.replace("kInterrupt", "kTimeLimit")
        results = {
            "solution": solver.getSolution(),
            "info": solver.getInfo(),
            "model_status": status,
            "run_time": solver.getRunTime(),
            "dual_ray": (None, False, np.zeros(program.rows.shape[0])),
        }
        cache[cp.HIGHS] = solver, self._data, results
        if x is None and status == "kTimeLimit":  # cvxpy would take HiGHS's zeros for a point
            stats = {
                settings.SOLVE_TIME: results["run_time"],
                settings.EXTRA_STATS: results["info"],
            }
            return Solution(cp.USER_LIMIT, None, {}, {}, stats)
        solution = self._chain.invert(results, self._inverse_data)
        if solution.status not in settings.SOLUTION_PRESENT + settings.INF_OR_UNB:
            raise cp.SolverError(f"HiGHS failed, with the status {status}.")
        solution.dual_vars = {}
        return solution

    def _linear_program(self) -> tuple[Any, ...]:
        data = self._data
        cost, limits, boolean = data[settings.C], data[settings.B], data[settings.BOOL_IDX]
        lower, upper = (
            np.full(cost.size, default) if data[key] is None else np.array(data[key], dtype=float)
            for key, default in ((settings.LOWER_BOUNDS, -np.inf), (settings.UPPER_BOUNDS, np.inf))
        )
        lower[boolean], upper[boolean] = lower[boolean].clip(min=0), upper[boolean].clip(max=1)
        whole = np.isin(np.arange(cost.size), boolean + data[settings.INT_IDX])
        least = np.where(np.arange(limits.size) < data[settings.DIMS].zero, limits, -np.inf)
        return cost, data[settings.A], least, limits, lower, upper, whole


def of_method(
    status: str,
    value: float,
    primal: dict[int, Any],
    dual: dict[int, Any],
    *,
    seconds: tuple[float, float],
    iterations: int,
) -> Solution:
    """``value`` counts only without a point. ``seconds`` are those of the set-up and the solve."""
    stats = {
        settings.SETUP_TIME: seconds[0],
        settings.SOLVE_TIME: seconds[1],
        settings.NUM_ITERS: iterations,
    }
    return Solution(status, value, primal, dual, stats)


def write(
    problem: cp.Problem, solution: Solution, solver: str, report: Any = None, objective: Any = None
) -> None:
    """Set all that a solve sets. A solve that was stopped before it had a point leaves None.

    ``objective`` gives the value, which cvxpy takes from the objective as written.
    """
    if report is not None:
        solution.attr[settings.EXTRA_STATS] = report
    problem._solver_cache.pop(settings.DIFFCP, None)  # or backward() would use an earlier solve
    if solution.status == cp.USER_LIMIT and not solution.primal_vars:
        for variable in problem.variables():
            variable.save_value(None)
        clear_duals(problem)
        problem._status, problem._value, problem._solution = solution.status, None, solution
    else:
        clear_duals(problem)
        problem.unpack(solution)
        if objective is not None and solution.status in settings.SOLUTION_PRESENT:
            problem._value = float(objective.value)
    solution.opt_val = problem.value
    problem._solver_stats = SolverStats.from_dict(solution.attr, solver)


def adopt(problem: cp.Problem, copy: cp.Problem) -> None:
    """Take the outcome of a solved copy, whose variables and constraints have the same ids."""
    values = {variable.id: variable.value for variable in copy.variables()}
    for variable in problem.variables():
        variable.save_value(values[variable.id])
    for own, solved in zip(problem.constraints, copy.constraints, strict=True):
        for dual, source in zip(own.dual_variables, solved.dual_variables, strict=True):
            dual.save_value(source.value)
    problem._solver_cache.pop(settings.DIFFCP, None)
    problem._status, problem._value = copy._status, copy._value
    problem._solution, problem._solver_stats = copy._solution, copy._solver_stats


def forget_warm_start(problem: cp.Problem) -> None:
    problem._solver_cache.clear()


def mark_as_stopped(problem: cp.Problem) -> None:
    """Restate the last solve as one that a limit ended."""
    solution = problem.solution
    if solution.status not in settings.SOLUTION_PRESENT:
        solution.primal_vars = {}
    solution.status = cp.USER_LIMIT
    write(problem, solution, problem.solver_stats.solver_name)


def objective_at(problem: cp.Problem, solution: Solution) -> float:
    """Return the value that writing this solution would give. The variables keep theirs."""
    kept = [(variable, variable.value) for variable in problem.variables()]
    try:
        for variable, _ in kept:
            variable.save_value(solution.primal_vars[variable.id])
        with np.errstate(all="ignore"):
            return float(problem.objective.value)
    finally:
        for variable, value in kept:
            variable.save_value(value)


def warn_if_inaccurate(problem: cp.Problem) -> None:
    """Warn where a plain solve would, in words that start as cvxpy's do, so that filters hold."""
    if problem.status in (*settings.INACCURATE, settings.INFEASIBLE_OR_UNBOUNDED):
        reason = getattr(problem.solver_stats.extra_stats, "message", problem.status)
        frames = traceback.walk_stack(inspect.currentframe())
        callers = (frame.f_globals.get("__name__", "") for frame, _ in frames)
        own = itertools.takewhile(lambda name: name.startswith(("cvxgraph.", "cvxpy.")), callers)
        warnings.warn(
            f"Solution may be inaccurate. Reason: {reason}.", stacklevel=len(list(own)) + 1
        )

"""cvxpy's internals, for solving and for writing a solution.

``tests/atoms/test_internals.py`` pins each use.
"""

import contextlib
import functools
import inspect
import itertools
import pickle
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from cvxgraph.adapter.internals import clear_duals

_CHAIN_KEYWORDS = ("solver", "gp", "enforce_dpp", "ignore_dpp", "canon_backend")
_ROUNDING, _TOLERANCE = 1e-14, 1e-8  # the second is Clarabel's
_SMALL = 1e-2  # data below this are scaled up for Clarabel, whose tolerances are absolute there
_IN_DOUBT = {cp.OPTIMAL: cp.OPTIMAL_INACCURATE, cp.INFEASIBLE: cp.INFEASIBLE_INACCURATE}
WITH_HIGHS = cp.HIGHS, cp.SCIPY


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

    @property
    def noise(self) -> float:
        """The absolute error that the solver's tolerance allows in the objective."""
        name = self._chain.solver.name()
        if name == cp.HIGHS and self._problem.is_mixed_integer():  # it is scaled and checked
            return _ROUNDING * float(np.abs(self._data[settings.C]).max(initial=0.0))
        return _TOLERANCE * (float(np.prod(self._scales())) if name == cp.CLARABEL else 1.0)

    def _scales(self) -> list[float]:
        """Return the units of the unknowns and of the costs."""
        data = self._data
        sizes = [float(np.abs(data[key]).max(initial=0.0)) for key in (settings.B, settings.C)]
        if settings.P in data:
            return [1.0, 1.0]
        return [size if 0 < size < _SMALL else 1.0 for size in sizes]

    def run(
        self, verbose: bool, options: dict[str, Any], must_stop: Callable[[], bool] = lambda: False
    ) -> Solution:
        """Only Clarabel asks ``must_stop``. No solver is kept with the problem."""
        from cvxgraph.runtime import highs

        solver, data = self._chain.solver, self._data
        if not all(np.isfinite(data[key]).all() for key in (settings.C, settings.Q) if key in data):
            raise ValueError("the objective has data that are not finite")
        work = functools.partial(solver.solve_via_data, data, False, verbose, options, {})
        if solver.name() == cp.CLARABEL:
            results = self._by_clarabel(solver.parse_solver_opts(verbose, options), must_stop)
        else:
            results = highs.apart(work) if solver.name() in WITH_HIGHS else work()
        if solver.name() == cp.SCS and results["info"]["status"] == "interrupted":
            raise KeyboardInterrupt  # SCS catches Ctrl-C itself
        return self._chain.invert(results, self._inverse_data)

    def _by_clarabel(self, options: Any, must_stop: Callable[[], bool]) -> Any:
        import clarabel

        data, (length, price) = self._data, self._scales()
        cost, limits = data[settings.C] / price, data[settings.B] / length
        square = sp.csc_array(sp.triu(data.get(settings.P, sp.csc_array((cost.size, cost.size)))))
        cones = dims_to_solver_cones(data[settings.DIMS])
        solver = clarabel.DefaultSolver(square, cost, data[settings.A], limits, cones, options)
        if hasattr(solver, "set_termination_callback"):  # since Clarabel 0.11
            solver.set_termination_callback(lambda info: must_stop())
        results = _as_data(solver.solve())
        results.x, results.z = length * np.array(results.x), price * np.array(results.z)
        results.obj_val *= length * price
        return results

    def run_highs(
        self,
        must_stop: Callable[[], bool],
        *,
        warm_start: bool,
        tol: float | None = None,
        **options: Any,
    ) -> Solution:
        """Run a mixed-integer program that was compiled for HiGHS, until ``must_stop``.

        ``tol`` is relative to the whole objective. None stands for the gap of a plain solve.
        """
        import highspy

        from cvxgraph.backends.mip import checked_milp
        from cvxgraph.runtime import highs

        cache, start = self._problem._solver_cache, None
        last = cache[cp.HIGHS][2]["solution"] if warm_start and cp.HIGHS in cache else None
        if last is not None and last.value_valid:
            start = np.array(last.col_value)
        constant = 0.0 if tol is None else float(self._inverse_data[-1][settings.OFFSET])
        program = highs.LinearProgram(*self._linear_program())._replace(constant=constant)
        found = checked_milp.solve(
            program, must_stop, start=start, gap=tol or checked_milp.GAP, **options
        )
        info, point = _as_data(found.solver.getInfo()), highspy.HighsSolution()
        info.mip_dual_bound = found.bound - constant
        if found.x is not None:
            point.col_value, point.value_valid = found.x, True
            info.objective_function_value = float(program.cost @ found.x)
        status = found.solver.getModelStatus().name.replace("kInterrupt", "kTimeLimit")
        results = {
            "solution": point,
            "info": info,
            "model_status": status,
            "run_time": found.solver.getRunTime(),
            "dual_ray": (None, False, np.zeros(program.rows.shape[0])),
        }
        cache[cp.HIGHS] = found.solver, self._data, results
        make_picklable(self._problem)
        if found.x is None and status == "kTimeLimit":  # cvxpy would take HiGHS's zeros for a point
            stats = {settings.SOLVE_TIME: results["run_time"], settings.EXTRA_STATS: info}
            return Solution(cp.USER_LIMIT, None, {}, {}, stats)
        if found.x is None and status == "kOptimal":
            raise cp.SolverError(
                "HiGHS's point meets the constraints only by its tolerance for integers. "
                "Make the coefficients of the integer variables no larger than they need to be."
            )
        if found.x is not None and status != "kTimeLimit":
            results["model_status"] = "kOptimal"
        solution = self._chain.invert(results, self._inverse_data)
        if solution.status not in settings.SOLUTION_PRESENT + settings.INF_OR_UNB:
            raise cp.SolverError(f"HiGHS failed, with the status {status}.")
        if not found.is_valid:
            solution.status = _IN_DOUBT.get(solution.status, solution.status)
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
        integer = np.isin(np.arange(cost.size), boolean + data[settings.INT_IDX])
        least = np.where(np.arange(limits.size) < data[settings.DIMS].zero, limits, -np.inf)
        return cost, data[settings.A], least, limits, lower, upper, integer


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
        written = problem._objective
        problem._objective = written if objective is None else objective
        try:
            problem.unpack(solution)
        finally:
            problem._objective = written
        if solution.status in settings.SOLUTION_PRESENT:
            problem._value = float(problem.value)
    solution.opt_val = problem.value
    problem._solver_stats = SolverStats.from_dict(solution.attr, solver)
    _cache_without_pickling(problem)


def restate(problem: cp.Problem, report: Any, seconds: float) -> None:
    """Give the last solution the statistics of a solve that took no step."""
    attributes = problem.solution.attr
    attributes[settings.SETUP_TIME], attributes[settings.SOLVE_TIME] = seconds, 0.0
    attributes[settings.NUM_ITERS], attributes[settings.EXTRA_STATS] = 0, report
    problem._solver_stats = SolverStats.from_dict(attributes, problem.solver_stats.solver_name)


class _SolverCache(dict[str, Any]):
    """Solvers that are kept for a warm start. They cannot be pickled, so a copy has none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


def _cache_without_pickling(problem: cp.Problem) -> None:
    if problem._solver_cache:
        problem._solver_cache = _SolverCache(problem._solver_cache)


def make_picklable(problem: cp.Problem) -> None:
    """A solver leaves objects of its own in the cache and in the statistics."""
    _cache_without_pickling(problem)
    stats, solution = problem._solver_stats, problem._solution
    if stats is None or is_dataclass(stats.extra_stats):  # our own report
        return
    try:
        pickle.dumps(stats.extra_stats)
    except (TypeError, AttributeError, pickle.PicklingError):
        stats.extra_stats = _as_data(stats.extra_stats)
        if solution is not None:
            solution.attr[settings.EXTRA_STATS] = stats.extra_stats


def _as_data(record: Any, depth: int = 3) -> Any:
    """Return a solver's record with the same attributes, as numbers, arrays and strings."""
    if record is None or isinstance(record, int | float | str | list | np.ndarray | np.generic):
        return record
    if isinstance(record, dict):
        return {key: _as_data(value, depth - 1) for key, value in record.items()}
    # A member of an enumeration has itself among its attributes.
    if depth <= 0 or any(type(each) is type(record) for each in vars(type(record)).values()):
        return str(record)
    fields = {}
    for name in (name for name in dir(record) if not name.startswith("_")):
        with contextlib.suppress(Exception):  # a solver may refuse what it has not computed
            if not callable(value := getattr(record, name)):
                fields[name] = _as_data(value, depth - 1)
    return SimpleNamespace(**fields)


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
    _cache_without_pickling(problem)


def forget_warm_start(problem: cp.Problem) -> None:
    problem._solver_cache.clear()


def mark_as_stopped(problem: cp.Problem) -> None:
    """Restate the last solve as one that a limit ended."""
    solution = problem.solution
    if solution.status not in settings.SOLUTION_PRESENT:
        solution.primal_vars = {}
    solution.status = cp.USER_LIMIT
    write(problem, solution, problem.solver_stats.solver_name)


@contextlib.contextmanager
def at(problem: cp.Problem, values: Mapping[int, Any]) -> Iterator[None]:
    """Give the variables these values, by their ids, for a while."""
    kept = [(variable, variable.value) for variable in problem.variables()]
    try:
        for variable, _ in kept:
            variable.save_value(values[variable.id])
        with np.errstate(all="ignore"):
            yield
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

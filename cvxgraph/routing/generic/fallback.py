"""``method="cvxgraph"`` where cvxpy does the solving."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp

from cvxgraph.adapter import solutions
from cvxgraph.routing.contract import Call
from cvxgraph.routing.generic import mixed_integer
from cvxgraph.routing.keywords import Request
from cvxgraph.routing.masks.no_data import for_cvxpy
from cvxgraph.runtime.silence import ignoring_warnings

# Each solver's names for max_iters and time_limit. Their own tolerances are tighter than tol's.
_LIMITS = {
    cp.CLARABEL: {"max_iters": "max_iter", "time_limit": "time_limit"},
    cp.SCS: {"max_iters": "max_iters", "time_limit": "time_limit_secs"},
    cp.OSQP: {"max_iters": "max_iter", "time_limit": "time_limit"},
    cp.HIGHS: {"time_limit": "time_limit"},
}
_INSTANT = 1e-9  # seconds; to SCS a limit of 0 means none, and OSQP refuses it

_last_limits: WeakKeyDictionary[cp.Problem, set[str]] = WeakKeyDictionary()


def solve(call: Call, request: Request, reason: str | None = None) -> Any:
    """Solve as a plain call would. ``reason`` says why no dedicated method fits, if one was sought.

    Unless the user named a solver, cvxpy gets none, so its compile cache is that of a plain call.
    """
    problem = call.problem
    # Derivatives belong to the problem that was solved, so that one cannot be a copy.
    clean = problem if request.passed_on.get("requires_grad") else for_cvxpy(problem)
    try:
        _solve(replace(call, problem=clean), request, reason)
    finally:
        solutions.make_picklable(clean)
    if clean is not problem:
        solutions.adopt(problem, clean)
    return problem.value


def _solve(call: Call, request: Request, reason: str | None) -> None:
    problem, keywords = call.problem, dict(request.passed_on)
    mixed_integer.check_not_nested(problem)
    try:
        solver = _solver(problem, request, keywords)
    except cp.SolverError as error:
        if reason is None:
            raise
        raise cp.SolverError(
            f"No dedicated method fits: {reason} No installed solver does either: {error}"
        ) from None
    if reason is not None or "warm_start" in request.given:
        keywords["warm_start"] = call.options.warm_start
    limits = _limits(call, request, solver)
    is_usual = keywords.keys() <= {"solver", "warm_start"}
    if solver == cp.HIGHS and is_usual and mixed_integer.is_integer(problem):
        return mixed_integer.solve(call, **keywords)
    if _last_limits.get(problem, set()) - limits.keys():
        solutions.forget_warm_start(problem)  # a solver that is kept for it keeps its limits too
    _last_limits[problem] = set(limits)
    plain = partial(problem.solve, verbose=call.options.verbose, **limits | keywords)
    is_integer = mixed_integer.is_integer(problem)
    named = solver or str(keywords.get("solver") or (cp.HIGHS if is_integer else "")).upper()
    if named in solutions.WITH_HIGHS:
        from cvxgraph.runtime import highs

        highs.apart(plain)
    else:
        plain()
    if is_integer and solver is not None:
        mixed_integer.round_answer(call)
    if (
        solver == cp.SCS
        and limits
        and "reached" in problem.solver_stats.extra_stats["info"]["status"]
    ):
        # cvxpy passes on what SCS guesses from its last iterate, even "unbounded".
        solutions.mark_as_stopped(problem)


def has_solver(problem: cp.Problem) -> bool:
    try:
        # cvxpy's advice on solvers is not for a mere question.
        with ignoring_warnings("Your problem is mixed-integer"):
            solutions.solver_for(problem, {})
    except cp.SolverError:
        return False
    return True


def time_limit(solver: str, seconds: float) -> dict[str, float]:
    """Return a time limit as an option of this solver."""
    name = _LIMITS.get(solver, {}).get("time_limit")
    return {name: max(seconds, _INSTANT)} if name and seconds < math.inf else {}


def _solver(problem: cp.Problem, request: Request, keywords: dict[str, Any]) -> str | None:
    """Return the solver's name, or None if there is no single call of one. May name it to cvxpy."""
    has_hidden_integers = mixed_integer.has_finite_set(problem)
    if has_hidden_integers and (keywords.get("requires_grad") or keywords.get("nlp")):
        raise cp.SolverError("FiniteSet is an integer constraint, which this solve would relax.")
    if not request.is_conic:
        if has_hidden_integers:  # a bisection, over problems that only cvxpy sees
            limits = [c for c in problem.constraints if c.is_dcp()]
            probe = mixed_integer.declared(cp.Problem(cp.Minimize(0), limits))
            keywords["solver"] = solutions.solver_for(probe, keywords)
        return None
    if not has_hidden_integers:
        return solutions.solver_for(problem, keywords)
    solver = solutions.solver_for(mixed_integer.declared(problem), keywords)
    keywords.setdefault("solver", solver)
    return solver


def _limits(call: Call, request: Request, solver: str | None) -> dict[str, Any]:
    """Return our options under the solver's names, and warn of those that it has no name for."""
    options, names = call.options, _LIMITS.get(solver or "")
    settings: dict[str, Any] = {}
    if names is None and request.is_for_cvxpy(call.problem):  # they may be the solver's own names
        kept = ("max_iters", "tol") if request.passed_on.get("nlp") else ("max_iters",)
        settings = {name: request.given[name] for name in kept if request.given.get(name)}
    for name in ("max_iters", "time_limit", "callback"):
        if (value := getattr(options, name)) is None or name in settings:
            continue
        if names is not None and name in names:
            seconds = time_limit(str(solver), call.time_left)
            settings |= {names[name]: int(value)} if name == "max_iters" else seconds
        elif call.problem.variables():
            warnings.warn(
                f"{solver or 'cvxpy'} solves this problem, and ignores {name}", stacklevel=6
            )
    return settings

"""Integer problems that cvxpy compiles: those that it would relax, and those for HiGHS."""

import math
from typing import Any

import cvxpy as cp

from cvxgraph.adapter import internals, solutions
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.routing.contract import Call
from cvxgraph.routing.generic import verification
from cvxgraph.routing.parse.parts import brief

_NOISE = 1e-9  # in a solver's value of zero


def has_finite_set(problem: cp.Problem) -> bool:
    """Its booleans appear only while compiling, so cvxpy's choice of solver overlooks them."""
    return any(map(internals.makes_integers, problem.constraints))


def check_not_nested(problem: cp.Problem) -> None:
    """cvxpy drops a ``FiniteSet`` inside ``indicator`` or ``partial_optimize``, with any solver."""
    listed = set(map(id, problem.constraints))
    for node in internals.subexpressions(problem):
        if isinstance(node, cp.FiniteSet) and id(node) not in listed:
            raise cp.SolverError(
                f"cvxpy would drop {brief(node)}, which is inside an expression. List it among "
                "the problem's constraints."
            )


def is_integer(problem: cp.Problem) -> bool:
    return bool(problem.is_mixed_integer()) or has_finite_set(problem)


def declared(problem: cp.Problem) -> cp.Problem:
    """Return a problem that needs the same solver, and that cvxpy knows to be integer."""
    return cp.Problem(problem.objective, [*problem.constraints, cp.Variable(boolean=True) >= 0])


def solve(call: Call, *, solver: Any = None, warm_start: bool = True) -> None:
    """Do what cvxpy does with HiGHS, but so that Ctrl-C ends it with the best point so far."""
    problem, options = call.problem, call.options
    compiled = solutions.Compiled.of(problem, {"solver": solver})
    with Monitor(cp.HIGHS, Options()) as monitor:
        solution = compiled.run_highs(
            lambda: monitor.is_hurried,
            warm_start=warm_start,
            time_limit=call.time_left,
            output_flag=bool(options.verbose),
        )
    solutions.write(problem, solution, cp.HIGHS)
    solutions.warn_if_inaccurate(problem)


def round_answer(call: Call) -> None:
    """Round what a solver has returned. It stays optimal only if feasible, and as claimed."""
    problem = call.problem
    if problem.status not in cp.settings.SOLUTION_PRESENT or problem.value is None:
        return
    solution, claimed = problem.solution, problem.solution.opt_val
    values = {variable.id: variable.value for variable in problem.variables()}
    rounded = verification.rounded(problem, values)
    value, is_feasible = verification.judge(problem, rounded)
    if is_feasible:
        solution.primal_vars = rounded
    is_same = math.isclose(value, claimed, rel_tol=call.options.tol, abs_tol=_NOISE)
    is_refuted = problem.status == cp.OPTIMAL and not (is_feasible and is_same)
    solution.status = cp.OPTIMAL_INACCURATE if is_refuted else solution.status
    solutions.write(problem, solution, problem.solver_stats.solver_name)
    if is_refuted:
        solutions.warn_if_inaccurate(problem)

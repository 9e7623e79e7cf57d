"""Telling cvxpy of the methods in the table, and of ``"cvxgraph"``, which picks among them."""

from functools import partial
from typing import Any

import cvxpy as cp

from cvxgraph.backends.options import RankOptions
from cvxgraph.routing import driver, unchanged
from cvxgraph.routing.choice import choose
from cvxgraph.routing.contract import Call
from cvxgraph.routing.errors import StructureError, cause
from cvxgraph.routing.generic import fallback, handover
from cvxgraph.routing.keywords import Request
from cvxgraph.routing.methods import METHODS

AUTOMATIC = "cvxgraph"


def register() -> None:
    for method in METHODS:
        cp.Problem.register_solve(method.name, partial(driver.solve, method))
    cp.Problem.register_solve(AUTOMATIC, _solve_automatically)


def _solve_automatically(problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
    if (comm := kwargs.pop("comm", None)) is not None:  # no rank may turn to cvxpy on its own
        shared = next(method for method in METHODS if method.options is RankOptions)
        return driver.solve(shared, problem, *args, comm=comm, **kwargs)
    request = Request.of(AUTOMATIC, args, kwargs)
    call = Call(problem, AUTOMATIC, request.options, is_automatic=True)
    if request.is_for_cvxpy(problem):
        return fallback.solve(call, request)
    if unchanged.answers(problem, AUTOMATIC, request.options):
        return problem.value
    driver.check(problem)
    method, reason, model, _ = choose(problem)
    if method is None:
        return fallback.solve(call, request, reason)
    given = {name: value for name, value in request.given.items() if hasattr(method.options, name)}
    options = method.options(**method.automatic_options(problem) | given)
    call.method, call.options = method.name, options
    try:
        handover.solve(method, model, call, request)
    except StructureError as error:  # an agent's problem is compiled only when the solve starts
        return fallback.solve(call, request, cause(error))
    unchanged.note(problem, AUTOMATIC, request.options)
    return problem.value

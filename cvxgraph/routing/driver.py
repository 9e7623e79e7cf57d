"""The one driver of every dedicated method: checks, threads, warm state and write-back."""

import math
import time
from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary, finalize

import cvxpy as cp

from cvxgraph.adapter import internals, solutions
from cvxgraph.backends.status import Status
from cvxgraph.domains.checks import warn
from cvxgraph.routing import unchanged
from cvxgraph.routing.contract import Answer, Call, Family, Method
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.keywords import options_of
from cvxgraph.routing.parse.screening import screen
from cvxgraph.runtime import bands
from cvxgraph.runtime.threads import one_pool

# For as long as a problem lives, the last state of each family that has solved it.
_states: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
# Likewise the shared state, by the id of a problem's largest variable, since == is no test there.
_shared_states: dict[int, dict[str, Any]] = {}


def solve(method: Method, problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
    """Do ``problem.solve(method=method.name, **kwargs)``."""
    with method.guard(kwargs):
        call = Call(problem, method.name, options_of(method.name, method.options, args, kwargs))
        if unchanged.answers(problem, method.name, call.options):
            return problem.value
        check(problem)
        model = read(method.family, problem, method.name)
        if (obstacle := method.accepts(model)) is not None:
            raise StructureError(
                f'{method.name} {obstacle} Use method="{method.family.general}", which accepts it.'
            )
    run(method, model, call)
    unchanged.note(problem, method.name, call.options)
    solutions.warn_if_inaccurate(problem)
    return problem.value


def check(problem: cp.Problem) -> None:
    """Raise what a plain solve would. cvxpy checks nothing before it calls a method."""
    for variable in problem.variables():
        internals.use_plain_flags(variable)
    parts = problem.objective, *problem.constraints
    if not all(internals.is_plainly_linear(part) or part.is_dcp() for part in parts):
        problem.get_problem_data(cp.SCS)  # its DCPError names the offending terms
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(
                f"The Parameter {parameter.name()!r} has no value. Give it one before solving."
            )


def read(family: Family, problem: cp.Problem, name: str) -> Any:
    screen(problem, name, compiles=family.compiles)
    return family.read(problem, name)


def run(method: Method, model: Any, call: Call) -> None:
    """Solve and write back, without a warning on accuracy, as a better answer may follow."""
    family = method.family.general
    with one_pool, bands.using(call.options.threads), call.exits:
        previous = take_state(call.problem, family, call.options.warm_start)
        if previous is None and call.options.warm_start:
            previous = _shared_state(call.problem, family)
        answer = method.solve(model, call, previous)
        keep_state(call.problem, family, answer.state)
        _share_state(call.problem, family, answer.shared_state)
        write_back(call, answer)
    if answer.warning is not None:
        warn(answer.warning)


def take_state(key: Any, family: str, is_wanted: bool) -> Any:
    """A solve changes the state in place, so one that raises must leave none behind."""
    state = _states.get(key, {}).pop(family, None)
    return state if is_wanted else None


def keep_state(key: Any, family: str, state: Any) -> None:
    _states.setdefault(key, {})[family] = state


def _shared_state(problem: cp.Problem, family: str) -> Any:
    """An edited model is a new problem, which may have more variables than the last."""
    variables = sorted(problem.variables(), key=lambda variable: -variable.size)
    states = (_shared_states.get(id(variable), {}).get(family) for variable in variables)
    return next((state for state in states if state is not None), None)


def _share_state(problem: cp.Problem, family: str, state: Any) -> None:
    largest = max(problem.variables(), key=lambda variable: variable.size, default=None)
    if largest is None or state is None:
        return
    if (key := id(largest)) not in _shared_states:
        finalize(largest, _shared_states.pop, key, None)
    _shared_states.setdefault(key, {})[family] = state


def write_back(call: Call, answer: Answer) -> None:
    """Set the status, the value, the variables, the duals and the statistics."""
    history = answer.report.history
    solution = solutions.of_method(
        answer.status.value,
        call.sign * (-math.inf if answer.status is Status.INFEASIBLE else math.inf),
        answer.primal or {},
        answer.duals or {},
        seconds=(call.setup_time, time.perf_counter() - call.started - call.setup_time),
        iterations=history[-1].iteration if history else 0,
    )
    with ExitStack() as stack:
        for atom, value, is_exact in answer.known:
            stack.enter_context(atom.assuming(value, remember=is_exact))
        solutions.write(call.problem, solution, call.method, answer.report, answer.objective)
    for leaf, value in answer.leaves:
        internals.set_value(leaf, value)

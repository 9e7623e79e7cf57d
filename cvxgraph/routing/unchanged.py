"""A warm start on a problem that is as its last solve left it, where that solve's proof stands.

Constants, atoms and the list of constraints never change. So a digest of the Parameters, the
variables' bounds and what the solve wrote tells whether anything has.
"""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph.adapter import solutions
from cvxgraph.backends.options import Options
from cvxgraph.backends.report import Report

# An answer that is optimal at a tol depends on no other value of these.
_INCIDENTAL = {"tol", "max_iters", "time_limit", "warm_start", "threads", "verbose", "callback"}
# With any of these, the user or other ranks wait for steps.
_ASK_FOR_STEPS = "verbose", "callback", "comm", "rounds", "keep_iterates", "order"


class _Solved(NamedTuple):
    method: str
    options: Options
    solution: Any
    digest: bytes


_last: WeakKeyDictionary[cp.Problem, _Solved] = WeakKeyDictionary()


def note(problem: cp.Problem, method: str, options: Options) -> None:
    """Remember that this method, as the user named it, has just solved the problem."""
    report = problem.solver_stats.extra_stats
    is_proven = problem.status == cp.OPTIMAL and isinstance(report, Report) and report.certified
    if is_proven and options.callback is None:  # which may have changed a Parameter meanwhile
        _last[problem] = _Solved(method, options, problem.solution, _digest(problem))


def answers(problem: cp.Problem, method: str, options: Options) -> bool:
    """Tell whether the last answer serves this call. If so, report a solve without steps."""
    started, last = time.perf_counter(), _last.get(problem)
    if last is None or last.solution is not problem.solution or last.method != method:
        return False
    if not _asks_no_more(options, last.options) or _digest(problem) != last.digest:
        return False
    report, seconds = problem.solver_stats.extra_stats, time.perf_counter() - started
    history = [entry._replace(iteration=0, time=seconds) for entry in report.history[-1:]]
    solutions.restate(problem, replace(report, history=history, engines=()), seconds)
    return True


def _asks_no_more(options: Options, earlier: Options) -> bool:
    if not options.warm_start or options.tol < earlier.tol:
        return False
    asked = (getattr(options, name, None) for name in _ASK_FOR_STEPS)
    if any(value is not None and value is not False for value in asked):
        return False
    names = {field.name for field in fields(options)} - _INCIDENTAL
    pairs = [(getattr(options, name), getattr(earlier, name)) for name in names]
    return all(a is b or (np.isscalar(a) and np.isscalar(b) and a == b) for a, b in pairs)


def _digest(problem: cp.Problem) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for value in _values(problem):
        for array in sp.find(value) if sp.issparse(value) else [value]:
            array = np.asarray(np.nan if array is None else array)
            digest.update(np.ascontiguousarray(array, np.result_type(array, float)).data)
    return digest.digest()


def _values(problem: cp.Problem) -> Iterator[Any]:
    """Yield them by value, since an array can be changed in place."""
    for parameter in problem.parameters():
        yield parameter.value if parameter.sparse_idx is None else parameter.value_sparse
    for variable in problem.variables():
        yield variable.value
        yield from (b for b in variable.bounds or () if not isinstance(b, cp.Expression))
    for constraint in problem.constraints:
        yield from (dual.value for dual in constraint.dual_variables)

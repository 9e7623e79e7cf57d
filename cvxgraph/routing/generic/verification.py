"""A solver's point, judged by the user's own objective and constraints."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph.adapter import internals, solutions

_ACCURACY = 1e-6  # of a continuous variable's largest entry, and of a nonlinear function
_ROUNDING = 1e-9  # of the sides of a linear constraint
_FLOOR = 1e-2  # of the largest variable: one that is all noise has no size of its own
_PROBES = 4


def rounded(problem: cp.Problem, values: Mapping[int, Any]) -> dict[int, Any]:
    """Return the values, by the variables' ids, with those that must be integer made so."""
    found = dict(values)
    for variable in problem.variables():
        if (integer := _integer(variable)).any():
            value = np.asarray(values[variable.id])
            found[variable.id] = np.where(integer, np.round(value) + 0.0, value)
    return found


def judge(problem: cp.Problem, values: Mapping[int, Any]) -> tuple[float, bool]:
    """Return the objective's value, and whether the constraints hold.

    A solver is inexact, so a violation counts only if it is more than a slight change of the
    continuous variables can cause. That measure is the same in any units.
    """
    with solutions.at(problem, values):
        value = float(problem.objective.value)
        broken = [
            (constraint, violation, violation - _noise(constraint))
            for constraint in problem.constraints
            if (violation := _violation(constraint)).any()
        ]
    rng = np.random.default_rng(0)
    for _ in range(_PROBES):
        if not (broken := [each for each in broken if (each[2] > 0).any()]):
            break
        with solutions.at(problem, _shaken(problem, values, rng)):
            broken = [
                (constraint, violation, left - np.abs(_violation(constraint) - violation))
                for constraint, violation, left in broken
            ]
    return value, not any((left > 0).any() for _, _, left in broken)


def _integer(variable: cp.Variable) -> Any:
    return internals.declared_entries(variable, "boolean", "integer")


def _violation(constraint: Any) -> Any:
    """It is 0 just outside a function's domain, and for cones that cvxpy projects on by a solve."""
    if (difference := internals.as_difference(constraint)) is not None:
        value = np.asarray(difference[0].value)
        violation = np.abs(value) if difference[1] else np.maximum(value, 0)
    elif isinstance(constraint, cp.SOC | cp.PSD):
        violation = np.asarray(constraint.residual)
    else:
        return np.zeros(())
    return np.nan_to_num(violation, nan=0.0, posinf=0.0)


def _noise(constraint: Any) -> Any:
    sides = [np.nan_to_num(np.abs(arg.value), posinf=0.0) for arg in constraint.args]
    if internals.as_difference(constraint) is None:
        return _ACCURACY * max(np.max(side) for side in sides)
    is_linear = all(arg.is_affine() for arg in constraint.args)
    return (_ROUNDING if is_linear else _ACCURACY) * sum(sides)


def _shaken(
    problem: cp.Problem, values: Mapping[int, Any], rng: np.random.Generator
) -> dict[int, Any]:
    variables = problem.variables()
    free = {v.id: ~_integer(v) for v in variables}
    sizes = {key: np.max(np.abs(values[key]) * free[key], initial=0.0) for key in free}
    floor, shaken = _FLOOR * max(sizes.values()), {}
    for v in variables:
        size = np.where(free[v.id], _ACCURACY * max(sizes[v.id], floor), 0.0)
        size = size + _ROUNDING * np.abs(values[v.id])
        shaken[v.id] = values[v.id] + size * rng.uniform(-1, 1, v.shape)
    return shaken

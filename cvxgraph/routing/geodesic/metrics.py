"""The parse rules of a metric field: its cone, its weights, and its nuclear norm."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph.adapter import internals
from cvxgraph.atoms.geodesic import MetricDistance
from cvxgraph.atoms.metric import Bordered, NuclearNorms, traces
from cvxgraph.backends.geodesic.gauges.metric import Metric
from cvxgraph.domains.checks import check_metric
from cvxgraph.domains.domain import Domain
from cvxgraph.linalg.jacobi import ROOT_HALF
from cvxgraph.linalg.symmetric import triangle
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.columns import is_symmetric
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part
from cvxgraph.routing.parse.remainder import Remainder


def with_traces(problem: cp.Problem) -> cp.Problem:
    """A block's metric is positive semidefinite, so its nuclear norm is its trace."""
    nodes = list(internals.subexpressions(problem))
    metrics = {id(node.args[0]) for node in nodes if isinstance(node, MetricDistance)}
    metrics |= {id(c.args[0].args[1]) for c in problem.constraints if _is_lmi(c)}
    linear = {
        id(node): traces(node.args[0])
        for node in nodes
        if isinstance(node, NuclearNorms) and id(node.args[0]) in metrics
    }
    if not linear:
        return problem
    # A norm is known to be nonnegative, and an atom above it may rely on that to be DCP.
    linear = {key: internals.as_nonnegative(trace) for key, trace in linear.items()}
    objective, *constraints = (
        internals.substitute(root, linear) for root in [problem.objective, *problem.constraints]
    )
    return cp.Problem(objective, constraints)


def _is_lmi(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, cp.PSD) and isinstance(constraint.args[0], Bordered)


def packed(expr: Any, remainder: Remainder) -> Form:
    if is_variable := isinstance(expr, cp.Variable) and is_symmetric(expr):
        known = remainder.metric_variables
        if all(other is not expr and other.shape[-1] == expr.shape[-1] for other in known):
            known.append(expr)
    form = forms.read(expr)
    if form.atoms():  # an affine atom that only cvxpy can expand
        variable = cp.Variable(expr.shape, symmetric=True, name="metric")
        remainder.variables.append(variable)
        remainder.constraints.append(Part(variable == expr))
        return packed(variable, remainder)

    if not is_variable:
        _check_sample(form, expr.shape)
    row, column = triangle(side := expr.shape[-1])
    firsts = np.arange(0, expr.size, side**2)[:, None]
    factors = np.tile(np.where(row == column, 1, 1 / ROOT_HALF), firsts.size)  # undone exactly
    return form.take((firsts + (side * row + column)).ravel()).times(factors)


def _check_sample(form: Form, shape: tuple[int, ...]) -> None:
    """The value at one arbitrary point shows whether an affine expression is symmetric."""
    rng, sample = np.random.default_rng(0), form.offset.copy()
    for variable, matrix in form.parts.values():
        value = rng.random(variable.shape)
        sample += matrix @ np.ravel(value + value.mT if is_symmetric(variable) else value)
    name = "W at a sample point" if form.parts else "W"
    check_metric(name, sample.reshape(shape), semidefinite=not form.parts)


def as_cone(constraint: cp.Constraint) -> tuple[Domain, Any, Metric, Any] | None:
    """Return the domain, the weights, the gauge and the potential of an ``anisotropic_lmi``."""
    if not _is_lmi(constraint):
        return None
    potential, weights = constraint.args[0].args
    return constraint.args[0].spec, weights, Metric(weights.shape[-1]), potential


READERS: dict[type, Callable[[Any, Remainder], Form]] = {Metric: packed}

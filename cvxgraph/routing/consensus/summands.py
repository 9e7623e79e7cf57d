"""Taking an objective apart into its variables and nonlinear atoms, each with its weights.

The weights are passed down from the root, so the time is linear in the number of agents. Reading
the objective as one ``Form`` takes the square of it.
"""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.atoms.consensus import NetworkSum
from cvxgraph.routing.parse import forms


def summands(objective: Any) -> tuple[float, list[tuple[Any, Any]]]:
    """Return the constant, and each source with the scalar that it adds, as a minimisation."""
    sign = -1.0 if isinstance(objective, cp.Maximize) else 1.0
    constant, terms = 0.0, []
    try:
        for source, weights in _weighted(objective.expr, np.array([sign])):
            if source is None:
                constant += weights.sum()
                continue
            factors = weights.reshape(source.shape)
            scaled = source if (factors == 1).all() else cp.multiply(factors, source)
            terms.append((source, cp.sum(scaled) if source.shape else scaled))
    except ValueError as error:
        raise ValueError(f"bad data in the objective: {error}") from None
    return constant, terms


def _weighted(expr: Any, weights: Floats) -> Iterator[tuple[Any, Floats]]:
    """Split ``weights @ expr``, flattened in C order. A source of None stands for the number 1."""
    if expr.is_constant():
        yield None, weights * forms.read(expr).offset
    elif isinstance(expr, internals.AffAtom) and (pulled := _pulled(expr, weights)) is not None:
        for arg, inner in pulled:
            yield from [(None, inner)] if arg is None else _weighted(arg, inner)
    else:
        yield expr, weights


def _pulled(expr: Any, weights: Floats) -> list[tuple[Any, Floats]] | None:
    """Return the weights of an atom's arguments, or None if it is not linear in them."""
    if isinstance(expr, internals.Add | NetworkSum) and all(
        arg.size == expr.size for arg in expr.args
    ):
        return [(arg, weights) for arg in expr.args]
    if isinstance(expr, internals.Negate):
        return [(expr.args[0], -weights)]
    if isinstance(expr, internals.Sum) and expr.size == 1:
        return [(expr.args[0], np.repeat(weights, expr.args[0].size))]
    if isinstance(expr, cp.multiply | internals.Divide) and expr.size == 1:
        known, unknown = expr.args if expr.args[0].is_constant() else expr.args[::-1]
        if known.is_constant() and (factor := forms.constant(known).sum()):
            return [(unknown, weights * (factor if isinstance(expr, cp.multiply) else 1 / factor))]
    if type(expr) is internals.MatMul and expr.args[0].is_constant() and expr.args[1].ndim == 1:
        known, unknown = expr.args
        return [(unknown, weights @ forms.constant(known).reshape(expr.size, unknown.size))]
    if isinstance(expr, internals.SELECTIONS):
        ends = np.cumsum([arg.size for arg in expr.args])
        places = np.split(np.arange(ends[-1]), ends[:-1])
        picked = expr.numeric([p.reshape(a.shape) for p, a in zip(places, expr.args, strict=True)])
        totals = np.bincount(np.ravel(picked).astype(np.intp), weights, ends[-1])
        return [(arg, totals[place]) for arg, place in zip(expr.args, places, strict=True)]
    placeholders = [arg if arg.is_constant() else cp.Variable(arg.shape) for arg in expr.args]
    form = forms.read(expr.copy(placeholders))
    if form.atoms():
        return None
    originals = {id(new): old for new, old in zip(placeholders, expr.args, strict=True)}
    linear = [(originals[key], weights @ matrix) for key, (_, matrix) in form.parts.items()]
    return [(None, weights * form.offset), *linear]

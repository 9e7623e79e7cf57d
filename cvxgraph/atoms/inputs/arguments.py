"""Checks on the arguments of the geodesic atoms."""

import math
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.atoms.inputs import infinite_factors, no_data
from cvxgraph.domains.checks import check_metric, cost_array, first_entry, real_array, weight_array
from cvxgraph.domains.domain import Domain
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.no_data import no_data as codes


def expression(name: str, value: Any, shape: tuple[int, ...]) -> cp.Expression:
    """Return ``value`` as a real expression of this shape. A scalar is spread over it."""
    if isinstance(value, list | tuple) and any(isinstance(v, cp.Expression) for v in value):
        value = cp.hstack(value)
    if not isinstance(value, cp.Expression):
        array = real_array(name, value, shape)
        if (bad := ~np.isfinite(array)).any():
            raise ValueError(f"{first_entry(name, array, bad)}, but it must be finite")
        return cp.Constant(array)
    if value.is_complex():
        raise ValueError(f"{name} must be real, but it is complex")
    if value.shape not in ((), shape):
        raise ValueError(f"{name} has shape {value.shape}, but the domain needs {shape}")
    return value if value.shape == shape else cp.promote(value, shape)


def potential(domain: Domain, phi: Any) -> cp.Expression:
    """Return one value per cell or node. Numbers under a grid's mask are not read."""
    if not (isinstance(phi, cp.Expression) and phi.variables()):
        phi = domain._by_node("phi", phi)
    if isinstance(domain, Grid) and domain.mask is not None and isinstance(phi, np.ndarray):
        phi = np.where(domain.mask, 0, real_array("phi", phi, domain.shape))
    return expression("phi", phi, domain._node_shape)


def conductances(domain: Domain, w: Any) -> cp.Expression:
    """Return one finite weight per group. Numbers are checked now, the rest when solving."""
    w, shape = _numbers_or_expression(domain, "w", w), domain._weight_shape
    return expression(
        "w", w if isinstance(w, cp.Expression) else weight_array("w", w, shape), shape
    )


def costs(domain: Domain, w: Any, name: str = "w") -> tuple[cp.Expression, Bools]:
    """Return one finite weight per cell or group, and where ``w`` makes an open one impassable."""
    w, shape, unused = _numbers_or_expression(domain, name, w), domain._weight_shape, domain._unused
    if isinstance(w, cp.Expression):
        closed = no_data.infinite(w := expression(name, w, shape))
        ignored = closed if unused is None else closed | unused
        w = no_data.cleaned_weights(w, ignored if ignored.any() else None)
    else:
        numbers = cost_array(name, w, shape, unused)
        closed = np.isinf(numbers)
        numbers[closed if unused is None else closed | codes(numbers, unused)] = 0
        w = cp.Constant(numbers)
    return w, closed if unused is None else closed & ~unused


def on_open_part(domain: Domain, w: Any) -> tuple[Domain, cp.Expression]:
    """Return the domain without what ``w`` makes impassable, and the weights on it."""
    infinite_factors.check(domain, w)
    w, closed = costs(domain, w)
    return domain._closed(closed) if closed.any() else domain, w


def _numbers_or_expression(domain: Domain, name: str, w: Any) -> Any:
    if isinstance(w, cp.Expression):
        return w if w.variables() or w.parameters() else w.value
    w = domain._ordered(name, w)
    symbolic = isinstance(w, list | tuple) and any(isinstance(v, cp.Expression) for v in w)
    return cp.hstack(w) if symbolic else w


def parametric(name: str, data: Any) -> cp.Expression | None:
    """Return data that is or lists Parameters as one expression, and None for other data."""
    if isinstance(data, list | tuple) and any(isinstance(v, cp.Expression) for v in data):
        if any(np.size(v) != 1 for v in data):
            raise ValueError(f"each amount in {name} must be one number")
        data = expression(name, data, (len(data),))
        if not data.variables():
            return data
    if not isinstance(data, cp.Expression):
        return None
    if variables := data.variables():
        raise ValueError(
            f"{name} holds the variable {variables[0].name()}, but it must be numbers or "
            "Parameters: the cost is concave in the weights, and not in both"
        )
    return data if data.parameters() else None


def amounts(name: str, values: Any) -> Floats:
    if (array := real_array(name, values)).ndim != 1:
        raise ValueError(f"each amount in {name} must be one number")
    return array


def depth(value: Any) -> int:
    """Return the number of axes, even of a list of expressions."""
    if isinstance(value, list | tuple):
        return 1 + depth(value[0]) if value else 1
    return int(value.ndim if isinstance(value, cp.Expression) else np.ndim(value))


def metric(domain: Domain, W: Any) -> cp.Expression:
    """Return one matrix per cell or group. A lone constant matrix is spread over them all."""
    shape = domain._metric_shape()
    if isinstance(W, cp.Expression) and not (W.variables() or W.parameters()):
        W = W.value
    if not (is_symbolic := isinstance(W, cp.Expression)):
        W = real_array("W", domain._ordered("W", W))
        W = real_array("W", np.broadcast_to(W, shape) if W.shape == shape[-2:] else W, shape)
        if domain._unused is not None:
            W[domain._unused] = np.eye(shape[-1])
        check_metric("W", expression("W", W, shape).value, semidefinite=True)
    return symmetric(no_data.cleaned_weights(W, domain._unused) if is_symbolic else W, shape)


def symmetric(W: Any, shape: tuple[int, ...]) -> cp.Expression:
    """Check what can be checked now. A solve method checks any other expression."""
    if isinstance(W, cp.Expression) and W.shape != shape:
        raise ValueError(f"W has shape {W.shape}, but the domain needs {shape}")
    if isinstance(W, cp.Variable) and shape[-1] > 1 and not W.is_symmetric():
        raise ValueError(f"W, the variable {W.name()}, is not symmetric. Use metric_variable")
    W = expression("W", W, shape)
    if isinstance(W, cp.Constant):
        check_metric("W", W.value, semidefinite=False)
    return W


def refuse_diagonals(domain: Domain, what: str) -> None:
    if isinstance(domain, Grid) and domain.diagonals:
        raise ValueError(
            f"{what} cannot be used on a grid with diagonals or a heading, where a move costs its "
            "weight times its length. Use a grid without them"
        )


def norm(name: str, value: Any, domain: Domain) -> float:
    if isinstance(value, str) and value == "inf":
        value = math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or value not in (1, 2, math.inf):
        raise ValueError(f"{name} must be 1, 2 or np.inf, but it is {value!r}")
    if value != 2:
        refuse_diagonals(domain, f"{name}={value:g}")
    return float(value)


def power(value: Any, domain: Domain, *, strict: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else math.nan
    if not 1 <= number < math.inf or (strict and number == 1):
        needed = "above 1 (for 1, use gradient_cone)" if strict else "at least 1"
        raise ValueError(f"power must be a finite number {needed}, but it is {value!r}")
    if number != 1:
        refuse_diagonals(domain, f"power={number:g}")
    return number

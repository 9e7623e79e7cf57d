"""Checks on the arguments of the geodesic atoms."""

import math
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph.domains.checks import check_metric, first_entry, real_array, weight_array
from cvxgraph.domains.domain import Domain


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


def weights(domain: Domain, w: Any) -> cp.Expression:
    """Return one weight per cell or group. Numbers are checked now, the rest when solving."""
    if isinstance(w, cp.Expression) and not (w.variables() or w.parameters()):
        w = w.value
    symbolic = isinstance(w, list | tuple) and any(isinstance(v, cp.Expression) for v in w)
    if not (symbolic or isinstance(w, cp.Expression)):
        w = weight_array("w", w, domain._weight_shape, ignore=domain._unused)
    return expression("w", w, domain._weight_shape)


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
    if not isinstance(W, cp.Expression):
        W = real_array("W", W)
        W = real_array("W", np.broadcast_to(W, shape) if W.shape == shape[-2:] else W, shape)
        if domain._unused is not None:
            W[domain._unused] = np.eye(shape[-1])
        check_metric("W", expression("W", W, shape).value, semidefinite=True)
    return symmetric(W, shape)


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


def norm(name: str, value: Any) -> float:
    if isinstance(value, str) and value == "inf":
        return math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or value not in (1, 2, math.inf):
        raise ValueError(f"{name} must be 1, 2 or np.inf, but it is {value!r}")
    return float(value)


def power(value: Any, *, strict: bool = False) -> float:
    number = float(value) if isinstance(value, Real) else math.nan
    if not 1 <= number < math.inf or (strict and number == 1):
        needed = "above 1 (for 1, use gradient_cone)" if strict else "at least 1"
        raise ValueError(f"power must be a finite number {needed}, but it is {value!r}")
    return number

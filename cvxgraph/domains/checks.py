"""Validation of the data that users pass in."""

import math
import sys
import warnings
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints

_METRIC_NOISE = 1e-6  # relative: single precision, or a solver, leaves this much


def warn(message: str) -> None:
    """Warn about the user's data, and blame the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("cvxgraph.", "cvxpy.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def first_entry(name: str, values: Floats, bad: Bools) -> str:
    """Describe the first entry of ``values`` at which ``bad`` holds, as in ``w[2, 3] is nan``."""
    index = np.unravel_index(int(np.argmax(bad)), np.shape(bad))
    where = f"[{', '.join(str(i) for i in index)}]" if index else ""
    return f"{name}{where} is {float(np.asarray(values)[index]):g}"


def real_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Floats:
    """Copy ``value`` to float64 in C order. A lone number is spread over ``shape``."""
    value = value.toarray() if sp.issparse(value) else value
    if np.iscomplexobj(value):
        raise ValueError(f"{name} must be real, but it is complex")
    try:
        if isinstance(value, list) and set(map(type, value)) <= {int, float, np.float64, str}:
            value = np.array(value, dtype=np.float64)  # np.ma would ask each entry for its mask
        # The numbers under a NumPy mask are not data.
        array = np.ma.filled(np.ma.asarray(value).astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers: {error}") from None
    if shape is None:
        return np.array(array, order="C")
    if array.ndim and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but {shape} is needed")
    return np.array(np.broadcast_to(array, shape), order="C")


def weight_array(
    name: str,
    value: Any,
    shape: tuple[int, ...],
    *,
    ignore: Bools | None = None,
    allow_infinite: bool = False,
) -> Floats:
    """Return ``value`` as nonnegative weights. Where ``ignore`` holds, a bad entry becomes 0."""
    array = real_array(name, value, shape)
    bad = ~(array >= 0)
    if not allow_infinite:
        bad |= np.isinf(array)
    if ignore is not None:
        array[bad & ignore] = 0.0
        bad &= ~ignore
    if bad.any():
        needed = "nonnegative" if allow_infinite else "finite and nonnegative"
        hint = " Mark no-data cells with Grid(mask=...)." if len(shape) > 1 else ""
        raise ValueError(f"{first_entry(name, array, bad)}, but weights must be {needed}.{hint}")
    return array


def cost_array(
    name: str, value: Any, shape: tuple[int, ...], ignore: Bools | None = None
) -> Floats:
    """Return ``value`` as nonnegative costs. An infinite one is impassable, as is a masked one."""
    if np.ma.is_masked(value):
        value = np.where(value.mask, np.inf, real_array(name, value))
    return weight_array(name, value, shape, ignore=ignore, allow_infinite=True)


def is_collection(value: Any) -> bool:
    """Tell whether ``value`` can be iterated over, and is not text."""
    return bool(np.iterable(value)) and not isinstance(value, str | bytes)


def is_frame(value: Any) -> bool:
    """Tell a pandas DataFrame, without importing pandas."""
    return hasattr(value, "iloc") and value.ndim == 2


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def is_integer(value: Any) -> bool:
    """Tell whether ``value`` is a Python or NumPy integer, and not a bool."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} must be a number, but it is {value!r}")
    try:
        result = float(value)
    except OverflowError:  # an integer beyond all floats
        result = math.inf
    if not (0 < result < math.inf or (allow_zero and result == 0)):
        sign = "nonnegative" if allow_zero else "positive"
        raise ValueError(f"{name} must be {sign} and finite, but it is {result:g}")
    return result


def stray_node(size: int, ends: Ints) -> int | None:
    """Return a node that these edges do not join to node 0, if there is one."""
    links = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    count, parts = connected_components(links, directed=False)
    return None if count == 1 else int(np.argmax(parts != parts[0]))


def check_metric(name: str, matrices: Floats, *, semidefinite: bool) -> None:
    """Raise unless every matrix of the stack is symmetric, and if asked, positive semidefinite."""
    noise = _METRIC_NOISE * np.abs(matrices).max(axis=(-2, -1))
    problems = {"symmetric": np.abs(matrices - matrices.mT).max(axis=(-2, -1)) > noise}
    if semidefinite:
        problems["positive semidefinite"] = np.linalg.eigvalsh(matrices)[..., 0] < -noise
    for needed, bad in problems.items():
        if bad.any():
            index = np.unravel_index(int(np.argmax(bad)), bad.shape)
            where = ", ".join(str(i) for i in index)
            raise ValueError(
                f"{name}[{where}] is {matrices[index].tolist()}, which is not {needed}"
            )

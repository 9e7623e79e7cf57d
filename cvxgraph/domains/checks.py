"""Validation of the data that users pass in."""

import math
import reprlib
import sys
import warnings
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints

_NOISE = 1e-6  # relative: single precision, or a solver, leaves this much
_SINGLE_MAX = float(np.finfo(np.float32).max)
_MASK_IT = (
    " If it is a code for no data, mark it with Grid(mask=np.isclose(raster, code)), since == can "
    "miss a code that was stored at single precision."
)
SHORT_CIRCUIT = (
    "An infinite conductance is a short circuit: give it a finite one far above the others"
)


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
        given: Any = np.ma.asarray(value)
        array = np.ma.filled(given.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or an array of numbers: {error}") from None
    if given.dtype.kind in "mM":
        array = np.where(np.isnat(given.data), np.nan, array)
    elif given.dtype == object:  # such as durations, with np.inf for a closed edge
        given = next((x for x in given.data.flat if isinstance(x, np.timedelta64)), given)
    if given.dtype.kind in "mM":
        since = " since 1970" * (given.dtype.kind == "M")
        warn(
            f"{name} holds {given.dtype}, so it is read as a count of the unit that it is stored "
            f"in, {np.datetime_data(given.dtype)[0]!r}{since}, which may not be the unit that is "
            'meant. Divide durations by that one, as by np.timedelta64(1, "m") for minutes'
        )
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
    """Return ``value`` as nonnegative weights. Where ``ignore`` holds, a bad entry becomes 0.

    Without ``allow_infinite``, they are conductances.
    """
    array = real_array(name, value, shape)
    bad = ~(array >= 0)
    if not allow_infinite:
        bad |= np.isinf(array)
    if ignore is not None:
        array[bad & ignore] = 0.0
        bad &= ~ignore
    if bad.any():
        needed = "nonnegative" if allow_infinite else "finite and nonnegative"
        hint = _advice(array, float(array[bad][0]))
        raise ValueError(f"{first_entry(name, array, bad)}, but weights must be {needed}.{hint}")
    if array.ndim > 1 and array.max(initial=0) > _SINGLE_MAX / 2:
        codes = np.isclose(array, _SINGLE_MAX) & (True if ignore is None else ~ignore)
        if codes.any():
            warn(f"{first_entry(name, array, codes)}, which is read as a weight.{_MASK_IT}")
    return array


def _advice(weights: Floats, bad: float) -> str:
    if bad == math.inf:
        return f" {SHORT_CIRCUIT}."
    if -_NOISE * weights[np.isfinite(weights)].max(initial=0) < bad < 0:
        return " If that is a solver's noise, clip it with np.maximum(weights, 0)."
    if weights.ndim < 2:
        return ""
    return " Mark no-data cells with Grid(mask=...)." if math.isnan(bad) else _MASK_IT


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


def is_data_array(value: Any) -> bool:
    """Tell an xarray DataArray, without importing xarray."""
    return hasattr(type(value), "to_pandas") and hasattr(value, "dims") and hasattr(value, "ndim")


def flag(name: str, value: Any) -> bool:
    """Refuse what has a truth value only by accident, such as a list or a column's name."""
    if (
        value is None
        or isinstance(value, bool | np.bool_)
        or (is_integer(value) and 0 <= value <= 1)
    ):
        return bool(value)
    raise TypeError(f"{name} must be True or False, but it is {reprlib.repr(value)}")


def is_integer(value: Any) -> bool:
    """Tell whether ``value`` is a Python or NumPy integer, and not a bool."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def positive_number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError(f"{name} must be a number, but it is {value!r}")
    try:
        result = float(real_array(name, value) if isinstance(value, np.timedelta64) else value)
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
    noise = _NOISE * np.abs(matrices).max(axis=(-2, -1))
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

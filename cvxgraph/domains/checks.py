"""Validation of the numbers that users pass in."""

from typing import Any

import numpy as np

from cvxgraph._typing import Bools, Floats

_METRIC_NOISE = 1e-6  # relative: single precision, or a solver, leaves this much


def first_entry(name: str, values: Floats, bad: Bools) -> str:
    """Describe the first entry of ``values`` at which ``bad`` holds, as in ``w[2, 3] is nan``."""
    index = np.unravel_index(int(np.argmax(bad)), np.shape(bad))
    where = f"[{', '.join(str(i) for i in index)}]" if index else ""
    return f"{name}{where} is {float(np.asarray(values)[index]):g}"


def real_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Floats:
    """Copy ``value`` to float64 in C order. A lone number is spread over ``shape``."""
    if np.iscomplexobj(value):
        raise ValueError(f"{name} must be real, but it is complex")
    try:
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


def is_integer(value: Any) -> bool:
    """Tell whether ``value`` is a Python or NumPy integer, and not a bool."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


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

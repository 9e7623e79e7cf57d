"""Reading the heading and the elongation of a grid's fronts."""

from typing import Any

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.domains.checks import first_entry, real_array, warn
from cvxgraph.domains.domain import frozen

_LONGEST = 1e3  # a move against the heading then costs 4e6 times as much as one along it
_MASK_IT = " If the cell has no data, mark it with Grid(mask=...)."


def read(
    heading: Any, elongation: Any, shape: tuple[int, ...], mask: Bools | None
) -> tuple[Floats, Floats]:
    """Return both as read-only rasters. Masked cells get the defaults, 0 and 1."""
    angles = _raster("heading", heading, 0.0, shape, mask)
    ratios = _raster("elongation", elongation, 1.0, shape, mask)
    if (bad := ~np.isfinite(angles)).any():
        raise _refusal("heading", angles, bad, "a finite angle in degrees")
    if (bad := ~((ratios >= 1) & (ratios <= _LONGEST))).any():
        needed = f"from 1 to {_LONGEST:g}, as the length of a front over its breadth"
        raise _refusal("elongation", ratios, bad, needed)
    if (odd := np.abs(angles) > 720).any():
        warn(f"{first_entry('heading', angles, odd)}, which is read as degrees.{_MASK_IT}")
    if elongation is None:
        warn("heading has no effect without an elongation above 1, since every front is a circle")
    elif heading is None and ratios.max() > 1:
        warn("elongation is given without a heading, so fronts run fastest up the grid: heading=0")
    return np.broadcast_to(frozen(angles), shape), np.broadcast_to(frozen(ratios), shape)


def _raster(
    name: str, value: Any, default: float, shape: tuple[int, ...], mask: Bools | None
) -> Floats:
    """A lone number stays one."""
    values = real_array(name, default if value is None else value)
    if values.ndim and values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, but a number or {shape} is needed")
    if values.ndim and mask is not None:
        values[mask] = default
    return values


def _refusal(name: str, values: Floats, bad: Bools, needed: str) -> ValueError:
    hint = _MASK_IT if values.ndim and not 0 < values[bad][0] < 1 else ""
    return ValueError(f"{first_entry(name, values, bad)}, but it must be {needed}.{hint}")

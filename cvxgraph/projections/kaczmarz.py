"""Moving a point onto linear rows, one row at a time: Kaczmarz's method, and Bellman and Ford's."""

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.linalg.affine import Rows
from cvxgraph.runtime.jit import lean

# Going past an inequality leaves room for its neighbours, so the sweeps come to an end.
_OVERSHOOT = 1.6
_NOISE = 1e-14


@lean
def sweep_rows(
    rows: Rows,
    offset: Floats,
    equal: Bools,
    lower: Floats,
    upper: Floats,
    sweeps: int,
    x: Floats,
) -> None:
    """Project x, within its box, onto each row that it breaks: ``row @ x + offset <= 0``."""
    start, column, value = rows
    for sweep in range(sweeps):
        has_moved = False
        for step in range(offset.size):
            row = np.uint64(offset.size - 1 - step if sweep & 1 else step)
            excess = offset[row]
            for entry in range(start[row], start[row + np.uint64(1)]):
                excess += value[entry] * x[column[entry]]
            if excess > 0 or (equal[row] and excess < 0):
                length, has_moved = 0.0, True
                excess *= 1.0 if equal[row] else _OVERSHOOT
                for entry in range(start[row], start[row + np.uint64(1)]):
                    j = column[entry]
                    if x[j] > lower[j] if excess * value[entry] > 0 else x[j] < upper[j]:
                        length += value[entry] ** 2
                for entry in range(start[row], start[row + np.uint64(1)]):
                    j = column[entry]
                    if length > 0:
                        x[j] = min(max(x[j] - excess / length * value[entry], lower[j]), upper[j])
        if not has_moved:
            return


@lean
def lower_to_rows(rows: Rows, offset: Floats, sweeps: int, floor: Floats, x: Floats) -> None:
    """Meet each row that limits one entry by another, by lowering the first.

    The sweeps end at the greatest such point below x. Where an
    entry has reached its ``floor``, the other rises instead, and so does its own floor.
    """
    start, column, value = rows
    for sweep in range(sweeps):
        has_moved = False
        for step in range(offset.size):
            row = np.uint64(offset.size - 1 - step if sweep & 1 else step)
            first, second = start[row], start[row] + np.uint32(1)
            if start[row + np.uint64(1)] - first != 2:
                continue
            i, j, a, b = column[first], column[second], value[first], value[second]
            if a * x[i] + b * x[j] + offset[row] <= _NOISE * abs(a * x[i]) or not a * b < 0:
                continue
            if a < 0:
                i, j, a, b = j, i, b, a
            has_moved, x[i] = True, (offset[row] + b * x[j]) / -a
            if x[i] < floor[i]:
                x[i] = floor[i]
                x[j] = floor[j] = (offset[row] + a * x[i]) / -b
        if not has_moved:
            return

"""Kaczmarz's method: projecting a point onto linear rows, one row at a time."""

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.runtime.jit import lean

# Going past an inequality leaves room for its neighbours, so the sweeps come to an end.
_OVERSHOOT = 1.6


@lean
def sweep_rows(
    start: Ints,
    column: Ints,
    value: Floats,
    offset: Floats,
    equal: Bools,
    lower: Floats,
    upper: Floats,
    sweeps: int,
    x: Floats,
) -> None:
    """Project x, within its box, onto each row that it breaks: ``row @ x + offset <= 0``."""
    for sweep in range(sweeps):
        has_moved = False
        for step in range(offset.size):
            row = offset.size - 1 - step if sweep & 1 else step
            excess = offset[row]
            for entry in range(start[row], start[row + 1]):
                excess += value[entry] * x[column[entry]]
            if excess > 0 or (equal[row] and excess < 0):
                length, has_moved = 0.0, True
                excess *= 1.0 if equal[row] else _OVERSHOOT
                for entry in range(start[row], start[row + 1]):
                    j = column[entry]
                    if x[j] > lower[j] if excess * value[entry] > 0 else x[j] < upper[j]:
                        length += value[entry] ** 2
                for entry in range(start[row], start[row + 1]):
                    j = column[entry]
                    if length > 0:
                        x[j] = min(max(x[j] - excess / length * value[entry], lower[j]), upper[j])
        if not has_moved:
            return

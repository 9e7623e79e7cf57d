"""Many equations in one unknown each, solved side by side."""

from collections.abc import Callable

import numpy as np

from cvxgraph._typing import Floats

_STEPS = 200
_GROWTH = 6.0
_RESOLUTION = 1e-15


def falling_root(
    residual: Callable[[Floats], Floats],
    guess: Floats,
    stride: Floats | float,
    ends: tuple[Floats | float, Floats | float],
    tolerance: float,
    width: float = 0.0,
) -> Floats:
    """Return where each entry of a falling function is within ``tolerance`` of zero, or an end.

    Secant steps, of which the first is ``stride``, give way to bisection when they are slow. A
    bracket of this ``width`` ends the search too. The last call of ``residual`` is at the result.
    """
    x = np.clip(guess, *ends)
    left, right = np.full(x.size, -np.inf), np.full(x.size, np.inf)
    step, before, sizes = np.zeros(x.size), np.zeros(x.size), [left * -1] * 3
    for count in range(_STEPS):
        value = residual(x)
        with np.errstate(all="ignore"):
            rises = ~(value <= 0)
            left, right = np.where(rises, x, left), np.where(rises, right, x)
            done = (np.abs(value) <= tolerance) | (x == np.where(rises, ends[1], ends[0]))
            resolution = _RESOLUTION * (np.abs(x) + stride)
            done |= right - left <= 2 * resolution + width
            if done.all() or count == _STEPS - 1:
                break
            secant = np.abs(value * step) / ((before - value) * np.sign(step))
            longest = _GROWTH * np.abs(step) if count else stride
            is_slow = ~(secant > 0) | (np.abs(value) > 0.5 * sizes[0])
            outward = np.where(is_slow, longest, np.minimum(secant, np.maximum(longest, stride)))
            # As in Brent's method, a step too short to move x crosses the root instead.
            inward = x + np.where(rises, 1, -1) * np.maximum(secant, resolution)
            is_slow |= ~((left < inward) & (inward < right))
            inward = np.where(is_slow, (left + right) / 2, inward)
            outward = np.clip(x + np.where(rises, outward, -outward), *ends)
            moved = np.where(done, x, np.where(right - left < np.inf, inward, outward))
        x, step, before, sizes = moved, moved - x, value, [*sizes[1:], np.abs(value)]
    return x

"""The prices of a few limits that a strictly convex, separable problem must meet.

    maximise over p  min over x of  f(x) + p @ excess(x),   with p >= 0 on the inequalities

This dual is concave, and its gradient is the excess. Newton's method climbs it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.linalg.vectors import ROUNDING

_SCALAR_STEPS = 12
_NEWTON_STEPS = 100
_SEARCH_STEPS = 120


class Response(NamedTuple):
    """Each limit's excess at the best x, its Jacobian's negative, and the size of its terms."""

    excess: Floats
    curvature: Floats
    scale: Floats


def clear(
    respond: Callable[[], Response],
    stiffest: Callable[[int], float],
    prices: Floats,
    equal: Bools,
    room: Floats,
    tolerance: float,
) -> bool:
    """Update ``prices``, which ``respond`` reads. Tell if the limits hold to ``tolerance``.

    That is relative to their ``room``. ``stiffest`` gives a limit's curvature if no bound held x.
    """
    if prices.size == 1:
        floor = -math.inf if equal[0] else 0.0
        is_met = _clear_one(respond, stiffest, prices, floor, float(room[0]), tolerance)
        if is_met is not None:
            return is_met
    excess, curvature, scale = respond()
    for _ in range(_NEWTON_STEPS):
        if not np.isfinite(excess + prices).all():
            break
        moving = equal | (prices > 0) | (excess > 0)
        allowed = np.maximum(tolerance * np.minimum(scale, room), ROUNDING * scale)
        if (np.abs(excess) <= allowed)[moving].all():
            return True
        diagonal = curvature.diagonal().copy()
        for index in np.flatnonzero(moving & (diagonal == 0)):  # all its coordinates are at bounds
            diagonal[index] = stiffest(int(index))
        if not (diagonal[moving] > 0).all():
            break
        direction = _direction(excess, curvature, diagonal, moving, (prices == 0) & ~equal)
        falling = (direction < 0) & ~equal
        zero_at = np.full(prices.size, np.inf)
        zero_at[falling] = prices[falling] / -direction[falling]
        origin, longest, first_slope = prices.copy(), zero_at.min(), excess @ direction
        noise = allowed @ np.abs(direction)

        # The dual is concave, so its slope along the direction brackets the best step.
        short, long, step = 0.0, np.inf, min(1.0, longest)
        for _ in range(_SEARCH_STEPS):
            prices[:] = np.where(zero_at <= step, 0.0, origin + step * direction)
            excess, curvature, scale = respond()
            slope = excess @ direction
            if abs(slope) <= max(0.3 * first_slope, noise) or (step == longest and slope > 0):
                break
            short, long = (step, long) if slope > 0 else (short, step)
            second = direction @ curvature @ direction
            move = slope / second if second > 0 else np.nan
            # Down a steep side Newton's moves creep, however wide the bracket is.
            creeps = (
                long < np.inf and abs(move) < 0.01 * (long - short) and abs(slope) > first_slope
            )
            step += move
            if creeps or not short < step < long:
                step = 8 * short if long == np.inf else (short + long) / 2
            step = min(step, longest)
        else:
            break
        if (np.abs(prices - origin) <= 1e-16 * np.abs(origin)).all():  # rounding has the last word
            break
    return False


def _clear_one(
    respond: Callable[[], Response],
    stiffest: Callable[[int], float],
    prices: Floats,
    floor: float,
    room: float,
    tolerance: float,
) -> bool | None:
    """Try ``clear`` for one limit, by a few Newton steps within a bracket, on plain numbers.

    That nearly always does, at a tenth of the overhead. If not, return None, with the price as it
    was. ``floor`` is the least price.
    """
    price = first = float(prices[0])
    low, high, stride = -math.inf, math.inf, 0.0
    for step in range(_SCALAR_STEPS):
        excess, curvature, scale = respond()
        miss, second, size = excess.item(), curvature.item(), scale.item()
        if not math.isfinite(miss + size + price):
            if not step:
                return False
            break
        if abs(miss) <= max(tolerance * min(size, room), ROUNDING * size):
            return True
        if miss < 0 and price == floor:
            return True
        low, high = (price, high) if miss > 0 else (low, price)
        if not second > 0:  # all its coordinates are at bounds
            second = stride = stride / 8 or stiffest(0)
        if not second > 0:
            break
        price = max(price + miss / second, floor)
        if not low < price < high:
            price = (low + high) / 2
        if not math.isfinite(price):
            break
        prices[0] = price
    prices[0] = first
    return None


def _direction(
    excess: Floats, curvature: Floats, diagonal: Floats, moving: Bools, at_floor: Bools
) -> Floats:
    if excess.size == 1:
        return excess / diagonal
    np.fill_diagonal(hessian := curvature.copy(), diagonal * (1 + 1e-9))
    while True:
        direction = np.zeros(excess.size)
        direction[moving] = np.linalg.solve(hessian[moving][:, moving], excess[moving])
        if not (blocked := (direction < 0) & at_floor).any():
            return direction
        moving = moving & ~blocked

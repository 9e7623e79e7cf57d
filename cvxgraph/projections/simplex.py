"""Projection onto a capped simplex:

    minimise  sum((x - point)^2 / inverse_penalty)   subject to  0 <= x <= most,  sum(x) = total.

At a price p, x clips ``point - p * inverse_penalty``. Its sum falls piecewise linearly with p, so
Newton's method, kept within a bracket, ends on the right piece.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.runtime.jit import summing

_STEPS = 200


def onto_simplex(
    point: Floats,
    inverse_penalty: Floats,
    total: float,
    most: float = np.inf,
    price: Floats | None = None,
) -> Floats:
    """``price`` holds a guess at it, which this updates."""
    price = np.zeros(1) if price is None else price
    out = np.empty(point.size)
    point, inverse_penalty = np.ascontiguousarray(point), np.ascontiguousarray(inverse_penalty)
    price[0] = _project(point, inverse_penalty, float(total), float(most), price[0], out)
    return out


@summing
def _project(
    point: Floats, inverse_penalty: Floats, total: float, most: float, price: float, out: Floats
) -> float:
    low, high = math.inf, -math.inf
    for j in range(out.size):
        low = min(low, (point[j] - min(most, total)) / inverse_penalty[j])
        high = max(high, point[j] / inverse_penalty[j])
    price = min(max(price, low), high)
    for _ in range(_STEPS):
        excess, slope = -total, 0.0
        for j in range(np.uint64(out.size)):
            out[j] = x = min(max(point[j] - price * inverse_penalty[j], 0.0), most)
            excess += x
            slope += inverse_penalty[j] if (x > 0) & (x < most) else 0.0
        if not abs(excess) > 1e-14 * total:
            break
        low, high = (price, high) if excess > 0 else (low, price)
        wanted = price + excess / slope
        if wanted == price:  # rounding has the last word
            break
        price = wanted if low < wanted < high else (low + high) / 2
        if not low < price < high:
            break
    return price

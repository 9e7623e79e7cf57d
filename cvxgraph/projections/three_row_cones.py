"""Projections onto the exponential and the power cone. Each reduces to one monotone search."""

import math

from cvxgraph._typing import Floats
from cvxgraph.runtime.jit import inline, kernel

_HALVINGS = 64
_STEEPEST = 300.0  # beyond this ratio x / y, a ray is one of the cone's edges to full precision


@inline
def _on_exponential_ray(x: float, y: float, z: float, ratio: float) -> tuple[float, float, float]:
    """Project onto the ray through (ratio, 1, exp(ratio))."""
    height = math.exp(ratio)
    length = max(x * ratio + y + z * height, 0.0) / (ratio * ratio + 1 + height * height)
    return length * ratio, length, length * height


@kernel
def project_exponential(points: Floats) -> None:
    """Project each row onto the closure of {(x, y, z): y exp(x / y) <= z, y > 0}, in place.

    A point outside the cone and its polar is a (r, 1, e^r) + b (1, 1 - r, -e^-r) with a, b > 0.
    The first two coordinates fix a and b given r, and the third then rises with r.
    """
    for point in points:
        x, y, z = point[0], point[1], point[2]
        if y > 0 and z > 0 and x <= y * math.log(z / y):
            continue
        best = (min(x, 0.0), 0.0, max(z, 0.0))  # the nearest point of the face y = 0
        in_polar = x > 0 and z < 0 and y - x <= x * math.log(-z / x)
        if (x > 0 or y > 0) and not in_polar:
            low = 1 - y / x if x > 0 else -math.inf
            high = x / y if y > 0 else math.inf
            if high < -_STEEPEST:
                best = (x, y, max(z, 0.0))
            elif low < _STEEPEST:
                low, high = max(low, -_STEEPEST), min(high, _STEEPEST)
                for _ in range(_HALVINGS):
                    r = (low + high) / 2
                    height = math.exp(r)
                    if ((r - 1) * x + y) * height - (x - r * y) / height > (r * r - r + 1) * z:
                        high = r
                    else:
                        low = r
                best = _on_exponential_ray(x, y, z, (low + high) / 2)
        elif in_polar:
            best = (0.0, 0.0, 0.0)
        point[0], point[1], point[2] = best


@inline
def _pushed(value: float, push: float) -> float:
    """Return the positive root p of p (p - value) = push, without cancellation."""
    root = math.sqrt(value * value + 4 * push)
    return (value + root) / 2 if value >= 0 else 2 * push / (root - value)


@kernel
def project_power(points: Floats, exponents: Floats) -> None:
    """Project each row onto {(x, y, z): x^a y^(1 - a) >= |z|, x >= 0, y >= 0}, in place."""
    for index in range(exponents.size):
        point, a = points[index], exponents[index]
        x, y, z = point[0], point[1], abs(point[2])
        if x >= 0 and y >= 0 and x**a * y ** (1 - a) >= z:
            continue
        low, high, new_x, new_y = 0.0, z, 0.0, 0.0
        for _ in range(_HALVINGS):
            new_z = (low + high) / 2
            push = new_z * (z - new_z)
            new_x, new_y = _pushed(x, a * push), _pushed(y, (1 - a) * push)
            if new_x**a * new_y ** (1 - a) > new_z:
                low = new_z
            else:
                high = new_z
        point[0], point[1], point[2] = new_x, new_y, math.copysign(low, point[2])

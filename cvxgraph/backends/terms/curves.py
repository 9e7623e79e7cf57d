"""The value, slope and curvature of each scalar function, for the kernels.

Each takes an argument within its domain. At a kink, it gives the slope on the right.
"""

import math

from cvxgraph._typing import Floats
from cvxgraph.runtime.jit import inline, kernel

# Those up to POS have a kink at zero, and those from POWER on need a nonnegative argument.
ABS, POS, AFFINE, SQUARE, HUBER, EXP, LOGISTIC, ABS_POWER, POS_POWER, POWER, LOG, ENTROPY = range(
    12
)

TINY = 1e-300

Jet = tuple[float, float, float]


@inline
def _power(p: float, v: float) -> Jet:
    """v^p, negated where that is concave."""
    if v == 0 and p > 1:
        return 0.0, 0.0, 0.0 if p > 2 else math.inf
    sign, size = -1.0 if 0 < p < 1 else 1.0, max(v, TINY)
    ratio = sign * (size * size if p == 3 else math.sqrt(size) if p == 1.5 else size ** (p - 1))
    return ratio * (size if p < 0 else v), p * ratio, p * (p - 1) * ratio / size


@kernel
def _transcendental(code: int, p: float, v: float) -> Jet:
    if code == EXP:
        value = math.exp(v)
        return value, value, value
    if code == LOGISTIC:
        small = math.exp(-abs(v))
        slope = (1.0 if v > 0 else small) / (1 + small)
        return max(v, 0.0) + math.log1p(small), slope, small / (1 + small) ** 2
    if code == ABS_POWER:
        value, slope, second_derivative = _power(p, abs(v))
        return value, math.copysign(slope, v), second_derivative
    if code == POS_POWER and v <= 0:
        return 0.0, 0.0, 0.0
    v = v if v > 0 else 0.0
    if code == LOG:
        return -math.log(v), -1 / max(v, TINY), 1 / (v * v)
    if code == ENTROPY:
        slope = math.log(max(v, TINY))
        return v * (slope - 1), slope, 1 / v
    return _power(p, v)


@inline
def jet(code: int, p: float, v: float) -> Jet:
    if code == AFFINE:
        return v, 1.0, 0.0
    if code == HUBER:
        inner = min(max(v, -1.0), 1.0)
        return inner * (2 * v - inner), 2 * inner, 2.0 * (inner == v)
    if code == SQUARE:
        return v * v, 2 * v, 2.0
    if code <= POS:
        slope = 1.0 if v >= 0 else -1.0 if code == ABS else 0.0
        return slope * v, slope, 0.0
    return _transcendental(code, p, v)


@kernel
def evaluate(code: int, p: float, order: int, v: Floats, out: Floats) -> None:
    """Write the derivative of this order. An argument outside the domain counts as its edge."""
    for j in range(v.size):
        out[j] = jet(code, p, v[j])[order]

"""The one-dimensional problem that each coordinate solves, given the prices:

    minimise  (x - point)^2 / 2c + sum over its pieces of price * weight * h(scale * x + shift)

over an interval. Newton's method finds the root of the derivative, from the last solution. It
stops at each kink, lengthens steps that make slow progress, and bisects a bracket that it leaves.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.terms.curves import ABS, POS, TINY, jet
from cvxgraph.projections.polytope import CHUNK
from cvxgraph.runtime.jit import kernel

_STEPS = 300
_MOST_BOOST = 64.0
_VERTICAL = 1e100  # a relative curvature at which Newton's step has no length


class Pieces(NamedTuple):
    """Coordinate j has the entries from ``start[j]``. An entry's ``kind`` indexes three tables.

    ``payer`` is the limit whose price it pays. Costs pay the last price, which is 1. No coordinate
    has more than ``widest`` entries.
    """

    start: Ints
    kind: Ints
    weight: Floats
    scale: Floats
    shift: Floats
    code: Ints
    exponent: Floats
    payer: Ints
    widest: int = 1


class ProximalTerm(NamedTuple):
    """The quadratic that draws x to ``point``. Above that point it is scaled by ``above``.

    A second quadratic, ``inertia`` times as steep, draws x to ``previous``.
    """

    point: Floats
    inverse_penalty: Floats
    previous: Floats
    above: float = 1.0
    inertia: float = 0.0

    def force(self, x: Floats) -> Floats:
        gap = self.point - x
        gap[gap < 0] *= self.above
        return (gap + self.inertia * (self.previous - x)) / self.inverse_penalty


@kernel
def settle(
    pieces: Pieces,
    proximal: ProximalTerm,
    lower: Floats,
    upper: Floats,
    prices: Floats,
    precision: float,
    out: Floats,
    sums: Floats,
    curvature: Floats,
) -> None:
    """Improve ``out`` to the solution, and add to the limits' ``curvature`` and ``sums``.

    Those are of their terms, of the terms' sizes, and of the curvature that no bound would cut.
    """
    start, kind, weight, scale, shift, code, exponent, payer, widest = pieces
    points, inverse_penalty, previous, above, inertia = proximal
    count, one = prices.size - 1, np.uint64(1)
    values, slopes, partial = np.empty(widest), np.empty(widest), np.zeros((3, count))
    for first in range(0, out.size, CHUNK):
        for j in range(np.uint64(first), np.uint64(min(first + CHUNK, out.size))):
            begin, end = np.uint64(start[j]), np.uint64(start[j + one])
            point, inverse, low, high = points[j], inverse_penalty[j], lower[j], upper[j]
            x = min(max(out[j] if inverse > 0 and math.isfinite(out[j]) else point, low), high)
            left, right, last, boost = -math.inf, math.inf, 0.0, 1.0
            hessian, is_free, is_last = 1.0, False, not inverse > 0
            for _ in range(_STEPS):
                force = size = hessian = jump_up = jump_down = 0.0
                floor, ceiling = low, high
                for entry in range(begin, end):
                    own, rate = kind[entry], scale[entry]
                    v = rate * x + shift[entry]
                    value, slope, second = jet(code[own], exponent[own], v)
                    factor, price = weight[entry] * rate, prices[payer[own]]
                    if code[own] <= POS:
                        kink = -shift[entry] / rate
                        if x == kink:
                            value = slope = 0.0
                            jump_up += price * max(factor, -factor * (code[own] == ABS))
                            jump_down += price * max(-factor, factor * (code[own] == ABS))
                        else:
                            slope = 1.0 if (x - kink) * rate > 0 else -1.0 * (code[own] == ABS)
                            floor = max(floor, kink) if kink < x else floor
                            ceiling = min(ceiling, kink) if kink > x else ceiling
                    values[entry - begin] = weight[entry] * value
                    slopes[entry - begin] = factor * slope
                    if price != 0:
                        force += price * factor * slope
                        size += abs(price * factor * slope)
                        hessian += price * factor * rate * second
                share = 1.0 if x <= point else above
                miss = share * (x - point) + inertia * (x - previous[j]) + inverse * force
                hessian = share + inertia + inverse * hessian
                noise = precision * min(share * abs(x - point) + inverse * size, 1e290)
                noise += 2e-16 * share * abs(x)
                if miss + inverse * jump_up < -noise and x < high and not is_last:
                    left, step = x, -(miss + inverse * jump_up) / hessian
                elif miss - inverse * jump_down > noise and x > low and not is_last:
                    right, step = x, -(miss - inverse * jump_down) / hessian
                    floor = max(floor, point) if x > point and above < 1 else floor
                else:
                    is_free = (is_last or abs(miss) <= noise) and jump_up + jump_down == 0
                    break

                least = 1e-15 * abs(x) + 1e-30 * abs(point) + TINY
                if right - left <= 2 * least:  # the left end may be where a logarithm has no value
                    x, is_last = right if left == low else left, True
                    continue
                if not (math.isfinite(step) and hessian < _VERTICAL):
                    step = abs(x) + abs(point) + 1 / abs(scale[begin])
                step = math.copysign(max(abs(step), least), -1.0 if x == right else 1.0)
                is_slow, turns = abs(step) > 0.6 * abs(last) > 0, step * last < 0
                boost, last = min(2 * boost, _MOST_BOOST) if is_slow and not turns else 1.0, step
                x = min(max(x + boost * step, floor), ceiling)
                if not left < x < right or (is_slow and turns):
                    x = (left + right) / 2
            out[j] = x

            for entry in range(begin, end):
                limit, own_slope = payer[kind[entry]], slopes[entry - begin]
                if limit == count:
                    continue
                partial[0, limit] += values[entry - begin]
                partial[1, limit] += abs(values[entry - begin])
                if abs(own_slope) < 1e140 and low < high:
                    partial[2, limit] += inverse * own_slope * own_slope
                if is_free and hessian < math.inf:
                    for other in range(begin, end):
                        if payer[kind[other]] < count:
                            product = own_slope * slopes[other - begin]
                            curvature[limit, payer[kind[other]]] += inverse * product / hessian
        for column in range(count):
            for row in range(3):
                sums[row, column] += partial[row, column]
                partial[row, column] = 0.0

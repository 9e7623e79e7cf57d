"""The local half of an ADMM step: project each group's slopes z onto a ball of radius u.

A group solves, with the inverse penalties c and g,

    minimise |l - z|^2 / 2c + (u - centre)^2 / 2g   subject to norm(l) <= u, lower <= u <= upper.

The flow is (z - l) / c. Under congestion a cost replaces the limit. The Euclidean case has a
closed form. Every other case follows a path of projections, from t = 0 (l = z) to t = 1 (l = 0),
along which the ball's radius falls and the multiplier of its limit rises, and searches that path
for a root.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Index, Ints
from cvxgraph.domains.stencil import Stencil
from cvxgraph.runtime.jit import inline, lean

_SEARCH_STEPS = 60


class Groups(NamedTuple):
    """A stencil's groups. ``scale`` is a tuple, so that the loops over a grid's group unroll."""

    start: Ints | None
    scale: tuple[float, ...]
    one_sided: bool
    paired: bool

    @classmethod
    def of(cls, stencil: Stencil) -> "Groups":
        return cls(stencil.start, stencil.scale, stencil.one_sided, stencil.paired)


class Ball(NamedTuple):
    """The norm of the slopes, and the congestion cost's exponent and multiplier."""

    norm: float
    power: float
    multiplier: float


class Prox(NamedTuple):
    """The term ``(u - centre)^2 / (2 * inverse_penalty)``, on ``lower <= u <= upper``."""

    centre: Floats
    inverse_penalty: Floats
    lower: Floats
    upper: Floats


@lean
def _span(start: Ints | None, width: int, group: Index) -> tuple[int, int]:
    if start is None:
        return group * width, width
    return np.int64(start[group]), np.int64(start[group + 1] - start[group])  # type: ignore


@inline
def _is_ridge(z: Floats, first: Index, count: int) -> bool:
    """Tell whether both arcs of a pair rise, so that the Euclidean size overstates the norm."""
    lesser = 0.0
    for pair in range(count // 2):
        arc = np.uint64(first) + np.uint64(2 * pair)
        lesser = max(lesser, min(z[arc], z[arc + np.uint64(1)]))
    return lesser > 0


@lean
def _load(
    z: Floats, first: int, count: int, one_sided: bool, paired: bool, norm: float, pairs: Floats
) -> tuple[int, float]:
    """Put each axis's larger and smaller size in ``pairs``. Return their count and the top."""
    axes, top = count >> paired, 0.0
    for axis in range(axes):
        slope = z[first + (axis << paired)]
        one = max(slope, 0.0) if one_sided else abs(slope)
        other = max(z[first + 2 * axis + 1], 0.0) if paired else 0.0
        pairs[axis, 0], pairs[axis, 1] = max(one, other), min(one, other)
        top = max(top, one + other if norm == 1 else pairs[axis, 0])
    return axes, top


@inline
def _cap(large: float, small: float, t: float, top: float, norm: float) -> float:
    """Return the size to which an axis is cut at t."""
    if norm == 2:
        return (1 - t) * max(large, (large + small) / (2 - t))
    if norm == 1:
        return max(large - t * top, (large + small - t * top) / 2, 0.0)
    return (1 - t) * top


@lean
def _along(pairs: Floats, axes: int, t: float, top: float, norm: float) -> tuple[float, float]:
    """Return the radius norm(l) at t, and the dual norm of z - l."""
    radius = force = 0.0
    for axis in range(axes):
        large, small = pairs[axis, 0], pairs[axis, 1]
        cap = _cap(large, small, t, top, norm)
        cut = max(large - cap, 0.0) + max(small - cap, 0.0)
        if norm == 2:
            radius, force = radius + cap * cap, force + cut * cut
        elif norm == 1:
            radius, force = radius + cap, max(force, cut)
        else:
            radius, force = cap, force + cut
    return (math.sqrt(radius), math.sqrt(force)) if norm == 2 else (radius, force)


@lean
def _search(
    pairs: Floats, axes: int, top: float, ball: Ball, inverse: float, prox: tuple[float, ...]
) -> tuple[float, float, float]:
    """Find the t at which radius and weight agree. Return it, the weight and the congestion.

    With F the flow per unit of the multiplier m, the weight is centre + g m F^power within its
    bounds, and the radius must be weight * power * F^(power - 1). This is Illinois' regula falsi.
    """
    (norm, power, multiplier), (centre, g, lower, upper) = ball, prox
    low, high, at_low, at_high, side = 0.0, 1.0, 0.0, 0.0, 0
    t = weight = cost = noise = 0.0
    for step in range(_SEARCH_STEPS):
        radius, force = _along(pairs, axes, t, top, norm)
        flow = force / (inverse * multiplier)
        marginal = 1.0 if power == 1 else flow if power == 2 else flow ** (power - 1)
        weight = min(max(centre + g * multiplier * flow * marginal, lower), upper)
        cost = (power - 1) * weight * flow * marginal
        miss = radius - power * marginal * weight
        if step == 0:
            if miss <= 0:
                break
            at_low, noise, t = miss, 1e-13 * radius, 1.0
            continue
        if abs(miss) <= noise or high - low <= 1e-15:
            break
        if miss > 0:
            low, at_low, at_high, side = t, miss, at_high / (2 if side > 0 else 1), 1
        else:
            high, at_high, at_low, side = t, miss, at_low / (2 if side < 0 else 1), -1
        t = (low * at_high - high * at_low) / (at_high - at_low)
    return t, weight, cost


@lean
def project_euclidean(
    groups: Groups,
    z: Floats,
    sizes: Floats,
    inverse: Floats,
    prox: Prox,
    weights: Floats,
    flow: Floats,
    ridges: Ints,
) -> int:
    """Do what ``project`` does, in closed form, for Euclidean groups of one width.

    That form fails where both arcs of a pair rise. Lists those groups, and returns their count.
    """
    width, count = np.uint64(len(groups.scale)), 0
    centre, own_inverse, lower, upper = prox
    for group in range(np.uint64(inverse.size)):
        first, size, weight = group * width, sizes[group], lower[group]
        if groups.paired and _is_ridge(z, first, len(groups.scale)):
            ridges[count] = group
            count += 1
            continue
        if weight < upper[group]:
            share = own_inverse[group] / (own_inverse[group] + inverse[group])
            weight = centre[group] + share * max(size - centre[group], 0.0)
            weight = min(max(weight, lower[group]), upper[group])
        weights[group] = weight
        rate = max(size - weight, 0.0) / max(size, 1e-300) / inverse[group]
        for slot in range(len(groups.scale)):
            arc = first + np.uint64(slot)
            flow[arc] = rate * (max(z[arc], 0.0) if groups.one_sided else z[arc])
    return count


@lean
def project(
    groups: Groups,
    chosen: Ints,
    ball: Ball,
    z: Floats,
    inverse: Floats,
    prox: Prox,
    weights: Floats,
    flow: Floats,
    pairs: Floats,
) -> float:
    """Write the weight u and the flow of the ``chosen`` groups. Return their total congestion."""
    start, scale, one_sided, paired = groups
    centre, own_inverse, lower, upper = prox
    congestion = 0.0
    for group in chosen:
        first, count = _span(start, len(scale), np.int64(group))
        axes, top = _load(z, first, count, one_sided, paired, ball.norm, pairs)
        own = centre[group], own_inverse[group], lower[group], upper[group]
        t, weights[group], cost = _search(pairs, axes, top, ball, inverse[group], own)
        congestion += cost
        for slot in range(count):
            arc = np.uint64(first + slot)
            cap = _cap(pairs[slot >> paired, 0], pairs[slot >> paired, 1], t, top, ball.norm)
            cut = max(z[arc] - cap, 0.0) + (0.0 if one_sided else min(z[arc] + cap, 0.0))
            flow[arc] = cut / inverse[group]
    return congestion


@lean
def reflect(
    groups: Groups,
    ends: tuple[Ints, Ints],
    z: Floats,
    inverse: Floats,
    flow: Floats,
    potential: Floats,
    relaxation: float,
    residual: Floats,
) -> None:
    """Add the Poisson residual of the reflected point 2l - z, and take a multiple of l off z."""
    (tail, head), scale = ends, groups.scale
    for group in range(inverse.size):
        first, count = _span(groups.start, len(scale), group)
        penalty = 1 / inverse[group]
        for slot in range(count):
            arc, rate = np.uint64(first + slot), scale[slot % len(scale)]
            slope, source, sink = z[arc] - inverse[group] * flow[arc], tail[arc], head[arc]
            miss = slope - rate * (potential[sink] - potential[source])
            push = rate * (penalty * miss - flow[arc])
            residual[sink] += push
            residual[source] -= push
            z[arc] -= relaxation * slope


@lean
def advance(
    groups: Groups,
    ends: tuple[Ints, Ints],
    z: Floats,
    potential: Floats,
    relaxation: float,
    sizes: Floats,
) -> None:
    """Add ``relaxation`` times the slopes to z, and write each group's Euclidean size."""
    (tail, head), scale = ends, groups.scale
    for group in range(sizes.size):
        first, count = _span(groups.start, len(scale), group)
        square = 0.0
        for slot in range(count):
            arc = np.uint64(first + slot)
            rise = potential[head[arc]] - potential[tail[arc]]
            z[arc] = slope = z[arc] + relaxation * scale[slot % len(scale)] * rise
            square += (max(slope, 0.0) if groups.one_sided else slope) ** 2
        sizes[group] = math.sqrt(square)

"""The local half of an ADMM step under a metric. Each group solves

    minimise |l - z|^2 / 2c + |W - C|^2 / 2g   subject to outer(l, l) <= W.

In the eigenbasis of C, with eigenvalues e and kappa = 2c / g, the multiplier usually has rank
one. Then W = C + theta * outer(p, p) / |p|^2 and l = z - (s - theta) p, where p = z / (e + s),
theta = s / (1 + kappa / |p|^2), and s solves p @ z = 1 + kappa * theta. Where that fails, a slower
search projects the bordered matrix [[C, z], [z, t]] for the t that puts its corner right.
"""

import math

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.jacobi import ROOT_HALF, diagonalise, load
from cvxgraph.runtime.jit import inline, kernel

_STEPS = 100


@inline
def _rank_one(work: Floats, side: int, kappa: float, matrix: Floats) -> bool:
    """Rows 0 and 1 of ``work`` are e and z. Writes l to row 2, and W to ``matrix``."""
    floor = square = reach = 0.0
    unsigned = 0
    for k in range(side):
        floor, square = max(floor, -work[0, k]), square + work[1, k] ** 2
        reach += work[1, k] ** 2 / max(work[0, k], 1e-300)
        unsigned += work[0, k] < 0
        work[2, k] = work[1, k]
    if not unsigned and reach <= 1:
        return True
    if unsigned > 1 or square == 0:
        return False

    low, high = floor, floor + square
    s, theta, length, miss = high, 0.0, 0.0, 1.0
    for _ in range(_STEPS):
        reach = length = curvature = 0.0
        for k in range(side):
            inverse = 1 / (work[0, k] + s)
            work[3, k] = work[1, k] * inverse
            reach += work[3, k] * work[1, k]
            length += work[3, k] ** 2
            curvature += work[3, k] ** 2 * inverse
        share = 1 / (length + kappa)
        theta = s * length * share
        wanted = 1 + kappa * theta
        miss = reach / wanted - 1
        if abs(miss) <= 1e-12 or high - low <= 1e-15 * high:
            break
        low, high = (s, high) if miss > 0 else (low, s)
        # Newton's method on wanted / reach, which is nearly linear in s.
        growth = kappa * share * (length - 2 * s * kappa * curvature * share)
        s += (reach - wanted) / (growth + wanted * length / reach)
        if not low < s < high:
            s = low + (high - low) / 4
    reach = 0.0
    for k in range(side):
        work[2, k] = work[1, k] - (s - theta) * work[3, k]
        reach += work[2, k] ** 2 / work[0, k] if unsigned else 0.0
        if work[0, k] + theta < 0:
            return False
    if not (abs(miss) <= 1e-9 and reach <= 1):
        return False
    for row in range(side):
        for column in range(side):
            matrix[row, column] += theta / length * work[3, row] * work[3, column]
    return True


@kernel
def _any_rank(work: Floats, side: int, kappa: float, matrix: Floats, bordered: Floats) -> None:
    """Do what ``_rank_one`` does, by Illinois' regula falsi on the corner."""
    corner, block, vectors = 1 / kappa, bordered[0], bordered[1]
    root = math.sqrt(corner)
    t, low, high, at_low, at_high, last = corner, -math.inf, corner, 0.0, 0.0, 0
    for _ in range(_STEPS):
        for row in range(side):
            for column in range(side):
                block[row, column] = work[0, row] if row == column else 0.0
            block[row, side] = block[side, row] = root * work[1, row]
        block[side, side] = t
        diagonalise(block, side + 1, vectors)
        miss = -corner
        for k in range(side + 1):
            miss += max(block[k, k], 0.0) * vectors[side, k] ** 2
        if abs(miss) <= 1e-12 * corner or high - low <= 1e-15 * abs(t):
            break
        if miss > 0:
            high, at_high, at_low, last = t, miss, at_low / (2 if last > 0 else 1), 1
        else:
            low, at_low, at_high, last = t, miss, at_high / (2 if last < 0 else 1), -1
        if low == -math.inf:
            t -= 2 * (miss + corner - t)
        else:
            t = (low * at_high - high * at_low) / (at_high - at_low)
    for row in range(side):
        for column in range(side + 1):
            total = 0.0
            for k in range(side + 1):
                total += max(block[k, k], 0.0) * vectors[row, k] * vectors[column, k]
            if column < side:
                matrix[row, column] = total
            else:
                work[2, row] = total / root


def scratch(side: int) -> tuple[Floats, ...]:
    """Return the arrays that ``project`` works in."""
    return tuple(map(np.empty, [(4, side), (side, side), (side, side), (2, side + 1, side + 1)]))


@kernel
def project(
    z: Floats,
    axes: tuple[int, ...],
    inverse: Floats,
    centre: Floats,
    own_inverse: Floats,
    scratch: tuple[Floats, ...],
    slopes: Floats,
    weights: Floats,
) -> None:
    """Write l to ``slopes`` and W to ``weights``. ``axes`` is a tuple as long as a side."""
    side, (work, matrix, basis, bordered) = len(axes), scratch
    for group in range(inverse.size):
        first, slot = group * side, group * (side * (side + 1) // 2)
        load(centre, slot, side, matrix)
        diagonalise(matrix, side, basis)
        for k in range(side):
            total = 0.0
            for row in range(side):
                total += basis[row, k] * z[first + row]
            work[0, k], work[1, k] = matrix[k, k], total
        kappa = 2 * inverse[group] / own_inverse[slot]
        if not _rank_one(work, side, kappa, matrix):
            _any_rank(work, side, kappa, matrix, bordered)
        for row in range(side):
            total = 0.0
            for k in range(side):
                total += basis[row, k] * work[2, k]
            slopes[first + row] = total
            for column in range(row, side):
                total = 0.0
                for k in range(side):
                    for other in range(side):
                        total += basis[row, k] * matrix[k, other] * basis[column, other]
                weights[slot] = total if row == column else total / ROOT_HALF
                slot += 1


@kernel
def relax(
    tail: Ints,
    head: Ints,
    scale: Floats,
    inverse: Floats,
    stiffness: Floats,
    level: float,
    sweeps: int,
    work: Floats,
    potential: Floats,
) -> None:
    """Visit the groups back and forth, moving the potential just enough to bring each gradient's
    size under ``inverse``, the inverse metric, down to ``level``. Stiff nodes move less.
    """
    count, side = inverse.shape[0], inverse.shape[1]
    for sweep in range(sweeps):
        for step in range(count):
            group = count - 1 - step if sweep & 1 else step
            first, square = group * side, 0.0
            for k in range(side):
                work[0, k] = scale[k] * (potential[head[first + k]] - potential[tail[first + k]])
            for k in range(side):
                total = 0.0
                for other in range(side):
                    total += inverse[group, k, other] * work[0, other]
                square += total * work[0, k]
                work[1, k] = scale[k] * total if head[first + k] != tail[first + k] else 0.0
            if square > level * level:
                size, length, shared = math.sqrt(square), 0.0, 0.0
                for k in range(side):
                    length += work[1, k] ** 2 / stiffness[head[first + k]]
                    shared += abs(work[1, k]) / math.sqrt(stiffness[tail[first + k]])
                rate = (size - level) * size / (length + shared**2)
                for k in range(side):
                    potential[head[first + k]] -= rate * work[1, k] / stiffness[head[first + k]]
                    potential[tail[first + k]] += rate * work[1, k] / stiffness[tail[first + k]]

"""The local step on a grid, under Euclidean limits, as vectorised loops over a band of cells.

z has one row for each arc of a cell, and a neighbour is a constant offset away. Projection keeps a
share s of a cell's slopes. On a forward grid, s = weight / |z|. On an upwind grid, where the two
arcs along an axis rise by a >= b >= 0, both are cut down to s * m(s), with

    m(s) = max(a, (a + b) / (1 + s)),      M(s) = the norm of m over the axes.

The slopes then have the norm s M(s), and the flow (1 - s) M(s) over the inverse penalty. Given
either, Newton's method finds s. Arithmetic has the precision of z; potentials are always double.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.runtime.jit import lean

_TINY = 1e-30  # keeps a flat cell's quotients finite, in single precision too


class Arcs(NamedTuple):
    """For each row of z: how far the other cell is, the slope per unit by which that cell's
    potential exceeds this one's, and where the arc exists.
    """

    offset: Ints
    rate: Floats
    present: Bools


@lean
def forward_cuts(z: Floats, weights: Floats, first: int, cuts: Floats) -> None:
    """Write z - l for the cells from ``first`` on. ``cuts`` has one more row, to work in."""
    real, start, count = z.dtype.type, np.uint64(first), np.uint64(cuts.shape[1])
    work = len(z)
    for j in range(count):
        cuts[work, j] = 0
    for row in range(len(z)):
        for j in range(count):
            cuts[work, j] += z[row, start + j] * z[row, start + j]
    for j in range(count):
        size, weight = math.sqrt(cuts[work, j]), real(weights[start + j])
        cuts[work, j] = (size - weight) / size if size > weight else real(0)
    for row in range(len(z)):
        for j in range(count):
            cuts[row, j] = cuts[work, j] * z[row, start + j]


@lean
def upwind_shares(
    z: Floats, axes: tuple[int, ...], first: int, of_flow: float, work: Floats, ridges: Ints
) -> None:
    """Solve (s + of_flow * (1 - 2s)) M(s) = work[0], for ``of_flow`` 0 or 1 and s in [0, 1].

    Writes s to work[1] and M(s) to work[2]. ``axes`` counts the axes at compile time. M is constant
    unless both arcs of a pair rise. The few such ``ridges`` are packed into the further rows of
    ``work``, so that Newton's method runs on full vectors.
    """
    real, start, count = z.dtype.type, np.uint64(first), np.uint64(work.shape[1])
    zero, one, level, slope = real(0), real(1), real(of_flow), real(1 - 2 * of_flow)
    for j in range(count):
        square, lesser = zero, zero
        for axis in range(len(axes)):
            a, b = z[2 * axis, start + j], z[2 * axis + 1, start + j]
            a, b = (a if a > zero else zero), (b if b > zero else zero)
            square += a * a if a > b else b * b
            lesser += b if a > b else a
        work[2, j], work[3, j] = math.sqrt(square), lesser
    for j in range(count):
        share = work[0, j] / (work[2, j] + real(_TINY))
        work[1, j] = level + slope * (share if share < one else one)
    found = np.uint64(0)
    for j in range(count):
        ridges[found] = j
        found += np.uint64(work[3, j] > zero)
    for k in range(found):
        for row in range(2):
            work[3 + row, k] = work[row, ridges[k]]
        for row in range(2 * len(axes)):
            work[6 + row, k] = z[row, start + ridges[k]]
    for _ in range(3 * z.itemsize // 4):  # three steps reach single precision, and six double
        for k in range(found):
            share, fixed, moving = work[4, k], zero, zero
            shrink = one / (one + share)
            for axis in range(len(axes)):
                a, b = work[6 + 2 * axis, k], work[7 + 2 * axis, k]
                a, b = (a if a > zero else zero), (b if b > zero else zero)
                larger, both = (a if a > b else b), (a + b) * shrink
                fixed += larger * larger if larger >= both else zero
                moving += zero if larger >= both else both * both
            size, part = math.sqrt(fixed + moving), level + slope * share
            derivative = slope * (fixed + moving + real(_TINY)) - part * moving * shrink
            share -= (part * size - work[3, k]) * size / derivative
            share = share if share > zero else zero
            work[4, k], work[5, k] = (share if share < one else one), size
    for k in range(found):
        work[1, ridges[k]], work[2, ridges[k]] = work[4, k], work[5, k]


@lean
def upwind_cuts(z: Floats, shares: Floats, first: int, cuts: Floats) -> None:
    real, start = z.dtype.type, np.uint64(first)
    zero, one = real(0), real(1)
    for row in range(len(z)):
        for j in range(np.uint64(shares.size)):
            a, b, share = z[row, start + j], z[row ^ 1, start + j], shares[j]
            larger, both = (a if a > b else b), (a + b) / (one + share)
            cut = a - share * (larger if larger > both else both)
            cuts[row, j] = cut if (cut > zero) & (a > zero) else zero


@lean
def reflect(
    arcs: Arcs,
    z: Floats,
    cuts: Floats,
    first: int,
    inverse: Floats,
    potential: Floats,
    relaxation: float,
    residual: Floats,
) -> None:
    """Add the Poisson residual of the reflected point 2l - z, and take a multiple of l off z.

    This overwrites ``cuts``, and reaches the neighbours' residuals too.
    """
    (offset, rates, present), real, unsigned = arcs, z.dtype.type, np.uint64
    for row in range(len(z)):
        low, high = max(first, -offset[row]), min(first + cuts.shape[1], z.shape[1] - offset[row])
        own, other, slot = unsigned(low), unsigned(low + offset[row]), unsigned(low - first)
        rate, pace, count = rates[row], real(relaxation), unsigned(max(high - low, 0))
        for j in range(count):
            cut, slope = (
                cuts[row, slot + j],
                real(rate * (potential[other + j] - potential[own + j])),
            )
            kept = z[row, own + j] - cut
            z[row, own + j] -= pace * kept
            cuts[row, slot + j] = kept - cut - slope
        for j in range(count):
            push = rate * cuts[row, slot + j] / inverse[own + j]
            cuts[row, slot + j] = push if present[row, own + j] else 0.0
        for j in range(count):
            residual[own + j] -= cuts[row, slot + j]
        for j in range(count):
            residual[other + j] += cuts[row, slot + j]


@lean
def advance(
    arcs: Arcs,
    z: Floats,
    potential: Floats,
    relaxation: float,
    sizes: Floats,
    first: int,
    last: int,
) -> None:
    """Add ``relaxation`` times the slopes to z, and write its Euclidean size in each cell."""
    (offset, rates, present), unsigned = arcs, np.uint64
    for cell in range(unsigned(first), unsigned(last)):
        sizes[cell] = 0.0
    for row in range(len(z)):
        low, high = max(first, -offset[row]), min(last, z.shape[1] - offset[row])
        own, other, rate = unsigned(low), unsigned(low + offset[row]), relaxation * rates[row]
        for j in range(unsigned(max(high - low, 0))):
            rise = potential[other + j] - potential[own + j]
            slope = z[row, own + j] + (rate * rise if present[row, own + j] else 0.0)
            z[row, own + j] = slope
            sizes[own + j] += slope * slope
    for cell in range(unsigned(first), unsigned(last)):
        sizes[cell] = math.sqrt(sizes[cell])


@lean
def copy_to_cells(nodes: Ints, values: Floats, out: Floats, first: int, last: int) -> None:
    for cell in range(np.uint64(first), np.uint64(last)):
        out[cell] = values[nodes[cell]]


@lean
def add_to_nodes(nodes: Ints, values: Floats, total: Floats) -> None:
    for cell in range(nodes.size):
        total[nodes[cell]] += values[cell]

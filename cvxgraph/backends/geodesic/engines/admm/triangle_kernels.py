"""The local step on a grid with diagonals, as vectorised loops over a band of cells.

z has two rows for each triangle: its gradient, in its own frame. A weight w allows it if

    z @ n  <=  w * rate(n),      rate(n) = radius - drift @ n,

for every unit vector n in the triangle's sector. The n that is violated most is the direction of
z + w * drift, or the edge of the sector nearest to that, and projection cuts the excess off along
it.

Arithmetic has the precision of z. The potential is double, and enters by its rise along each edge.
A cell's two edges are those from the cells before it, and each axis has a margin on both sides.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Index, Ints
from cvxgraph.domains.triangles import TRIANGLES
from cvxgraph.runtime.jit import lean, subroutine

CHUNK = 256  # cells; the rows of the work array lie this far apart
WORK = (7 + 2 * TRIANGLES) * CHUNK
_WEIGHT, _RADIUS, _DOWN, _RIGHT, _A, _B, _C, _LINES = (np.uint64(k * CHUNK) for k in range(8))
_NEXT = np.uint64(CHUNK)
_TINY = 1e-30


class Cells(NamedTuple):
    """For each triangle and cell: its ``stiffness``, which is its penalty over the cell's, or 0 if
    it is absent, and whether it is ``wide``, with both of its arcs.

    A row of ``frames`` holds a triangle's x, its y, and the cosine and sine of its sector. A
    ``wind`` that is the same everywhere is given for one chunk of cells.
    """

    z: Floats
    stiffness: Floats
    wide: Bools
    wind: Floats
    frames: Floats


class Legs(NamedTuple):
    """For each row of z: where its edge lies among all edges, beyond the cell's own index, and its
    slope for each unit of that edge's rise.
    """

    places: Ints
    rates: Floats


@subroutine
def _load(wind: Floats, weights: Floats, start: Index, count: Index, work: Floats) -> None:
    largest = 1e12 if work.itemsize == 4 else 1e140  # beyond it, squares overflow
    for j in range(count):
        work[_WEIGHT + j] = min(weights[start + j], largest)
    first = start if wind.shape[1] == weights.size else np.uint64(0)
    for row in range(3):
        for j in range(count):
            work[_RADIUS + np.uint64(row * CHUNK) + j] = wind[row, first + j]


@subroutine
def _frame(frames: Floats, t: int) -> tuple[float, ...]:
    return frames[t, 0], frames[t, 1], frames[t, 2], frames[t, 3], frames[t, 4], frames[t, 5]


@subroutine
def _worst(
    x: float, y: float, is_wide: bool, frame: tuple[float, ...], work: Floats, j: int
) -> tuple[float, float, float, float]:
    """Return the most violated n, its rate, and by how much that rate falls as the weight rises."""
    real, (x0, x1, y0, y1, cos, sin) = work.dtype.type, frame
    along = x0 * work[_DOWN + j] + x1 * work[_RIGHT + j]
    across = y0 * work[_DOWN + j] + y1 * work[_RIGHT + j]
    u, v = x + work[_WEIGHT + j] * along, y + work[_WEIGHT + j] * across
    is_inside = is_wide & (v > real(0)) & (v * cos < u * sin)
    is_diagonal = is_wide & (u * cos + v * sin > u)
    shrink = real(1) / math.sqrt(u * u + v * v + real(_TINY if work.itemsize == 4 else 1e-300))
    nx = u * shrink if is_inside else (cos if is_diagonal else real(1))
    ny = v * shrink if is_inside else (sin if is_diagonal else real(0))
    turn = across * nx - along * ny
    bend = turn * turn * shrink if is_inside else real(0)
    return nx, ny, work[_RADIUS + j] - along * nx - across * ny, bend


@lean
def linearise(
    cells: Cells,
    given: tuple[Floats, Floats, Floats],
    trusted: float,
    out: tuple[Floats, Floats],
    work: Floats,
    first: int,
    last: int,
) -> None:
    """Write the sizes and the compliance: a cell's flow costs ``(size - w) / compliance``.

    Near the given weight, each triangle's flow costs ``slope * max(reach - w, 0)``, which is exact
    on calm ground. The line is the piece of their sum on which that equals the given price.
    Newton's method finds it from below, where the sum is steeper. Under wind the line lies too
    low at smaller weights, so it is moved until its weight is the ``trusted`` share of the given.
    """
    (z, stiffness, wide, wind, frames), (weights, inverse, price) = cells, given
    real, (sizes, compliance) = z.dtype.type, out
    zero, tiny = real(0), real(_TINY)
    for low in range(first, last, CHUNK):
        start, count = np.uint64(low), np.uint64(min(CHUNK, last - low))
        _load(wind, weights, start, count, work)
        for j in range(count):
            work[_A + j] = price[start + j] * inverse[start + j]
        for t in range(TRIANGLES):
            frame, row = _frame(frames, t), _LINES + np.uint64(2 * t * CHUNK)
            for j in range(count):
                x, y, own = z[2 * t, start + j], z[2 * t + 1, start + j], stiffness[t, start + j]
                nx, ny, rate, bend = _worst(x, y, wide[t, start + j], frame, work, j)
                excess = x * nx + y * ny - work[_WEIGHT + j] * rate
                slope = rate * rate + (excess * bend if excess > zero else zero)
                reach = (x * nx + y * ny) * rate + (slope - rate * rate) * work[_WEIGHT + j]
                work[row + j] = reach / slope if own > zero else zero
                work[row + _NEXT + j] = own * slope
        for j in range(count):
            force, w, size, total = work[_A + j], real(-np.inf), zero, zero
            for t in range(TRIANGLES):
                row = _LINES + np.uint64(2 * t * CHUNK) + j
                alone = work[row] - force / (work[row + _NEXT] + tiny)
                w = alone if (alone > w) & (work[row + _NEXT] > zero) else w
            for _ in range(3):
                moment, slopes = zero, zero
                for t in range(TRIANGLES):
                    row = _LINES + np.uint64(2 * t * CHUNK) + j
                    slope = work[row + _NEXT] if work[row] >= w else zero
                    moment, slopes = moment + slope * work[row], slopes + slope
                size, total = (moment / slopes, slopes) if slopes > zero else (size, total)
                w = size - force / (total + tiny)
            short = real(trusted) * work[_WEIGHT + j] - w
            size += short if (short > zero) & (total > zero) else zero
            work[_B + j], work[_C + j] = size, total if total > zero else real(1)
        for j in range(count):
            sizes[start + j], compliance[start + j] = (
                work[_B + j],
                inverse[start + j] / work[_C + j],
            )


@subroutine
def _cut(cells: Cells, t: int, start: Index, count: Index, work: Floats) -> None:
    """Write z - l of one triangle to the rows A and B."""
    z, stiffness, wide, _, frames = cells
    frame, zero = _frame(frames, t), z.dtype.type(0)
    for j in range(count):
        x, y = z[2 * t, start + j], z[2 * t + 1, start + j]
        nx, ny, rate, _ = _worst(x, y, wide[t, start + j], frame, work, j)
        excess = x * nx + y * ny - work[_WEIGHT + j] * rate
        excess = excess if (excess > zero) & (stiffness[t, start + j] > zero) else zero
        work[_A + j], work[_B + j] = excess * nx, excess * ny


@lean
def flows(
    cells: Cells,
    weights: Floats,
    inverse: Floats,
    flow: Floats,
    work: Floats,
    first: int,
    last: int,
) -> None:
    """Write the flow on the arcs, a row for each cell."""
    for low in range(first, last, CHUNK):
        start, count = np.uint64(low), np.uint64(min(CHUNK, last - low))
        _load(cells.wind, weights, start, count, work)
        for t in range(TRIANGLES):
            _cut(cells, t, start, count, work)
            cos, stretch = cells.frames[t, 4], 1 / cells.frames[t, 5]
            for j in range(count):
                penalty = cells.stiffness[t, start + j] / inverse[start + j]
                diagonal = work[_B + j] * stretch
                flow[start + j, 2 * t] = penalty * max(work[_A + j] - cos * diagonal, 0.0)
                flow[start + j, 2 * t + 1] = penalty * diagonal


@lean
def reflect(
    cells: Cells,
    legs: Legs,
    given: tuple[Floats, Floats, Floats],
    relaxation: float,
    currents: Floats,
    work: Floats,
    first: int,
    last: int,
) -> None:
    """Add the current that the reflected point 2l - z asks for, and take a multiple of l off z."""
    (z, stiffness, wide, wind, _), (weights, inverse, rises) = cells, given
    real = z.dtype.type
    pace, zero = real(relaxation), real(0)
    for low in range(first, last, CHUNK):
        start, count = np.uint64(low), np.uint64(min(CHUNK, last - low))
        _load(wind, weights, start, count, work)
        for j in range(count):
            work[_C + j] = 1 / inverse[start + j]
        for t in range(TRIANGLES):
            _cut(cells, t, start, count, work)
            for row in range(2 * t, 2 * t + 2):
                is_axial, edge = row == 2 * t, np.uint64(low + legs.places[row])
                cuts, rate = _A if is_axial else _B, real(legs.rates[row])
                for j in range(count):
                    cut = work[cuts + j]
                    kept = z[row, start + j] - cut
                    z[row, start + j] -= pace * kept
                    miss = kept - cut - rate * rises[edge + j]
                    push = rate * stiffness[t, start + j] * work[_C + j] * miss
                    currents[edge + j] += push if wide[t, start + j] | is_axial else zero


@lean
def advance(z: Floats, legs: Legs, rises: Floats, relaxation: float, first: int, last: int) -> None:
    """Add ``relaxation`` times the gradients to z."""
    for low in range(first, last, 8 * CHUNK):
        start, count = np.uint64(low), np.uint64(min(8 * CHUNK, last - low))
        for row in range(len(z)):
            edge = np.uint64(low + legs.places[row])
            rate = z.dtype.type(relaxation * legs.rates[row])
            for j in range(count):
                z[row, start + j] += rate * rises[edge + j]


@lean
def take_rises(nodes: Ints, columns: int, potential: Floats, down: Floats, right: Floats) -> None:
    for cell in range(1, nodes.size):
        here = potential[nodes[np.uint64(cell)]]
        down[np.uint64(cell)] = here - potential[nodes[np.uint64(max(cell - columns, 0))]]
        right[np.uint64(cell)] = here - potential[nodes[np.uint64(cell - 1)]]


@lean
def add_inflow(nodes: Ints, columns: int, down: Floats, right: Floats, total: Floats) -> None:
    """The currents run on into the margin, where they are zero."""
    for cell in range(np.uint64(nodes.size)):
        across = np.float64(down[cell]) - np.float64(down[cell + np.uint64(columns)])
        along = np.float64(right[cell]) - np.float64(right[cell + np.uint64(1)])
        total[nodes[cell]] += across + along

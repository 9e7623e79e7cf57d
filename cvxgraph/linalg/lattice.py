"""Multigrid on a 2-D lattice, with interpolation that follows the conductances.

This is Dendy's black box multigrid (J. Comput. Phys. 48, 1982). With no index arrays to read, a
cycle costs a third of an aggregation cycle. It is a symmetric operator B, and the eigenvalues of
BL lie in [0, 1].

Every array has a border of zeros, so no kernel tests for an edge. The coarse points are the odd
positions of the padded fine array: coarse (i, j) sits at fine (2i - 1, 2j - 1).
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Index
from cvxgraph.runtime.jit import inline, kernel

_COARSEST = 40  # points
_NEGLIGIBLE = 1e-11  # a point with so small a diagonal is left out of the cycle
_FAINT = 1e-7
_SINGLE = np.float32  # halves a cycle's traffic; the operators are built in double precision
_ONE, _TWO = np.uint64(1), np.uint64(2)


class Level(NamedTuple):
    """``axes`` holds each point's conductance to the south and to the east, and ``corners`` those
    to the south-east and south-west, or on the finest level, nothing.
    """

    axes: Floats
    corners: Floats
    diagonal: Floats


class Lattice:
    """The hierarchy of one lattice. Fill the inside of ``rhs``, then call ``cycle``."""

    def __init__(self, level: Level) -> None:
        rhs: Floats = np.zeros_like(level.diagonal, _SINGLE)
        self._stages: list[tuple[Floats, ...]] = []
        self.rhs = rhs
        while (rhs.shape[0] - 2) * (rhs.shape[1] - 2) > _COARSEST:
            shape = tuple((side - 1) // 2 + 2 for side in rhs.shape)
            basis = np.zeros((3, shape[0], 3, shape[1]), _SINGLE)
            coarse = Level(np.zeros((2, *shape)), np.zeros((2, *shape)), np.zeros(shape))
            _interpolate(*level, basis)
            _coarsen(*level, basis, np.zeros((5, 5)), *coarse)
            np.divide(1, level.diagonal, out=level.diagonal, where=level.diagonal > _NEGLIGIBLE)
            rounded = [part.astype(_SINGLE) for part in level]
            level, coarse_rhs = coarse, np.zeros(shape, _SINGLE)
            self._stages.append((*rounded, basis, rhs, np.zeros_like(rhs), coarse_rhs))
            rhs = coarse_rhs
        self._last_rhs, self._inverse = rhs, _dense_inverse(level)

    def cycle(self) -> Floats:
        """Return B @ rhs, in a buffer that the next cycle overwrites."""
        for stage in self._stages:
            _descend(*stage)
        x = np.einsum("ijkl,kl->ij", self._inverse, self._last_rhs).astype(_SINGLE)
        for axes, corners, relaxation, basis, rhs, finer, _ in reversed(self._stages):
            _ascend(axes, corners, relaxation, basis, rhs, finer, x)
            x = finer
        return x


def _dense_inverse(level: Level) -> Floats:
    shape, size = level.diagonal.shape, level.diagonal.size
    matrix = np.diag(level.diagonal.ravel() / 2)
    steps = shape[1], 1, shape[1] + 1, shape[1] - 1
    planes = [*level.axes, *level.corners]
    for step, plane in zip(steps, planes, strict=False):
        matrix -= np.diag(plane.ravel()[: size - step], step)
    live = np.flatnonzero(level.diagonal > _NEGLIGIBLE)
    scale = np.outer(*[level.diagonal.ravel()[live] ** -0.5] * 2)
    inverse, block = np.zeros((size, size)), np.ix_(live, live)
    inverse[block] = scale * np.linalg.pinv(
        scale * (matrix + matrix.T)[block], 1e-12, hermitian=True
    )
    return inverse.reshape(*shape, *shape)


@kernel
def _add_pull(axes: Floats, corners: Floats, x: Floats, i: int, step: int, total: Floats) -> None:
    """Add to ``total`` what the row above (``step`` -1) or below (+1) gives row i's equations."""
    stored, other = min(i, i + step), x[i + step]
    straight = axes[0, stored]
    for j in range(total.size):
        total[j] += straight[j] * other[j]
    if corners.shape[0]:
        below = step > 0
        west, east = (
            corners[int(below), stored, int(below) :],
            corners[1 - below, stored, 2 - below :],
        )
        for j in range(total.size - 2):
            total[j + 1] += west[j] * other[j] + east[j] * other[j + 2]


@kernel
def _relax(
    total: Floats, east: Floats, relaxation: Floats, parity: int, old: Floats, new: Floats
) -> None:
    """Update the columns of one parity. Working out all of them lets the loop vectorise."""
    for j in range(old.size - 2):
        value = (total[j + 1] + east[j] * old[j] + east[j + 1] * old[j + 2]) * relaxation[j + 1]
        kept = old[j + 1]
        new[j + 1] = value if j & 1 != parity else kept


@kernel
def _descend(
    axes: Floats,
    corners: Floats,
    relaxation: Floats,
    basis: Floats,
    rhs: Floats,
    x: Floats,
    coarse_rhs: Floats,
) -> None:
    """Smooth from zero, row by row and odd columns first, and restrict the residual.

    A point's residual comes only from the neighbours that were updated after it.
    """
    rows, width = x.shape
    total, scratch = np.zeros(width, _SINGLE), np.zeros(width, _SINGLE)
    coarse_rhs.fill(0.0)
    for i in range(1, rows):
        if i < rows - 1:
            source, factor = rhs[i], relaxation[i]
            for j in range(width):
                total[j] = source[j]
            _add_pull(axes, corners, x, i, -1, total)
            for j in range(width):
                scratch[j] = total[j] * factor[j]
            _relax(total, axes[1, i], factor, 0, scratch, x[i])
        if i > 1:
            total.fill(0.0)
            _add_pull(axes, corners, x, i - 1, 1, total)
            row, east = x[i - 1], axes[1, i - 1]
            for j in range(width - 2):
                sides = east[j] * row[j] + east[j + 1] * row[j + 2]
                total[j + 1] += _SINGLE(0) if j & 1 else sides
            for coarse in range(i // 2, (i + 1) // 2 + 1):
                shares, out = basis[i + 1 - 2 * coarse, coarse], coarse_rhs[coarse]
                for half in range((width - 1) // 2):
                    out[half + 1] += (
                        shares[0, half + 1] * total[2 * half]
                        + shares[1, half + 1] * total[2 * half + 1]
                        + shares[2, half + 1] * total[2 * half + 2]
                    )


@kernel
def _ascend(
    axes: Floats,
    corners: Floats,
    relaxation: Floats,
    basis: Floats,
    rhs: Floats,
    x: Floats,
    coarse_x: Floats,
) -> None:
    """Add the coarse correction, and smooth in the reverse of the descent's order."""
    rows, width = x.shape
    total, scratch = np.zeros(width, _SINGLE), np.zeros(width, _SINGLE)
    for i in range(rows - 1, 0, -1):
        if i > 1:
            row = x[i - 1]
            for coarse in range(i // 2, (i + 1) // 2 + 1):
                shares, values = basis[i + 1 - 2 * coarse, coarse], coarse_x[coarse]
                for half in range((width - 1) // 2):
                    row[2 * half + 1] += shares[1, half + 1] * values[half + 1]
                    row[2 * half + 2] += (
                        shares[2, half + 1] * values[half + 1]
                        + shares[0, half + 2] * values[half + 2]
                    )
        if i < rows - 1:
            source = rhs[i]
            for j in range(width):
                total[j] = source[j]
            _add_pull(axes, corners, x, i, -1, total)
            _add_pull(axes, corners, x, i, 1, total)
            _relax(total, axes[1, i], relaxation[i], 0, x[i], scratch)
            _relax(total, axes[1, i], relaxation[i], 1, scratch, x[i])


@inline
def _around(axes: Floats, corners: Floats, i: Index, j: Index, out: Floats) -> None:
    """Write the conductances from a point to its eight neighbours."""
    up, left, right = i - _ONE, j - _ONE, j + _ONE
    out[0, 1], out[2, 1] = axes[0, up, j], axes[0, i, j]
    out[1, 0], out[1, 2] = axes[1, i, left], axes[1, i, j]
    if corners.shape[0]:
        out[0, 0], out[2, 2] = corners[0, up, left], corners[0, i, j]
        out[0, 2], out[2, 0] = corners[1, up, right], corners[1, i, j]


@inline
def _shares(one: float, other: float, leak: float, diagonal: float) -> tuple[float, float]:
    # Between two walls a point still takes the mean, or a constant would not interpolate.
    one, other = max(one, _FAINT * diagonal), max(other, _FAINT * diagonal)
    scale = 1 / max(one + other + max(leak, 0.0), 1e-300)
    return one * scale, other * scale


@kernel
def _interpolate(axes: Floats, corners: Floats, diagonal: Floats, basis: Floats) -> None:
    """Give each coarse point its values on the 3 x 3 fine points around it.

    ``basis[a, i, b, j]`` is that of coarse (i, j) at offset (a - 1, b - 1).

    A point between two coarse ones follows each by its total conductance to that side. A point
    between four satisfies its own equation.
    """
    c = np.zeros((3, 3))
    rows, columns = np.uint64(diagonal.shape[0] - 1), np.uint64(diagonal.shape[1] - 1)
    for i in range(_ONE, rows):
        for j in range(_ONE, columns):
            row, column = (i + _ONE) >> _ONE, (j + _ONE) >> _ONE
            if i & j & _ONE:
                basis[1, row, 1, column] = diagonal[i, j] > 0
            elif (i | j) & _ONE:
                _around(axes, corners, i, j, c)
                west, east = c[0, 0] + c[1, 0] + c[2, 0], c[0, 2] + c[1, 2] + c[2, 2]
                leak = diagonal[i, j] - west - east - c[0, 1] - c[2, 1]
                if i & _ONE:
                    pair = _shares(west, east, leak, diagonal[i, j])
                    basis[1, row, 2, column], basis[1, row, 0, column + _ONE] = pair
                else:
                    pair = _shares(
                        c[0, 0] + c[0, 1] + c[0, 2],
                        c[2, 0] + c[2, 1] + c[2, 2],
                        leak,
                        diagonal[i, j],
                    )
                    basis[2, row, 1, column], basis[0, row + _ONE, 1, column] = pair
    for i in range(_TWO, rows, _TWO):
        for j in range(_TWO, columns, _TWO):
            if diagonal[i, j] > 0:
                _around(axes, corners, np.uint64(i), np.uint64(j), c)
                leak, pulls = diagonal[i, j], 0.0
                for a in range(3):
                    for b in range(3):
                        leak -= c[a, b]
                        c[a, b] = max(c[a, b], 0.0)  # or the shares could grow without bound
                        pulls += c[a, b]
                pulls = max(pulls + max(leak, 0.0), 1e-300)
                for a in range(2):
                    for b in range(2):
                        row, column = np.uint64(i // 2 + a), np.uint64(j // 2 + b)
                        total = c[2 * a, 2 * b] * basis[1, row, 1, column]
                        total += c[2 * a, 1] * basis[1, row, 2 - 2 * b, column]
                        total += c[1, 2 * b] * basis[2 - 2 * a, row, 1, column]
                        basis[2 - 2 * a, row, 2 - 2 * b, column] = total / pulls


@kernel
def _coarsen(
    axes: Floats,
    corners: Floats,
    diagonal: Floats,
    basis: Floats,
    image: Floats,
    coarse_axes: Floats,
    coarse_corners: Floats,
    coarse_diagonal: Floats,
) -> None:
    """Form the Galerkin operator: apply L to each basis function, and test it on its neighbours."""
    c = np.zeros((3, 3))
    for row in range(_ONE, np.uint64(basis.shape[1] - 1)):
        for column in range(_ONE, np.uint64(basis.shape[3] - 1)):
            for a in range(5):
                for b in range(5):
                    image[a, b] = 0.0
            for a in range(3):
                for b in range(3):
                    value = basis[a, row, b, column]
                    if value != 0:
                        i, j = (
                            _TWO * (row - _ONE) + np.uint64(a),
                            _TWO * (column - _ONE) + np.uint64(b),
                        )
                        _around(axes, corners, i, j, c)
                        c[1, 1] = -diagonal[i, j]
                        for down in range(3):
                            for right in range(3):
                                image[a + down, b + right] += value * c[down, right]
            own = south = east = south_east = south_west = 0.0
            below, after, before = row + _ONE, column + _ONE, column - _ONE
            for a in range(3):
                for b in range(3):
                    own -= image[a + 1, b + 1] * basis[a, row, b, column]
                for b in range(2):
                    east += image[a + 1, b + 3] * basis[a, row, b, after]
                    south += image[b + 3, a + 1] * basis[b, below, a, column]
            for a in range(2):
                for b in range(2):
                    south_east += image[a + 3, b + 3] * basis[a, below, b, after]
                    south_west += image[a + 3, b] * basis[a, below, b + 1, before]
            coarse_diagonal[row, column] = own
            coarse_axes[0, row, column], coarse_axes[1, row, column] = south, east
            coarse_corners[0, row, column], coarse_corners[1, row, column] = south_east, south_west

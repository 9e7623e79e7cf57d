"""Multigrid on a 2-D lattice, with interpolation that follows the conductances.

This is Dendy's black box multigrid (J. Comput. Phys. 48, 1982). With no index arrays to read, a
cycle costs a third of an aggregation cycle. It is a symmetric operator B, and the eigenvalues of
BL lie in [0, 1].

Every array has a border of zeros, so no kernel tests for an edge. The coarse points are the odd
positions of the padded fine array: coarse (i, j) sits at fine (2i - 1, 2j - 1).
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.linalg.jit import inline, kernel

_COARSEST = 40  # points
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
        self.rhs = rhs = np.zeros(level.diagonal.shape)
        self._stages = []
        while (rhs.shape[0] - 2) * (rhs.shape[1] - 2) > _COARSEST:
            shape = tuple((side - 1) // 2 + 2 for side in rhs.shape)
            basis = np.zeros((*shape, 3, 3), dtype=np.float32)
            coarse = Level(np.zeros((2, *shape)), np.zeros((2, *shape)), np.zeros(shape))
            _interpolate(*level, basis)
            _coarsen(*level, basis, np.zeros((5, 5)), *coarse)
            np.divide(1, level.diagonal, out=level.diagonal, where=level.diagonal > 0)
            self._stages.append((*level, basis, rhs, np.zeros(rhs.shape), rhs := np.zeros(shape)))
            level = coarse
        self._last_rhs, self._inverse = rhs, _dense_inverse(level)

    def cycle(self) -> Floats:
        """Return B @ rhs, in a buffer that the next cycle overwrites."""
        for stage in self._stages:
            _descend(*stage)
        x = np.einsum("ijkl,kl->ij", self._inverse, self._last_rhs)
        for *level, basis, rhs, finer, _ in reversed(self._stages):
            _ascend(*level, basis, rhs, finer, x)
            x = finer
        return x


def _dense_inverse(level: Level) -> Floats:
    shape, size = level.diagonal.shape, level.diagonal.size
    matrix = np.diag(level.diagonal.ravel() / 2)
    steps = shape[1], 1, shape[1] + 1, shape[1] - 1
    planes = [*level.axes, *level.corners]
    for step, plane in zip(steps, planes, strict=False):
        matrix -= np.diag(plane.ravel()[: size - step], step)
    live = np.flatnonzero(level.diagonal > 0)
    scale = np.outer(*[level.diagonal.ravel()[live] ** -0.5] * 2)
    inverse, block = np.zeros((size, size)), np.ix_(live, live)
    inverse[block] = scale * np.linalg.pinv(scale * (matrix + matrix.T)[block], 1e-12, hermitian=True)
    return inverse.reshape(*shape, *shape)


@inline
def _pull(axes: Floats, corners: Floats, x: Floats, i: int, j: int) -> float:
    """Sum the neighbours' values times their conductances."""
    up, down, left, right = i - _ONE, i + _ONE, j - _ONE, j + _ONE
    total = axes[0, up, j] * x[up, j] + axes[0, i, j] * x[down, j]
    if corners.shape[0]:
        total += corners[0, up, left] * x[up, left] + corners[0, i, j] * x[down, right]
        total += corners[1, up, right] * x[up, right] + corners[1, i, j] * x[down, left]
    return total + (axes[1, i, left] * x[i, left] + axes[1, i, j] * x[i, right])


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
    rows, columns = np.uint64(x.shape[0] - 1), np.uint64(x.shape[1] - 1)
    residual = np.zeros(x.shape[1] + 1)
    coarse_rhs.fill(0.0)
    for i in range(_ONE, rows + _ONE):
        up = i - _ONE
        if i < rows:
            for j in range(_ONE, columns):
                total = rhs[i, j] + axes[0, up, j] * x[up, j]
                if corners.shape[0]:
                    total += corners[0, up, j - _ONE] * x[up, j - _ONE]
                    total += corners[1, up, j + _ONE] * x[up, j + _ONE]
                x[i, j] = total * relaxation[i, j]
            for half in range(_ONE, (columns + _ONE) >> _ONE):
                j = half * _TWO
                sides = axes[1, i, j - _ONE] * x[i, j - _ONE] + axes[1, i, j] * x[i, j + _ONE]
                x[i, j] += sides * relaxation[i, j]
        if up == 0:
            continue

        for j in range(_ONE, columns):
            total = axes[0, up, j] * x[i, j]
            if corners.shape[0]:
                total += corners[0, up, j] * x[i, j + _ONE] + corners[1, up, j] * x[i, j - _ONE]
            residual[j] = total
        for half in range(_ONE, (columns >> _ONE) + _ONE):
            j = half * _TWO - _ONE
            residual[j] += axes[1, up, j - _ONE] * x[up, j - _ONE] + axes[1, up, j] * x[up, j + _ONE]
        for row in range(i >> _ONE, ((i + _ONE) >> _ONE) + _ONE):
            offset = i + _ONE - _TWO * row
            for half in range(_ONE, (columns >> _ONE) + _ONE):
                j = half * _TWO - _ONE
                coarse_rhs[row, half] += (
                    basis[row, half, offset, 0] * residual[j - _ONE]
                    + basis[row, half, offset, 1] * residual[j]
                    + basis[row, half, offset, 2] * residual[j + _ONE]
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
    rows, columns = np.uint64(x.shape[0] - 1), np.uint64(x.shape[1] - 1)
    for count in range(rows):
        i = rows - np.uint64(count)
        up = i - _ONE
        if up > 0:
            for row in range(i >> _ONE, ((i + _ONE) >> _ONE) + _ONE):
                offset = i + _ONE - _TWO * row
                for half in range(_ONE, (columns >> _ONE) + _ONE):
                    j, value = half * _TWO - _ONE, coarse_x[row, half]
                    x[up, j] += basis[row, half, offset, 1] * value
                    x[up, j + _ONE] += (
                        basis[row, half, offset, 2] * value
                        + basis[row, half + _ONE, offset, 0] * coarse_x[row, half + _ONE]
                    )
        if i < rows:
            for first in (_TWO, _ONE):
                for half in range((columns + _ONE - first) >> _ONE):
                    j = first + np.uint64(half) * _TWO
                    x[i, j] = (rhs[i, j] + _pull(axes, corners, x, i, j)) * relaxation[i, j]


@inline
def _around(axes: Floats, corners: Floats, i: int, j: int, out: Floats) -> None:
    """Write the conductances from a point to its eight neighbours."""
    up, left, right = i - _ONE, j - _ONE, j + _ONE
    out[0, 1], out[2, 1] = axes[0, up, j], axes[0, i, j]
    out[1, 0], out[1, 2] = axes[1, i, left], axes[1, i, j]
    if corners.shape[0]:
        out[0, 0], out[2, 2] = corners[0, up, left], corners[0, i, j]
        out[0, 2], out[2, 0] = corners[1, up, right], corners[1, i, j]


@inline
def _shares(one: float, other: float, leak: float) -> tuple[float, float]:
    one, other = max(one, 0.0), max(other, 0.0)
    scale = 1 / max(one + other + max(leak, 0.0), 1e-300)
    return one * scale, other * scale


@kernel
def _interpolate(axes: Floats, corners: Floats, diagonal: Floats, basis: Floats) -> None:
    """Give each coarse point its values on the 3 x 3 fine points around it.

    A point between two coarse ones follows each by its total conductance to that side. A point
    between four satisfies its own equation.
    """
    c = np.zeros((3, 3))
    rows, columns = np.uint64(diagonal.shape[0] - 1), np.uint64(diagonal.shape[1] - 1)
    for i in range(_ONE, rows):
        for j in range(_ONE, columns):
            row, column = (i + _ONE) >> _ONE, (j + _ONE) >> _ONE
            if i & j & _ONE:
                basis[row, column, 1, 1] = diagonal[i, j] > 0
            elif (i | j) & _ONE:
                _around(axes, corners, i, j, c)
                west, east = c[0, 0] + c[1, 0] + c[2, 0], c[0, 2] + c[1, 2] + c[2, 2]
                leak = diagonal[i, j] - west - east - c[0, 1] - c[2, 1]
                if i & _ONE:
                    pair = _shares(west, east, leak)
                    basis[row, column, 1, 2], basis[row, column + _ONE, 1, 0] = pair
                else:
                    pair = _shares(c[0, 0] + c[0, 1] + c[0, 2], c[2, 0] + c[2, 1] + c[2, 2], leak)
                    basis[row, column, 2, 1], basis[row + _ONE, column, 0, 1] = pair
    for i in range(_TWO, rows, _TWO):
        for j in range(_TWO, columns, _TWO):
            if diagonal[i, j] > 0:
                _around(axes, corners, np.uint64(i), np.uint64(j), c)
                for a in range(2):
                    for b in range(2):
                        row, column = np.uint64(i // 2 + a), np.uint64(j // 2 + b)
                        total = c[2 * a, 2 * b] * basis[row, column, 1, 1]
                        total += c[2 * a, 1] * basis[row, column, 1, 2 - 2 * b]
                        total += c[1, 2 * b] * basis[row, column, 2 - 2 * a, 1]
                        basis[row, column, 2 - 2 * a, 2 - 2 * b] = total / diagonal[i, j]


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
    for row in range(_ONE, np.uint64(basis.shape[0] - 1)):
        for column in range(_ONE, np.uint64(basis.shape[1] - 1)):
            for a in range(5):
                for b in range(5):
                    image[a, b] = 0.0
            for a in range(3):
                for b in range(3):
                    value = basis[row, column, a, b]
                    if value != 0:
                        i, j = _TWO * (row - _ONE) + np.uint64(a), _TWO * (column - _ONE) + np.uint64(b)
                        _around(axes, corners, i, j, c)
                        c[1, 1] = -diagonal[i, j]
                        for down in range(3):
                            for right in range(3):
                                image[a + down, b + right] += value * c[down, right]
            own = south = east = south_east = south_west = 0.0
            below, after, before = row + _ONE, column + _ONE, column - _ONE
            for a in range(3):
                for b in range(3):
                    own -= image[a + 1, b + 1] * basis[row, column, a, b]
                for b in range(2):
                    east += image[a + 1, b + 3] * basis[row, after, a, b]
                    south += image[b + 3, a + 1] * basis[below, column, b, a]
            for a in range(2):
                for b in range(2):
                    south_east += image[a + 3, b + 3] * basis[below, after, a, b]
                    south_west += image[a + 3, b] * basis[below, before, a, b + 1]
            coarse_diagonal[row, column] = own
            coarse_axes[0, row, column], coarse_axes[1, row, column] = south, east
            coarse_corners[0, row, column], coarse_corners[1, row, column] = south_east, south_west

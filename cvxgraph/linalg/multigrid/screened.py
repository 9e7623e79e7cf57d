"""Normal equations A' diag(rho) A x = rhs, whose unknowns are the cells of a 2-D grid.

If the rows of A read one cell each, or compare two neighbours, this is a screened Poisson equation.
One cycle of multigrid then stands in for the inverse, and never overshoots it. The few rows of any
other kind join by Woodbury's identity.

Rows that bind have a far larger rho than the rest, and form chains along an axis, which neither a
point smoother nor a coarse grid can move. So Gauss-Seidel on whole lines, along each axis in turn,
comes before the cycle, and in the reverse order after it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.affine import Rows, Stack
from cvxgraph.linalg.factor import Solve, dense_among, with_dense_rows
from cvxgraph.linalg.multigrid.coarsening import Layout, Operator
from cvxgraph.linalg.multigrid.embedding import add_cycle
from cvxgraph.linalg.multigrid.lattice import Lattice
from cvxgraph.linalg.multigrid.poisson import DIRECT_LIMIT
from cvxgraph.runtime import deadline
from cvxgraph.runtime.jit import lean

_ALONE, _OTHER = -1, -2  # a row's kind, unless that is the axis along which it compares
_UNEVEN = 10.0  # the ratio of a cell's two conductances, from which lines pay
_ABREAST = 4  # lines of the last axis that are solved together, so that their recurrences overlap


@dataclass(frozen=True)
class Screened:
    """``shape`` has a border of idle cells. An unknown that is no cell's has the ``place`` 0."""

    stack: Stack
    shape: tuple[int, int]
    place: Ints
    kinds: Ints

    @classmethod
    def of(cls, stack: Stack, cells: Ints | None, size: int) -> "Screened | None":
        """``cells`` holds each cell's unknown, or ``size``. Returns None if a factor is better."""
        if cells is None or cells.ndim != 2 or cells.size <= DIRECT_LIMIT:
            return None
        shape, place = (len(cells) + 2, cells.shape[1] + 2), np.zeros(size + 1, np.intp)
        place[cells] = np.arange(shape[0] * shape[1]).reshape(shape)[1:-1, 1:-1]
        place = place[:size]
        kinds, counts = np.full(stack.size, _ALONE, np.int8), [np.empty(0, int)]
        for part, rows in stack:
            if (matrix := part.matrix) is not None:
                count, own = np.diff(matrix.indptr), kinds[rows]
                own[count > 1] = _OTHER
                first = matrix.indptr[pairs := np.flatnonzero(count == 2)]
                compares = (matrix.data[first] < 0) != (matrix.data[first + 1] < 0)
                # No cell is a step away from place 0, which is a corner of the border.
                gap = np.abs(place[matrix.indices[first]] - place[matrix.indices[first + 1]])
                for axis, stride in enumerate((shape[1], 1)):
                    own[pairs[compares & (gap == stride)]] = axis
                counts.append(count[own == _OTHER])
        widths = np.concatenate(counts)
        if kinds.max() < 0 or not dense_among(np.ones(widths.size, bool), widths, size).all():
            return None
        return cls(stack, shape, place, kinds)

    @property
    def is_difference(self) -> Bools:
        return self.kinds >= 0

    def solver(self, penalty: Floats) -> Solve:
        deadline.check()
        place, values = self.place, np.zeros((3, self.shape[0] * self.shape[1]))
        diagonal, others = np.zeros(place.size), [np.empty((0, place.size))]
        for part, rows in self.stack:
            if part.matrix is None:
                diagonal += penalty[rows]
                continue
            _lay_out(part.rows, kinds := self.kinds[rows], penalty[rows], place, diagonal, values)
            if (is_other := kinds == _OTHER).any():
                roots = np.sqrt(penalty[rows][is_other])
                others.append(roots[:, None] * part.matrix[is_other].toarray())
        values[2, place] = diagonal
        # The cycle has single precision, so its numbers must stay near 1.
        values /= (unit := float(np.sqrt(diagonal.min()) * np.sqrt(diagonal.max())))
        cycle, apart = _Cycle(self.shape, values), np.flatnonzero(place == 0)
        diagonal = diagonal[apart]

        def solve(rhs: Floats) -> Floats:
            size, on_grid = max(rhs.max(), -rhs.min()) or 1.0, np.zeros(values.shape[1])
            on_grid[place] = rhs / size
            x = cycle(on_grid)[place]
            x *= size / unit
            x[apart] = rhs[apart] / diagonal
            return x

        return with_dense_rows(solve, np.concatenate(others))


class _Lines(NamedTuple):
    """Along the lines and then across them: the conductances, the strides and the counts."""

    along: Floats
    across: Floats
    strides: tuple[int, int]
    counts: tuple[int, int]
    abreast: int
    pivots: Floats  # their inverses


class _Cycle:
    """``values`` are each cell's conductances to the next one along each axis, and the diagonal."""

    def __init__(self, shape: tuple[int, int], values: Floats) -> None:
        layout, (rows, columns) = Layout.of(shape[0] - 2, shape[1] - 2), np.subtract(shape, 2)
        position, planes = np.zeros(shape, np.uint32), np.zeros((3, 4 * layout.size))
        places = np.arange(planes.shape[1], dtype=np.uint32)
        for part, cells in layout.pairs(places, position[1:-1, 1:-1]):
            cells[...] = part
        for plane, grid in zip(planes, values, strict=True):
            for part, cells in layout.pairs(plane, grid.reshape(shape)[1:-1, 1:-1]):
                part[...] = cells
        self._lattice = Lattice(Operator(layout, planes.ravel()))
        self._values, self._position, self._width = values, position.ravel(), shape[1]
        self._sweeps: list[tuple[_Lines, int]] = []
        if not _has_chains(values.reshape(3, *shape)):
            return
        down, right, pivots = values[0], values[1], np.zeros((2, position.size))
        _factor_lines(values, shape[1], pivots)
        lines = (
            _Lines(right, down, (1, shape[1]), (columns, rows), _ABREAST, pivots[1]),
            _Lines(down, right, (shape[1], 1), (rows, columns), int(columns), pivots[0]),
        )
        self._sweeps = [(each, first) for each in lines for first in (1, 2)]

    def __call__(self, rhs: Floats) -> Floats:
        x, residual = np.zeros(rhs.size), rhs
        for lines, first in self._sweeps:
            _relax(lines, first, rhs, x)
        if self._sweeps:
            _subtract(self._values, self._width, rhs, x, residual := np.zeros(rhs.size))
        add_cycle(self._lattice, self._position, residual, 1.0, x)
        for lines, first in self._sweeps[::-1]:
            _relax(lines, first, rhs, x)
        return x


def _has_chains(values: Floats) -> bool:
    """Tell if a cell is tied far more along one axis than the other. Total variation never is."""
    down, right, diagonal = values[:, 1:-2, 1:-2]
    is_uneven = np.maximum(down, right) > _UNEVEN * np.minimum(down, right)
    return bool((is_uneven & (_UNEVEN * np.abs(down - right) > diagonal)).any())


@lean
def _lay_out(
    rows: Rows, kinds: Ints, penalty: Floats, place: Ints, diagonal: Floats, conductances: Floats
) -> None:
    start, column, value = rows
    for row in range(kinds.size):
        if kinds[row] != _OTHER:
            for entry in range(start[row], start[row + 1]):
                diagonal[column[entry]] += penalty[row] * value[entry] ** 2
        if kinds[row] >= 0:
            one, other = start[row], start[row] + np.uint32(1)
            earlier = min(place[column[one]], place[column[other]])
            conductances[kinds[row], earlier] -= penalty[row] * value[one] * value[other]


@lean
def _factor_lines(values: Floats, width: int, pivots: Floats) -> None:
    for cell in range(width, values.shape[1]):
        for axis, before in enumerate((cell - width, cell - 1)):
            pivot = values[2, cell] - values[axis, before] ** 2 * pivots[axis, before]
            pivots[axis, cell] = 1 / pivot if pivot > 0 else 0.0


@lean
def _relax(lines: _Lines, first: int, rhs: Floats, x: Floats) -> None:
    """Solve every second line by the Thomas algorithm, with the lines between them held."""
    along, across, strides, (length, count), abreast, pivots = lines
    step, side, unsigned = np.uint64(strides[0]), np.uint64(strides[1]), np.uint64
    for line in range(first, count + 1, 2 * abreast):
        together = unsigned(min(abreast, (count - line) // 2 + 1))
        for k in range(1, length + 1):
            start = unsigned(line) * side + unsigned(k) * step
            for j in range(together):
                at = start + (j + j) * side
                held = rhs[at] + across[at] * x[at + side] + across[at - side] * x[at - side]
                x[at] = (held + along[at - step] * x[at - step]) * pivots[at]
        for k in range(length - 1, 0, -1):
            start = unsigned(line) * side + unsigned(k) * step
            for j in range(together):
                at = start + (j + j) * side
                x[at] += along[at] * pivots[at] * x[at + step]


@lean
def _subtract(values: Floats, width: int, rhs: Floats, x: Floats, residual: Floats) -> None:
    row, one = np.uint64(width), np.uint64(1)
    for at in range(row, np.uint64(x.size - width)):
        total = rhs[at] - values[2, at] * x[at]
        total += values[0, at] * x[at + row] + values[0, at - row] * x[at - row]
        residual[at] = total + values[1, at] * x[at + one] + values[1, at - one] * x[at - one]

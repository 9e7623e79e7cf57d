"""Normal equations A' diag(rho) A x = rhs, whose unknowns are the cells of a 2-D grid.

If the rows of A read one cell each, or compare two neighbours, this is a screened Poisson equation.
One cycle of lattice multigrid then stands in for the inverse, and never overshoots it. The few
rows of any other kind join by Woodbury's identity.
"""

from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.affine import Rows
from cvxgraph.linalg.factor import Solve, dense_among, with_dense_rows
from cvxgraph.linalg.multigrid.coarsening import STEPS, Layout, Operator
from cvxgraph.linalg.multigrid.embedding import Embedding, add_cycle
from cvxgraph.linalg.multigrid.lattice import Lattice
from cvxgraph.linalg.multigrid.poisson import DIRECT_LIMIT
from cvxgraph.linalg.stack import Stack
from cvxgraph.runtime import deadline
from cvxgraph.runtime.jit import lean

_ALONE, _OTHER = -1, -2  # a row's kind, unless that is the one of the STEPS along which it compares


@dataclass(frozen=True)
class Screened:
    """``position`` is each unknown's in the planes and ``order`` in the rows, or 0 off the grid."""

    stack: Stack
    layout: Layout
    position: Ints
    order: Ints
    kinds: Ints

    @classmethod
    def of(cls, stack: Stack, cells: Ints | None, size: int) -> "Screened | None":
        """``cells`` holds each cell's unknown, or ``size``. Returns None if a factor is better."""
        if cells is None or cells.size <= DIRECT_LIMIT:
            return None
        embedding = Embedding.of(cells, size + 1, size, most_hubs=size)
        if embedding is None:
            return None
        position, width = embedding.position[:size], cells.shape[1] + 2
        place = np.zeros(size + 1, np.int32)  # as a gap, the spare columns keep rows apart
        place[cells] = np.arange(1, 1 + len(cells) * width).reshape(-1, width)[:, :-2]
        place = place[:size] * (position > 0)
        gaps = [down * width + right for down, right in STEPS]
        kinds, counts = np.full(stack.size, _ALONE, np.int8), [np.empty(0, int)]
        for part, rows in stack:
            if (matrix := part.matrix) is not None:
                count, own = np.diff(matrix.indptr), kinds[rows]
                own[count > 1] = _OTHER
                first = matrix.indptr[pairs := np.flatnonzero(count == 2)]
                one, other = place[matrix.indices[first]], place[matrix.indices[first + 1]]
                compares = (matrix.data[first] < 0) != (matrix.data[first + 1] < 0)
                gap = np.abs(other - one) * (compares & (one > 0) & (other > 0))
                for kind, wanted in enumerate(gaps):
                    own[pairs[gap == wanted]] = kind
                counts.append(count[own == _OTHER])
        widths = np.concatenate(counts)
        if kinds.max() < 0 or not dense_among(np.ones(widths.size, bool), widths, size).all():
            return None
        return cls(stack, embedding.layout, position, place, kinds)

    @property
    def is_difference(self) -> Bools:
        return self.kinds >= 0

    def around(self, values: Floats) -> Floats:
        """Give each difference the mean of the values on all differences at its two cells."""
        sums, means = np.zeros((2, self.position.size), values.dtype), values.copy()
        for is_summed in (False, True):
            for part, rows in self.stack:
                if part.matrix is not None:
                    _average(part.rows, self.kinds[rows], is_summed, sums, means[rows])
        return means

    def solver(self, penalty: Floats) -> Solve:
        deadline.check()
        position, directions = self.position, 2 if self.kinds.max() < 2 else 4
        values = np.zeros((directions + 1, 4 * self.layout.size))
        diagonal, others = np.zeros(position.size), [np.empty((0, position.size))]
        for part, rows in self.stack:
            if part.matrix is None:
                diagonal += penalty[rows]
                continue
            kinds = self.kinds[rows]
            _lay_out(part.rows, kinds, penalty[rows], position, self.order, diagonal, values)
            if (is_other := kinds == _OTHER).any():
                roots = np.sqrt(penalty[rows][is_other])
                others.append(roots[:, None] * part.matrix[is_other].toarray())
        values[-1, position] = diagonal
        values[-1, 0] = 0
        # The cycle has single precision, so its numbers must stay near 1.
        values /= (unit := float(np.sqrt(diagonal.min()) * np.sqrt(diagonal.max())))
        lattice = Lattice(Operator(self.layout, values.ravel()))
        apart = np.flatnonzero(position == 0)
        diagonal = diagonal[apart]

        def solve(rhs: Floats) -> Floats:
            x = np.zeros(rhs.size)
            if size := max(rhs.max(), -rhs.min()):
                add_cycle(lattice, position, rhs / size, size / unit, x)
                x[apart] = rhs[apart] / diagonal
            return x

        return with_dense_rows(solve, np.concatenate(others))


@lean
def _lay_out(
    rows: Rows,
    kinds: Ints,
    penalty: Floats,
    position: Ints,
    order: Ints,
    diagonal: Floats,
    conductances: Floats,
) -> None:
    """A conductance lies at the earlier of its two cells, in the ``order`` of the grid's rows."""
    start, column, value = rows
    for row in range(kinds.size):
        if kinds[row] != _OTHER:
            for entry in range(start[row], start[row + 1]):
                diagonal[column[entry]] += penalty[row] * value[entry] ** 2
        if kinds[row] >= 0:
            one, other = start[row], start[row] + np.uint32(1)
            earlier = column[one if order[column[one]] < order[column[other]] else other]
            conductances[kinds[row], position[earlier]] -= penalty[row] * value[one] * value[other]


@lean
def _average(rows: Rows, kinds: Ints, is_summed: bool, sums: Floats, values: Floats) -> None:
    """Add to each cell's total and count, or once all ``is_summed``, read the means back."""
    start, column, _ = rows
    for row in range(kinds.size):
        if kinds[row] >= 0:
            i, j = column[start[row]], column[start[row] + np.uint32(1)]
            if is_summed:
                values[row] = (sums[0, i] + sums[0, j]) / (sums[1, i] + sums[1, j])
            else:
                for cell in (i, j):
                    sums[0, cell] += values[row]
                    sums[1, cell] += 1

"""From all of a problem's columns to the fewer that a back end keeps, and back."""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.affine import AffineMap


class Reduction:
    """Column j is ``x[index[j]] + shift[j]``, or ``shift[j]`` alone if its leader is not kept."""

    def __init__(self, leader: Ints, shift: Floats, kept: Bools) -> None:
        kept = kept & (leader == np.arange(leader.size))
        self._full_size = leader.size
        self._shift = shift if shift.any() else None
        self._index = None
        if not kept.all():
            self._index = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1)[leader]
        self._kept = kept
        self.size = max(int(kept.sum()), 1)  # a back end needs a column, if only an idle one

    def index(self, columns: Ints) -> Ints:
        return columns if self._index is None else self._index[columns].astype(np.intp)

    def bounds(self, of_leaders: Floats) -> Floats:
        """Return the bounds on x, given those on the leading columns."""
        if self._shift is not None:
            of_leaders = of_leaders - self._shift
        if self._index is None:
            return of_leaders
        return of_leaders[self._kept] if self._kept.any() else np.zeros(1)

    def restrict(self, affine: AffineMap) -> AffineMap:
        """Restate a map of the leading columns, or of all, as a map of x."""
        matrix, offset = affine.sparse, affine.offset
        if self._shift is not None:
            offset = offset + matrix @ self._shift[: matrix.shape[1]]
        shape = (offset.size, self.size)
        if self._index is None:
            return AffineMap(
                sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape), offset
            )
        columns = self._index[matrix.indices]
        entries = matrix.data * (columns >= 0), np.maximum(columns, 0), matrix.indptr.copy()
        matrix = sp.csr_array(entries, shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return AffineMap(matrix, offset)

    def compress(self, columns: Floats) -> Floats:
        """Return x, given the first columns. The others are NaN."""
        missing = np.full(self._full_size - columns.size, np.nan)
        return self.bounds(np.r_[columns, missing])

    def spread(self, direction: Floats) -> Floats:
        """Return how each column moves as x moves in this direction."""
        return direction.copy() if self._index is None else np.append(direction, 0.0)[self._index]

    def expand(self, x: Floats) -> Floats:
        return self.spread(x) if self._shift is None else self.spread(x) + self._shift

"""Affine maps of a vector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse


class Rows(NamedTuple):
    """A CSR matrix as kernels take it, with unsigned indices."""

    start: Ints
    column: Ints
    value: Floats


@dataclass(frozen=True)
class AffineMap:
    """``x -> matrix @ x + offset``. The identity, which is common and large, is stored as None."""

    matrix: Sparse | None
    offset: Floats

    @classmethod
    def of(cls, matrix: Sparse, offset: Floats) -> "AffineMap":
        size = offset.size
        is_identity = (
            matrix.shape[1] == matrix.nnz == size
            and (matrix.data == 1).all()
            and (matrix.indices == np.arange(size)).all()
            and (matrix.indptr[1:] - matrix.indices == 1).all()
        )
        offset = offset if offset.any() else np.broadcast_to(0.0, size)
        return cls(None if is_identity else matrix, offset)

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def sparse(self) -> Sparse:
        return sp.eye_array(self.size, format="csr") if self.matrix is None else self.matrix

    @property
    def rows(self) -> Rows:
        """They share the matrix's arrays where they can."""
        matrix = self.sparse
        start, column = (
            each.astype(np.int32, copy=False).view(np.uint32)
            for each in (matrix.indptr, matrix.indices)
        )
        return Rows(start, column, matrix.data)

    def entrywise(self, function: Callable[[Floats], Floats]) -> "AffineMap":
        """Return the linear part under a function that keeps 0 and 1."""
        if (matrix := self.matrix) is not None:
            matrix.sum_duplicates()
            arrays = function(matrix.data), matrix.indices, matrix.indptr
            matrix = sp.csr_array(arrays, matrix.shape)
        return AffineMap(matrix, np.broadcast_to(0.0, self.size))

    def __call__(self, x: Floats) -> Floats:
        return self.linear(x) + self.offset

    def linear(self, x: Floats) -> Floats:
        return x if self.matrix is None else self.matrix @ x

    def adjoint(self, y: Floats) -> Floats:
        return y if self.matrix is None else self.matrix.T @ y

    def magnitude(self, x: Floats) -> Floats:
        """Return the size of the terms that each entry sums, without its offset."""
        return self.entrywise(np.abs).linear(np.abs(x))

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each entry over a box."""
        if self.matrix is None:
            return (self(lower), self(upper)) if self.offset.any() else (lower, upper)
        data, columns = self.matrix.data, self.matrix.indices
        rows = np.repeat(np.arange(self.size), np.diff(self.matrix.indptr))

        def extreme(rising: Floats, falling: Floats) -> Floats:
            ends = np.where(data > 0, rising[columns], falling[columns])
            ends[data == 0] = 0  # a stored zero times an infinite bound is NaN
            return np.bincount(rows, data * ends, self.size) + self.offset

        return extreme(lower, upper), extreme(upper, lower)

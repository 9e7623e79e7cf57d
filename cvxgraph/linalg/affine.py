"""Affine maps of a vector."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse

Entrywise = Callable[[Floats], Floats]

_PIECE = 2**20  # entries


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

    def __call__(self, x: Floats) -> Floats:
        return self.linear(x) + self.offset

    def linear(self, x: Floats, function: Entrywise | None = None) -> Floats:
        """Leave the offset out. A ``function`` of the matrix's entries must keep 0 and 1."""
        if self.matrix is None or function is None:
            return x if self.matrix is None else self.matrix @ x
        image = np.empty(self.size)
        for rows, piece in _pieces(self.matrix, function):
            image[rows] = piece @ x
        return image

    def adjoint(self, y: Floats, function: Entrywise | None = None) -> Floats:
        if self.matrix is None or function is None:
            return y if self.matrix is None else self.matrix.T @ y
        return np.asarray(sum(piece.T @ y[rows] for rows, piece in _pieces(self.matrix, function)))

    def magnitude(self, x: Floats) -> Floats:
        """Return the size of the terms that each entry sums, without its offset."""
        return self.linear(np.abs(x), np.abs)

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


def _pieces(matrix: Sparse, function: Entrywise) -> Iterator[tuple[slice, Sparse]]:
    """Yield a function of the entries for a few rows at a time, which saves a copy of them all."""
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    (size, columns), count = matrix.shape, matrix.nnz // _PIECE + 1
    for first, last in pairwise(size * k // count for k in range(count + 1)):
        start = matrix.indptr[first : last + 1]
        own = slice(start[0], start[-1])
        arrays = function(matrix.data[own]), matrix.indices[own], start - start[0]
        yield slice(first, last), sp.csr_array(arrays, (last - first, columns))


class Stack:
    """Maps of one vector, each above the next, and not copied. ``spans`` tell where they lie."""

    def __init__(self, maps: list[AffineMap]) -> None:
        self.maps, self.spans = maps, spans(maps)
        self.size = self.spans[-1].stop

    def __iter__(self) -> Iterator[tuple[AffineMap, slice]]:
        return ((part, rows) for part, rows in zip(self.maps, self.spans, strict=True) if part.size)

    def __call__(self, x: Floats) -> Floats:
        return np.concatenate([part(x) for part in self.maps])

    def adjoint(self, y: Floats, function: Entrywise | None = None) -> Floats:
        return np.asarray(sum(part.adjoint(y[rows], function) for part, rows in self))

    @property
    def sparse(self) -> Sparse:
        matrices = [part.sparse for part in self.maps]
        return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")

    def joined(self) -> "Stack":
        """Return it as one map, whose products take fewer calls."""
        return Stack([AffineMap(self.sparse, np.concatenate([part.offset for part in self.maps]))])


def spans(maps: list[AffineMap]) -> list[slice]:
    """Return where the rows of each map lie once they are stacked."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0] + [part.size for part in maps]))]

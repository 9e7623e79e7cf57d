"""Affine maps of a vector."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse

Entrywise = Callable[[Floats], Floats]

_POWERS: dict[Entrywise | None, int] = {None: 0, np.abs: 1, np.square: 2}


class Rows(NamedTuple):
    """A CSR matrix as kernels take it, with unsigned indices."""

    start: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> "Rows":
        """They share the matrix's arrays where they can."""
        start = matrix.indptr.astype(np.int32, copy=False).view(np.uint32)
        column = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(start, column, np.ascontiguousarray(matrix.data, float))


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
        return Rows.of(self.sparse)

    def sharing(self, other: "AffineMap") -> "AffineMap":
        """Return it on those of the other's arrays that are equal, which saves their memory."""

        def shared(own: Floats, theirs: Floats) -> Floats:
            return theirs if np.array_equal(own, theirs) else own

        own, theirs = self.matrix, other.matrix
        # SciPy sorts any other format in place.
        if own is not None and theirs is not None and own.has_canonical_format:
            is_alike = np.array_equal(own.indptr, theirs.indptr)
            if is_alike and np.array_equal(own.indices, theirs.indices):
                arrays = shared(own.data, theirs.data), theirs.indices, theirs.indptr
                own = sp.csr_array(arrays, own.shape)
        return AffineMap(own, shared(self.offset, other.offset))

    def __call__(self, x: Floats) -> Floats:
        return self.linear(x) + self.offset

    def linear(self, x: Floats, function: Entrywise | None = None) -> Floats:
        """Leave the offset out. A ``function`` of the entries is ``np.abs`` or ``np.square``."""
        if self.matrix is None or function is None:
            return x if self.matrix is None else self.matrix @ x
        return self._product(x, function, is_transposed=False)

    def adjoint(self, y: Floats, function: Entrywise | None = None) -> Floats:
        if self.matrix is None or (function is None and y.ndim > 1):
            return y if self.matrix is None else self.matrix.T @ y
        return self._product(y, function, is_transposed=True)

    def _product(self, x: Floats, function: Entrywise | None, *, is_transposed: bool) -> Floats:
        from cvxgraph.runtime.csr import add_product

        matrix = self.sparse.tocsr()
        if function is not None:
            matrix.sum_duplicates()
        height, width = matrix.shape[:: -1 if is_transposed else 1]
        if (x := np.ascontiguousarray(x, float)).shape != (width,):
            raise ValueError(f"a matrix of {width} columns cannot multiply the shape {x.shape}")
        add_product(Rows.of(matrix), _POWERS[function], is_transposed, x, out := np.zeros(height))
        return out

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

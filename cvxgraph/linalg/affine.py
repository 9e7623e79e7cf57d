"""Affine maps of a vector."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse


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

    def __call__(self, x: Floats) -> Floats:
        return (x if self.matrix is None else self.matrix @ x) + self.offset

    def adjoint(self, y: Floats) -> Floats:
        return y if self.matrix is None else self.matrix.T @ y

    def magnitude(self, x: Floats) -> Floats:
        """Return the size of the terms that each entry sums, without its offset."""
        return np.abs(x) if self.matrix is None else abs(self.matrix) @ np.abs(x)

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the least and the greatest value of each entry over a box."""
        if self.matrix is None:
            return (self(lower), self(upper)) if self.offset.any() else (lower, upper)
        # Copies, because some releases of SciPy share the indices, which are pruned in place.
        rising, falling = self.matrix.maximum(0).copy(), self.matrix.minimum(0).copy()
        rising.eliminate_zeros()  # a stored zero times an infinite bound is NaN
        falling.eliminate_zeros()
        return (
            rising @ lower + falling @ upper + self.offset,
            rising @ upper + falling @ lower + self.offset,
        )

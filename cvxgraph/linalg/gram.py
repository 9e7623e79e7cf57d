"""Writing a quadratic form as a sum of squares."""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Sparse
from cvxgraph.linalg.vectors import ROUNDING

_LARGEST_DENSE = 2000  # rows


def gram_factor(matrix: Sparse) -> Sparse | None:
    """Return R with ``R.T @ R`` the symmetric part of a matrix, if it is semidefinite.

    R is sparse if the diagonal dominates, as in a Laplacian. Any other large matrix gives None.
    """
    matrix = sp.csr_array(matrix + matrix.T) / 2
    diagonal, size = matrix.diagonal(), matrix.shape[0]
    if not (np.isfinite(matrix.data).all() and (diagonal >= 0).all() and diagonal.any()):
        return None
    spare, above = 2 * diagonal - abs(matrix).sum(axis=1), sp.coo_array(sp.triu(matrix, 1))
    if (spare >= -ROUNDING * diagonal).all() and (above.nnz <= 8 * size or size > _LARGEST_DENSE):
        unit, root = sp.eye_array(size, format="csr"), np.sqrt(np.abs(above.data))
        pairs = sp.diags_array(root) @ unit[above.row]
        pairs += sp.diags_array(root * np.sign(above.data)) @ unit[above.col]
        alone = sp.diags_array(np.sqrt(np.abs(spare)), format="csr")[spare > ROUNDING * diagonal]
        return sp.vstack([pairs, alone], format="csr")
    if size > _LARGEST_DENSE:
        return None
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(matrix.toarray() / np.outer(scale, scale))
    if values[0] < -ROUNDING * values[-1]:
        return None
    kept = values > np.finfo(float).eps * size * values[-1]
    return sp.csr_array((vectors[:, kept] * np.sqrt(values[kept])).T * scale)

"""Telling data from the rounding error of a sum that cancelled, such as 0.1 + 0.2 - 0.3.

A number is judged against its ``size``: the sum of the absolute values of its own terms.
"""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse

NOISE = 4 * np.finfo(float).eps


def absolute(matrix: Sparse) -> Sparse:
    """Return the sizes of its stored terms, which ``abs`` would first sort, and in place."""
    sizes = matrix.copy()
    np.abs(sizes.data, out=sizes.data)
    return sizes


def denoised(values: Sparse, sizes: Sparse) -> Sparse:
    """Return the matrix without the entries that cancelled to rounding."""
    noise = abs(values) < NOISE * sizes
    return sp.csr_array(values - values.multiply(noise)) if noise.nnz else values


def snapped(values: Floats, sizes: Floats) -> tuple[Floats, Floats | None]:
    """Return the values with 0 for noise, and the sizes, or None if nothing cancelled."""
    if not (np.abs(values) < sizes).any():
        return values, None
    return np.where(np.abs(values) < NOISE * sizes, 0.0, values), sizes

"""Arithmetic on long vectors."""

import numpy as np

from cvxgraph._typing import Floats

ROUNDING = 1e-12  # of the terms of a sum: the error that counts as none


def dot(a: Floats, b: Floats) -> float:
    """An inner product that wakes no BLAS threads, which would spin against the kernels."""
    return float(np.einsum("i,i->", a, b))

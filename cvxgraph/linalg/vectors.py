"""Arithmetic on long vectors."""

import numpy as np

from cvxgraph._typing import Floats

ROUNDING = 1e-12  # of the terms of a sum: the error that counts as none
ALLOWANCE = 1e-14  # of the same: what every bound is weakened by, to cover its own rounding


def dot(a: Floats, b: Floats) -> float:
    """An inner product that wakes no BLAS threads, which would spin against the kernels."""
    return float(np.einsum("i,i->", a, b))

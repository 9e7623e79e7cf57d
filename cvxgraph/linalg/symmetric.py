"""Stacks of small symmetric matrices, packed as vectors.

A matrix is packed as its upper triangle, row by row, with the off-diagonal entries times sqrt 2.
The Euclidean norm of that is its Frobenius norm.
"""

import math
from functools import cache

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse


def packed_size(side: int) -> int:
    return side * (side + 1) // 2


@cache
def triangle(side: int) -> tuple[Ints, Ints]:
    """Return the row and the column of each slot."""
    row, column = np.triu_indices(side)
    return row, column


def diagonal_slots(side: int) -> Ints:
    return np.flatnonzero(np.equal(*triangle(side)))


def pack(matrices: Floats) -> Floats:
    row, column = triangle(matrices.shape[-1])
    return matrices[..., row, column] * np.where(row == column, 1, math.sqrt(2))


def unpack(packed: Floats, side: int) -> Floats:
    """Return an array of shape (count, side, side), whatever the shape of ``packed``."""
    slot, factor = _layout(side)
    return packed.reshape(-1, packed_size(side))[:, slot] * factor


def unpacking(shape: tuple[int, ...]) -> Sparse:
    """Return the isometry from packed matrices to all the entries of this shape, in C order."""
    slot, factor = _layout(shape[-1])
    one = sp.csr_array((factor.ravel(), slot.ravel(), np.arange(slot.size + 1)))
    return sp.csr_array(sp.kron(sp.eye_array(math.prod(shape[:-2])), one))


@cache
def _layout(side: int) -> tuple[Ints, Floats]:
    row, column = triangle(side)
    slot = np.empty((side, side), dtype=int)
    slot[row, column] = slot[column, row] = np.arange(row.size)
    return slot, np.where(np.eye(side), 1, math.sqrt(0.5))

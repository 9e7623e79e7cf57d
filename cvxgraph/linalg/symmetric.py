"""Stacks of small symmetric matrices, packed as vectors.

A matrix is packed as its upper triangle, row by row, with the off-diagonal entries times sqrt 2.
The Euclidean norm of that is its Frobenius norm.
"""

import math
from functools import cache, reduce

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
    matrices = packed.reshape(-1, packed_size(side)).take(slot, axis=1)
    matrices *= factor
    return matrices


def along(vectors: Floats, first: Floats, across: Floats | float) -> Floats:
    """Return packed matrices with the eigenvalue ``first`` along each vector, and ``across`` it.

    The first axis stands in for a zero vector.
    """
    largest = reduce(np.maximum, np.abs(vectors).T)
    units = vectors.T / np.where(largest > 0, largest, 1)  # their squares cannot underflow
    units[0, largest == 0] = 1
    excess = (first - across) / sum(unit**2 for unit in units)
    packed = np.empty((len(vectors), packed_size(len(units))))
    for slot, (row, column) in enumerate(zip(*triangle(len(units)), strict=True)):
        entry = excess * units[row] * units[column]
        packed[:, slot] = entry + across if row == column else math.sqrt(2) * entry
    return packed


def trace_charges(rows: Sparse, cells: Ints, side: int) -> Sparse | None:
    """Return each row's factor on each trace, if it depends on the matrices through those alone.

    Each row of ``cells`` lists the columns of one packed matrix.
    """
    first = rows[:, cells[:, 0]]
    slots = zip(cells.T[1:], pack(np.eye(side))[1:], strict=True)
    differs = any((rows[:, column] - share * first).count_nonzero() for column, share in slots)
    return None if differs else first


def unpacking(shape: tuple[int, ...]) -> Sparse:
    """Return the isometry from packed matrices to all the entries of this shape, in C order."""
    return on_packed(sp.eye_array(math.prod(shape), format="csr"), shape[-1])


def on_packed(matrix: Sparse, side: int) -> Sparse:
    """Restate a linear map of all the entries of some matrices as one of their packed entries."""
    (slot, factor), width = _layout(side), packed_size(side)
    columns, entry = np.divmod(matrix.indices, side**2)
    columns *= width
    columns += slot.ravel().astype(columns.dtype)[entry]
    entries = matrix.data * factor.ravel()[entry], columns, matrix.indptr.copy()
    packed = sp.csr_array(entries, (matrix.shape[0], matrix.shape[1] // side**2 * width))
    packed.sum_duplicates()
    return packed


@cache
def _layout(side: int) -> tuple[Ints, Floats]:
    row, column = triangle(side)
    slot = np.empty((side, side), dtype=int)
    slot[row, column] = slot[column, row] = np.arange(row.size)
    return slot, np.where(np.eye(side), 1, math.sqrt(0.5))

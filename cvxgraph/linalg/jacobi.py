"""Eigenvalues of many tiny symmetric matrices by Jacobi rotations.

LAPACK spends some 2 microseconds on each call; a 2 x 2 matrix needs one rotation. Matrices are
packed as in ``symmetric``, and eigenvectors are columns, in no particular order.
"""

import math

import numpy as np

from cvxgraph._typing import Floats, Index
from cvxgraph.linalg.symmetric import packed_size
from cvxgraph.runtime.jit import inline, kernel

_SWEEPS = 30
ROOT_HALF = math.sqrt(0.5)


def decompose(packed: Floats, side: int) -> tuple[Floats, Floats]:
    """Return the eigenvalues, (count, side), and the eigenvectors, (count, side, side)."""
    count = packed.size // packed_size(side)
    values, vectors = np.empty((count, side)), np.empty((count, side, side))
    _decompose(
        np.ascontiguousarray(packed).ravel(),
        (0,) * side,
        np.empty((side, side)),
        np.empty((side, side)),
        values,
        vectors,
    )
    return values, vectors


def compose(values: Floats, vectors: Floats) -> Floats:
    """Return the packed matrices with these eigenvalues and eigenvectors, as one vector."""
    packed = np.empty(len(values) * packed_size(values.shape[1]))
    _compose(np.ascontiguousarray(values), vectors, (0,) * values.shape[1], packed)
    return packed


def clip(packed: Floats, side: int, lower: Floats | float, upper: Floats | float) -> Floats:
    values, vectors = decompose(packed, side)
    return compose(np.clip(values, lower, upper), vectors)


@inline
def load(packed: Floats, first: Index, side: int, matrix: Floats) -> None:
    slot = first
    for row in range(side):
        for column in range(row, side):
            entry = packed[slot] * (1.0 if row == column else ROOT_HALF)
            matrix[row, column] = matrix[column, row] = entry
            slot += 1


@inline
def diagonalise(matrix: Floats, side: int, vectors: Floats) -> None:
    """Rotate the leading block of ``matrix`` until it is diagonal."""
    for row in range(side):
        for column in range(side):
            vectors[row, column] = row == column
    for _ in range(_SWEEPS):
        turned = False
        for p in range(side - 1):
            for q in range(p + 1, side):
                off, half = matrix[p, q], (matrix[q, q] - matrix[p, p]) / 2
                if abs(off) > 1e-17 * (abs(matrix[p, p]) + abs(matrix[q, q])) + 1e-150:
                    turned = True
                    tangent = off / (half + math.copysign(math.sqrt(half**2 + off**2), half))
                    cosine = 1 / math.sqrt(1 + tangent**2)
                    sine = tangent * cosine
                    matrix[p, p] -= tangent * off
                    matrix[q, q] += tangent * off
                    matrix[p, q] = matrix[q, p] = 0.0
                    for k in range(side):
                        if k != p and k != q:
                            one, other = matrix[k, p], matrix[k, q]
                            matrix[k, p] = matrix[p, k] = cosine * one - sine * other
                            matrix[k, q] = matrix[q, k] = sine * one + cosine * other
                        one, other = vectors[k, p], vectors[k, q]
                        vectors[k, p] = cosine * one - sine * other
                        vectors[k, q] = sine * one + cosine * other
        if not turned or side == 2:
            break


# ``axes`` is a tuple as long as a side, which makes that known at compile time.
@kernel
def _decompose(
    packed: Floats,
    axes: tuple[int, ...],
    matrix: Floats,
    basis: Floats,
    values: Floats,
    vectors: Floats,
) -> None:
    side = len(axes)
    for index in range(len(values)):
        load(packed, index * (side * (side + 1) // 2), side, matrix)
        diagonalise(matrix, side, basis)
        for row in range(side):
            values[index, row] = matrix[row, row]
            for column in range(side):
                vectors[index, row, column] = basis[row, column]


@kernel
def _compose(values: Floats, vectors: Floats, axes: tuple[int, ...], packed: Floats) -> None:
    side, slot = len(axes), 0
    for index in range(len(values)):
        for row in range(side):
            for column in range(row, side):
                total = 0.0
                for k in range(side):
                    total += values[index, k] * vectors[index, row, k] * vectors[index, column, k]
                packed[slot] = total if row == column else total / ROOT_HALF
                slot += 1

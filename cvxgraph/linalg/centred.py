"""The entries of a Laplacian, and symmetric matrices on the vectors that sum to zero.

The basis of those vectors is all but the last column of a Householder reflection, so a change of
basis costs no product of matrices.
"""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.domains.memory import require_memory


def degrees(size: int, tail: Ints, head: Ints, weights: Floats) -> Floats:
    """Return the sum of the sizes of the weights at each node, without self-loops."""
    sizes = np.abs(np.where(tail != head, weights, 0.0))
    return np.bincount(tail, sizes, size) + np.bincount(head, sizes, size)


def entries(size: int, tail: Ints, head: Ints) -> sp.coo_array:
    """Return the map from the weights to the flattened Laplacian."""
    rows = np.r_[tail * (size + 1), head * (size + 1), tail * size + head, head * size + tail]
    signs, edges = np.repeat([1.0, -1.0], 2 * tail.size), np.tile(np.arange(tail.size), 4)
    return sp.coo_array((signs, (rows, edges)), shape=(size * size, tail.size))


def dense_laplacian(size: int, tail: Ints, head: Ints, weights: Floats) -> Floats:
    half = np.bincount(tail * size + head, weights * (tail != head), size**2).reshape(size, size)
    matrix = -1.0 * half - half.T
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix


def centred_laplacian(size: int, tail: Ints, head: Ints, weights: Floats) -> Floats:
    """It has the Laplacian's eigenvalues, without the 0 of the constant vector."""
    require_memory(48.0 * size**2, f"The eigenvalues of a graph of {size:,} nodes")
    return reduced(dense_laplacian(size, tail, head, weights))


def across(matrix: Floats, tail: Ints, head: Ints) -> Floats:
    """Return ``a' matrix a`` for each edge a: the adjoint of ``dense_laplacian``."""
    diagonal = matrix.diagonal()
    return diagonal[tail] + diagonal[head] - matrix[tail, head] - matrix[head, tail]


def reduced(matrix: Floats) -> Floats:
    normal = _normal(len(matrix))
    image = matrix @ normal
    image -= (normal @ image / 2) * normal
    update = np.outer(normal[:-1], image[:-1])
    return matrix[:-1, :-1] - update - update.T


def lifted(vectors: Floats) -> Floats:
    """Return columns of coordinates as values on the nodes."""
    normal = _normal(len(vectors) + 1)
    return np.pad(vectors, ((0, 1), (0, 0))) - np.outer(normal, normal[:-1] @ vectors)


def _normal(size: int) -> Floats:
    normal = np.full(size, size**-0.5)
    normal[-1] += 1
    return normal / normal[-1] ** 0.5

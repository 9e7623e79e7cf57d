"""The entries of a Laplacian."""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints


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


def across(matrix: Floats, tail: Ints, head: Ints) -> Floats:
    """Return ``a' matrix a`` for each edge a: the adjoint of ``dense_laplacian``."""
    diagonal = matrix.diagonal()
    return diagonal[tail] + diagonal[head] - matrix[tail, head] - matrix[head, tail]

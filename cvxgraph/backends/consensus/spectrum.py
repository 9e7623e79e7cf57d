"""Weighted Laplacians, and the eigenpairs at the two ends of their spectra."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.linalg.factor import symmetric_solver

DENSE_NODES = 1000
_LANCZOS_TOL = 1e-4


def laplacian(ends: Ints, weights: Floats, size: int) -> Sparse:
    """Self-loops and edges of weight zero leave no entry."""
    used = (ends[:, 0] != ends[:, 1]) & (weights > 0)
    (u, v), w = ends[used].T, weights[used]
    places = np.r_[u, v, u, v], np.r_[v, u, u, v]
    matrix = sp.csr_array((np.r_[-w, -w, w, w], places), shape=(size, size))
    return sp.csr_array((matrix + matrix.T) / 2)  # parallel edges may have summed in two orders


def scaled(matrix: Sparse, q: Floats) -> Sparse:
    """Return Q^-1/2 matrix Q^-1/2."""
    root = sp.diags_array(q**-0.5)
    return sp.csr_array(root @ matrix @ root)


def lowest(matrix: Sparse, count: int) -> tuple[Floats, Floats]:
    """Return at least ``count`` eigenpairs of a connected graph's Laplacian, from the second up."""
    size = matrix.shape[0]
    if size <= DENSE_NODES:
        values, vectors = np.linalg.eigh(matrix.toarray())
        return values[1:], vectors[:, 1:]
    grounded = symmetric_solver(matrix[1:, 1:])

    def pseudo_inverse(vector: Floats) -> Floats:
        result = np.r_[0, grounded((vector - vector.mean())[1:])]
        return result - result.mean()

    operator = LinearOperator((size, size), pseudo_inverse, dtype=float)
    values, vectors = eigsh(operator, count, which="LA", tol=_LANCZOS_TOL, v0=_start(size))
    return 1 / values[::-1], vectors[:, ::-1]


def highest(matrix: Sparse, count: int) -> tuple[Floats, Floats]:
    """Return at least ``count`` eigenpairs, from the largest down."""
    size = matrix.shape[0]
    if size <= DENSE_NODES:
        values, vectors = np.linalg.eigh(matrix.toarray())
    else:
        values, vectors = eigsh(matrix, count, which="LA", tol=10 * _LANCZOS_TOL, v0=_start(size))
    return values[::-1], vectors[:, ::-1]


def dominating(matrix: Sparse, q: Floats) -> Floats:
    """Return the least multiple of q with ``diag(q) >= matrix``, erring upwards."""
    size, relative = q.size, scaled(matrix, q)
    if size <= DENSE_NODES:
        return q * np.linalg.eigvalsh(relative.toarray())[-1] * (1 + 1e-12)
    # Lanczos approaches from below. Twice the degrees always dominate, which caps the margin.
    top = eigsh(relative, 1, which="LA", tol=_LANCZOS_TOL, v0=_start(size))[0][0]
    return q * min(top * (1 + 20 * _LANCZOS_TOL), 2 * relative.diagonal().max())


def _start(size: int) -> Floats:
    return np.random.default_rng(0).standard_normal(size)

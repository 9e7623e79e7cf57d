"""Weighted Laplacians, and the eigenpairs at the two ends of their spectra."""

import contextlib

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.consensus.tuning import DESIGN

_LANCZOS_TOL = 1e-4


def laplacian(ends: Ints, weights: Floats, size: int) -> Sparse:
    """Self-loops and edges of weight zero leave no entry."""
    used = (ends[:, 0] != ends[:, 1]) & (weights > 0)
    (u, v), w = ends[used].T, weights[used]
    adjacency = sp.csr_array((w, (u, v)), shape=(size, size))
    adjacency = adjacency + adjacency.T
    return sp.csr_array(sp.diags_array(adjacency.sum(axis=1)) - adjacency)


def scaled(matrix: Sparse, q: Floats) -> Sparse:
    """Return Q^-1/2 matrix Q^-1/2."""
    root = sp.diags_array(q**-0.5)
    return sp.csr_array(root @ matrix @ root)


def lowest(matrix: Sparse, count: int, tol: float = _LANCZOS_TOL) -> tuple[Floats, Floats]:
    """Return at least ``count`` eigenpairs of a connected graph's Laplacian, from the second up."""
    size = matrix.shape[0]
    if size <= DESIGN.dense_nodes:
        values, vectors = eigh(matrix.toarray(), driver="evd")
        return values[1:], vectors[:, 1:]
    # The graphs whose factor fills in are the well connected ones, where Lanczos is quick.
    top = 2 * matrix.diagonal().max()
    lifted = LinearOperator((size, size), lambda v: matrix @ v + top * v.mean(), dtype=float)
    limits = {"tol": tol, "ncv": 40 + count, "maxiter": DESIGN.restarts}
    with contextlib.suppress(ArpackNoConvergence):
        return eigsh(lifted, count, which="SA", v0=_start(size), **limits)
    from cvxgraph.linalg.laplacian import Factor, Pattern  # imports numba

    edges = sp.triu(matrix, 1, format="coo")
    pattern = Pattern(size, edges.row.astype(np.int64), edges.col.astype(np.int64))
    factor = Factor(pattern, -edges.data)
    inverse = LinearOperator(
        (size, size), lambda v: factor.solve((v - v.mean())[:, None])[:, 0], dtype=float
    )
    values, vectors = eigsh(inverse, count, which="LA", tol=tol, v0=_start(size))
    return 1 / values[::-1], vectors[pattern.rank, ::-1]


def highest(matrix: Sparse, count: int, tol: float) -> tuple[Floats, Floats]:
    """Return at least ``count`` eigenpairs, from the largest down."""
    size = matrix.shape[0]
    if size <= DESIGN.dense_nodes:
        precision = (
            np.float32 if size > DESIGN.double_nodes else np.float64
        )  # the top loses nothing by it
        values, vectors = eigh(matrix.astype(precision).toarray(), driver="evd")
        values, vectors = values.astype(float), vectors.astype(float)
    else:
        values, vectors = eigsh(matrix, count, which="LA", tol=tol, v0=_start(size))
    return values[::-1], vectors[:, ::-1]


def dominating(matrix: Sparse, q: Floats) -> Floats:
    """Return the least multiple of q with ``diag(q) >= matrix``, erring upwards."""
    size, relative = q.size, scaled(matrix, q)
    if size <= DESIGN.dense_nodes:
        return q * np.linalg.eigvalsh(relative.toarray())[-1] * (1 + 1e-12)
    # Lanczos approaches from below. Twice the degrees always dominate, which caps the margin.
    top = eigsh(relative, 1, which="LA", tol=_LANCZOS_TOL, v0=_start(size))[0][0]
    return q * min(top * (1 + 20 * _LANCZOS_TOL), 2 * relative.diagonal().max())


def _start(size: int) -> Floats:
    return np.random.default_rng(0).standard_normal(size)

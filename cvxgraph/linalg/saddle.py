"""Solving the Newton systems of an interior point method:

    R'R z + A' y = force,   A z = target.

Wide rows of R stay outside the normal equations, as rows of a quasi-definite matrix, so that a
budget makes no dense block. The matrix is regularised, so the caller refines the solution.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgraph._typing import Floats, Ints, Sparse

_REGULARISATION = 1e-14  # of the diagonal
_DENSE = 300  # unknowns
_WIDE = 30  # entries
_UNPIVOTED = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class SaddleSolver:
    """Keeps the order of elimination from one factor to the next."""

    def __init__(self) -> None:
        self._order: Ints | None = None

    def factor(
        self, root: Sparse, equations: Sparse
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        size, count = root.shape[1], equations.shape[0]
        is_wide = np.diff(root.indptr) > _WIDE
        is_dense = size + count <= _DENSE or is_wide.sum() > size / 4
        if is_dense:
            wide, narrow = root[is_wide].toarray(), root[~is_wide]
            gram, border = sp.csr_array((narrow.T @ narrow).toarray() + wide.T @ wide), equations
        else:
            narrow = root[~is_wide]
            gram, border = narrow.T @ narrow, sp.vstack([equations, root[is_wide]], format="csr")
        # An unknown that only wide rows or equations hold takes its scale from them.
        diagonal = gram.diagonal()
        diagonal = np.where(diagonal > 0, diagonal, border.power(2).sum(axis=0))
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        norms = border.power(2) @ scale**2
        scale = np.r_[scale, np.where(norms > 0, norms, 1.0) ** -0.5]
        corner = sp.diags_array(-1.0 * (np.arange(border.shape[0]) >= count))
        matrix = sp.block_array([[gram, border.T], [border, corner]], format="csr")
        signs = np.where(np.arange(scale.size) < size, _REGULARISATION, -_REGULARISATION)
        matrix = sp.diags_array(scale) @ matrix @ sp.diags_array(scale) + sp.diags_array(signs)
        solve = (
            _dense_solver(matrix) if is_dense else self._sparse_solver(sp.csr_array(matrix), size)
        )

        def solved(force: Floats, target: Floats) -> tuple[Floats, Floats]:
            rhs = np.zeros(scale.size)
            rhs[:size], rhs[size : size + count] = force, target
            solution = scale * solve(scale * rhs)
            return solution[:size], solution[size : size + count]

        return solved

    def _sparse_solver(self, matrix: Sparse, size: int) -> Callable[[Floats], Floats]:
        if self._order is None or self._order.size != matrix.shape[0]:
            self._order = _elimination_order(matrix, size)
        order = self._order
        factor = splu(sp.csc_array(matrix[order][:, order]), permc_spec="NATURAL", **_UNPIVOTED)
        rank = np.argsort(order)
        return lambda rhs: factor.solve(rhs[order])[rank]


def _dense_solver(matrix: Sparse) -> Callable[[Floats], Floats]:
    factor, pivots, _ = scipy.linalg.lapack.dgetrf(matrix.toarray())
    return lambda rhs: scipy.linalg.lapack.dgetrs(factor, pivots, rhs)[0]


def _elimination_order(matrix: Sparse, size: int) -> Ints:
    """Return minimum degree's order, with wide rows last and no equation before its unknowns."""
    is_wide = np.diff(matrix.indptr) > max(_WIDE, 10 * matrix.shape[0] ** 0.5)
    narrow = np.flatnonzero(~is_wide)
    pattern = (
        sp.csc_array(matrix[narrow][:, narrow] != 0) + 1e3 * sp.eye_array(narrow.size) * narrow.size
    )
    rank = np.full(matrix.shape[0], matrix.shape[0], dtype=float)
    rank[narrow] = splu(sp.csc_array(pattern), permc_spec="MMD_AT_PLUS_A", **_UNPIVOTED).perm_c
    border = sp.coo_array(matrix[size:, :size])
    np.maximum.at(rank, size + border.row, rank[border.col] + 0.5)
    return np.argsort(rank, kind="stable")

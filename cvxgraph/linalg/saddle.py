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
_FEW_WIDE = 16  # rows, which SuperLU takes at no great cost
_DENSE_SHARE = 0.05  # of their entries, from which more of them are stored in full
_UNPIVOTED = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class SaddleSolver:
    """Keeps the order of elimination from one factor to the next."""

    def __init__(self) -> None:
        self._order, self._narrow, self._entries = np.empty(0, dtype=np.intp), 0, 0

    def factor(
        self, root: Sparse, equations: Sparse
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        size, count = root.shape[1], equations.shape[0]
        is_wide = np.diff(root.indptr) > _WIDE
        narrow, wide = (root[~is_wide], root[is_wide]) if is_wide.any() else (root, root[:0])
        gram, is_dense = narrow.T @ narrow, size + count <= _DENSE or is_wide.sum() > size / 4
        if is_dense:
            full, border = wide.toarray(), equations.toarray()
            gram = gram.toarray() + full.T @ full
        else:
            border = sp.vstack([equations, wide], format="csr")
        # An unknown that only wide rows or equations hold takes its scale from them.
        diagonal, squares = gram.diagonal(), border * border
        diagonal = np.where(diagonal > 0, diagonal, squares.sum(axis=0))
        scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        norms = squares @ scale**2
        scale = np.r_[scale, np.where(norms > 0, norms, 1.0) ** -0.5]
        shift = np.where(np.arange(scale.size) < size, _REGULARISATION, -_REGULARISATION)
        shift[size + count :] -= scale[size + count :] ** 2
        if is_dense:
            matrix = np.block([[gram, border.T], [border, np.zeros((count, count))]])
            solve = _dense_solver(scale * matrix * scale[:, None] + np.diag(shift))
        else:
            entries = (
                sp.block_array([[gram, border.T], [border, None]], format="coo")
                if border.shape[0]
                else gram.tocoo()
            )
            entries.data *= scale[entries.row] * scale[entries.col]
            solve = self._sparse_solver(entries.tocsr() + sp.diags_array(shift, format="csr"), size)

        def solved(force: Floats, target: Floats) -> tuple[Floats, Floats]:
            rhs = np.zeros(scale.size)
            rhs[:size], rhs[size : size + count] = force, target
            solution = scale * solve(scale * rhs)
            return solution[:size], solution[size : size + count]

        return solved

    def _sparse_solver(self, matrix: Sparse, size: int) -> Callable[[Floats], Floats]:
        # At the first point, many entries are still zero.
        if matrix.nnz > self._entries or self._order.size != matrix.shape[0]:
            (self._order, self._narrow), self._entries = (
                _elimination_order(matrix, size),
                matrix.nnz,
            )
        order = self._order
        solve, rank = _ordered_solver(matrix[order][:, order], self._narrow), np.argsort(order)
        return lambda rhs: solve(rhs[order])[rank]


def block_diagonal(blocks: list[Sparse]) -> Sparse:
    """Do what SciPy's ``block_diag`` does for CSR arrays, without its conversions."""
    widths, counts = (
        np.cumsum([0, *values])
        for values in zip(*((b.shape[1], b.nnz) for b in blocks), strict=True)
    )
    data = np.concatenate([block.data for block in blocks])
    columns = np.concatenate(
        [block.indices + first for block, first in zip(blocks, widths, strict=False)]
    )
    ends = np.concatenate(
        [[0], *(b.indptr[1:] + first for b, first in zip(blocks, counts, strict=False))]
    )
    return sp.csr_array((data, columns, ends), shape=(ends.size - 1, widths[-1]))


def _dense_solver(matrix: Floats) -> Callable[[Floats], Floats]:
    factor, pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
    return lambda rhs: scipy.linalg.lapack.dgetrs(factor, pivots, rhs)[0]


def _ordered_solver(matrix: Sparse, narrow: int) -> Callable[[Floats], Floats]:
    """Eliminate in the given order. Many dense rows leave a Schur complement to dense algebra."""
    if matrix.shape[0] - narrow <= _FEW_WIDE or not narrow:
        return _unpivoted(matrix)
    border = matrix[narrow:, :narrow]
    used = np.flatnonzero(np.bincount(border.indices))
    if border.nnz <= _DENSE_SHARE * border.shape[0] * used.size:
        return _unpivoted(matrix)
    solve = _unpivoted(matrix[:narrow, :narrow])
    full, schur = border[:, used].toarray(), matrix[narrow:, narrow:].toarray()
    for first in range(0, len(full), _FEW_WIDE):
        some = slice(first, first + _FEW_WIDE)
        schur[:, some] -= full @ solve(border[some].toarray().T)[used]
    solve_wide = _dense_solver(schur)

    def solved(rhs: Floats) -> Floats:
        rest = rhs[:narrow].copy()
        wide = solve_wide(rhs[narrow:] - full @ solve(rest)[used])
        rest[used] -= wide @ full
        return np.r_[solve(rest), wide]

    return solved


def _unpivoted(matrix: Sparse) -> Callable[[Floats], Floats]:
    factor = splu(sp.csc_array(matrix), permc_spec="NATURAL", relax=4, panel_size=4, **_UNPIVOTED)
    return lambda rhs: factor.solve(rhs)


def _elimination_order(matrix: Sparse, size: int) -> tuple[Ints, int]:
    """Return minimum degree's order, with no equation before its unknowns, and how many rows
    come before the wide ones.
    """
    is_wide = np.diff(matrix.indptr) > max(_WIDE, 10 * matrix.shape[0] ** 0.5)
    narrow = np.flatnonzero(~is_wide)
    pattern = (
        sp.csc_array(matrix[narrow][:, narrow] != 0) + 1e3 * sp.eye_array(narrow.size) * narrow.size
    )
    rank = np.full(matrix.shape[0], matrix.shape[0], dtype=float)
    rank[narrow] = splu(sp.csc_array(pattern), permc_spec="MMD_AT_PLUS_A", **_UNPIVOTED).perm_c
    border = sp.coo_array(matrix[size:, :size])
    np.maximum.at(rank, size + border.row, rank[border.col] + 0.5)
    return np.argsort(rank, kind="stable"), int((rank < matrix.shape[0]).sum())

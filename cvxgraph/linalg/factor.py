"""Sparse factorisations of symmetric systems."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs, dpbtrf, dpbtrs
from scipy.sparse.linalg import splu

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.linalg.affine import Rows
from cvxgraph.runtime import deadline

Solve = Callable[[Floats], Floats]

# How NumPy, SciPy and SuperLU report a singular factor, an overflow or a NaN.
BREAKDOWNS = (ArithmeticError, RuntimeError, ValueError)

_WIDE_ROW = 16  # a row with more entries would add a dense block
_FEW_COLUMNS = 300  # below this, dense blocks are harmless
_BANDED = 20_000  # entries; up to here a band beats SuperLU, which is slow to start
_FEW_PRODUCTS = 10**6  # of two entries of a row; more are quicker in BLAS
_FEW_ROWS = 64  # up to here, a solve for each row costs less than a border
_LONG_SUM = 8  # entries; shorter rows go to SuperLU as they are
_FULL = 0.1  # of a matrix's entries, from which LAPACK beats SuperLU
_DENSE_SHARE = 0.02  # of the columns; a fuller row slows the search for a sparse order too much
_PANEL = 4  # columns; a plane grid's supernodes are too thin for SuperLU's wider default


def symmetric_solver(matrix: Sparse) -> Solve:
    """Factor a positive definite or quasi-definite matrix, which needs no pivoting."""
    deadline.check()
    factor = splu(
        sp.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        relax=_PANEL,
        panel_size=_PANEL,
        options={"SymmetricMode": True},
    )
    return lambda rhs: factor.solve(rhs, "T")  # the same system, and a tenth faster


def normal_solver(rows: Sparse, penalty: Floats) -> Solve:
    """Factor ``rows.T @ diag(penalty) @ rows``. The narrow rows alone must make it definite.

    Dense rows go to dense algebra. Many rows that are wide but sparse border a sparse matrix.
    """
    size, counts = rows.shape[1], np.diff(rows.indptr)
    if (solve := _small_solver(rows, penalty, counts)) is not None:
        return solve
    if (solve := _few_sums_solver(rows, penalty, counts)) is not None:
        return solve
    weighted = sp.csr_array(sp.diags_array(np.sqrt(penalty)) @ rows)
    is_dense = dense_among(is_wide := counts > _WIDE_ROW, counts, size)
    narrow, border = weighted[~is_wide], weighted[is_wide & ~is_dense]
    gram, dense = sp.csr_array(narrow.T @ narrow), weighted[is_dense].toarray()
    if len(dense) > size / 2 or (is_wide.any() and size <= _FEW_COLUMNS):
        return _scaled_solver((gram + border.T @ border).toarray() + dense.T @ dense)
    if not (count := border.shape[0]):
        return with_dense_rows(_split_solver(gram), dense)
    bordered = symmetric_solver(sp.block_array([[gram, border.T], [border, -sp.eye_array(count)]]))
    return with_dense_rows(lambda rhs: bordered(np.r_[rhs, np.zeros(count)])[:size], dense)


def _small_solver(rows: Sparse, penalty: Floats, counts: Ints) -> Solve | None:
    """Return None unless the normal equations fit a small band."""
    from cvxgraph.runtime.csr import add_gram

    if (
        not 0 < (size := rows.shape[1]) <= _BANDED
        or np.square(counts, dtype=float).sum() > _FEW_PRODUCTS
    ):
        return None
    rows.sum_duplicates()
    start, column, _ = own = Rows.of(rows)
    is_used = start[1:] > start[:-1]
    spread = column[start[1:][is_used] - 1] - column[start[:-1][is_used]]
    if not fits_band(size, width := int(spread.max(initial=0)) + 1):
        return None
    add_gram(own, penalty, band := np.zeros((size, width)))
    return banded_solver(band)


def _few_sums_solver(rows: Sparse, penalty: Floats, counts: Ints) -> Solve | None:
    """Return None unless long sums that hardly overlap, like degrees, add to a diagonal.

    Woodbury's identity then leaves a system with one unknown for each sum.
    """
    size, is_sum = rows.shape[1], counts > 1
    count, entries = int(is_sum.sum()), counts[is_sum].sum()
    if not (count > _FEW_ROWS and _LONG_SUM * count <= entries <= _DENSE_SHARE * size * count):
        return None
    first, sums = rows.indptr[:-1][counts == 1], rows[is_sum]
    diagonal = np.bincount(rows.indices[first], penalty[counts == 1] * rows.data[first] ** 2, size)
    if not diagonal.all() or np.bincount(sums.indices).max() > _LONG_SUM / 2:
        return None
    sums.data = sums.data * np.repeat(np.sqrt(penalty[is_sum]), counts[is_sum])
    responses = sp.csr_array(sums.T)
    responses.data /= np.repeat(diagonal, np.diff(responses.indptr))
    capacitance = sums @ responses + sp.eye_array(count)
    is_full = capacitance.nnz >= _FULL * count**2
    solve = _scaled_solver(capacitance.toarray()) if is_full else symmetric_solver(capacitance)
    return lambda rhs: (plain := rhs / diagonal) - responses @ solve(sums @ plain)


def fits_band(size: int, width: int) -> bool:
    return size * width <= _BANDED


def banded_solver(band: Floats) -> Solve | None:
    """Factor the matrix whose entry (i + k, i) is ``band[i, k]``, and overwrite that.

    Return None at a pivot that rounding has made negative, past which SuperLU goes on.
    """
    deadline.check()
    factor, failure = dpbtrf(band.T, lower=1, overwrite_ab=1)
    if failure or not np.isfinite(factor[0]).all():
        return None
    return lambda rhs: dpbtrs(factor, rhs, lower=1)[0]


def dense_among(chosen: Bools, counts: Ints, size: int) -> Bools:
    """Tell which chosen rows, of so many entries each, may as well be stored in full."""
    is_dense: Bools = chosen & (counts >= _DENSE_SHARE * size)
    return chosen if (chosen & ~is_dense).sum() <= _FEW_ROWS else is_dense


def with_dense_rows(solve: Solve, rows: Floats) -> Solve:
    """Add ``rows.T @ rows`` to the matrix that ``solve`` inverts, by Woodbury's identity."""
    if not len(rows):
        return solve
    responses = np.array([solve(row) for row in rows])
    capacitance = _scaled_solver(np.eye(len(rows)) + rows @ responses.T)

    def woodbury(rhs: Floats) -> Floats:
        plain = solve(rhs)
        return plain - capacitance(rows @ plain) @ responses

    return woodbury


def _scaled_solver(matrix: Floats) -> Solve:
    deadline.check()
    scale = matrix.diagonal() ** -0.5
    factor, pivots, failure = dgetrf(scale * matrix * scale[:, None])
    if failure or not np.isfinite(factor).all():
        raise FloatingPointError("a factor is singular")
    return lambda rhs: scale * dgetrs(factor, pivots, scale * rhs)[0]


def _split_solver(gram: Sparse) -> Solve:
    """Factor only the unknowns that are coupled to others."""
    diagonal = gram.diagonal()
    coupled = np.flatnonzero(np.diff(gram.indptr) > 1)
    if not coupled.size:
        return lambda rhs: rhs / diagonal
    if coupled.size == diagonal.size:
        return symmetric_solver(gram)
    block = symmetric_solver(gram[coupled][:, coupled])

    def solve(rhs: Floats) -> Floats:
        solution = rhs / diagonal
        solution[coupled] = block(rhs[coupled])
        return solution

    return solve

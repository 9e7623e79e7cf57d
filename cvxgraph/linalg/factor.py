"""Sparse factorisations of symmetric systems."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgraph._typing import Floats, Sparse
from cvxgraph.runtime import deadline

Solve = Callable[[Floats], Floats]

# How NumPy, SciPy and SuperLU report a singular factor, an overflow or a NaN.
BREAKDOWNS = (ArithmeticError, RuntimeError, ValueError)

_WIDE_ROW = 16  # a row with more entries would add a dense block
_FEW_COLUMNS = 300  # below this, dense blocks are harmless
_WOODBURY_ROWS = 64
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
    """Factor ``rows.T @ diag(penalty) @ rows``. The narrow rows alone must make it definite."""
    size = rows.shape[1]
    weighted = sp.csr_array(sp.diags_array(np.sqrt(penalty)) @ rows)
    is_wide = (np.diff(weighted.indptr) > _WIDE_ROW) & (size > _FEW_COLUMNS)
    narrow, wide = weighted[~is_wide], weighted[is_wide]
    gram = sp.csr_array(narrow.T @ narrow)

    if wide.shape[0] > _WOODBURY_ROWS:
        augmented = symmetric_solver(
            sp.block_array([[gram, wide.T], [wide, -sp.eye_array(wide.shape[0])]])
        )
        return lambda rhs: augmented(np.r_[rhs, np.zeros(wide.shape[0])])[:size]
    solve = _split_solver(gram)
    if not wide.shape[0]:
        return solve
    response = np.column_stack([solve(row) for row in wide.toarray()])
    capacitance = scipy.linalg.lu_factor(np.eye(wide.shape[0]) + wide @ response)

    def woodbury(rhs: Floats) -> Floats:
        plain = solve(rhs)
        return plain - response @ scipy.linalg.lu_solve(capacitance, wide @ plain)

    return woodbury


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

"""The Newton system of an interior point method, where the Hessian H is dense.

(H + rows' diag(stiffness) rows) z + equalities' prices = force,    equalities z = miss
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from cvxgraph._typing import Floats, Sparse

_FEW = 5  # equalities, short of which a solve for each is quicker than one for all
_WIDE = 30  # entries in a row, beyond which a dense product is quicker
_DAMPINGS = 1e-14, 1e-11, 1e-8  # of the diagonal
_SINGLE_DAMPING = 1e-6  # a few roundings; less lets the factor fail, and more spoils the step
_SINGLE_FROM = 400  # unknowns
_SINGLE_RANGE = 1e25


class NewtonSystem:
    """Holds one factor at a time, in place, and in single precision while that serves."""

    def __init__(self, rows: Sparse, equalities: Sparse) -> None:
        size, counts = rows.shape[1], np.diff(rows.indptr)
        self._equalities, self._storage = equalities.toarray(), np.empty(size * size)
        self._size, self._is_single = size, size >= _SINGLE_FROM
        self._is_wide = counts > _WIDE
        self._wide = rows[self._is_wide].toarray()

        # Each pair of entries in a thin row adds to one slot of the upper triangle.
        entries = sp.coo_array(rows)
        partners = np.where(self._is_wide, 0, counts)[entries.row]
        one = np.repeat(np.arange(entries.nnz), partners)
        other = np.arange(one.size) - np.repeat(np.cumsum(partners) - partners, partners)
        other += rows.indptr[entries.row[one]]
        is_upper = entries.col[one] <= entries.col[other]
        one, other = one[is_upper], other[is_upper]
        flat = entries.col[one].astype(np.int64) * size + entries.col[other]
        self._slots, slot = np.unique(flat, return_inverse=True)
        products = entries.data[one] * entries.data[other], (slot, entries.row[one])
        self._thin = sp.csr_array(products, shape=(self._slots.size, rows.shape[0]))

    def factor(
        self, add_hessian: Callable[[Floats], None], stiffness: Floats, *, may_be_rough: bool
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """``add_hessian`` adds H to an upper triangle. Returns the map to z and the prices."""
        self._is_single &= bool(may_be_rough)
        attempts = [(np.float32, _SINGLE_DAMPING)] * self._is_single
        for precision, damping in attempts + [(np.float64, damping) for damping in _DAMPINGS]:
            hessian = self._assembled(precision, add_hessian, stiffness)
            if (factor := _cholesky(hessian, damping)) is not None:
                break
            self._is_single = False
        else:
            raise np.linalg.LinAlgError("the Newton system is not positive definite")

        trsv, trsm = get_blas_funcs(("trsv", "trsm"), [factor])
        responses = self._equalities.T
        if len(self._equalities) >= _FEW:
            responses = trsm(1.0, factor, responses, lower=True).astype(float)
        elif responses.size:
            responses = np.array([trsv(factor, row, lower=True) for row in responses.T], float).T
        schur = responses.T @ responses
        scale = np.maximum(schur.diagonal(), 1e-300) ** -0.5
        # Equalities may repeat each other, as degrees do on a bipartite graph.
        noise = 50 * np.finfo(factor.dtype).eps
        schur = np.linalg.pinv(scale * schur * scale[:, None], noise, hermitian=True)

        def solve(force: Floats, miss: Floats) -> tuple[Floats, Floats]:
            half = trsv(factor, force, lower=True)
            prices = scale * (schur @ (scale * (half @ responses - miss)))
            z = trsv(factor, half - responses @ prices, lower=True, trans=True)
            return z.astype(float), prices

        return solve

    def _assembled(
        self, precision: type, add_hessian: Callable[[Floats], None], stiffness: Floats
    ) -> Floats:
        flat: Floats = self._storage.view(precision)[: self._size**2]
        hessian = flat.reshape(self._size, self._size)
        if self._wide.size:
            wide = self._wide * np.sqrt(stiffness[self._is_wide])[:, None]
            syrk = get_blas_funcs("syrk", [hessian])
            syrk(1.0, wide.T, c=hessian.T, lower=True, overwrite_c=True)
        else:
            hessian.fill(0)
        flat[self._slots] += self._thin @ stiffness
        add_hessian(hessian)
        return hessian


def _cholesky(hessian: Floats, damping: float) -> Floats | None:
    """Return the lower factor, which LAPACK finds sooner than the upper one."""
    diagonal = np.where(hessian.diagonal() > 0, hessian.diagonal() * (1 + damping), 1)  # if idle
    if hessian.dtype == np.float32 and not np.abs(np.log(diagonal)).max() < np.log(_SINGLE_RANGE):
        return None
    np.fill_diagonal(hessian, diagonal)
    potrf = get_lapack_funcs("potrf", [hessian])
    factor, failed = potrf(hessian.T, lower=True, clean=False, overwrite_a=True)
    return None if failed else factor

"""The Newton system of an interior point method, where the Hessian H is dense.

(H + rows' diag(stiffness) rows) z + equalities' prices = force,    equalities z = miss
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxgraph._typing import Floats, Sparse

_WIDE = 30  # entries in a row, beyond which a dense product is quicker
_DAMPINGS = 1e-14, 1e-11, 1e-8  # of the diagonal


class NewtonSystem:
    """Holds one factor at a time, in place."""

    def __init__(self, rows: Sparse, equalities: Sparse) -> None:
        size, counts = rows.shape[1], np.diff(rows.indptr)
        self._hessian, self._equalities = np.empty((size, size)), equalities.toarray()
        self._is_wide = counts > _WIDE
        self._wide = rows[self._is_wide].toarray()

        # Each pair of entries in a thin row adds to one slot of the lower triangle.
        entries = sp.coo_array(rows)
        partners = np.where(self._is_wide, 0, counts)[entries.row]
        one = np.repeat(np.arange(entries.nnz), partners)
        other = np.arange(one.size) - np.repeat(np.cumsum(partners) - partners, partners)
        other += rows.indptr[entries.row[one]]
        is_lower = entries.col[one] >= entries.col[other]
        one, other = one[is_lower], other[is_lower]
        flat = entries.col[one].astype(np.int64) * size + entries.col[other]
        self._slots, slot = np.unique(flat, return_inverse=True)
        products = entries.data[one] * entries.data[other], (slot, entries.row[one])
        self._thin = sp.csr_array(products, shape=(self._slots.size, rows.shape[0]))

    def factor(
        self, add_hessian: Callable[[Floats], None], stiffness: Floats
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """``add_hessian`` adds H to a lower triangle. Returns the map to z and the prices."""
        for damping in _DAMPINGS:
            hessian = self._assembled(add_hessian, stiffness)
            diagonal = hessian.diagonal()  # an idle column has none
            np.fill_diagonal(hessian, np.where(diagonal > 0, diagonal * (1 + damping), 1))
            factor, failed = lapack.dpotrf(hessian.T, clean=False, overwrite_a=True)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the Newton system is not positive definite")

        responses = self._equalities.T
        if responses.size:
            responses = lapack.dtrtrs(factor, responses, trans=True)[0]
        schur = responses.T @ responses
        scale = np.maximum(schur.diagonal(), 1e-300) ** -0.5
        # Equalities may repeat each other, as degrees do on a bipartite graph.
        schur = np.linalg.pinv(scale * schur * scale[:, None], 1e-14, hermitian=True)

        def solve(force: Floats, miss: Floats) -> tuple[Floats, Floats]:
            half = blas.dtrsv(factor, force, trans=True)
            prices = scale * (schur @ (scale * (half @ responses - miss)))
            return blas.dtrsv(factor, half - responses @ prices), prices

        return solve

    def _assembled(self, add_hessian: Callable[[Floats], None], stiffness: Floats) -> Floats:
        hessian = self._hessian
        if self._wide.size:
            wide = self._wide * np.sqrt(stiffness[self._is_wide])[:, None]
            blas.dsyrk(1.0, wide.T, c=hessian.T, overwrite_c=True)
        else:
            hessian.fill(0)
        hessian.ravel()[self._slots] += self._thin @ stiffness
        add_hessian(hessian)
        return hessian

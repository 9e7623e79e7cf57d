"""The prox at v of a quadratic cost under equations. S is diagonal, and E picks the shared entries.

    minimise  z'Pz / 2 + c'z + |Ez - v|_S^2 / 2    subject to  Az = b

It is affine in v, by the KKT system ``[[P + E'SE, A'], [A, 0]] [z, y] = [E'Sv - c, b]``.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.prox.local import LocalFailure, LocalProblem, Solution, guarded

_RESIDUAL = 1e-5


class QuadraticProx:
    error = 1e-15

    def __init__(self, problem: LocalProblem) -> None:
        self.problem = problem
        self.last: Solution | None = None
        P, A = sp.coo_array(problem.quadratic), sp.coo_array(problem.rows)
        below, shared = A.row + problem.cost.size, problem.shared
        self._entries = np.r_[P.data, A.data, A.data]
        self._places = np.r_[P.row, below, A.col, shared], np.r_[P.col, A.col, below, shared]
        self._constant = np.r_[-problem.cost, problem.offset]

    @classmethod
    def of(cls, problem: LocalProblem) -> "QuadraticProx | None":
        """Return None if there are inequalities, or if the conditions have no one solution."""
        if problem.cones.zero < problem.offset.size:
            return None
        prox = cls(problem)
        try:
            prox.prepare(np.full(problem.shared.size, problem.curvatures.mean() or 1.0))
        except LocalFailure:
            return None
        # Rounding can hide a singular matrix from the factorisation, but not from a residual.
        # Each equation is taken in its own unit.
        sizes = np.zeros(prox._constant.size)
        np.maximum.at(sizes, prox._matrix.indices, np.abs(prox._matrix.data))
        rhs = sizes * np.random.default_rng(0).standard_normal(sizes.size)
        residual = prox._matrix @ prox._solve(rhs) - rhs
        return prox if (np.abs(residual) <= _RESIDUAL * sizes).all() else None

    def prepare(self, penalty: Floats) -> None:
        size, self._penalty = self._constant.size, penalty
        entries = np.r_[self._entries, penalty]
        self._matrix = sp.csc_array((entries, self._places), shape=(size, size))
        with guarded():
            self._factor = splu(self._matrix)

    def affine_map(self) -> tuple[Floats, Floats]:
        """Return M and m such that the prox of v is ``M @ v + m``."""
        shared = self.problem.shared
        rhs = np.zeros((self._constant.size, shared.size + 1))
        rhs[shared, np.arange(shared.size)] = self._penalty
        rhs[:, -1] = self._constant
        columns = self._solve(rhs)[shared]
        return columns[:, :-1], columns[:, -1]

    def solution(self, centre: Floats) -> Solution:
        rhs = self._constant.copy()
        rhs[self.problem.shared] += self._penalty * centre
        both, size = self._solve(rhs), self.problem.cost.size
        self.last = Solution(both[:size], both[size:])
        return self.last

    def _solve(self, rhs: Floats) -> Floats:
        first = self._factor.solve(rhs)
        return first + self._factor.solve(rhs - self._matrix @ first)

"""A polytope in which some coordinates form symmetric matrices with bounded eigenvalues."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg import jacobi
from cvxgraph.linalg.symmetric import diagonal_slots
from cvxgraph.projections.polytope import Polytope


@dataclass
class Spectrahedron(Polytope):
    """Each row of ``cells`` lists the coordinates of one packed matrix.

    The bounds on its diagonal coordinates are those of its eigenvalues, the others have none, and
    a budget charges for its trace only. So the set looks the same in any basis, and in that of a
    point's own eigenvectors it is a plain polytope.
    """

    cells: Ints
    side: int

    def __post_init__(self) -> None:
        self._slots = diagonal_slots(self.side)
        flat = self.cells.ravel()
        self._where = slice(flat[0], flat[-1] + 1) if (np.diff(flat) == 1).all() else flat

    @cached_property
    def blocks(self) -> Ints:
        leader = np.arange(self.lower.size)
        leader[self.cells] = self.cells[:, :1]
        return np.unique(leader, return_inverse=True)[1]

    def clip(self, x: Floats) -> Floats:
        turned, vectors = self._diagonalised(x)
        return self._restored(super().clip(turned), vectors)

    def project(
        self, point: Floats, inverse_penalty: Floats, prices: Floats, out: Floats, tolerance: float
    ) -> bool:
        """The inverse_penalty must be equal across each of the ``blocks``."""
        turned, vectors = self._diagonalised(point)
        met = super().project(turned, inverse_penalty, prices, out, tolerance)
        self._restored(out, vectors)
        return met

    def support(
        self, gain: Floats, guess: Floats, lower: Floats, upper: Floats
    ) -> tuple[float, Floats, Floats]:
        """The net gain that this returns has each matrix's eigenvalues on its diagonal."""
        return super().support(self._diagonalised(gain)[0], guess, lower, upper)

    def _diagonalised(self, x: Floats) -> tuple[Floats, Floats]:
        values, vectors = jacobi.decompose(x[self._where], self.side)
        turned, packed = x.copy(), np.zeros(self.cells.shape)
        for slot, column in zip(self._slots, values.T, strict=True):
            packed[:, slot] = column
        turned[self._where] = packed.ravel()
        return turned, vectors

    def _restored(self, turned: Floats, vectors: Floats) -> Floats:
        values = turned[self._where].reshape(self.cells.shape).take(self._slots, axis=1)
        turned[self._where] = jacobi.compose(values, vectors)
        return turned

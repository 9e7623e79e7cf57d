"""Poisson solves on a connected graph with arbitrary conductances."""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.linalg import krylov
from cvxgraph.linalg.aggregation import HalfGraph
from cvxgraph.linalg.embedding import Embedding, LatticeCycle
from cvxgraph.linalg.factor import symmetric_solver
from cvxgraph.linalg.krylov import Edges, Preconditioner
from cvxgraph.linalg.multigrid import Multigrid

DIRECT_LIMIT = 3000  # nodes; up to here a factorisation is as fast as multigrid, and exact
_LARGE = 250_000
_MAX_STEPS = 60
_DAMPING = 0.78  # aggregation overshoots, and ADMM would amplify that
_SLOW = 0.7  # a lattice cycle that gains less a step has met a maze, or a stretched grid


class Poisson:
    """Solves ``L x = rhs`` up to a constant, where ``rhs`` sums to zero.

    Small graphs are factored. A 2-D grid gets lattice multigrid for as long as that converges
    well, and every other graph gets aggregation multigrid.
    """

    def __init__(self, size: int, embedding: Embedding | None) -> None:
        self._size, self._embedding = size, embedding
        self._cycle: Preconditioner | None = None

    def set_edges(self, edges: Edges, unit: float) -> None:
        """Conductances are single precision, so keep them near one, which stands for ``unit``."""
        self._edges, self._unit = edges, unit
        self._cycle = None

    def release(self) -> None:
        """Free a large hierarchy until it is next needed. Building it costs a few cycles."""
        if self._size > _LARGE:
            self._cycle = None

    def improve(self, rhs: Floats, x: Floats) -> None:
        """Add an approximate solution to ``x``: one that never overshoots by much."""
        cycle = self._built()
        cycle.add(rhs, (_DAMPING if isinstance(cycle, Multigrid) else 1) / self._unit, x)

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        """Aim for a residual whose 1-norm is within ``tolerance``. Overwrites ``rhs``."""
        if isinstance(cycle := self._built(), _Factor):
            solution = cycle.solve(rhs)
        else:
            solution, rate = krylov.solve(self._edges, cycle, rhs, tolerance, _MAX_STEPS)
            if not rate <= _SLOW and self._embedding is not None:
                self._embedding = self._cycle = None
        solution /= self._unit
        return solution

    def _built(self) -> Preconditioner:
        if self._cycle is None:
            if self._size <= DIRECT_LIMIT:
                self._cycle = _Factor(HalfGraph.from_edges(self._size, *self._edges))
            elif self._embedding is not None:
                self._cycle = LatticeCycle(self._edges, self._embedding)
            else:
                self._cycle = Multigrid(HalfGraph.from_edges(self._size, *self._edges))
        return self._cycle


class _Factor:
    def __init__(self, graph: HalfGraph) -> None:
        degrees = graph.degrees()
        ground = np.zeros(graph.size)
        ground[np.argmax(degrees)] = degrees.max() or 1.0
        self.solve = symmetric_solver(graph.laplacian() + sp.diags_array(ground))

    def add(self, rhs: Floats, factor: float, x: Floats) -> None:
        x += factor * self.solve(rhs)

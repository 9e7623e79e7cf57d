"""Poisson solves on a connected graph with arbitrary conductances."""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.aggregation import HalfGraph
from cvxgraph.linalg.factor import symmetric_solver
from cvxgraph.linalg.multigrid import Multigrid

DIRECT_LIMIT = 3000  # nodes; up to here a factorisation is as fast as multigrid, and exact
_MAX_STEPS = 60
_DAMPING = 0.78


class Poisson:
    """Solves ``L x = rhs`` up to a constant, where ``rhs`` sums to zero.

    Fill the buffer ``rhs``, then call a method, which may overwrite it. The conductances are
    single precision, so scale them to about one; ``unit`` is what one stands for.
    """

    def __init__(self, size: int, tail: Ints, head: Ints, conductance: Floats, unit: float) -> None:
        graph = HalfGraph.from_edges(size, tail, head, conductance)
        self._unit = unit
        self._multigrid = None
        if size > DIRECT_LIMIT:
            self._multigrid = Multigrid(graph)
            self.rhs = self._multigrid.rhs
        else:
            degrees = graph.degrees()
            ground = np.zeros(size)
            ground[np.argmax(degrees)] = degrees.max() or 1.0
            self._factor = symmetric_solver(graph.laplacian() + sp.diags_array(ground))
            self.rhs = np.zeros(size)

    def improve(self, x: Floats) -> None:
        """Add an approximate solution to ``x``: one that never overshoots by much."""
        if self._multigrid is None:
            x += self._factor(self.rhs) / self._unit
        else:
            correction = self._multigrid.cycle()
            correction *= _DAMPING / self._unit
            x += correction

    def solve(self, tolerance: float) -> Floats:
        """Return a solution, aiming for a residual whose 1-norm is within ``tolerance``."""
        if self._multigrid is None:
            return self._factor(self.rhs) / self._unit
        solution = self._multigrid.solve(tolerance, _MAX_STEPS)
        solution /= self._unit
        return solution

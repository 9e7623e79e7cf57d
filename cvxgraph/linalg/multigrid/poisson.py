"""Poisson solves on a connected graph with arbitrary conductances."""

import math

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.factor import Solve, banded_solver, fits_band, symmetric_solver
from cvxgraph.linalg.multigrid import krylov
from cvxgraph.linalg.multigrid.aggregation import HalfGraph
from cvxgraph.linalg.multigrid.algebraic import Multigrid
from cvxgraph.linalg.multigrid.embedding import Embedding, LatticeCycle
from cvxgraph.linalg.multigrid.krylov import Edges, Preconditioner
from cvxgraph.runtime import deadline

DIRECT_LIMIT = 3000  # nodes; up to here a factorisation is as fast as multigrid, and exact
_PLANAR_DIRECT_LIMIT = 120_000  # and up to here, on a plane, it beats aggregation
LARGE = 250_000  # nodes, from which memory counts for more than a few cycles
_MAX_STEPS = 60
_DAMPING = 0.78  # aggregation overshoots, and ADMM would amplify that

# A rate is the factor by which a step of conjugate gradients shrinks the residual.
_PROBE, _PROBE_STEPS = 1e-3, 8  # the first solve measures it
_QUICK = 0.35  # up to this rate, one cycle serves an ADMM step
_INNER, _MOST_INNER = 0.15, 12  # beyond it, ADMM oscillates unless a step gains this much
_SLOW = 0.75  # the lattice has met a maze, or cells far from square


class Poisson:
    """Solves ``L x = rhs`` up to a constant, where ``rhs`` sums to zero.

    A 2-D grid gets lattice multigrid for as long as that converges well. Other graphs are
    factored if they are small, and get aggregation multigrid if not.
    """

    def __init__(self, size: int, embedding: Embedding | None) -> None:
        self._size = size
        self._embedding = embedding if size > DIRECT_LIMIT else None
        self._direct_limit = DIRECT_LIMIT if embedding is None else _PLANAR_DIRECT_LIMIT
        self._cycle: Preconditioner | None = None
        self._rate: float | None = None

    def set_edges(self, edges: Edges, unit: float) -> None:
        """Conductances are single precision, so keep them near one, which stands for ``unit``."""
        self._edges, self._unit = edges, unit
        self._cycle = None

    def release(self) -> None:
        """Free a large hierarchy until it is next needed. Building it costs a few cycles."""
        if self._size > LARGE:
            self._cycle = None

    @property
    def is_prepared(self) -> bool:
        """Tell whether ``improve`` will build no factor."""
        return isinstance(self._cycle, _Factor) or None not in (self._cycle, self._rate)

    def improve(self, rhs: Floats, x: Floats) -> None:
        """Add an approximate solution to ``x``, good enough for ADMM. Overwrites ``rhs``."""
        cycle = self.preconditioner()
        if isinstance(cycle, _Factor) or (self._rate is not None and self._rate <= _QUICK):
            cycle.add(rhs, (_DAMPING if isinstance(cycle, Multigrid) else 1) / self._unit, x)
        elif self._rate is None:
            x += self.solve(rhs, _PROBE * float(np.abs(rhs).sum()), _PROBE_STEPS)
        else:
            gain = max(math.log(self._rate) / math.log(_INNER), 1 / _MOST_INNER)
            x += krylov.solve(self._edges, cycle, rhs, 0.0, math.ceil(1 / gain))[0] / self._unit

    def solve(self, rhs: Floats, tolerance: float, max_steps: int = _MAX_STEPS) -> Floats:
        """Aim for a residual whose 1-norm is within ``tolerance``. Overwrites ``rhs``."""
        if isinstance(cycle := self.preconditioner(), _Factor):
            return cycle.solve(rhs) / self._unit
        solution, rate = krylov.solve(self._edges, cycle, rhs, tolerance, max_steps)
        if not rate <= _SLOW and self._embedding is not None:
            self._embedding = self._cycle = self._rate = None
            solution += self.solve(rhs, tolerance, max_steps) * self._unit
        elif rate:
            self._rate = rate
        solution /= self._unit
        return solution

    def preconditioner(self) -> Preconditioner:
        deadline.check()
        if self._cycle is None:
            if self._embedding is not None:
                self._cycle = LatticeCycle(self._edges, self._embedding)
            elif self._size <= self._direct_limit:
                self._cycle = _Factor(self._size, self._edges)
            else:
                self._cycle = Multigrid(HalfGraph.from_edges(self._size, *self._edges))
        return self._cycle


class _Factor:
    def __init__(self, size: int, edges: Edges) -> None:
        tail, head, conductance = (part[edges.tail != edges.head] for part in edges)
        entries = -conductance.astype(float)
        degrees = 0.0 - np.bincount(tail, entries, size) - np.bincount(head, entries, size)
        degrees[np.argmax(degrees)] += degrees.max() or 1.0  # grounds the graph
        self.solve = _solver(degrees, tail, head, entries)

    def add(self, rhs: Floats, factor: float, x: Floats) -> None:
        x += factor * self.solve(rhs)


def _solver(diagonal: Floats, row: Ints, column: Ints, entries: Floats) -> Solve:
    """Factor a positive definite matrix. Each of the ``entries`` adds to both of its places."""
    size, first = diagonal.size, np.minimum(row, column).astype(np.intp)
    depth = np.maximum(row, column) - first
    if fits_band(size, width := int(depth.max(initial=0)) + 1):
        band = np.bincount(first * width + depth, entries, size * width).astype(float, copy=False)
        band[::width] += diagonal
        if (solve := banded_solver(band.reshape(size, width))) is not None:
            return solve
    own = np.arange(size, dtype=np.int32)
    places = (
        np.concatenate([own, a, b], dtype=np.int32, casting="unsafe")
        for a, b in ((row, column), (column, row))
    )
    values = np.concatenate([diagonal, entries, entries])
    return symmetric_solver(sp.csc_array((values, tuple(places)), shape=(size, size)))

"""Poisson solves on a graph whose every edge is two halves in series, with a node between them."""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.linalg.multigrid.embedding import Embedding
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.poisson import Poisson


class SeriesPoisson:
    """Eliminates the middle nodes, and leaves the other ``size`` nodes to a ``Poisson``.

    The middle nodes come last. The halves that lead to them come first, in the same order, and then
    the halves that lead on.
    """

    def __init__(self, size: int, embedding: Embedding | None) -> None:
        self._size, self._poisson = size, Poisson(size, embedding)
        self.release = self._poisson.release

    def set_edges(self, edges: Edges, unit: float) -> None:
        count = edges.tail.size // 2
        tail, head = edges.tail[:count], edges.head[count:]
        first, second = edges.conductance.reshape(2, count).astype(float)
        total = first + second
        shares = np.c_[first / total, second / total].ravel()
        entries = shares, np.c_[tail, head].ravel(), np.arange(0, 2 * count + 1, 2)
        self._shares, self._total = sp.csr_array(entries, (count, self._size)), unit * total
        self._gathering = self._shares.T
        series = (first * second / total).astype(np.float32)
        self._poisson.set_edges(Edges(tail, head, series), unit)

    def improve(self, rhs: Floats, x: Floats) -> None:
        step = np.zeros(self._size)
        self._poisson.improve(self._reduced(rhs), step)
        x += self._extended(step, rhs)

    def solve(self, rhs: Floats, tolerance: float) -> Floats:
        return self._extended(self._poisson.solve(self._reduced(rhs), tolerance), rhs)

    def _reduced(self, rhs: Floats) -> Floats:
        return rhs[: self._size] + self._gathering @ rhs[self._size :]

    def _extended(self, x: Floats, rhs: Floats) -> Floats:
        return np.concatenate([x, self._shares @ x + rhs[self._size :] / self._total])

"""The pseudo-inverse M of a connected graph's Laplacian, kept current as edges are added.

Adding the edge a subtracts ``s s'`` from M, with the step ``s = M a / sqrt(1 + a' M a)``. The
subtractions leave rounding errors of the size of the old M, so M is rebuilt from the edges after
a fixed number of them, and at once when a step has removed nearly all of M in some direction.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dger

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.tuning import TUNING
from cvxgraph.linalg.laplacian import Factor, Pattern


class Solver:
    """A factor of one graph's Laplacian, for vectors in the graph's own order of nodes."""

    def __init__(self, ends: Ints, weights: Floats, num_nodes: int) -> None:
        self._factor = Factor(Pattern(num_nodes, *ends.T), weights)
        self._rank = self._factor.pattern.rank
        self._order = np.argsort(self._rank)

    def __call__(self, currents: Floats) -> Floats:
        """Return ``M @ currents``, for a vector or for columns that each sum to zero."""
        columns = currents.take(self._order, axis=0).reshape(len(currents), -1)
        return self._factor.solve(columns).take(self._rank, axis=0).reshape(currents.shape)


class Inverse(ABC):
    """It appends to the list of edges that it is given."""

    _most_steps: int

    def __init__(self, edges: EdgeList) -> None:
        self._edges = edges
        self._steps, self._cancellation = 0, 0.0
        self._build()

    @abstractmethod
    def apply(self, currents: Floats) -> Floats:
        """Return ``M @ currents``, for currents that sum to zero."""

    @abstractmethod
    def potential(self, edge: Edge) -> Floats:
        """Return ``M a``."""

    @abstractmethod
    def _build(self) -> None:
        """Start again from the edges."""

    @abstractmethod
    def _subtract(self, step: Floats) -> None:
        """Take ``step step'`` from M."""

    @property
    def updates(self) -> int:
        """How many edges were added since M was built."""
        return self._steps

    def step(self, edge: Edge) -> Floats:
        potential = self.potential(edge)
        return potential / math.sqrt(1 + effective_resistance(edge, potential))

    def add(self, edge: Edge) -> None:
        potential = self.potential(edge)
        resistance = effective_resistance(edge, potential)
        self._edges.append(edge)
        self._cancellation += resistance
        if self._steps == self._most_steps or self._cancellation > TUNING.most_cancellation:
            self._steps, self._cancellation = 0, 0.0
            self._build()
        else:
            self._subtract(potential / math.sqrt(1 + resistance))
            self._steps += 1


class DenseInverse(Inverse):
    """M itself. A potential is the difference of two rows."""

    _most_steps = TUNING.dense_updates

    def apply(self, currents: Floats) -> Floats:
        return self._matrix @ currents

    def potential(self, edge: Edge) -> Floats:
        return math.sqrt(edge.weight) * (self._matrix[edge.tail] - self._matrix[edge.head])

    def _build(self) -> None:
        size = self._edges.num_nodes
        matrix = Solver(self._edges.ends, self._edges.weights, size)(np.eye(size) - 1 / size)
        self._matrix = np.ascontiguousarray((matrix + matrix.T) / 2)

    def _subtract(self, step: Floats) -> None:
        # The transpose is in Fortran order, which BLAS updates in place.
        self._matrix = dger(-1.0, step, step, a=self._matrix.T, overwrite_a=True).T


class SparseInverse(Inverse):
    """A sparse factor of the Laplacian, and the steps taken since it was made."""

    _most_steps = TUNING.sparse_updates

    def apply(self, currents: Floats) -> Floats:
        steps = self._taken[: self._steps]
        return self._solve(currents) - (steps @ currents) @ steps

    def potential(self, edge: Edge) -> Floats:
        root = math.sqrt(edge.weight)
        currents = np.zeros(self._edges.num_nodes)
        currents[edge.tail], currents[edge.head] = root, -root
        steps = self._taken[: self._steps]
        return self._solve(currents) - root * (steps[:, edge.tail] - steps[:, edge.head]) @ steps

    def _build(self) -> None:
        self._solver: Solver | None = None
        self._taken = np.zeros((self._most_steps, self._edges.num_nodes))

    def _subtract(self, step: Floats) -> None:
        self._taken[self._steps] = step

    def _solve(self, currents: Floats) -> Floats:
        if self._solver is None:
            edges, count = self._edges, len(self._edges) - self._steps
            self._solver = Solver(edges.ends[:count], edges.weights[:count], edges.num_nodes)
        return self._solver(currents)


def inverse_of(edges: EdgeList) -> Inverse:
    return DenseInverse(edges) if edges.num_nodes <= TUNING.dense_nodes else SparseInverse(edges)


def effective_resistance(edge: Edge, potential: Floats) -> float:
    """Return ``a' M a``, given ``M a``."""
    return max(math.sqrt(edge.weight) * float(potential[edge.tail] - potential[edge.head]), 0.0)

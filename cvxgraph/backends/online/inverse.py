"""The pseudo-inverse M of a connected graph's Laplacian, kept current as edges are added.

Adding the edge a subtracts ``s s'`` from M, with the step ``s = M a / sqrt(1 + a' M a)``. The
subtractions leave rounding errors of the size of the old M, so M is rebuilt from the edges after
a fixed number of them, and at once when a step has removed nearly all of M in some direction.

A new leaf carries no current between other nodes, so it takes its neighbour's potential. It is
eliminated ahead of the sparse factor, without fill.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dger

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.tuning import TUNING
from cvxgraph.linalg import elimination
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
    """A sparse factor of the Laplacian, and the steps taken and leaves added since it was made."""

    _most_steps = TUNING.sparse_updates
    _taken: Floats
    _parents: Ints  # of the leaves, newest first, which is the order of their elimination
    _pivots: Floats

    def apply(self, currents: Floats) -> Floats:
        steps = self._taken[: self._steps, : currents.size]
        return self._centred(self._solve(currents) - (steps @ currents) @ steps)

    def potential(self, edge: Edge) -> Floats:
        root = math.sqrt(edge.weight)
        currents = np.zeros(self._edges.num_nodes)
        currents[edge.tail], currents[edge.head] = root, -root
        steps = self._taken[: self._steps, : currents.size]
        along = root * (steps[:, edge.tail] - steps[:, edge.head])
        return self._centred(self._solve(currents) - along @ steps)

    @property
    def leaves(self) -> int:
        """How many nodes were added since M was built."""
        return self._parents.size

    def add_leaves(self, leaves: EdgeList) -> None:
        old, new = self._edges.num_nodes, self._edges.num_nodes + len(leaves)
        if new > self._taken.shape[1]:
            self._taken = np.pad(self._taken[:, :old], [(0, 0), (0, new - old + new // 8)])
        self._taken[: self._steps, old:new] = self._taken[: self._steps, anchors(leaves, old)]
        self._parents = np.concatenate([leaves.ends[::-1, 1], self._parents])
        self._pivots = np.concatenate([leaves.weights[::-1], self._pivots])
        self._edges.add_leaves(leaves)

    def _build(self) -> None:
        self._solver: Solver | None = None
        self._factored = len(self._edges)
        self._taken = np.zeros((self._most_steps, self._edges.num_nodes))
        self._parents, self._pivots = np.empty(0, np.int64), np.empty(0)

    def _subtract(self, step: Floats) -> None:
        self._taken[self._steps, : step.size] = step

    def _solve(self, currents: Floats) -> Floats:
        count, size = self.leaves, currents.size
        if self._solver is None:
            edges = self._edges.select(slice(self._factored))
            self._solver = Solver(edges.ends, edges.weights, size - count)
        if not count:
            return self._solver(currents)
        x = currents[::-1, None].copy()
        start, later = np.arange(count + 1, dtype=np.uint32), size - 1 - self._parents
        columns = start, later.astype(np.uint32), np.ones(count)
        elimination.forward(*columns, x)
        x[count:] = self._solver(x[count:][::-1])[::-1]
        elimination.backward(*columns, self._pivots, x)
        return x[::-1, 0]

    def _centred(self, potential: Floats) -> Floats:
        if self.leaves:
            potential -= potential.sum() / potential.size
        return potential


def anchors(leaves: EdgeList, num_nodes: int) -> list[int]:
    """Return the one of the first ``num_nodes`` nodes that each leaf hangs from, through others."""
    found: list[int] = []
    for _, parent, _ in leaves:
        found.append(parent if parent < num_nodes else found[parent - num_nodes])
    return found


def inverse_of(edges: EdgeList) -> Inverse:
    return DenseInverse(edges) if edges.num_nodes <= TUNING.dense_nodes else SparseInverse(edges)


def effective_resistance(edge: Edge, potential: Floats) -> float:
    """Return ``a' M a``, given ``M a``."""
    return max(math.sqrt(edge.weight) * float(potential[edge.tail] - potential[edge.head]), 0.0)

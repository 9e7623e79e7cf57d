"""Lists of weighted edges, to which one more is added cheaply."""

from array import array
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from cvxgraph._typing import Floats, Ints, Sparse


class Edge(NamedTuple):
    """In formulas it is the vector ``a = sqrt(weight) (e_tail - e_head)``."""

    tail: int
    head: int
    weight: float


class EdgeList:
    """Weighted edges on the nodes ``0 ... num_nodes - 1``, at 24 bytes each."""

    def __init__(self, num_nodes: int) -> None:
        self.num_nodes = num_nodes
        self._ends, self._weights = array("q"), array("d")

    @classmethod
    def of(cls, num_nodes: int, ends: Ints, weights: Floats) -> "EdgeList":
        edges = cls(num_nodes)
        edges._ends.frombytes(np.asarray(ends, dtype=np.int64).tobytes())
        edges._weights.frombytes(np.asarray(weights, dtype=np.float64).tobytes())
        return edges

    def __len__(self) -> int:
        return len(self._weights)

    def __iter__(self) -> Iterator[Edge]:
        return map(Edge, self._ends[::2], self._ends[1::2], self._weights)

    def append(self, edge: Edge) -> None:
        self._ends.extend(edge[:2])
        self._weights.append(edge.weight)

    def add_leaves(self, leaves: "EdgeList") -> None:
        """Add a node for each edge, which leads from the next free number to an earlier node."""
        self._ends.extend(leaves._ends)
        self._weights.extend(leaves._weights)
        self.num_nodes += len(leaves)

    def truncate(self, count: int) -> None:
        del self._ends[2 * count :], self._weights[count:]

    def copy(self) -> "EdgeList":
        return EdgeList.of(self.num_nodes, self.ends, self.weights)

    def select(self, positions: list[int] | slice) -> "EdgeList":
        """Return these edges, in a time that does not depend on how many others there are."""
        ends = np.frombuffer(self._ends, dtype=np.int64).reshape(-1, 2)[positions]
        return EdgeList.of(self.num_nodes, ends, np.frombuffer(self._weights)[positions])

    def joined(self, others: "EdgeList", scale: float = 1.0) -> "EdgeList":
        """Return these edges, then the others with their weights scaled."""
        weights = np.r_[self.weights, scale * others.weights]
        return EdgeList.of(self.num_nodes, np.r_[self.ends, others.ends], weights)

    @property
    def ends(self) -> Ints:
        """A copy, of shape (m, 2)."""
        return np.array(self._ends, dtype=np.int64).reshape(-1, 2)

    @property
    def weights(self) -> Floats:
        """A copy, of shape (m,)."""
        return np.array(self._weights, dtype=np.float64)

    def adjacency(self) -> Sparse:
        """Return the upper triangle, in which parallel edges add."""
        # Older releases of SciPy's spanning tree take 32-bit indices only.
        (low, high), weights = np.sort(self.ends).astype(np.int32).T, self.weights
        real = (low < high) & (weights > 0)
        return sp.csr_array((weights[real], (low[real], high[real])), shape=(self.num_nodes,) * 2)


def bottleneck(base: EdgeList) -> float:
    """Return the largest weight such that the edges at least as heavy connect the graph."""
    return -float(minimum_spanning_tree(-base.adjacency()).data.max())

"""Lists of edges that only grow."""

from array import array
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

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

    def append(self, edge: Edge) -> None:
        self._ends.extend(edge[:2])
        self._weights.append(edge.weight)

    def copy(self) -> "EdgeList":
        return EdgeList.of(self.num_nodes, self.ends, self.weights)

    @property
    def ends(self) -> Ints:
        """A copy, of shape (m, 2)."""
        return np.array(self._ends, dtype=np.int64).reshape(-1, 2)

    @property
    def weights(self) -> Floats:
        """A copy, of shape (m,)."""
        return np.array(self._weights, dtype=np.float64)

    def laplacian(self, count: int | None = None) -> Sparse:
        """Return the Laplacian of the first ``count`` edges, or of all."""
        (tail, head), weights = self.ends[:count].T, self.weights[:count]
        weights = np.where(tail == head, 0.0, weights)
        rows = np.concatenate([tail, head, tail, head])
        columns = np.concatenate([tail, head, head, tail])
        entries = np.concatenate([weights, weights, -weights, -weights])
        return sp.csr_array((entries, (rows, columns)), shape=(self.num_nodes,) * 2)


def stray_node(base: EdgeList) -> int | None:
    """Return a node that edges of positive weight do not join to node 0, if there is one."""
    laplacian = base.laplacian()
    laplacian.eliminate_zeros()
    count, parts = connected_components(laplacian, directed=False)
    return None if count == 1 else int(np.argmax(parts != parts[0]))

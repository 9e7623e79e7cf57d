"""Kruskal's pass over a list of edges. On a small graph, SciPy's checks cost far more than it."""

import numpy as np

from cvxgraph._typing import Bools, Ints
from cvxgraph.runtime.jit import lean


def components(size: int, tail: Ints, head: Ints) -> tuple[int, Ints, Bools]:
    """Return the number of parts, the part of each node, and the edges that joined two in turn."""
    part, joins = np.arange(size, dtype=np.int64), np.empty(tail.size, dtype=bool)
    tail, head = (np.ascontiguousarray(ends, np.int64) for ends in (tail, head))
    return _merge(tail, head, part, joins), part, joins


@lean
def _merge(tail: Ints, head: Ints, parent: Ints, joins: Bools) -> int:
    for edge in range(tail.size):
        one, other = tail[edge], head[edge]
        while parent[one] != parent[other]:  # Rem's splicing: every parent precedes its child
            if parent[one] < parent[other]:
                one, other = other, one
            above = parent[one]
            parent[one] = parent[other]
            if above == one:
                other = -1
                break
            one = above
        joins[edge] = other < 0
    count = 0
    for node in range(parent.size):
        is_root = parent[node] == node
        parent[node] = count if is_root else parent[parent[node]]
        count += is_root
    return count

"""Listing the pairs of nodes that no edge joins, in little more memory than the list itself."""

import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.domains.memory import require_memory

_BYTES_PER_EDGE = 32  # two ends, a weight, and room to check them


def missing_pairs(size: int, ends: Ints, *, directed: bool) -> Ints:
    """Return them row by row. Undirected pairs have their smaller node first."""
    ends = ends[ends[:, 0] != ends[:, 1]]
    most = size * (size - 1) // (1 if directed else 2)
    require_memory(
        _BYTES_PER_EDGE * (most - len(ends)),
        f"A graph of nearly all {most:,} pairs of {size:,} nodes",
        "List fewer candidates, such as each node's nearest neighbours.",
    )
    taken = np.unique((ends if directed else np.sort(ends, axis=1)) @ np.array([size, 1]))
    starts = np.searchsorted(taken, size * np.arange(size + 1))
    pairs, count = np.empty((most - taken.size, 2), dtype=np.int64), 0
    for node in range(size):
        is_missing = np.ones(size, dtype=bool)
        is_missing[node if directed else 0 : node + 1] = False
        is_missing[taken[starts[node] : starts[node + 1]] - size * node] = False
        others = np.flatnonzero(is_missing)
        row, count = pairs[count : count + others.size], count + others.size
        row[:, 0], row[:, 1] = node, others
    return pairs

"""A binary heap of nodes with keys that can be lowered, for use inside kernels.

``place[node]`` is the node's position in ``nodes`` and ``keys``, or UNSEEN, or SETTLED.
"""

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.runtime.jit import subroutine

UNSEEN, SETTLED = -1, -2

Heap = tuple[Floats, Ints, Ints]


def new_heap(capacity: int) -> Heap:
    """Return ``keys, nodes, place``."""
    place = np.full(capacity, UNSEEN, dtype=np.int32)
    return np.empty(capacity + 1), np.empty(capacity + 1, dtype=np.uint32), place


def heap_of(seeds: Ints, keys: Floats) -> tuple[Heap, int]:
    """Return a heap of the seeds, and its size. ``keys`` has an entry for every node."""
    own, nodes, place = new_heap(keys.size)
    if (seeds := seeds[keys[seeds] < np.inf]).size > 1:
        seeds = np.unique(seeds)
        seeds = seeds[np.argsort(keys[seeds], kind="stable")]  # what is sorted is a heap
    own[: seeds.size], nodes[: seeds.size], place[seeds] = keys[seeds], seeds, np.arange(seeds.size)
    return (own, nodes, place), seeds.size


@subroutine
def push(keys: Floats, nodes: Ints, place: Ints, size: int, node: int, key: float) -> int:
    """Add ``node``, or lower its key. Return the new size."""
    hole = np.uint64(size if place[node] == UNSEEN else place[node])
    size += place[node] == UNSEEN
    while hole > 0:
        parent = (hole - np.uint64(1)) >> np.uint64(1)
        if keys[parent] <= key:
            break
        keys[hole], nodes[hole] = keys[parent], nodes[parent]
        place[nodes[hole]] = hole
        hole = parent
    keys[hole], nodes[hole], place[node] = key, node, hole
    return size


@subroutine
def pop(keys: Floats, nodes: Ints, place: Ints, size: int) -> int:
    """Settle and return the node of least key. ``size`` is that of the heap without it."""
    first, key, node = nodes[0], keys[size], nodes[size]
    hole, child = np.uint64(0), np.uint64(1)
    while child < np.uint64(size):
        child += np.uint64(keys[child + np.uint64(1)] < keys[child])
        if key <= keys[child]:
            break
        keys[hole], nodes[hole] = keys[child], nodes[child]
        place[nodes[hole]] = hole
        hole, child = child, child + child + np.uint64(1)
    keys[hole], nodes[hole], place[node] = key, node, hole
    place[first] = SETTLED
    return first

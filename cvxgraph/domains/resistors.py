"""A domain as a network of resistors, and that network between two terminals."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.domains.grid import Grid, neighbours

SOURCE, TARGET = 0, 1


def of_grid(grid: Grid) -> tuple[Ints, Ints, Sparse]:
    """Return the ends of each face between two open cells, and the map from the cells' weights
    to the faces' conductances: the mean weight, times the face's area over the spacing.
    """
    tail, axis = np.divmod(np.flatnonzero(_faces(grid)).astype(np.int32), grid.ndim)
    strides = np.array([math.prod(grid.shape[k + 1 :]) for k in range(grid.ndim)], np.int32)
    halves = math.prod(grid.spacing) / np.square(grid.spacing) / 2
    head = tail + strides[axis]
    starts = np.arange(0, 2 * tail.size + 1, 2, dtype=np.int32)
    entries = np.repeat(halves[axis], 2), np.c_[tail, head].ravel(), starts
    return tail, head, sp.csr_array(entries, shape=(tail.size, grid.size))


def by_face(grid: Grid, values: Floats) -> Floats:
    """Put the value of each of those faces at ``[..., axis]`` of the cell before it."""
    table = np.zeros((*grid.shape, grid.ndim))
    table[_faces(grid)] = values
    return table


def _faces(grid: Grid) -> Bools:
    is_open = np.ones(grid.shape, bool) if grid.mask is None else ~grid.mask
    faces = np.zeros((*grid.shape, grid.ndim), bool)
    for axis in range(grid.ndim):
        here, there = neighbours(axis, 1)
        faces[..., axis][here] = is_open[here] & is_open[there]
    return faces


def parts(size: int, tail: Ints, head: Ints) -> Ints:
    """Label the connected components."""
    links = sp.coo_array((np.ones(tail.size, bool), (tail, head)), shape=(size, size))
    return connected_components(links, directed=False)[1]


@dataclass(frozen=True)
class Shorted:
    """A network whose sources are the one node ``SOURCE``, and whose targets are ``TARGET``.

    ``node`` renumbers the original nodes, and ``kept`` marks the edges that can carry a current.
    A part that touches neither terminal counts as the source.
    """

    size: int
    tail: Ints
    head: Ints
    node: Ints
    kept: Bools

    @classmethod
    def of(cls, size: int, tail: Ints, head: Ints, sources: Ints, targets: Ints) -> "Shorted":
        """The two sets must be disjoint."""
        part = parts(size, tail, head)
        is_inner = np.isin(part, part[np.r_[sources, targets]])
        is_inner[sources] = is_inner[targets] = False
        node = np.where(is_inner, TARGET + np.cumsum(is_inner), SOURCE).astype(np.uint32)
        node[targets] = TARGET
        tail, head = node[tail], node[head]
        kept = tail != head
        return cls(2 + int(is_inner.sum()), tail[kept], head[kept], node, kept)

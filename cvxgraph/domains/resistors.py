"""A domain as a network of resistors, and that network between its terminals."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.domains.grid import Grid, _shifted

SOURCE, TARGET = 0, 1
_DIAGONALS = (1, 1), (1, -1)


def steps(grid: Grid) -> list[tuple[int, ...]]:
    """Return the offsets from a cell to the later neighbours that a resistor joins it to."""
    axial = [tuple(int(k == axis) for k in range(grid.ndim)) for axis in range(grid.ndim)]
    return axial + [*_DIAGONALS] * bool(grid.diagonals)


def of_grid(grid: Grid, *, halves: bool = False) -> tuple[Ints, Ints, Sparse]:
    """Return the ends of each resistor between two open cells, and the map from the cells' weights
    to the conductances: the mean weight, times the face's area over the spacing.

    With ``halves``, it maps to those of the halves in the tails' cells, and then in the heads'.
    """
    offsets = np.array(steps(grid))
    tail, step = np.divmod(np.flatnonzero(_faces(grid)).astype(np.int32), len(offsets))
    strides = np.array([math.prod(grid.shape[k + 1 :]) for k in range(grid.ndim)])
    head = tail + (offsets @ strides).astype(np.int32)[step]
    ratios = math.prod(grid.spacing) / np.square(offsets * grid.spacing).sum(axis=1)
    ratios[grid.ndim :] **= 0.5
    starts = np.arange(2 * tail.size + 1, dtype=np.int32)
    if halves:
        entries = np.tile(2 * ratios[step], 2), np.r_[tail, head], starts
    else:
        entries = np.repeat(ratios[step] / 2, 2), np.c_[tail, head].ravel(), starts[::2].copy()
    return tail, head, sp.csr_array(entries, shape=(entries[2].size - 1, grid.size))


def in_series(halves: Floats) -> Floats:
    """Return each resistor's conductance, from those of its halves."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (1 / halves.reshape(2, -1)).sum(axis=0)


def by_face(grid: Grid, values: Floats) -> Floats:
    """Put the value of each of those resistors at ``[..., step]`` of the cell before it."""
    table = np.zeros((faces := _faces(grid)).shape)
    table[faces] = values
    return table


def _faces(grid: Grid) -> Bools:
    is_open = np.ones(grid.shape, bool) if grid.mask is None else ~grid.mask
    faces = np.zeros((*grid.shape, len(steps(grid))), bool)
    for step, offset in enumerate(steps(grid)):
        here, there = _shifted(offset)
        faces[..., step][here] = is_open[here] & is_open[there]
    return faces


def supplies(terminals: int, size: int) -> Floats:
    """Return currents into the first nodes, whose powers sum to the resistances of all their pairs.

    They are the rows of Helmert's matrix, times the root of the count. Two terminals get one
    vector: a unit current.
    """
    k = np.arange(1, terminals)[:, None]
    rows = np.zeros((terminals - 1, size))
    rows[:, :terminals] = np.tri(terminals - 1, terminals) - k * np.eye(terminals)[1:]
    rows *= np.sqrt(terminals / (k * (k + 1)))
    return rows[0] if terminals == 2 else rows


def parts(size: int, tail: Ints, head: Ints) -> Ints:
    """Label the connected components."""
    links = sp.coo_array((np.ones(tail.size, bool), (tail, head)), shape=(size, size))
    return connected_components(links, directed=False)[1]


@dataclass(frozen=True)
class Shorted:
    """A network whose terminals are its first nodes, from ``SOURCE`` and ``TARGET`` on.

    ``node`` renumbers the original nodes, and ``kept`` marks the edges that can carry a current.
    A part that touches no terminal counts as the source.
    """

    size: int
    tail: Ints
    head: Ints
    node: Ints
    kept: Bools

    @classmethod
    def of(cls, size: int, tail: Ints, head: Ints, *terminals: Ints) -> "Shorted":
        """The terminals are sets of nodes, which must be disjoint."""
        part, members, count = parts(size, tail, head), np.concatenate(terminals), len(terminals)
        is_inner = np.isin(part, part[members])
        is_inner[members] = False
        node = np.where(is_inner, count - 1 + np.cumsum(is_inner), SOURCE).astype(np.uint32)
        node[members] = np.repeat(np.arange(count), [each.size for each in terminals])
        tail, head = node[tail], node[head]
        kept = tail != head
        return cls(count + int(is_inner.sum()), tail[kept], head[kept], node, kept)

    def halved(self) -> "Shorted":
        """Put a new node in the middle of each edge. The tails' halves come first."""
        middle = np.arange(self.size, size := self.size + self.tail.size, dtype=np.uint32)
        tail, head = np.r_[self.tail, middle], np.r_[middle, self.head]
        return replace(self, size=size, tail=tail, head=head, kept=np.tile(self.kept, 2))

"""Lattice multigrid for a graph that is a 2-D grid with some of its cells merged."""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.multigrid import krylov
from cvxgraph.linalg.multigrid.coarsening import STEPS, Layout, Operator
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.lattice import Lattice
from cvxgraph.runtime import bands
from cvxgraph.runtime.jit import lean

_HARMONIC_ACCURACY, _HARMONIC_STEPS = 1e-3, 12


class Embedding(NamedTuple):
    """Where each node sits in the four planes. Two kinds sit at 0, on the border: the ground,
    and the ``hubs`` that several cells were merged into.

    If some edges are diagonal, ``slots`` tells where each edge lies among the conductances.
    """

    layout: Layout
    position: Ints
    hubs: Ints
    slots: Ints | None = None

    @classmethod
    def of(
        cls, cells: Ints | None, size: int, ground: int, most_hubs: int = 1
    ) -> "Embedding | None":
        """``cells`` holds each cell's node. Returns None if there is no such lattice."""
        if cells is None or cells.ndim != 2:
            return None
        merged = np.bincount(cells.ravel(), minlength=size) != 1
        merged[ground] = False
        if (hubs := np.flatnonzero(merged)).size > most_hubs:
            return None
        layout, position = Layout.of(*cells.shape), np.zeros(size, dtype=np.uint32)
        for places, nodes in layout.pairs(np.arange(4 * layout.size, dtype=np.uint32), cells):
            position[nodes] = places
        position[[ground, *hubs]] = 0
        return cls(layout, position, hubs)

    def with_diagonals(self, tail: Ints, head: Ints) -> "Embedding":
        """Return it for these edges, each of which leads along one of the STEPS, or to a hub."""
        layout, position = self.layout, self.position.astype(np.int32)
        plane, place = np.divmod(position, layout.size)
        row, column = np.divmod(place, layout.shift(1, 0))
        down, right = (v[head] - v[tail] for v in (2 * row + plane // 2, 2 * column + plane % 2))
        slots, is_inside = (
            np.zeros(tail.size, np.int64),
            (position[tail] > 0) & (position[head] > 0),
        )
        for number, step in enumerate(STEPS):
            is_along = is_inside & (down == step[0]) & (right == step[1])
            slots[is_along] = 4 * layout.size * number + position[tail[is_along]]
        return self._replace(slots=slots)


class LatticeCycle:
    """Holds the ground and the hubs at zero on the lattice.

    The hubs then move along their harmonic extensions, which are L-orthogonal to every vector on
    the lattice, so the two corrections simply add.
    """

    def __init__(self, edges: Edges, embedding: Embedding) -> None:
        self._position, inside = embedding.position, embedding.position > 0
        self._lattice = Lattice(_operator(edges, embedding))
        self._harmonics = None
        harmonics, image = np.zeros((embedding.hubs.size, inside.size)), np.empty(inside.size)
        for number, (hub, harmonic) in enumerate(zip(embedding.hubs, harmonics, strict=True)):
            harmonic[hub] = 1
            krylov.apply(*edges, harmonic, image)
            tolerance = _HARMONIC_ACCURACY * image[hub]
            harmonic -= krylov.solve(
                edges, self, image * inside, tolerance, _HARMONIC_STEPS, inside
            )[0]
            if number:  # Gram-Schmidt in the inner product of L
                krylov.apply(*edges, harmonic, image)
                harmonic -= _combined(harmonics[:number], image)
            harmonic /= krylov.apply(*edges, harmonic, image) ** 0.5
        self._harmonics = harmonics if harmonics.size else None

    def add(self, rhs: Floats, factor: float, x: Floats) -> None:
        add_cycle(self._lattice, self._position, rhs, factor, x)
        if self._harmonics is not None:
            x += _combined(self._harmonics, rhs, factor)


def add_cycle(lattice: Lattice, position: Ints, rhs: Floats, factor: float, x: Floats) -> None:
    """Add a multiple of the cycle's solution to x, whose entries lie at these positions."""
    bands.over(_scatter, rhs, position, lattice.rhs, size=x.size)
    lattice.cycle()
    bands.over(_gather, lattice.x, position, factor, x, size=x.size)


def _combined(rows: Floats, vector: Floats, factor: float = 1.0) -> Floats:
    """Return ``factor * rows' rows vector``, without waking the threads of BLAS."""
    return np.einsum("i,ij->j", factor * np.einsum("ij,j->i", rows, vector), rows)


def _operator(edges: Edges, embedding: Embedding) -> Operator:
    if embedding.slots is not None:
        size = 4 * embedding.layout.size
        values: Floats = np.bincount(embedding.slots, edges.conductance, 5 * size)
        for end in (edges.tail, edges.head):
            values[4 * size :] += np.bincount(embedding.position[end], edges.conductance, size)
        values[[0, 4 * size]] = 0.0
        return Operator(embedding.layout, values)
    values = np.zeros((3, 4 * embedding.layout.size))
    _lay_out(edges, embedding.position, values[:2], values[2])
    return Operator(embedding.layout, values.ravel())


@lean
def _lay_out(edges: Edges, position: Ints, conductances: Floats, diagonal: Floats) -> None:
    """Neighbours in a row lie one plane apart, and those in a column two, or a little less if
    the later one lies in the earlier plane.
    """
    (tail, head, conductance), plane = edges, np.uint64(diagonal.size // 4)
    for edge in range(tail.size):
        one, other = np.uint64(position[tail[edge]]), np.uint64(position[head[edge]])
        low, high = (one, other) if one < other else (other, one)
        if low != high:
            diagonal[low] += conductance[edge]
            diagonal[high] += conductance[edge]
            if low:
                gap = high - low
                earlier = low if gap in (plane, plane + plane) else high
                conductances[np.uint64(gap <= plane), earlier] += conductance[edge]
    diagonal[0] = 0.0


@lean
def _scatter(values: Floats, position: Ints, out: Floats, first: int, last: int) -> None:
    for node in range(np.uint64(first), np.uint64(last)):
        if position[node]:
            out[position[node]] = values[node]


@lean
def _gather(
    values: Floats, position: Ints, factor: float, total: Floats, first: int, last: int
) -> None:
    for node in range(np.uint64(first), np.uint64(last)):
        total[node] += factor * values[position[node]]

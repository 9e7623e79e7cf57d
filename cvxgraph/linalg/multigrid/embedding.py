"""Lattice multigrid for a graph that is a 2-D grid with some of its cells merged."""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.multigrid import krylov
from cvxgraph.linalg.multigrid.coarsening import Layout, Operator
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.lattice import Lattice
from cvxgraph.linalg.vectors import dot
from cvxgraph.runtime import bands
from cvxgraph.runtime.jit import lean

_HARMONIC_ACCURACY, _HARMONIC_STEPS = 1e-3, 12


class Embedding(NamedTuple):
    """Where each node sits in the four planes. Two kinds sit at 0, on the border: the ground,
    and at most one ``hub`` that several cells were merged into.
    """

    layout: Layout
    position: Ints
    hub: int | None

    @classmethod
    def of(cls, cells: Ints | None, size: int, ground: int) -> "Embedding | None":
        """``cells`` holds each cell's node. Returns None if there is no such lattice."""
        if cells is None or cells.ndim != 2:
            return None
        merged = np.bincount(cells.ravel(), minlength=size) != 1
        merged[ground] = False
        if (hubs := np.flatnonzero(merged)).size > 1:
            return None
        layout, position = Layout.of(*cells.shape), np.zeros(size, dtype=np.uint32)
        for places, nodes in layout.pairs(np.arange(4 * layout.size, dtype=np.uint32), cells):
            position[nodes] = places
        position[[ground, *hubs]] = 0
        return cls(layout, position, int(hubs[0]) if hubs.size else None)


class LatticeCycle:
    """Holds the ground and the hub at zero on the lattice.

    The hub then moves along its harmonic extension, which is L-orthogonal to every vector on the
    lattice, so the two corrections simply add.
    """

    def __init__(self, edges: Edges, embedding: Embedding) -> None:
        self._position = embedding.position
        self._lattice = Lattice(_operator(edges, embedding))
        self._harmonic = None
        if embedding.hub is not None:
            harmonic, image = np.zeros(self._position.size), np.empty(self._position.size)
            harmonic[embedding.hub] = 1
            krylov.apply(*edges, harmonic, image)
            inside = self._position > 0
            tolerance = _HARMONIC_ACCURACY * image[embedding.hub]
            harmonic -= krylov.solve(
                edges, self, image * inside, tolerance, _HARMONIC_STEPS, inside
            )[0]
            self._harmonic = harmonic / krylov.apply(*edges, harmonic, image) ** 0.5

    def add(self, rhs: Floats, factor: float, x: Floats) -> None:
        bands.over(_scatter, rhs, self._position, self._lattice.rhs, size=x.size)
        self._lattice.cycle()
        bands.over(_gather, self._lattice.x, self._position, factor, x, size=x.size)
        if self._harmonic is not None:
            x += factor * dot(self._harmonic, rhs) * self._harmonic


def _operator(edges: Edges, embedding: Embedding) -> Operator:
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

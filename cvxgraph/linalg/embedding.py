"""Lattice multigrid for a graph that is a 2-D grid with some of its cells merged."""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg import krylov
from cvxgraph.linalg.krylov import Edges
from cvxgraph.linalg.lattice import Lattice, Level
from cvxgraph.linalg.vectors import dot
from cvxgraph.runtime.jit import kernel

_HARMONIC_ACCURACY, _HARMONIC_STEPS = 1e-3, 12


class Embedding(NamedTuple):
    """Where each node sits on the padded lattice. Two kinds sit at 0, on the border: the ground,
    and at most one ``hub`` that several cells were merged into.
    """

    shape: tuple[int, int]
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
        shape = cells.shape[0] + 2, cells.shape[1] + 2
        position = np.zeros(size, dtype=np.uint32)
        position[cells] = np.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)[1:-1, 1:-1]
        position[[ground, *hubs]] = 0
        return cls(shape, position, int(hubs[0]) if hubs.size else None)


class LatticeCycle:
    """Holds the ground and the hub at zero on the lattice.

    The hub then moves along its harmonic extension, which is L-orthogonal to every vector on the
    lattice, so the two corrections simply add.
    """

    def __init__(self, edges: Edges, embedding: Embedding) -> None:
        self._position = embedding.position
        axes, diagonal = np.zeros((2, *embedding.shape)), np.zeros(embedding.shape)
        _lay_out(*edges, self._position, embedding.shape[1], axes.reshape(2, -1), diagonal.ravel())
        self._lattice = Lattice(Level(axes, axes[:0], diagonal))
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
        _scatter(rhs, self._position, self._lattice.rhs.ravel())
        _gather(self._lattice.cycle().ravel(), self._position, factor, x)
        if self._harmonic is not None:
            x += factor * dot(self._harmonic, rhs) * self._harmonic


@kernel
def _lay_out(
    tail: Ints,
    head: Ints,
    conductance: Floats,
    position: Ints,
    width: int,
    axes: Floats,
    diagonal: Floats,
) -> None:
    for edge in range(tail.size):
        one, other = position[tail[edge]], position[head[edge]]
        low, high = min(one, other), max(one, other)
        if low != high:
            diagonal[low] += conductance[edge]
            diagonal[high] += conductance[edge]
            if low:
                axes[np.uint64(high - low != width), low] += conductance[edge]
    diagonal[0] = 0.0


@kernel
def _scatter(values: Floats, position: Ints, out: Floats) -> None:
    for node in range(position.size):
        out[position[node]] = values[node]


@kernel
def _gather(values: Floats, position: Ints, factor: float, total: Floats) -> None:
    for node in range(position.size):
        total[node] += factor * values[position[node]]

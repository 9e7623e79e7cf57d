"""Aggregation multigrid for the Laplacian of a connected, weighted graph.

A cycle is a symmetric operator B, and the eigenvalues of BL lie in (0, OVERCORRECTION]. All
levels share one set of arrays, so that a whole cycle is one compiled call.
"""

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.multigrid.aggregation import HalfGraph, coarsen
from cvxgraph.runtime.jit import lean

OVERCORRECTION = 1.5  # piecewise-constant corrections come out too short
_COARSEST = 100
_SHRINK_FOR_TWO_VISITS = 2.4


class Multigrid:
    """The hierarchy of one graph."""

    def __init__(self, graph: HalfGraph) -> None:
        levels, degrees, aggregates = [graph], [graph.degrees()], []
        while levels[-1].size > _COARSEST:
            aggregate, coarse = coarsen(levels[-1], degrees[-1])
            aggregates.append(aggregate)
            levels.append(coarse)
            degrees.append(coarse.degrees())
        self._inverse = _grounded_inverse(levels[-1], degrees[-1])

        first_node = np.cumsum([0] + [level.size for level in levels]).astype(np.uint32)
        first_edge = np.cumsum([0] + [level.neighbour.size for level in levels]).astype(np.uint32)
        self._first_node = first_node
        self._start = _joined([level.start[:-1] for level in levels] + [first_edge[:1]], first_edge)
        self._neighbour = _joined([level.neighbour for level in levels], first_node)
        self._conductance = np.concatenate([level.conductance for level in levels])
        self._aggregate = _joined(aggregates, first_node[1:])
        work = np.diff(first_node) + np.diff(first_edge)
        # A second visit to a level that barely shrank would cost more than the finest level.
        self._visits = np.r_[1, 1 + (work[:-1] >= _SHRINK_FOR_TWO_VISITS * work[1:])]
        self._relaxation = np.concatenate(degrees)
        np.divide(1, self._relaxation, out=self._relaxation, where=self._relaxation > 0)
        del graph, levels, degrees, aggregates

        self._rhs, self._solution, self._pull = (np.zeros(first_node[-1]) for _ in range(3))

    def add(self, rhs: Floats, factor: float, x: Floats) -> None:
        self._rhs[: x.size] = rhs
        _cycle(
            self._first_node,
            self._visits,
            np.ones_like(self._visits),
            self._start,
            self._neighbour,
            self._conductance,
            self._relaxation,
            self._aggregate,
            self._inverse,
            self._rhs,
            self._solution,
            self._pull,
        )
        x += factor * self._solution[: x.size]


def _grounded_inverse(graph: HalfGraph, degrees: Floats) -> Floats:
    keep = np.ix_(*[np.arange(graph.size) != np.argmax(degrees)] * 2)
    inverse = np.zeros((graph.size, graph.size))
    inverse[keep] = np.linalg.inv(graph.laplacian().toarray()[keep])
    return inverse


def _joined(parts: list[Ints], shifts: Ints) -> Ints:
    joined = np.concatenate(parts)
    position = 0
    for part, shift in zip(parts, shifts, strict=False):
        joined[position : position + part.size] += shift
        position += part.size
    return joined


@lean
def _cycle(
    first_node: Ints,
    visits: Ints,
    left: Ints,
    start: Ints,
    neighbour: Ints,
    conductance: Floats,
    relaxation: Floats,
    aggregate: Ints,
    inverse: Floats,
    rhs: Floats,
    x: Floats,
    pull: Floats,
) -> None:
    """A W-cycle with Gauss-Seidel up the nodes before each descent and down them after it.

    ``pull`` holds what a node's higher neighbours contribute to its equation. After a sweep up,
    a node's residual is the change in that, so it goes straight into the coarse right-hand side.
    """
    coarsest = first_node.size - 2
    level, fresh = 0, True
    while True:
        while level < coarsest:
            for node in range(first_node[level + 1], first_node[level + 2]):
                rhs[node] = 0.0
            for node in range(first_node[level], first_node[level + 1]):
                total = rhs[node] if fresh else rhs[node] + pull[node]
                for entry in range(start[node], start[node + np.uint32(1)]):
                    total += conductance[entry] * x[neighbour[entry]]
                total *= relaxation[node]
                change = total if fresh else total - x[node]
                x[node] = total
                for entry in range(start[node], start[node + np.uint32(1)]):
                    rhs[aggregate[neighbour[entry]]] += conductance[entry] * change
            level += 1
            left[level], fresh = visits[level], True

        base = first_node[coarsest]
        for row in range(len(inverse)):
            total = 0.0
            for column in range(len(inverse)):
                total += inverse[row, column] * rhs[base + column]
            x[base + row] = total
        left[coarsest] = 0

        while left[level] == 0:
            if level == 0:
                return
            # Only two visits keep the coarse solve from overshooting, which makes room for this.
            stretch = OVERCORRECTION if visits[level] == 2 else 1.0
            level -= 1
            low, high = first_node[level], first_node[level + 1]
            for node in range(low, high):
                x[node] += stretch * x[aggregate[node]]
                pull[node] = 0.0
            for rank in range(low, high):
                index = np.uint32(high - rank + low - np.uint32(1))
                total = rhs[index]
                for entry in range(start[index], start[index + np.uint32(1)]):
                    total += conductance[entry] * x[neighbour[entry]]
                total = (total + pull[index]) * relaxation[index]
                x[index] = total
                for entry in range(start[index], start[index + np.uint32(1)]):
                    pull[neighbour[entry]] += conductance[entry] * total
            left[level] -= 1
        fresh = False

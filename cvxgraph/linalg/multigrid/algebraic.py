"""Aggregation multigrid for the Laplacian of a connected, weighted graph.

A cycle is a symmetric operator B, and the eigenvalues of BL lie in (0, OVERCORRECTION]. All
levels share one set of arrays, so that a whole cycle is one compiled call.
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.linalg.multigrid.aggregation import HalfGraph, coarsen
from cvxgraph.runtime.jit import lean

OVERCORRECTION = 1.5  # piecewise-constant corrections come out too short
_COARSEST = 100
_SHRINK_FOR_TWO_VISITS = 2.4


class _Levels(NamedTuple):
    """The nodes of all levels in one numbering, each with its lower neighbours."""

    first_node: Ints
    visits: Ints
    start: Ints
    neighbour: Ints
    conductance: Floats
    relaxation: Floats
    aggregate: Ints
    inverse: Floats  # of the coarsest level


class Multigrid:
    """The hierarchy of one graph."""

    def __init__(self, graph: HalfGraph) -> None:
        levels, degrees, aggregates = [graph], [graph.degrees()], []
        while levels[-1].size > _COARSEST:
            aggregate, coarse = coarsen(levels[-1], degrees[-1])
            aggregates.append(aggregate)
            levels.append(coarse)
            degrees.append(coarse.degrees())

        first_node = np.cumsum([0] + [level.size for level in levels]).astype(np.uint32)
        first_edge = np.cumsum([0] + [level.neighbour.size for level in levels]).astype(np.uint32)
        work, relaxation = np.diff(first_node) + np.diff(first_edge), np.concatenate(degrees)
        self._levels = _Levels(
            first_node,
            # A second visit to a level that barely shrank would cost more than the finest level.
            np.r_[1, 1 + (work[:-1] >= _SHRINK_FOR_TWO_VISITS * work[1:])],
            _joined([level.start[:-1] for level in levels] + [first_edge[:1]], first_edge),
            _joined([level.neighbour for level in levels], first_node),
            np.concatenate([level.conductance for level in levels]),
            np.divide(1, relaxation, out=relaxation, where=relaxation > 0),
            _joined(aggregates, first_node[1:]),
            _grounded_inverse(levels[-1], degrees[-1]),
        )
        del graph, levels, degrees, aggregates

        self._rhs, self._solution, self._upper_sum = (np.zeros(first_node[-1]) for _ in range(3))

    def add(self, rhs: Floats, factor: float, x: Floats) -> None:
        self._rhs[: x.size] = rhs
        _cycle(
            self._levels,
            np.ones_like(self._levels.visits),
            self._rhs,
            self._solution,
            self._upper_sum,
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
def _cycle(levels: _Levels, left: Ints, rhs: Floats, x: Floats, upper_sum: Floats) -> None:
    """A W-cycle with Gauss-Seidel up the nodes before each descent and down them after it.

    ``upper_sum`` holds what a node's higher neighbours add to its equation. After a sweep up,
    a node's residual is the change in that, so it goes straight into the coarse right-hand side.
    """
    first_node, visits, start, neighbour, conductance, relaxation, aggregate, inverse = levels
    coarsest = first_node.size - 2
    level, fresh = 0, True
    while True:
        while level < coarsest:
            for node in range(first_node[level + 1], first_node[level + 2]):
                rhs[node] = 0.0
            for node in range(first_node[level], first_node[level + 1]):
                total = rhs[node] if fresh else rhs[node] + upper_sum[node]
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
                upper_sum[node] = 0.0
            for rank in range(low, high):
                index = np.uint32(high - rank + low - np.uint32(1))
                total = rhs[index]
                for entry in range(start[index], start[index + np.uint32(1)]):
                    total += conductance[entry] * x[neighbour[entry]]
                total = (total + upper_sum[index]) * relaxation[index]
                x[index] = total
                for entry in range(start[index], start[index + np.uint32(1)]):
                    upper_sum[neighbour[entry]] += conductance[entry] * total
            left[level] -= 1
        fresh = False

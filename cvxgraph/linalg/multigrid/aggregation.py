"""Coarsening a weighted graph by merging strongly coupled nodes."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.runtime.jit import lean

_STRONG = 0.3  # a partner must be this strong, relative to the node's strongest neighbour
_FIRST_BIAS = 1.2  # near-ties go the same way everywhere, which keeps aggregates regular
_SINGLE = np.uint32(2**32 - 1)


class HalfGraph(NamedTuple):
    """Each edge stored once, in CSR form, in the row of its higher end."""

    start: Ints
    neighbour: Ints
    conductance: Floats

    @classmethod
    def from_edges(cls, size: int, tail: Ints, head: Ints, conductance: Floats) -> "HalfGraph":
        """Parallel edges add, and self-loops vanish."""
        start, neighbour = np.zeros(size + 2, np.uint32), np.empty(tail.size, np.uint32)
        values = np.empty(tail.size, np.float32)
        _bucket(tail, head, conductance, start, neighbour, values)
        count = _add_parallel(start[:-1], neighbour, values, np.full(size, _SINGLE))
        return cls(start[:-1], neighbour[:count], values[:count])

    @property
    def size(self) -> int:
        return self.start.size - 1

    def degrees(self) -> Floats:
        total = np.zeros(self.size)
        _sum_conductances(*self, total)
        return total

    def laplacian(self) -> Sparse:
        entries = (self.conductance.astype(float), self.neighbour, self.start)
        half = sp.csr_array(entries, shape=(self.size, self.size))
        return sp.diags_array(self.degrees()) - half - half.T


def coarsen(graph: HalfGraph, degrees: Floats) -> tuple[Ints, HalfGraph]:
    """Pair nodes twice. Return each node's aggregate, and the graph of the aggregates."""
    first, halved = _halve(graph, degrees)
    # The fine degrees measure what smoothing can repair, so they judge the second pairing too.
    second, quartered = _halve(halved, np.bincount(first, degrees))
    return second[first], quartered


def _halve(graph: HalfGraph, mass: Floats) -> tuple[Ints, HalfGraph]:
    lightness = (1 / mass).astype(np.float32)
    best, friend = np.zeros(graph.size, np.float32), np.zeros(graph.size, np.uint32)
    _find_friends(*graph, lightness, best, friend)
    leader, aggregate = np.full(graph.size, _SINGLE), np.full(graph.size, _SINGLE)
    _pair(*graph, lightness, best, leader)
    count = _number(leader, friend, aggregate)
    tail, head = np.empty_like(graph.neighbour), np.empty_like(graph.neighbour)
    conductance = np.empty_like(graph.conductance)
    kept = _crossing_edges(*graph, aggregate, tail, head, conductance)
    return aggregate, HalfGraph.from_edges(count, tail[:kept], head[:kept], conductance[:kept])


@lean
def _bucket(
    tail: Ints, head: Ints, conductance: Floats, start: Ints, neighbour: Ints, values: Floats
) -> None:
    for edge in range(tail.size):
        if tail[edge] != head[edge]:
            start[max(tail[edge], head[edge]) + 2] += 1
    for row in range(2, start.size):
        start[row] += start[row - 1]
    for edge in range(tail.size):
        if tail[edge] != head[edge]:
            row = max(tail[edge], head[edge]) + 1
            neighbour[start[row]] = min(tail[edge], head[edge])
            values[start[row]] = conductance[edge]
            start[row] += 1


@lean
def _add_parallel(start: Ints, neighbour: Ints, values: Floats, seen_at: Ints) -> int:
    count, begin = 0, start[0]
    for row in range(start.size - 1):
        end = start[row + 1]
        for entry in range(begin, end):
            other = neighbour[entry]
            if start[row] <= seen_at[other] < count:
                values[seen_at[other]] += values[entry]
            else:
                seen_at[other], neighbour[count], values[count] = count, other, values[entry]
                count += 1
        begin, start[row + 1] = end, count
    return count


@lean
def _sum_conductances(start: Ints, neighbour: Ints, conductance: Floats, total: Floats) -> None:
    for node in range(total.size):
        for entry in range(start[node], start[node + 1]):
            total[node] += conductance[entry]
            total[neighbour[entry]] += conductance[entry]


@lean
def _find_friends(
    start: Ints, neighbour: Ints, conductance: Floats, lightness: Floats, best: Floats, friend: Ints
) -> None:
    for node in range(best.size):
        for entry in range(start[node], start[node + 1]):
            other = neighbour[entry]
            strength = conductance[entry] * (lightness[node] + lightness[other])
            if strength > best[node]:
                best[node], friend[node] = strength, other
            if strength > best[other]:
                best[other], friend[other] = strength, node


@lean
def _pair(
    start: Ints, neighbour: Ints, conductance: Floats, lightness: Floats, best: Floats, leader: Ints
) -> None:
    for node in range(best.size - 1, -1, -1):
        if leader[node] == _SINGLE:
            bar, partner = _STRONG * best[node], _SINGLE
            for entry in range(start[node], start[node + 1]):
                other = neighbour[entry]
                strength = conductance[entry] * (lightness[node] + lightness[other])
                if leader[other] == _SINGLE and strength > bar:
                    bar, partner = _FIRST_BIAS * strength, other
            if partner != _SINGLE:
                leader[node] = leader[partner] = partner


@lean
def _number(leader: Ints, friend: Ints, aggregate: Ints) -> int:
    """Let each node left single join its strongest neighbour, and number the aggregates."""
    count = 0
    for node in range(leader.size):
        if leader[node] == _SINGLE:
            if leader[friend[node]] == _SINGLE:
                leader[friend[node]] = friend[node]
            leader[node] = leader[friend[node]]
        if aggregate[leader[node]] == _SINGLE:
            aggregate[leader[node]] = count
            count += 1
        aggregate[node] = aggregate[leader[node]]
    return count


@lean
def _crossing_edges(
    start: Ints,
    neighbour: Ints,
    conductance: Floats,
    aggregate: Ints,
    tail: Ints,
    head: Ints,
    values: Floats,
) -> int:
    count = 0
    for node in range(aggregate.size):
        for entry in range(start[node], start[node + 1]):
            tail[count], head[count] = aggregate[node], aggregate[neighbour[entry]]
            values[count] = conductance[entry]
            count += tail[count] != head[count]
    return count

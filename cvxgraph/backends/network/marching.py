"""Arrival times by Dijkstra's method and by fast marching, and the flows that prove them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Index, Ints
from cvxgraph.backends.network.heap import SETTLED, Heap, heap_of, pop, push
from cvxgraph.domains.stencil import Stencil
from cvxgraph.runtime.jit import lean, subroutine

NO_ARC = np.uint32(2**32 - 1)


class Incidence(NamedTuple):
    """The arcs at each node, in CSR form, and the ends of every arc."""

    start: Ints
    arcs: Ints
    tail: Ints
    head: Ints


_Labels = tuple[Floats, Ints, Ints]  # the time, via and order of a Front


@dataclass(frozen=True)
class Front:
    """The result of a sweep.

    ``via`` is the arc along which each node was last improved, and ``order`` lists the nodes
    reached, earliest first. ``norm`` is that of the slopes if the sweep was a march.
    """

    stencil: Stencil
    time: Floats
    via: Ints
    order: Ints
    norm: float | None = None

    def unit_flow(self, target: int | Ints, shares: Floats | float = 1.0) -> Floats:
        """Return a least-cost flow that brings each ``target`` its share: the sweep's adjoint.

        Its norm in a group is the derivative of the arrival time by that group's weight.
        """
        stencil = self.stencil
        mass = np.zeros(stencil.num_nodes)
        mass[target] = shares
        if self.norm is None:
            return self.carried(mass)
        flow = np.zeros(stencil.num_arcs)
        labels, scale = (self.time, self.via, self.order), np.array(stencil.scale)
        _trace_march(stencil.tail, scale, self.norm == 2, labels, self.rank(), mass, flow)
        return flow

    def carried(self, mass: Floats) -> Floats:
        """Return the flow along the tree that brings each node its ``mass`` from a seed.

        Moves that mass back to the seeds, in place.
        """
        stencil, flow = self.stencil, np.zeros(self.stencil.num_arcs)
        _trace_tree(stencil.tail, stencil.head, self.via, self.order, mass, flow)
        return stencil.scaled(flow, -1)

    def route(self, node: int) -> list[int]:
        """Walk back to a seed."""
        stencil, time, rank = self.stencil, self.time, self.rank()
        width = len(stencil.scale)
        owed, nodes = np.zeros(width), [node]
        while (arc := self.via[node]) != NO_ARC:
            if stencil.paired:
                # Steps follow the axes, so spread them to follow the gradient on average.
                tails = stencil.tail[node * width : (node + 1) * width]
                drops = np.where(rank[tails] < rank[node], time[node] - time[tails], 0.0)
                if drops.any():
                    rates = drops * np.square(stencil.scale)
                    owed = np.where(rates > 0, owed + rates / rates.sum(), 0.0)
                    slot = int(np.argmax(np.where(rates > 0, owed, -np.inf)))
                    owed[slot] -= 1
                    arc = node * width + slot
            node = int(stencil.tail[arc]) ^ int(stencil.head[arc]) ^ node
            nodes.append(node)
        return nodes

    def rank(self) -> Ints:
        """Return each node's position in ``order``; those not reached come last."""
        rank = np.full(self.time.size, self.time.size)
        rank[self.order] = np.arange(self.order.size)
        return rank


def incidence(stencil: Stencil, *, both_ends: bool) -> Incidence:
    """Return the arcs that leave each node, or that touch it."""
    start = np.zeros(stencil.num_nodes + 2, np.uint32)
    arcs = np.empty(stencil.num_arcs * (1 + both_ends), np.uint32)
    _list_arcs(stencil.tail, stencil.head, both_ends, False, start[2:], arcs)
    np.cumsum(start, out=start)
    _list_arcs(stencil.tail, stencil.head, both_ends, True, start[1:], arcs)
    return Incidence(start, arcs, stencil.tail, stencil.head)


def sweep(
    stencil: Stencil, weights: Floats, slope_norm: float, seeds: Ints, times: Floats
) -> Front:
    """Return the greatest potential that the weights allow, at most ``times`` at ``seeds``."""
    if not stencil.paired or slope_norm == np.inf:
        return shortest_paths(stencil, stencil.scaled(stencil.spread(weights), -1), seeds, times)
    time, via, order = labels = _blank(stencil, seeds, times)
    graph, weights = incidence(stencil, both_ends=False), np.require(weights, float, ["C", "W"])
    cells = np.array(stencil.scale), weights, slope_norm == 2
    count = _march(graph, *cells, (np.empty(3), np.empty(3)), *heap_of(seeds, time), labels)
    return Front(stencil, time, via, order[:count], slope_norm)


def shortest_paths(stencil: Stencil, lengths: Floats, seeds: Ints, times: Floats) -> Front:
    """Run Dijkstra's method with one length per arc, leaving ``seeds`` at ``times``."""
    time, via, order = labels = _blank(stencil, seeds, times)
    graph = incidence(stencil, both_ends=not stencil.one_sided)
    count = _dijkstra(graph, lengths, *heap_of(seeds, time), labels)
    return Front(stencil, time, via, order[:count])


def _blank(stencil: Stencil, seeds: Ints, times: Floats) -> _Labels:
    time = np.full(stencil.num_nodes, np.inf)
    time[seeds] = times
    return time, np.full(time.size, NO_ARC), np.empty(time.size, np.uint32)


@lean
def _list_arcs(
    tail: Ints, head: Ints, both_ends: bool, writes: bool, filled: Ints, arcs: Ints
) -> None:
    """Count each node's arcs in ``filled``, and if it ``writes``, put them at those places."""
    for arc in range(tail.size):
        node, other = tail[arc], head[arc]
        for _ in range((node != other) * (1 + both_ends)):
            if writes:
                arcs[filled[node]] = arc
            filled[node] += 1
            node = other


@lean
def _dijkstra(graph: Incidence, length: Floats, heap: Heap, size: int, labels: _Labels) -> int:
    (start, arcs, tail, head), (keys, nodes, place), (time, via, order) = graph, heap, labels
    count = 0
    while size:
        size -= 1
        order[count] = node = pop(keys, nodes, place, size)
        count += 1
        for entry in range(start[node], start[node + 1]):
            arc = arcs[entry]
            other, arrival = tail[arc] ^ head[arc] ^ node, time[node] + length[arc]
            if arrival < time[other]:
                time[other], via[other] = arrival, arc
                size = push(keys, nodes, place, size, other, arrival)
    return count


@subroutine
def _local_time(earlier: Floats, rate: Floats, count: Index, weight: float, euclid: bool) -> float:
    """Solve norm(rate * max(t - earlier, 0)) = weight for t. ``earlier`` is sorted."""
    total = moment = spread = 0.0
    rise = math.inf
    for axis in range(count):
        lag = earlier[axis] - earlier[0]
        if rise <= lag:
            break
        share = rate[axis] * rate[axis] if euclid else rate[axis]
        total, moment, spread = total + share, moment + share * lag, spread + share * lag * lag
        if euclid:
            square = moment * moment + total * (weight * weight - spread)
            rise = (moment + (math.sqrt(square) if square > 0 else 0.0)) / total
        else:
            rise = (moment + weight) / total
    return earlier[0] + rise


@lean
def _march(
    graph: Incidence,
    scale: Floats,
    weights: Floats,
    euclid: bool,
    scratch: tuple[Floats, Floats],
    heap: Heap,
    size: int,
    labels: _Labels,
) -> int:
    (start, arcs, tail, head), (keys, nodes, place), (time, via, order) = graph, heap, labels
    (earlier, rate), width, count = scratch, np.uint32(scale.size), 0
    while size:
        size -= 1
        order[count] = node = pop(keys, nodes, place, size)
        count += 1
        for entry in range(start[node], start[node + 1]):
            other = head[arcs[entry]]
            if place[other] == SETTLED:
                continue
            cell, axes = arcs[entry] // width, np.int64(0)
            for slot in range(0, scale.size, 2):
                known = math.inf
                for side in range(2):
                    neighbour = tail[cell * width + np.uint32(slot + side)]
                    if place[neighbour] == SETTLED and time[neighbour] < known:
                        known = time[neighbour]
                if known < math.inf:
                    hole = axes
                    while hole and earlier[hole - 1] > known:
                        earlier[hole], rate[hole] = earlier[hole - 1], rate[hole - 1]
                        hole -= 1
                    earlier[hole], rate[hole] = known, scale[slot]
                    axes += 1
            arrival = _local_time(earlier, rate, axes, weights[cell], euclid)
            if arrival < time[other]:
                time[other], via[other] = arrival, arcs[entry]
                size = push(keys, nodes, place, size, other, arrival)
    return count


@lean
def _trace_tree(tail: Ints, head: Ints, via: Ints, order: Ints, mass: Floats, flow: Floats) -> None:
    for node in order[::-1]:
        arc = via[node]
        if mass[node] != 0 and arc != NO_ARC:
            flow[arc] = mass[node] if head[arc] == node else -mass[node]
            mass[tail[arc] ^ head[arc] ^ node] += mass[node]
            mass[node] = 0


@lean
def _trace_march(
    tail: Ints, scale: Floats, euclid: bool, labels: _Labels, rank: Ints, mass: Floats, flow: Floats
) -> None:
    """Hand each node's mass back to the neighbours that fixed its time, latest node first."""
    (time, via, order), width = labels, scale.size
    for position in range(order.size - 1, -1, -1):
        node = order[position]
        if mass[node] == 0 or via[node] == NO_ARC:
            continue
        first, total = np.int64(via[node]) // width * width, 0.0
        for slot in range(0, width, 2):
            arc = first + slot + (rank[tail[first + slot + 1]] < rank[tail[first + slot]])
            drop = time[node] - time[tail[arc]]
            if rank[tail[arc]] < position and drop > 0:
                flow[arc] = scale[slot] * drop if euclid else 1.0
                total += scale[slot] * flow[arc]
        if total == 0:  # a weight of zero
            flow[via[node]], total = 1.0, scale[via[node] - first]
        for slot in range(width):
            flow[first + slot] *= mass[node] / total
        for slot in range(width):
            if flow[first + slot] > 0:
                mass[tail[first + slot]] += scale[slot] * flow[first + slot]

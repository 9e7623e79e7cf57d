"""``gdmp_flow``: the exact method for graphs in which each edge has its own weight.

Let an edge carry flow at its lower bound up to a capacity, which is its charge in the budget, and
at its upper bound beyond that. If C(v) is the least cost of v units, the optimum is the least
value of (C(v) + budget to spend) / v. Successive shortest paths trace out C. They stop once the
next path is longer than that ratio, and the node potentials then give the weights.
"""

import itertools
import math

import numpy as np

from cvxgraph._typing import Floats, Index, Ints
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart
from cvxgraph.backends.geodesic.bounds import upper
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.network import marching
from cvxgraph.backends.network.heap import SETTLED, UNSEEN, Heap, new_heap, pop, push
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.runtime.jit import inline, kernel

_EXACT = 1e-9  # the gap that rounding can leave


class _Residual:
    """A least-cost flow, and a potential under which no way of changing it has negative cost."""

    def __init__(self, instance: GeodesicInstance, space: WeightSpace) -> None:
        (self._block,), polytope = instance.blocks, space.polytope
        stencil = self._block.stencil
        self.capacity = polytope.charges(np.ones(polytope.limits.size))
        self.flow, self.potential = np.zeros(stencil.num_arcs), np.zeros(stencil.num_nodes)
        self._data = polytope.lower, polytope.upper, self.capacity, stencil.one_sided
        # What one more unit costs along each edge, and against it.
        forward = np.where(self.capacity > 0, polytope.lower, polytope.upper)
        backward = np.full(forward.size, np.inf) if stencil.one_sided else forward
        self._cost = np.column_stack([forward, backward]).ravel()
        start, arcs, tail, head = marching.incidence(stencil, both_ends=True)
        node = np.repeat(np.arange(stencil.num_nodes, dtype=np.uint32), np.diff(start[:-1]))
        arcs = arcs[: node.size]
        self._graph = start, 2 * arcs + (head[arcs] == node), tail[arcs] ^ head[arcs] ^ node
        self._heap = new_heap(stencil.num_nodes)
        self._via = np.empty(stencil.num_nodes, np.uint32)

    @property
    def length(self) -> float:
        return float(self.potential[self._block.target])

    def search(self, limit: float) -> bool:
        """Raise the potential to the next path's length, or to ``limit``. Tell which it was."""
        ends, room = (self._block.ground, self._block.target), max(limit - self.length, 0.0)
        labels = np.empty(self.potential.size), self._via
        return _search(self._graph, self._cost, *ends, room, self._heap, *labels, self.potential)

    def augment(self) -> float:
        """Fill the path just found, and return the amount. If that is infinite, keep only it."""
        block = self._block
        ends = block.stencil.tail, block.stencil.head, self._via, block.ground, block.target
        return _augment(*ends, self._data, self.flow, self._cost)


def accepts(instance: GeodesicInstance) -> bool:
    """Each edge must have its own weight."""
    return WeightSpace.is_one_distance(instance) and instance.blocks[0].stencil.widest == 1


def stage(instance: GeodesicInstance, loop: Loop, start: WarmStart) -> Stage:
    """Run to the exact optimum, whatever tol is, unless a limit stops the solve."""
    space, monitor, tracker = WeightSpace.of(instance), loop.monitor, loop.tracker
    (block,), polytope = instance.blocks, space.polytope
    network, coefficient = _Residual(instance, space), float(block.supply[0])
    amount, cost, ratio = 0.0, float(polytope.room.sum()), math.inf

    for paths in itertools.count(1):
        loop.iteration = paths
        if finished := not network.search(ratio):
            break
        pushed = network.augment()
        if finished := pushed == math.inf:
            amount = math.inf
            break
        amount, cost = amount + pushed, cost + pushed * network.length
        ratio = cost / amount
        if monitor.must_stop(paths, math.inf):
            break
        monitor.record(
            paths, *(instance.constant + coefficient * end for end in (network.length, ratio))
        )
    if not amount:
        loop.verdict = Outcome.unbounded("no route of limited length leads to a target")
        return

    # The same proof as for every other method, so that the answer does not rest on the search.
    sizes = block.stencil.slope_sizes(network.potential)
    weights = np.where(
        network.capacity > 0, np.clip(sizes, polytope.lower, polytope.upper), polytope.upper
    )
    weights = np.where(np.isfinite(weights), weights, np.maximum(sizes, polytope.lower))
    prices = np.full(polytope.limits.size, coefficient / amount)
    tracker.tol = max(tracker.tol, _EXACT * finished)
    iterate = Iterate.plain(space.design(weights), prices, network.potential, network.flow)
    tracker.offer(upper.lagrangian(instance, iterate))
    tracker.incumbent.offer(iterate.x, iterate.potentials)
    tracker.prove(regardless=True)
    yield


@kernel
def _search(
    graph: tuple[Ints, Ints, Ints],
    cost: Floats,
    source: int,
    target: Index,
    limit: float,
    heap: Heap,
    time: Floats,
    via: Ints,
    potential: Floats,
) -> bool:
    """Dijkstra's method on the reduced costs, as far as the target or the limit."""
    (start, way, other), (keys, nodes, place) = graph, heap
    for node in range(time.size):
        time[node], place[node] = math.inf, UNSEEN
    time[source] = 0.0
    size = push(keys, nodes, place, 0, source, 0.0)
    while size and keys[0] <= limit and place[target] != SETTLED:
        size -= 1
        node = pop(keys, nodes, place, size)
        for entry in range(start[node], start[node + 1]):
            next_node = other[entry]
            reduced = cost[way[entry]] + potential[node] - potential[next_node]
            arrival = time[node] + max(reduced, 0.0)
            if arrival < time[next_node]:
                time[next_node], via[next_node] = arrival, way[entry]
                size = push(keys, nodes, place, size, next_node, arrival)
    found = place[target] == SETTLED
    reach = time[target] if found else limit
    for node in range(time.size):
        potential[node] += min(time[node], reach)
    return found


@inline
def _segment(along: float, low: float, high: float, capacity: float) -> tuple[float, float]:
    """Return the cost of more flow in a direction that carries ``along``, and where it changes."""
    if along < -capacity:
        return -high, -capacity
    if along < 0:
        return -low, 0.0
    if along < capacity:
        return low, capacity
    return high, math.inf


@kernel
def _augment(
    tail: Ints,
    head: Ints,
    via: Ints,
    source: int,
    target: Index,
    edges: tuple[Floats, Floats, Floats, bool],
    flow: Floats,
    cost: Floats,
) -> float:
    (lower, upper, capacity, directed), amount = edges, math.inf
    for filling in (False, True):
        if filling and amount == math.inf:
            flow.fill(0.0)
        node = target
        while node != source:
            edge, sign = via[node] // 2, 1.0 - 2.0 * (via[node] % 2)
            along, low, high, knee = sign * flow[edge], lower[edge], upper[edge], capacity[edge]
            end = _segment(along, low, high, knee)[1]
            if not filling:
                amount = min(amount, end - along)
            elif amount == math.inf:
                flow[edge] = sign
            else:
                # Landing exactly on the knee leaves no sliver of capacity for another path.
                flow[edge] = sign * (end if end - along <= amount * (1 + 1e-12) else along + amount)
                cost[2 * edge] = _segment(flow[edge], low, high, knee)[0]
                cost[2 * edge + 1] = _segment(-flow[edge], low, high, knee)[0]
                if directed and flow[edge] <= 0:
                    cost[2 * edge + 1] = math.inf
            node = np.int64(tail[edge] ^ head[edge]) ^ node
    return amount

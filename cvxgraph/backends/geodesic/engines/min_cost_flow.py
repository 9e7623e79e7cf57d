"""``gdmp_flow``: the exact method for graphs in which each edge has its own weight.

Let an edge carry flow at its lower bound up to a capacity, which is its charge in the budget, and
at its upper bound beyond that. If C(v) is the least cost of v units, the optimum is the least
value of (C(v) + budget to spend) / v. Successive shortest paths trace out C. They stop once the
next path is longer than that ratio, and the node potentials then give the weights.
"""

import math

import numpy as np

from cvxgraph._typing import Bools, Floats, Index, Ints
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart
from cvxgraph.backends.geodesic.bounds import upper
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.network import marching
from cvxgraph.backends.network.heap import UNSEEN, Heap, new_heap, pop, push
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.runtime.jit import inline, kernel

NAME = "min-cost flow"
_EXACT = 1e-9  # the gap that rounding can leave
_TIGHT = 1 + 1e-15  # of a potential: a reduced cost that small is its rounding
_TRIAL = 48  # paths, before their spending says anything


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
        self._via, subtree = np.empty((2, size := stencil.num_nodes), np.uint32)
        self._labels = np.empty(size), self._via, subtree, np.empty(size, bool)

    @property
    def length(self) -> float:
        return float(self.potential[self._block.target])

    def search(self, limit: float) -> bool:
        """Raise the potential to the next path's length, or to ``limit``. Tell which it was."""
        ends, room = (self._block.ground, self._block.target), max(limit - self.length, 0.0)
        return _search(
            self._graph, self._cost, *ends, room, self._heap, self._labels, self.potential
        )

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
    yield from Paths(instance, loop).stage()


class Paths:
    """Successive shortest paths, which can pause and go on."""

    def __init__(self, instance: GeodesicInstance, loop: Loop) -> None:
        self._instance, self._loop, self._space = instance, loop, WeightSpace.of(instance)
        self._network = _Residual(instance, self._space)
        self._budget = float(self._space.polytope.room.sum())
        self._amount, self._cost = 0.0, 0.0
        self._spent: list[float] = []  # what it takes to make each path so far the shortest

    @property
    def left(self) -> float:
        """Forecast the paths to come, if the spending grows as a power of their number."""
        if (count := len(self._spent)) < _TRIAL:
            return 0.0
        half, spent = self._spent[count // 2 - 1], self._spent[-1]
        if not half > _EXACT * self._cost:  # ties, of which there may be as many again
            return count
        power = max(math.log2(max(spent / half, 1.0)), 1.0)
        left = count * (max(self._budget / max(spent, half), 1.0) ** (1 / power) - 1)
        return min(left, 2.0 * self._network.flow.size)  # a path fills an edge, whatever the budget

    def stage(self, patience: float = math.inf) -> Stage:
        """Pause, with a proof of the bounds so far, once more than ``patience`` paths are left."""
        instance, loop, network = self._instance, self._loop, self._network
        tracker, coefficient = loop.tracker, float(instance.blocks[0].supply[0])
        loop.monitor.note_engine(NAME)
        while self._amount < math.inf:
            loop.iteration += 1
            if not network.search(self._ratio):
                break
            self._add(network.augment(), network.length)
            if self._amount == math.inf:
                break
            if loop.must_stop() or self.left > patience:
                yield from self._proof()
                return
            low = max(instance.constant + coefficient * network.length, tracker.lower)
            high = min(instance.constant + coefficient * self._ratio, tracker.upper)
            loop.monitor.record(loop.iteration, low, high)
        if not self._amount:
            loop.verdict = Outcome.unbounded("no route of limited length leads to a target")
            return
        tracker.tol = max(tracker.tol, _EXACT)
        yield from self._proof()

    @property
    def _ratio(self) -> float:
        return (self._budget + self._cost) / self._amount if self._amount else math.inf

    def _add(self, amount: float, length: float) -> None:
        self._spent.append(self._amount * length - self._cost)
        self._amount, self._cost = self._amount + amount, self._cost + amount * length

    def _proof(self) -> Stage:
        """It is that of every other method, so that the answer does not rest on the search."""
        network, polytope, tracker = self._network, self._space.polytope, self._loop.tracker
        (block,) = self._instance.blocks
        sizes = block.stencil.slope_sizes(network.potential)
        weights = np.where(
            network.capacity > 0, np.clip(sizes, polytope.lower, polytope.upper), polytope.upper
        )
        weights = np.where(np.isfinite(weights), weights, np.maximum(sizes, polytope.lower))
        prices = np.full(polytope.limits.size, block.supply[0] / self._amount)
        x, potential = self._space.design(weights), network.potential.copy()
        iterate = Iterate.plain(x, prices, potential, network.flow.copy())
        tracker.offer(upper.lagrangian(self._instance, iterate))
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
    labels: tuple[Floats, Ints, Ints, Bools],
    potential: Floats,
) -> bool:
    """Dijkstra's method on the reduced costs, as far as the target or the limit.

    Most of the last tree still has reduced costs of zero. Each such subtree is settled with its
    root, and only the arcs that leave it reach the heap.
    """
    (start, way, other), (keys, nodes, place), (time, via, subtree, is_settled) = (
        graph,
        heap,
        labels,
    )
    for index in range(time.size):
        time[index], place[index], is_settled[index] = math.inf, UNSEEN, False
    time[source] = 0.0
    size = push(keys, nodes, place, 0, source, 0.0)
    while size and keys[0] <= limit and not is_settled[target]:
        size, now = size - 1, keys[0]
        root = pop(keys, nodes, place, size)
        if is_settled[root]:
            continue
        subtree[0], is_settled[root], count, done = root, True, 1, 0
        while done < count:
            node, done = subtree[done], done + 1
            for entry in range(start[node], start[node + 1]):
                near = other[entry]
                if is_settled[near]:
                    continue
                if cost[way[entry]] + potential[node] <= _TIGHT * potential[near]:
                    time[near], via[near], is_settled[near] = now, way[entry], True
                    subtree[count], count = near, count + 1
        for node in subtree[:count]:
            for entry in range(start[node], start[node + 1]):
                near = other[entry]
                if not is_settled[near]:
                    arrival = now + (cost[way[entry]] + potential[node] - potential[near])
                    if arrival < time[near]:
                        time[near], via[near] = arrival, way[entry]
                        size = push(keys, nodes, place, size, near, arrival)
    reach = time[target] if is_settled[target] else limit
    for index in range(time.size):
        potential[index] += min(time[index], reach)
    return is_settled[target]  # type: ignore[return-value]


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

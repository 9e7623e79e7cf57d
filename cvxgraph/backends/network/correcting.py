"""Arrival times on a grid with diagonals, by label correcting, and the flows that prove them.

Under wind a time can be less than one that it is computed from, so fast marching would be wrong.
The nodes are taken earliest first all the same, but one whose time falls again returns to the heap.
The sweep ends when no time changes. On calm ground it is fast marching.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Index, Ints
from cvxgraph.backends.network.heap import SETTLED, UNSEEN, Heap, heap_of, pop, push
from cvxgraph.backends.network.marching import NO_ARC, Front
from cvxgraph.domains.triangles import ARCS, MOVES, Frames, Triangles
from cvxgraph.runtime.jit import lean, subroutine

_SPENT = 1e-18  # of a flow: what is left to go round a cycle once more


class _Cells(NamedTuple):
    """Each cell's node, each node's cells in CSR form, and how far each arc's tail is."""

    nodes: Ints
    start: Ints
    members: Ints
    steps: Ints
    usable: Bools
    exit_to: Ints  # the head of each cell's exit, if they have any


@dataclass(frozen=True)
class TriangleFront(Front):
    """``via`` is the arc from the earlier corner of a node's triangle, and ``share`` the part of
    its move that comes from the diagonal one. ``order`` is that in which the times became final.
    """

    share: Floats = field(kw_only=True)

    def unit_flow(self, target: int | Ints, shares: Floats | float = 1.0) -> Floats:
        stencil, keys = self.stencil, -self.rank().astype(float)
        mass, flow = np.zeros(stencil.num_nodes), np.zeros(stencil.num_arcs)
        mass[target] = shares
        arcs, labels = (stencil.tail, len(stencil.scale)), (keys, self.via, self.share)
        heap = heap_of(np.atleast_1d(target), keys)
        _trace(arcs, labels, *heap, _SPENT * mass.sum(), mass, flow)
        return stencil.scaled(flow, -1)

    def route(self, node: int) -> list[int]:
        """Walk back to a seed, by the corners that keep nearest to the front's own direction."""
        nodes, seen, owed = [node], {node: 0}, np.zeros(2)
        is_new, visited = True, {node}
        while (arc := int(self.via[node])) != NO_ARC:
            if is_new and 0 < (share := self.share[node]) < 1:
                moves = MOVES[arc % ARCS & ~1 :][:2]
                misses = owed + (1 - share) * moves[0] + share * moves[1] - moves
                corner = int(np.argmin(np.square(misses).sum(axis=1)))
                arc, owed = arc & ~1 | corner, misses[corner]
            node = int(self.stencil.tail[arc])
            # Wind can lead round a cycle. That is cut out, and left by ``via``, which has none.
            is_new = node not in visited
            visited.add(node)
            while node in seen:
                del seen[nodes.pop()]
            seen[node] = len(nodes)
            nodes.append(node)
        return nodes


def sweep(stencil: Triangles, weights: Floats, seeds: Ints, times: Floats) -> TriangleFront:
    """Return the greatest potential that the weights allow, at most ``times`` at ``seeds``."""
    size, nodes, width = stencil.num_nodes, stencil.lattice.nodes.ravel(), len(stencil.scale)
    cells = _Cells(
        nodes,
        np.r_[0, np.cumsum(np.bincount(nodes, minlength=size))].astype(np.uint32),
        np.argsort(nodes, kind="stable").astype(np.uint32),
        stencil.lattice.steps,
        stencil.usable,
        stencil.head[ARCS::width].copy() if width > ARCS else nodes[:0],
    )
    time, via, share = np.full(size, np.inf), np.full(size, NO_ARC), np.zeros(size)
    time[seeds], stamp = times, np.zeros(size, np.int64)
    ground = np.column_stack([weights, *stencil.wind])
    _correct(cells, stencil.frames, ground, *heap_of(seeds, time), (time, via, share, stamp))
    order = np.argsort(stamp)[size - np.count_nonzero(stamp) :].astype(np.uint32)
    return TriangleFront(stencil, time, via, order, share=share)


@subroutine
def _arrival(
    frames: Frames, t: Index, ground: Floats, cell: Index, axial: float, diagonal: float
) -> tuple[float, float]:
    """Return the earliest time through triangle t, and the share of its diagonal corner."""
    axes, sides, edge = frames
    weight, radius = ground[cell, 0], ground[cell, 1]
    along = axes[t, 0, 0] * ground[cell, 2] + axes[t, 0, 1] * ground[cell, 3]
    across = axes[t, 1, 0] * ground[cell, 2] + axes[t, 1, 1] * ground[cell, 3]
    pull = (axial - diagonal) + weight * across * sides[t, 1]
    if not pull > 0:
        return axial + weight * sides[t, 0] * (radius - along), 0.0
    full = weight * radius * sides[t, 1]
    if pull >= full * edge[t, 1]:
        rate = radius - along * edge[t, 0] - across * edge[t, 1]
        return diagonal + weight * rate * sides[t, 0] / edge[t, 0], 1.0
    sin = pull / full
    cos = math.sqrt(1 - sin * sin)
    time = axial + weight * sides[t, 0] * (radius * cos - along)
    return max(time, min(axial, diagonal)), min(sin * sides[t, 0] / (cos * sides[t, 1]), 1.0)


@subroutine
def _queue(keys: Floats, nodes: Ints, place: Ints, size: int, node: int, key: float) -> int:
    if place[node] == SETTLED:
        place[node] = UNSEEN
    return push(keys, nodes, place, size, node, key)


@lean
def _correct(
    cells: _Cells,
    frames: Frames,
    ground: Floats,
    heap: Heap,
    size: int,
    labels: tuple[Floats, Ints, Floats, Ints],
) -> None:
    nodes, start, members, steps, usable, exit_to = cells
    (keys, queued, place), (time, via, share, stamp) = heap, labels
    width, count, unsigned = ARCS + (exit_to.size > 0), 0, np.uint64
    while size:
        size -= 1
        node = pop(keys, queued, place, size)
        count += 1
        stamp[node], now = count, time[node]
        for entry in range(start[node], start[node + 1]):
            source = np.int64(members[entry])
            last = exit_to[source] if exit_to.size else node
            if now < time[last]:
                time[last], via[last], share[last] = now, source * width + ARCS, 0.0
                size = _queue(keys, queued, place, size, last, now)
            for slot in range(ARCS):
                cell = unsigned(source - steps[slot])
                if cell >= unsigned(nodes.size) or not usable[cell, slot]:
                    continue
                other, beside = nodes[cell], math.inf
                if usable[cell, slot ^ 1]:
                    beside = time[nodes[unsigned(np.int64(cell) + steps[slot ^ 1])]]
                if time[other] <= min(now, beside) or ground[cell, 0] == math.inf:
                    continue
                axial, diagonal = (beside, now) if slot & 1 else (now, beside)
                arrival, part = _arrival(frames, slot >> 1, ground, cell, axial, diagonal)
                if arrival < time[other]:
                    corner = part == 1 or (part > 0 and diagonal < axial)
                    time[other], share[other] = arrival, part
                    via[other] = np.int64(cell) * width + (slot & ~1) + corner
                    size = _queue(keys, queued, place, size, other, arrival)


@lean
def _trace(
    arcs: tuple[Ints, int],
    labels: tuple[Floats, Ints, Floats],
    heap: Heap,
    size: int,
    spent: float,
    mass: Floats,
    flow: Floats,
) -> None:
    """Hand each node's mass back to the corners that fixed its time, latest node first."""
    (tail, width), (key, via, share), (keys, queued, place) = arcs, labels, heap
    while size:
        size -= 1
        node = pop(keys, queued, place, size)
        if via[node] == NO_ARC:
            continue
        first, moved = np.int64(via[node]), mass[node]
        first -= first % width & 1
        mass[node] = 0
        for corner in range(2):
            part = moved * (share[node] if corner else 1 - share[node])
            if not part > 0:
                continue
            other = tail[first + corner]
            flow[first + corner] += part
            mass[other] += part
            if place[other] != SETTLED or mass[other] > spent:
                size = _queue(keys, queued, place, size, other, key[other])

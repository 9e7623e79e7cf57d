"""Arrival times on a grid with diagonals, and the flows that prove them.

On calm ground, fast marching gives them. Under wind a time can be less than one that it is computed
from, so marching only gives a start from above. The labels are then corrected in passes until none
changes. A pass takes each node after those that it now depends on, as in the method of Goldberg and
Radzik (1993), and goes round a cycle of such nodes until it settles. Taking the earliest node first
instead would need exponential time.
"""

import math
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Index, Ints
from cvxgraph.backends.network.heap import SETTLED, Heap, heap_of, pop, push
from cvxgraph.backends.network.marching import NO_ARC, Front
from cvxgraph.domains.triangles import ARCS, MOVES, TRIANGLES, Frames, Triangles
from cvxgraph.runtime.jit import lean, subroutine

_SPENT = 1e-18  # of a flow: what is left to go round a cycle once more
_DONE = np.uint32(2**32 - 1)

_Labels = tuple[Floats, Ints, Floats]  # the time, via and share of a TriangleFront


class _Cells(NamedTuple):
    """Each cell's node, each node's cells in CSR form, and how far each arc's tail is.

    A row of ``ground`` holds a cell's weight, radius and drift. A cell has ``width`` arcs.
    """

    nodes: Ints
    start: Ints
    members: Ints
    steps: Ints
    usable: Bools
    ground: Floats
    frames: Frames
    width: int


@dataclass(frozen=True)
class TriangleFront(Front):
    """``via`` is the arc from the earlier corner of a node's triangle, and ``share`` the part of
    its move that comes from the diagonal one. In ``order``, a node follows both corners, unless
    they depend on it too. Such a run of nodes begins at the position ``cycle``, for each of them.
    """

    share: Floats = field(kw_only=True)
    cycle: Ints = field(kw_only=True)

    def unit_flow(self, target: int | Ints, shares: Floats | float = 1.0) -> Floats:
        stencil, labels = self.stencil, (self.time, self.via, self.share)
        mass, flow = np.zeros(stencil.num_nodes), np.zeros(stencil.num_arcs)
        mass[target] = shares
        arcs = stencil.tail, len(stencil.scale)
        _trace(arcs, labels, self.order, self.cycle, _SPENT * mass.sum(), mass, flow)
        return stencil.scaled(flow, -1)

    def route(self, node: int) -> list[int]:
        """Walk back to a seed, by the corners that keep nearest to the front's own direction."""
        nodes, seen, owed = [node], {node}, np.zeros(2)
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
                seen.remove(nodes.pop())
            seen.add(node)
            nodes.append(node)
        return nodes


def sweep(stencil: Triangles, weights: Floats, seeds: Ints, times: Floats) -> TriangleFront:
    """Return the greatest potential that the weights allow, at most ``times`` at ``seeds``."""
    size, nodes = stencil.num_nodes, stencil.lattice.nodes.ravel()
    cells = _Cells(
        nodes,
        np.r_[0, np.cumsum(np.bincount(nodes, minlength=size))].astype(np.uint32),
        np.argsort(nodes, kind="stable").astype(np.uint32),
        stencil.lattice.steps,
        stencil.usable,
        np.column_stack([weights, *stencil.wind]),
        stencil.frames,
        len(stencil.scale),
    )
    time, via, share = labels = np.full(size, np.inf), np.full(size, NO_ARC), np.zeros(size)
    time[seeds], (order, cycle) = times, np.tile(np.arange(size, dtype=np.uint32), (2, 1))
    reached = _march(cells, *heap_of(seeds, time), labels, order)
    if stencil.anisotropy > 1:
        is_stale, scratch = np.ones(nodes.size, bool), np.empty((4, size), np.uint32)
        for k in count():
            if not _correct(cells, stencil.tail, labels, is_stale, k, scratch, order, cycle):
                break
    if (exits := stencil.exits).size:
        first = exits[np.argmin(time[stencil.tail[exits]])]
        if (arrival := time[stencil.tail[first]]) < time[last := stencil.head[first]]:
            if time[last] == math.inf:
                order[reached], cycle[reached], reached = last, reached, reached + 1
            time[last], via[last] = arrival, first
    return TriangleFront(stencil, time, via, order[:reached], share=share, cycle=cycle)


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
def _improve(cells: _Cells, cell: Index, t: Index, node: Index, labels: _Labels) -> bool:
    """Tell whether the triangle t of this cell lowers the time of its node."""
    nodes, _, _, steps, usable, ground, frames, width = cells
    time, via, share = labels
    axial, diagonal = time[nodes[np.uint64(cell + steps[2 * t])]], math.inf
    if usable[np.uint64(cell), 2 * t + 1]:
        diagonal = time[nodes[np.uint64(cell + steps[2 * t + 1])]]
    if time[node] <= min(axial, diagonal) or ground[np.uint64(cell), 0] == math.inf:
        return False
    arrival, part = _arrival(frames, t, ground, np.uint64(cell), axial, diagonal)
    if not arrival < time[node]:
        return False
    time[node], share[node] = arrival, part
    via[node] = cell * width + 2 * t + ((part == 1) | ((part > 0) & (diagonal < axial)))
    return True


@lean
def _march(cells: _Cells, heap: Heap, size: int, labels: _Labels, order: Ints) -> int:
    (nodes, start, members, steps, usable), (keys, queued, place) = cells[:5], heap
    reached = 0
    while size:
        size -= 1
        order[reached] = node = pop(keys, queued, place, size)
        reached += 1
        for entry in range(start[node], start[node + 1]):
            for slot in range(ARCS):
                cell = np.int64(members[entry]) - steps[slot]
                if not (0 <= cell < nodes.size and usable[cell, slot]):
                    continue
                other = nodes[cell]
                if place[other] != SETTLED and _improve(cells, cell, slot >> 1, other, labels):
                    size = push(keys, queued, place, size, other, labels[0][other])
    return reached


@subroutine
def _update(cells: _Cells, node: Index, labels: _Labels, is_stale: Bools) -> bool:
    """Recompute a node whose neighbours have changed, and tell whether it changes too."""
    nodes, start, members, steps, usable = cells[:5]
    has_changed = False
    for entry in range(start[node], start[node + 1]):
        cell = np.int64(members[entry])
        if is_stale[cell]:
            is_stale[cell] = False
            for t in range(TRIANGLES):
                if usable[cell, 2 * t]:
                    has_changed |= _improve(cells, cell, t, node, labels)
    if has_changed:
        for entry in range(start[node], start[node + 1]):
            for slot in range(ARCS):
                cell = np.int64(members[entry]) - steps[slot]
                if 0 <= cell < nodes.size:
                    is_stale[cell] = True
    return has_changed


@subroutine
def _corner(labels: _Labels, width: int, node: Index, corner: int) -> tuple[Index, Any]:
    """Return an arc of the triangle that fixed a node's time, and its share."""
    _, via, share = labels
    arc = np.int64(via[node])
    part = share[node] if corner else 1 - share[node]
    return arc - (arc % width & 1) + corner, 0.0 if via[node] == NO_ARC else part


@lean
def _correct(
    cells: _Cells,
    tail: Ints,
    labels: _Labels,
    is_stale: Bools,
    number: int,
    scratch: Ints,
    order: Ints,
    cycle: Ints,
) -> bool:
    """Make one pass, by Tarjan's search for strong components. Tell whether a time changed."""
    visit, low, path, stack = scratch[0], scratch[1], scratch[2], scratch[3]
    visit.fill(0)
    visited, done, height, has_changed = 0, 0, 0, False
    for index in range(visit.size):
        path[0] = root = visit.size - 1 - index if number & 1 else index
        depth = np.int64(visit[root] == 0 and labels[0][root] < math.inf)
        while depth:
            node = path[depth - 1]
            if visit[node] == 0:
                visited += 1
                visit[node], low[node], stack[height] = visited, visited, node
                height += 1
            waits = False
            for corner in range(2):
                arc, part = _corner(labels, cells.width, node, corner)
                if part > 0 and visit[tail[arc]]:
                    low[node] = min(low[node], low[tail[arc]])
                elif part > 0:
                    path[depth], waits = tail[arc], True
            depth += 1 if waits else -1
            if waits or low[node] != visit[node]:
                continue
            first = done
            while low[node] != _DONE:
                height -= 1
                order[done], cycle[done], low[stack[height]] = stack[height], first, _DONE
                done += 1
            is_moving = True
            while is_moving:
                is_moving = False
                for position in range(first, done):
                    is_moving |= _update(cells, order[position], labels, is_stale)
                has_changed |= is_moving
    return has_changed


@lean
def _trace(
    arcs: tuple[Ints, int],
    labels: _Labels,
    order: Ints,
    cycle: Ints,
    spent: float,
    mass: Floats,
    flow: Floats,
) -> None:
    """Hand each node's mass back to the corners that fixed its time, last node first."""
    tail, width = arcs
    last: Index = order.size
    while last:
        first, left = np.int64(cycle[last - 1]), 0.0
        for position in range(last - 1, first - 1, -1):
            node = order[position]
            moved = mass[node]
            mass[node] = 0
            for corner in range(2 * (moved > 0)):
                arc, part = _corner(labels, width, node, corner)
                if part > 0:
                    flow[arc] += part * moved
                    mass[tail[arc]] += part * moved
        for position in range(first, last):
            left += mass[order[position]]
        if not left > spent:
            last = first

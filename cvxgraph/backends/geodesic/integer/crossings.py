"""What one step more, or one less, would do to a distance.

A sweep from each end gives the length of the best route through every cell. That tells what a
route would gain from the loss of any one step, and where the shortest route passes a narrow gap
that few others can avoid.
"""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.geodesic.integer.demands import Route
from cvxgraph.backends.geodesic.model.instance import PotentialBlock

NEAR = 0.02  # of a distance: routes within about this much of the shortest compete with it
_DETOUR = 0.05  # of a distance: a route goes around any longer delay
_BINS = 200  # of the arrival time


class Crossings:
    """``steps`` holds what each step adds to each weight. ``look`` comes before the estimates."""

    def __init__(self, block: PotentialBlock, steps: Sparse) -> None:
        stencil, self._block, self._steps = block.stencil, block, steps
        self._reverse = stencil
        if stencil.one_sided and not stencil.paired:
            self._reverse = replace(stencil, tail=stencil.head, head=stencil.tail)
        absent, self._side = np.uint32(stencil.num_nodes), 1 / max(stencil.scale)
        width = len(stencil.scale)
        self._tail, self._head = (
            np.where(stencil.present, end, absent).astype(np.intp).reshape(-1, width).T.copy()
            for end in (stencil.tail, stencil.head)
        )

    def look(self, route: Route) -> None:
        block, stencil = self._block, self._block.stencil
        ends = np.array([block.target]), np.zeros(1)
        back = block.gauge.sweep(self._reverse, route.weights, *ends).time
        before, after = np.append(route.time, np.inf), np.append(back, np.inf)
        entry = before[self._tail]
        if stencil.paired:  # a cell is entered from one neighbour and left for another
            entry = entry.min(axis=0)
            around = entry + after[self._tail].min(axis=0)
        else:
            around = entry + after[self._head]
            if not stencil.one_sided:
                around = np.minimum(around, before[self._head] + after[self._tail])
                entry = np.minimum(entry, before[self._head])
            entry, around = entry.min(axis=0), around.min(axis=0)
            if stencil.start is not None:
                entry, around = (
                    np.minimum.reduceat(v, stencil.start[:-1]) for v in (entry, around)
                )
        self._route, self._entry, self._own = route, entry, self._side * route.weights
        self._detour = around + self._own
        self._detour -= self._detour.min()

    def gains(self, *, by_gaps: bool) -> Floats:
        """Estimate what each step adds to the distance, on a scale of its own.

        ``by_gaps`` favours the places that few other near-shortest routes pass at the same time.
        """
        route = self._route
        if not by_gaps or not route.length:
            return self._steps @ route.slope**2
        near = np.flatnonzero(self._detour < 8 * NEAR * route.length)
        times = np.stack([self._entry[near], self._entry[near] + self._own[near]]) / route.length
        first, last = np.minimum(_BINS * times, _BINS).astype(np.intp)
        traffic = np.exp(-self._detour[near] / (NEAR * route.length))
        traffic *= (times[1] - times[0]) * _BINS / (last - first + 1)
        changes = np.bincount(first, traffic, _BINS + 2) - np.bincount(last + 1, traffic, _BINS + 2)
        share = np.zeros(route.slope.size)
        share[near] = route.slope[near] / (np.cumsum(changes)[(first + last) // 2] + 1e-3)
        useful = _DETOUR * route.length / self._side
        return np.minimum(self._steps @ share, useful * (self._steps.sign() @ share))

    def losses(self, columns: Ints) -> Floats:
        """Estimate what the distance loses with each step. One that is spare loses less than 0."""
        start, losses = self._steps.indptr, np.full(columns.size, -self._route.length)
        counts = start[columns + 1] - start[columns]
        if (used := counts > 0).any():
            counts, firsts = counts[used], start[columns][used]
            offsets = np.cumsum(counts) - counts
            entries = np.arange(counts.sum()) + np.repeat(firsts - offsets, counts)
            # A route crosses a stand of n cells in about the root of n of them.
            lost = self._steps.data[entries] * self._side * np.repeat(np.sqrt(counts), counts)
            detour = np.minimum(self._detour[self._steps.indices[entries]], 2 * self._route.length)
            losses[used] = np.maximum.reduceat(lost - detour, offsets)
        return np.maximum(losses, 0.01 * losses)

"""One rank's share of the scenarios. Its methods return arrays that are summed over the ranks."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.engines.loop import require_finite
from cvxgraph.backends.geodesic.bounds import rerouting, upper
from cvxgraph.backends.geodesic.engines.scenarios import lanes
from cvxgraph.backends.geodesic.engines.scenarios.batch import Batch, PackedFlow, arrival_times
from cvxgraph.backends.geodesic.engines.scenarios.coarse import CoarseScenarios, Guide
from cvxgraph.backends.geodesic.engines.scenarios.single import Single
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.domains.memory import return_freed_memory
from cvxgraph.linalg.vectors import dot
from cvxgraph.runtime import bands

_SINGLE_TOL = 1e-5  # a smaller gap needs double precision
_ROUND = 16  # tasks whose results are held at once


class Share:
    """``kept`` holds the flows behind each recent cut, by the cut's number and then by block.

    On one rank, ``times`` holds the arrival times at the design that was last measured.
    """

    def __init__(self, instance: GeodesicInstance, tol: float, rank: int, size: int) -> None:
        self._design: Floats
        self._distances: dict[int, float]
        self.times: dict[int, Floats]
        self._move_to(instance)
        self._rank, self._size = rank, size
        self._has_lanes, self._tol = self.has_lanes(tol), tol
        self._batches: list[Batch] = []
        self.levels: list[CoarseScenarios] = []  # the last one has the present instance
        self._guides: dict[int, Guide] = {}
        self.kept: dict[int, dict[int, PackedFlow]] = {}

    @staticmethod
    def has_lanes(tol: float) -> bool:
        return tol >= _SINGLE_TOL

    def resume(self, instance: GeodesicInstance, tol: float) -> None:
        self._move_to(instance)
        self._tol = tol
        for batch in self._batches:
            batch.renew(instance, tol)

    def release(self) -> None:
        for batch in self._batches:
            batch.release()
        self._return_memory()

    def coarsen(self) -> Floats:
        """Before any scenario is added, go down to the coarsest grid."""
        while (level := CoarseScenarios.of(self.instance)) is not None:
            self.levels.append(level)
            self._move_to(level.instance)
        return np.empty(0)

    def refine(self, is_worthy: bool) -> Floats:
        """Go up one grid without any scenario. Their flows guide them when they are added again."""
        level, self._guides = self.levels[-1], {}

        def keep(batch: Batch) -> None:
            for k, *found in zip(
                batch.members, batch.potentials(), batch.flows(np.inf), strict=True
            ):
                self._guides[k] = level.guide(k, *found)

        if is_worthy:
            list(self._each(keep))
        self._move_to(self.levels.pop().fine)
        self._batches = []
        return np.empty(0)

    def leave_coarse_grids(self) -> Floats:
        if self.levels:
            self._move_to(self.levels[0].fine)
            self._batches, self._guides = [], {}
            self.levels.clear()
        return np.empty(0)

    def measure(self, x: Floats, wanted: Bools) -> Floats:
        """Return the distance of each wanted scenario."""
        blocks, design = self.instance.blocks, x.copy()
        design[np.concatenate([block.epigraph_columns for block in blocks])] = 0
        if not np.array_equal(design, self._design):
            self._design, self._distances, self.times = design, {}, {}

        def sweep(k: int) -> float:
            time = arrival_times(blocks[k], blocks[k].weights_at(x))
            if self._size == 1:
                self.times[k] = time
            return float(time[blocks[k].target])

        return self._filled(self._distances, sweep, wanted)

    def floors(self, wanted: Bools) -> Floats:
        """Return the least distance that the box allows each wanted scenario."""
        blocks, box = self.instance.blocks, self.instance.polytope

        def sweep(k: int) -> float:
            least = np.maximum(blocks[k].weights.range(box.lower, box.upper)[0], 0)
            return float(arrival_times(blocks[k], least)[blocks[k].target])

        return self._filled(self._floors, sweep, wanted)

    def add(self, members: Ints, owners: Ints, x: Floats, amounts: Floats) -> Floats:
        """Take up this rank's new scenarios. Return the sums of all its batches."""
        instance, groups = self.instance, []
        own = members[owners == self._rank].tolist()
        for _, alike in groupby(own, lambda k: lanes.grid_of(instance.blocks[k])):
            run = list(alike)
            groups += np.array_split(run, -(-len(run) // lanes.width(instance.blocks[run[0]])))

        def batched(group: Ints) -> Batch | None:
            given = instance, group.tolist(), x, amounts[group]
            if not (self._has_lanes and lanes.Lanes.accepts(*given)):
                return None
            batch = lanes.Lanes(*given, [self._guides.get(k) for k in group])
            return batch if batch.is_quick() else None

        def single(k: int) -> Batch:
            return Single(instance, k, x, float(amounts[k]), self._tol, self._guides.pop(k, None))

        for group, batch in zip(groups, bands.run(batched, [(g,) for g in groups]), strict=True):
            self._batches += [batch] if batch else bands.run(single, [(k,) for k in group.tolist()])
        self._guides = {}
        self._return_memory()
        return self.sums()

    def sums(self) -> Floats:
        """Return the three sums of a ``Batch``."""
        start = np.zeros((3, self.instance.size))
        return sum(self._each(lambda each: np.vstack([each.curvatures(), each.project()])), start)

    def step(self, x: Floats, pull: float) -> Floats:
        """Complete a step, and return the two sums of the next projection."""

        def step(batch: Batch) -> Floats:
            batch.advance(x, pull)
            return batch.project()

        return sum(self._each(step), np.zeros((2, x.size)))

    def rebalance(self, force: Floats, diffuse: bool) -> Floats:
        """Return the factor by which the penalties moved, in this rank's place."""
        moves = np.zeros(self._size)
        each = self._each(lambda batch: batch.fit_penalties(force, diffuse=diffuse))
        moves[self._rank] = max(each, default=1.0)
        return moves

    def restart(self, force: Floats) -> Floats:
        """Begin an epoch, and return the three sums."""
        list(self._each(lambda batch: batch.restart(force)))
        return self.sums()

    def cut(
        self, x: Floats, amounts: Floats, idle: Ints, accuracy: float | None, numbers: list[int]
    ) -> Floats:
        """Bound the sum of the distances, each times its amount, by a gain on x and a constant.

        Row 0 sums the rewards, and row 1 the distances with an epigraph variable. An ``idle``
        scenario is in no batch, and takes its shortest route. Without an ``accuracy`` to which
        the flows are conserved, they are rerouted. The last of ``numbers`` names this
        cut, and the others those whose flows are still wanted.
        """
        self.kept = {number: self.kept.get(number, {}) for number in numbers}
        blocks, polytope, kept = (
            self.instance.blocks,
            self.instance.polytope,
            self.kept[numbers[-1]],
        )

        def add(k: int, flow: Floats, total: Floats) -> None:
            require_finite(flow)
            block = blocks[k]
            block.gauge.make_admissible(block.stencil, flow)
            scale = amounts[k] / (upper.deliver(block, flow) or 1)
            slope = block.gauge.linearise(block.as_reward, flow, scale, x, None)[0]
            total[int(block.has_epigraph), :-1] += block.weights.adjoint(slope)
            total[int(block.has_epigraph), -1] += dot(slope, block.weights.offset)
            kept[k] = PackedFlow.of(flow, scale)

        def of_batch(batch: Batch) -> Floats:
            total = np.zeros((2, x.size + 1))
            for k, flow in zip(batch.members, batch.flows(accuracy or np.inf), strict=True):
                if amounts[k] and accuracy is None:
                    require_finite(flow)
                    add(k, rerouting.along_sweep(blocks[k], polytope, x, flow), total)
                elif amounts[k]:
                    add(k, flow, total)
            return total

        total = sum(self._each(of_batch), np.zeros((2, x.size + 1)))
        for k in idle[amounts[idle] > 0][self._rank :: self._size]:
            add(k, blocks[k].sweep(blocks[k].weights_at(x)).unit_flow(blocks[k].target), total)
        return total

    def _move_to(self, instance: GeodesicInstance) -> None:
        self.instance, self._design, self._distances, self.times = instance, np.empty(0), {}, {}
        self._floors: dict[int, float] = {}

    def _return_memory(self) -> None:
        return_freed_memory(sum(block.weights.size for block in self.instance.blocks))

    def _filled(
        self, known: dict[int, float], sweep: Callable[[int], float], wanted: Bools
    ) -> Floats:
        own = [k for k in range(self._rank, wanted.size, self._size) if wanted[k]]
        new, values = [k for k in own if k not in known], np.zeros(wanted.size)
        known.update(zip(new, bands.run(sweep, [(k,) for k in new]), strict=True))
        values[own] = [known[k] for k in own]
        return values

    def _each(self, work: Callable[[Batch], Any]) -> Iterator[Any]:
        """Yield each batch's result in order, so that no sum depends on the threads."""
        for first in range(0, len(self._batches), _ROUND):
            some: Sequence[Batch] = self._batches[first : first + _ROUND]
            if all(batch.suits_a_thread for batch in some):
                yield from bands.run(work, [(batch,) for batch in some])
            else:
                yield from map(work, some)

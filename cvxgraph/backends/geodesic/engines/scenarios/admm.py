"""Graph form ADMM for many distances, whose weights each read one entry of x.

The scenarios' copies of an entry then act on the global step as one copy, their weighted mean. So
the global step is as large as the design, whatever the number of scenarios, and wherever they are.
"""

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.engines import graph_form, splitting
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.engines.scenarios.bounds import Cuts, SweptIncumbent
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from cvxgraph.backends.geodesic.engines.scenarios.team import Team
from cvxgraph.backends.geodesic.engines.scenarios.working_set import WorkingSet
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.affine import AffineMap

_IDLE = 1e-5  # of the usual penalty, for an entry that no scenario of the working set reads
_REVIEW = 20  # steps from one growth of the working set to the next look at it


class ScenarioBlocks(graph_form.Blocks):
    """One copy of each entry of x that some scenario reads. It keeps its own centre."""

    def __init__(self, instance: GeodesicInstance, team: Team) -> None:
        self.team, self.working_set = team, WorkingSet(instance)
        self._columns, self._size = np.flatnonzero(instance.columns_of_blocks()), instance.size
        self._is_epigraph = np.zeros(instance.size, dtype=bool)
        for block in instance.blocks:
            self._is_epigraph[block.epigraph_columns] = True
        self._is_epigraph = self._is_epigraph[self._columns]

    def add(self, instance: GeodesicInstance, members: Ints, x: Floats) -> None:
        """Deal the new scenarios to the ranks in turn. They share the flow of one."""
        count = int(self.working_set.is_active.sum())
        owners = np.arange(count - members.size, count) % self.team.size
        amounts = np.zeros(len(instance.blocks))
        for k in members:
            block = instance.blocks[k]
            amounts[k] = instance.likely_flow(block) / (count if block.has_epigraph else 1)
        self.take(self.team.order(Share.add, members, owners, x, amounts))

    def take(self, sums: Floats) -> None:
        self._penalty, self._sums = sums[0, self._columns], sums[1:]
        self._read = np.flatnonzero(self._penalty)

    def maps(self) -> list[AffineMap]:
        rows = sp.eye_array(self._size, format="csr")[self._columns]
        return [AffineMap(rows, np.zeros(self._columns.size))]

    def penalties(self) -> Floats:
        penalty = self._penalty.copy()
        for kind in (self._is_epigraph, ~self._is_epigraph):
            known = penalty[kind & (penalty > 0)]
            penalty[kind & (penalty == 0)] = _IDLE * np.median(known) if known.size else 1.0
        return penalty

    def project(self, centre: Floats, inverse: Floats, copies: Floats) -> None:
        read, count = self._read, self._columns.size
        copies[:count] = centre[:count]
        copies[read], centre[read] = self._sums[:, self._columns[read]] / self._penalty[read]

    def advance(self, x: Floats) -> None:
        self._sums = self.team.order(Share.step, x)

    def rebalance(self, copies: Floats, force: Floats, *, diffuse: bool) -> float:
        move = self.team.order(Share.rebalance, force, diffuse).max()
        self.take(self.team.order(Share.sums))
        return float(move)

    def pulls(self, columns: Ints, duals: Floats) -> Floats:
        return duals[np.searchsorted(self._columns, columns)]


class ScenarioAdmm:
    def __init__(
        self, points: SweptIncumbent, team: Team, tol: float, given: Floats | None
    ) -> None:
        instance = points.instance
        x = guess.design(instance.polytope) if given is None else given.copy()
        if points.epigraphs.size:
            x = points.complete(x, []).x
        self.blocks = ScenarioBlocks(instance, team)
        self.blocks.add(instance, self.blocks.working_set.grow(x), x)
        accuracy = splitting.BUDGET_ACCURACY * tol
        self._core = graph_form.GraphForm(instance, self.blocks, x, accuracy)

    def resume(self, instance: GeodesicInstance, team: Team, tol: float) -> None:
        """Go on with new data of the same layout, on one rank."""
        self.blocks.team = team
        self.blocks.take(team.order(Share.sums))
        self._core.rebalance(diffuse=True)
        team.share.resume(instance)
        self.blocks.working_set.read(instance)
        self.blocks.take(team.order(Share.sums))
        self._core.resume(instance, splitting.BUDGET_ACCURACY * tol)
        self._core.refactor()

    def step(self) -> None:
        self._core.step()

    def rebalance(self) -> float:
        return self._core.rebalance()

    def stage(self, points: SweptIncumbent, loop: Loop, *, is_warm: bool) -> Stage:
        tracker, instance, blocks = loop.tracker, points.instance, self.blocks
        cuts, working_set = Cuts(points, blocks.team), blocks.working_set
        schedule = splitting.Schedule(
            tracker.tol, graph_form.REFIT_SPACING, warm=is_warm, watched=loop.is_watched
        )
        step, review = 0, _REVIEW
        while True:
            self.step()
            step += 1
            swept = None
            if loop.count() or step >= schedule.next_check:
                x, multipliers, duals = self._core.solution()
                require_finite(x, duals)
                pulls = blocks.pulls(points.epigraphs, duals)
                accuracy = TUNING.flow_accuracy * schedule.expected_gap
                bound = cuts.lagrangian(x, multipliers, pulls, working_set.is_active, accuracy)
                if tracker.may_be_infeasible:
                    tracker.offer_ray(bound)
                tracker.offer(bound)
                swept = points.offer(x, []).x
                yield
                schedule.checked(step, min(tracker.gap, 10 * tracker.estimated_gap))
            elif step == review and not working_set.is_active.all():
                swept = points.complete(self._core.solution()[0], []).x
            if swept is not None and (new := working_set.grow(swept)).size:
                blocks.add(instance, new, swept)
                self._core.refactor()
                review = step + _REVIEW
                schedule.next_check = max(schedule.next_check, review + _REVIEW)
                schedule.next_rebalance = min(schedule.next_rebalance, step + _REVIEW // 2)
            if step >= schedule.next_rebalance:
                schedule.rebalanced(step, self.rebalance())

"""Graph form ADMM for many distances, whose weights each read one entry of x.

The scenarios' copies of an entry then act on the global step as one copy, their weighted mean. So
the global step is as large as the design, whatever the number of scenarios, and wherever they are.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.engines import graph_form, splitting
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.engines.scenarios.bounds import Cuts, SweptIncumbent
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from cvxgraph.backends.geodesic.engines.scenarios.team import Team
from cvxgraph.backends.geodesic.engines.scenarios.working_set import WorkingSet
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.affine import AffineMap

_IDLE = 1e-5  # of the usual penalty, for an entry that no scenario of the working set reads
_REVIEW = 20  # steps from one growth of the working set to the next look at it


_BINDING = 1e-3  # of the largest flow: a scenario with less on a coarse grid is left out at first
_COARSE_STEPS = 30, 100  # on each coarse grid, without epigraph variables and with them
_SETTLING = 6  # last steps there without a refit, since new penalties pay only later


class _Start(NamedTuple):
    """A coarse grid's design on the next finer one, and each scenario's total flow and rank."""

    x: Floats
    multipliers: Multipliers
    amounts: Floats
    owners: Ints


class ScenarioBlocks(graph_form.Blocks):
    """One copy of each entry of x that some scenario reads. It keeps its own centre."""

    def __init__(self, instance: GeodesicInstance, team: Team) -> None:
        self.team, self.working_set = team, WorkingSet(instance)
        self.owners = np.full(len(instance.blocks), -1)
        self._columns, self._size = np.flatnonzero(instance.columns_of_blocks()), instance.size
        self._is_epigraph = np.zeros(instance.size, dtype=bool)
        for block in instance.blocks:
            self._is_epigraph[block.epigraph_columns] = True
        self._is_epigraph = self._is_epigraph[self._columns]

    def add(self, instance: GeodesicInstance, x: Floats, coarse: "_Start | None" = None) -> bool:
        """Take up the scenarios that matter at x, and tell if there were any.

        Each goes to the rank that has its coarse flow, or else to the one with the fewest.
        """
        likely = False if coarse is None else coarse.amounts > _BINDING * coarse.amounts.max()
        if not (members := self.working_set.grow(x, likely)).size:
            return False
        amounts, count = np.zeros(len(instance.blocks)), self.working_set.is_active.sum()
        if coarse is not None:
            self.owners[members] = coarse.owners[members]
        loads = np.bincount(self.owners[self.owners >= 0], minlength=self.team.size)
        for k in members:
            block = instance.blocks[k]
            amounts[k] = instance.likely_flow(block) / (count if block.has_epigraph else 1)
            if coarse is not None:
                amounts[k] = max(coarse.amounts[k], _BINDING * amounts[k])
            if self.owners[k] < 0:
                self.owners[k] = np.argmin(loads)
                loads[self.owners[k]] += 1
        self.take(self.team.order(Share.add, members, self.owners[members], x, amounts))
        return True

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
    """It starts from a ``given`` design, or from the solution on a coarser grid."""

    def __init__(self, team: Team, tol: float, given: "Floats | _Start | None") -> None:
        self._points = SweptIncumbent(instance := team.share.instance, team)
        coarse = given if isinstance(given, _Start) else None
        self._is_warm = coarse is not None
        x = guess.design(instance.polytope) if given is None else given
        x = x.x if isinstance(x, _Start) else x.copy()
        if self._points.epigraphs.size:
            x = self._points.complete(x, []).x
        self.blocks = ScenarioBlocks(instance, team)
        self.blocks.add(instance, x, coarse)
        accuracy = splitting.BUDGET_ACCURACY * tol
        self._core = graph_form.GraphForm(instance, self.blocks, x, accuracy)
        if coarse is not None:
            self._core.start_from(coarse.multipliers)

    @classmethod
    def nested(cls, team: Team, monitor: Monitor) -> "ScenarioAdmm":
        """Take a few steps on each coarser grid first. They also find the scenarios that matter."""
        start, levels = None, team.share.levels
        try:
            team.order(Share.coarsen)
            while levels and not monitor.is_hurried:
                start = cls(team, TUNING.coarse_tol, start)._solve_roughly(monitor)
                team.order(Share.refine, start is not None)
        finally:
            start = None if levels else start
            team.order(Share.leave_coarse_grids)  # all bounds are measured on the finest
        return cls(team, monitor.options.tol, start)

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

    def stage(self, points: SweptIncumbent, loop: Loop) -> Stage:
        tracker, blocks, self._points = loop.tracker, self.blocks, points
        cuts, is_active = Cuts(points, blocks.team), blocks.working_set.is_active
        self._begin(tracker.tol, watched=loop.is_watched)
        while True:
            self._core.step()
            self._steps += 1
            swept, schedule = None, self._schedule
            if loop.count() or self._steps >= schedule.next_check:
                x, multipliers, duals = self._core.solution()
                require_finite(x, duals)
                pulls = blocks.pulls(points.epigraphs, duals)
                accuracy = TUNING.flow_accuracy * schedule.expected_gap
                if self._steps > TUNING.reroute_after:
                    tracker.offer(cuts.lagrangian(x, multipliers, pulls, is_active, None))
                    tracker.prove(regardless=False)
                bound = cuts.lagrangian(x, multipliers, pulls, is_active, accuracy)
                if tracker.may_be_infeasible:
                    tracker.offer_ray(bound)
                tracker.offer(bound)
                swept = points.offer(x, []).x
                yield
                schedule.checked(self._steps, min(tracker.gap, 10 * tracker.estimated_gap))
            self._adapt(swept)

    def _begin(self, tol: float, *, watched: bool) -> None:
        spacing, self._steps, self._review = graph_form.REFIT_SPACING, 0, _REVIEW
        self._schedule = splitting.Schedule(tol, spacing, warm=self._is_warm, watched=watched)
        self._is_warm = True

    def _adapt(self, swept: Floats | None) -> None:
        """Let the working set grow, and refit the penalties, when either is due."""
        step, schedule, blocks = self._steps, self._schedule, self.blocks
        if swept is None and step == self._review and not blocks.working_set.is_active.all():
            swept = self._points.complete(self._core.solution()[0], []).x
        if swept is not None and blocks.add(self._points.instance, swept):
            self._core.refactor()
            self._review = step + _REVIEW
            schedule.next_rebalance = min(schedule.next_rebalance, step + _REVIEW // 2)
        elif step == self._review and blocks.team.share.levels:  # there, no check sweeps them
            self._review = step + _REVIEW
        if step >= schedule.next_rebalance:
            schedule.rebalanced(step, self._core.rebalance())

    def _solve_roughly(self, monitor: Monitor) -> "_Start | None":
        points, level = self._points, self.blocks.team.share.levels[-1]
        self._begin(TUNING.coarse_tol, watched=False)
        last = _COARSE_STEPS[bool(points.epigraphs.size)]
        while self._steps < last and not monitor.is_hurried:
            self._core.step()
            self._steps += 1
            if self._steps < last - _SETTLING:
                self._adapt(None)
        x, multipliers, duals = self._core.solution()
        if not np.isfinite(x.sum() + duals.sum()):
            return None
        amounts = points.supplies.copy()
        amounts[points.has_epigraph] = np.maximum(self.blocks.pulls(points.epigraphs, duals), 0)
        x = guess.nearest(level.fine.polytope, level.spread(x))
        return _Start(x, multipliers, amounts, self.blocks.owners)

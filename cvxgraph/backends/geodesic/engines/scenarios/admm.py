"""Graph form ADMM for many distances, whose weights each read one entry of x.

The scenarios' copies of an entry then act on the global step as one copy, their weighted mean. So
the global step is as large as the design, whatever the number of scenarios, and wherever they are.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.engines import graph_form, splitting
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.engines.scenarios import lanes
from cvxgraph.backends.geodesic.engines.scenarios.bounds import Cuts, SweptIncumbent
from cvxgraph.backends.geodesic.engines.scenarios.restarts import EPOCHS, Anchor
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from cvxgraph.backends.geodesic.engines.scenarios.team import Team
from cvxgraph.backends.geodesic.engines.scenarios.working_set import WorkingSet
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.domains.triangles import Triangles
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import dot


@dataclass(frozen=True)
class Tuning:
    idle: float = 1e-5  # of the usual penalty, for an entry that the working set does not read
    review: int = 20  # steps from one growth of the working set to the next look at it
    near_misses: int = 8  # it grows by multiples of this; more spares reviews, but slows each step
    margin: float = 0.4  # of tol, that the margins may cost; more lifts the minimum sooner
    widest_margin: float = 10.0  # times tol, of a distance; more brings in scenarios that are slack
    refit_spacing: float = 2.5  # more saves refits, which cost eight steps each, but rho lags
    cut_steps: float = 16.0  # a scenario's cut takes about as long, and time is set aside for it
    sweep_steps: float = 8.0  # the same for its sweep

    # The coarse start. A pair is for sums of distances, and for those with epigraph variables.
    binding: float = 1e-3  # of the largest flow: a scenario with less is left out of the next grid
    coarse_steps: tuple[int, int] = (30, 100)  # on each coarse grid
    sum_refit: int = 15  # the first refit of a sum, whose coarse flows are nearly right
    sum_spacing: float = 4.0  # and its refit spacing
    slowness: tuple[float, float] = (2.7, 3.8)  # a factor on the steps before the first check


OWN = Tuning()


class _Start(NamedTuple):
    """A coarse grid's design on the next finer one, and each scenario's total flow and rank."""

    x: Floats
    multipliers: Multipliers
    amounts: Floats
    owners: Ints


class ScenarioBlocks(graph_form.Blocks):
    """One copy of each entry of x that some scenario reads. It keeps its own centre.

    The scenarios see each entry raised by its ``margins``. Their penalties are refitted only if
    that ``is_due``, since it costs far more than for the other rows. A refit that ``is_late``
    begins an epoch, and a step goes the share ``pull`` of the way back to its start.
    """

    def __init__(self, instance: GeodesicInstance, team: Team) -> None:
        self.team, self.working_set = team, WorkingSet(instance)
        self.owners = np.full(len(instance.blocks), -1)
        self._columns, self._size = np.flatnonzero(instance.columns_of_blocks()), instance.size
        self._is_epigraph = np.zeros(instance.size, dtype=bool)
        for block in instance.blocks:
            self._is_epigraph[block.epigraph_columns] = True
        self._is_epigraph = self._is_epigraph[self._columns]
        self.margins, self.is_due, self.move = np.zeros(instance.size), True, 1.0
        self.is_late, self.pull = False, 0.0

    def add(self, instance: GeodesicInstance, x: Floats, coarse: "_Start | None" = None) -> bool:
        """Take up the scenarios that matter at x, and tell if there were any.

        Each goes to the rank that has its coarse flow, or else to the one with the fewest.
        """
        likely = False if coarse is None else coarse.amounts > OWN.binding * coarse.amounts.max()
        multiple, block = OWN.near_misses, instance.blocks[0]
        if self.team.share.levels and coarse is None and not self.working_set.is_active.any():
            # The coarsest grid costs little, in lanes above all, and a late scenario is a setback.
            most = len(instance.blocks) // (1 if lanes.is_plain(block) else 4)
            multiple = max(min(lanes.width(block), most), multiple)
        if not (members := self.working_set.grow(x, likely, multiple)).size:
            return False
        amounts, count = np.zeros(len(instance.blocks)), self.working_set.is_active.sum()
        if coarse is not None:
            self.owners[members] = coarse.owners[members]
        loads = np.bincount(self.owners[self.owners >= 0], minlength=self.team.size)
        for k in members:
            block = instance.blocks[k]
            amounts[k] = instance.likely_flow(block) / (count if block.has_epigraph else 1)
            if coarse is not None:
                amounts[k] = max(coarse.amounts[k], OWN.binding * amounts[k])
            if self.owners[k] < 0:
                self.owners[k] = np.argmin(loads)
                loads[self.owners[k]] += 1
        self.take(self.team.order(Share.add, members, self.owners[members], x, amounts))
        return True

    def take(self, sums: Floats) -> None:
        self._penalty, self._sums = sums[0, self._columns], sums[1:]

    def maps(self) -> list[AffineMap]:
        rows = sp.eye_array(self._size, format="csr")[self._columns]
        return [AffineMap(rows, np.zeros(self._columns.size))]

    def penalties(self) -> Floats:
        penalty = self._penalty.copy()
        for kind in (self._is_epigraph, ~self._is_epigraph):
            known = penalty[kind & (penalty > 0)]
            penalty[kind & (penalty == 0)] = OWN.idle * np.median(known) if known.size else 1.0
        return penalty

    def project(self, centre: Floats, inverse: Floats, copies: Floats) -> None:
        count, is_read = self._columns.size, self._penalty > 0
        copies[:count], margins = centre[:count], self.margins.take(self._columns)
        for out, sums in zip((copies[:count], centre[:count]), self._sums, strict=True):
            shifted = sums.take(self._columns) - margins * self._penalty
            np.divide(shifted, self._penalty, out=out, where=is_read)

    def advance(self, x: Floats) -> None:
        self._sums = self.team.order(Share.step, x + self.margins, self.pull)

    def rebalance(self, copies: Floats, force: Floats, *, diffuse: bool) -> float:
        if self.is_late and not diffuse:
            self.take(self.team.order(Share.restart, force))
        elif self.is_due:
            self.move = float(self.team.order(Share.rebalance, force, diffuse).max())
            self.take(self.team.order(Share.sums))
        return self.move if self.is_due else 1.0

    def pulls(self, columns: Ints, duals: Floats) -> Floats:
        return duals[np.searchsorted(self._columns, columns)]


class ScenarioAdmm:
    """It starts from a ``given`` design, or from the solution on a coarser grid."""

    def __init__(self, team: Team, tol: float, given: "Floats | _Start | None") -> None:
        self._points = SweptIncumbent(instance := team.share.instance, team)
        coarse = given if isinstance(given, _Start) else None
        self._is_warm = self._is_refined = coarse is not None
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
        self.blocks.team, self.blocks.is_due, self._is_refined = team, True, False
        self.blocks.take(team.order(Share.sums))
        self._core.rebalance(diffuse=True)
        team.share.resume(instance, tol)
        self.blocks.working_set.read(instance)
        self.blocks.take(team.order(Share.sums))
        self._core.resume(instance, splitting.BUDGET_ACCURACY * tol)
        self._core.refactor()

    def stage(self, points: SweptIncumbent, loop: Loop) -> Stage:
        tracker, blocks, self._points = loop.tracker, self.blocks, points
        cuts, is_active = Cuts(points, blocks.team), blocks.working_set.is_active
        self._begin(tracker.tol, watched=loop.is_watched)
        self._schedule.decelerate(self._slowness())
        monitor, started, is_checked = loop.monitor, loop.monitor.spent, False
        while True:
            self._step()
            if not is_checked:  # or time could run out before there is any bound
                pace = (monitor.spent - started) / (self._steps + OWN.cut_steps)
                monitor.reserve = pace * (OWN.cut_steps + OWN.sweep_steps / is_active.mean())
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
                swept, is_checked = points.offer(x, []).x, True
                yield
                schedule.checked(self._steps, min(tracker.gap, 10 * tracker.estimated_gap))
            self._adapt(swept)

    def _begin(self, tol: float, *, watched: bool) -> None:
        self._tol, self._steps, self._review = tol, 0, OWN.review
        is_sum = self._is_refined and not self._points.epigraphs.size
        spacing = OWN.sum_spacing if is_sum else OWN.refit_spacing
        self._schedule = splitting.Schedule(tol, spacing, warm=self._is_warm, watched=watched)
        if is_sum:
            self._schedule.next_rebalance = OWN.sum_refit
        self._own_refits = copy(self._schedule)
        self._is_warm = True
        self._epoch: tuple[int, Anchor] | None = None  # its first step, and its start
        self._next_epoch = splitting.LATE * self._slowness()
        self.blocks.is_late = False

    def _step(self) -> None:
        self._steps += 1
        self.blocks.pull = 0.0 if self._epoch is None else 1 / (self._steps - self._epoch[0] + 1)
        self._core.step()
        if self._epoch is not None:
            self._epoch[1].pull(self._core.variables, self.blocks.pull)

    def _slowness(self) -> float:
        """Return the factor on the steps before the first check, and before the first epoch."""
        if self._is_refined:
            return OWN.slowness[bool(self._points.epigraphs.size)]
        blocks = self._points.instance.blocks
        has_diagonals = any(isinstance(block.stencil, Triangles) for block in blocks)
        return TUNING.diagonal_steps if has_diagonals else 1.0

    def _adapt(self, swept: Floats | None) -> None:
        """Let the working set grow, and refit the penalties, when either is due."""
        step, schedule, own, blocks = self._steps, self._schedule, self._own_refits, self.blocks
        if swept is None and step == self._review and not blocks.working_set.is_active.all():
            swept = self._points.complete(self._core.solution()[0], []).x
        if swept is not None and blocks.add(self._points.instance, swept):
            self._core.refactor()
            self._review, self._epoch = step + OWN.review, None
            if blocks.is_late or self._next_epoch < step + OWN.review // 2:
                self._next_epoch = step + OWN.review // 2
            for each in (schedule, own):
                each.next_rebalance = min(each.next_rebalance, step + OWN.review // 2)
        elif step == self._review and blocks.team.share.levels:  # there, no check sweeps them
            self._review = step + OWN.review
        blocks.is_due = step >= own.next_rebalance
        if step >= self._next_epoch and not blocks.team.share.levels:
            blocks.is_late = True
            self._core.rebalance()
            self._epoch = step, Anchor(self._core.variables)
            self._next_epoch = step + max(EPOCHS.growth * step, EPOCHS.shortest)
        elif not blocks.is_late and (blocks.is_due or step >= schedule.next_rebalance):
            schedule.rebalanced(step, self._core.rebalance())
            if blocks.is_due:
                own.rebalanced(step, blocks.move)
        else:
            return
        if self._points.epigraphs.size and not blocks.team.share.levels:
            self._fit_margins()

    def _fit_margins(self) -> None:
        """Ask each distance for a little more than its epigraph variable, as a barrier would.

        A distance with a small multiplier is the last to settle, and would hold the minimum down.
        Its margin can be wide, since that costs only its product with the multiplier. A loose tol
        gets no wider ones, which would make slack scenarios bind. A wider margin also raises the
        multiplier, which narrows it again. To end that cycle, late margins only narrow.
        """
        (x, _, duals), points = self._core.solution(), self._points
        pulls = np.maximum(self.blocks.pulls(points.epigraphs, duals), 0)
        times = np.maximum(x[points.epigraphs], 0)
        worth = min(dot(pulls, times), abs(points.latest.value) if points.latest else np.inf)
        if worth > 0:
            each = OWN.margin * worth / (pulls > OWN.binding * pulls.sum()).sum().clip(1)
            margins = times / (pulls * times / each + 1 / OWN.widest_margin)
            margins *= min(self._tol, TUNING.coarse_tol)
            most = self.blocks.margins[points.epigraphs] if self.blocks.is_late else np.inf
            self.blocks.margins[points.epigraphs] = np.minimum(margins, most)

    def _solve_roughly(self, monitor: Monitor) -> "_Start | None":
        points, level = self._points, self.blocks.team.share.levels[-1]
        self._begin(TUNING.coarse_tol, watched=False)
        last = OWN.coarse_steps[bool(points.epigraphs.size)]
        while self._steps < last and not monitor.is_hurried:
            self._step()
            if self._steps < last - TUNING.coarse_settling:
                self._adapt(None)
        x, multipliers, duals = self._core.solution()
        if not np.isfinite(x.sum() + duals.sum()):
            return None
        amounts = points.supplies.copy()
        amounts[points.has_epigraph] = np.maximum(self.blocks.pulls(points.epigraphs, duals), 0)
        x = guess.nearest(level.fine.polytope, level.spread(x))
        return _Start(x, multipliers, amounts, self.blocks.owners)

"""``gdmp_integer``: the root relaxation, and then the ``_PHASES``.

They run in order, until the gap is within tol or the solve is stopped.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.geodesic.integer import diving, tabu
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP, linear_rows
from cvxgraph.backends.geodesic.integer.branching import RelaxationTree
from cvxgraph.backends.geodesic.integer.greedy import Greedy
from cvxgraph.backends.geodesic.integer.level_form import LevelForm, has_routes
from cvxgraph.backends.geodesic.integer.relaxations import Continuous, Relaxation
from cvxgraph.backends.geodesic.integer.route_tree import Pool, RouteTree
from cvxgraph.backends.geodesic.integer.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip.branch_and_bound import Node, search
from cvxgraph.backends.mip.cliques import clique_rows
from cvxgraph.backends.mip.propagation import Box
from cvxgraph.backends.mip.search import Phase, conclude, run_phases
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.status import Status
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap


def solve(
    instance: GeodesicInstance,
    integer: Bools,
    monitor: Monitor,
    *,
    exact: bool = False,
    seed: int = 0,
    start: Floats | None = None,
    until: Callable[[], bool] = lambda: False,
) -> Outcome:
    """The rows must bound the ``integer`` columns. ``start`` is a guess, and may hold NaN.

    ``unbounded`` is said of the relaxation. It holds if some assignment is feasible. ``until`` is
    asked between expansions, and ends the search.
    """
    rows, polytope = linear_rows(instance, integer), instance.polytope
    if (box := rows.tightened(Box(polytope.lower, polytope.upper))) is None:
        return conclude(monitor, None, -math.inf)
    if count := (cliques := clique_rows(rows, box)).shape[0]:
        term = LinearRows(AffineMap(cliques, -np.ones(count)), np.zeros(count, bool))
        instance = replace(instance, terms=[*instance.terms, term])
    mip, tol = GeodesicMIP(instance, rows, box, monitor), monitor.options.tol / 2
    continuous = Continuous(mip.instance, monitor, TUNING.node_steps)
    relaxation: Relaxation = continuous
    if mip.is_small and not continuous.is_flow and mip.linear is not None:
        relaxation = mip.linear
    bound, x, _ = relaxation.relax(box, max(tol, TUNING.node_gap))
    if bound == math.inf:
        relaxed = Continuous(mip.instance, monitor, None).solve(box, tol)
        if relaxed.status is Status.UNBOUNDED:
            return relaxed
        bound, x = relaxed.upper, None if relaxed.point is None else relaxed.point.x
    if bound == -math.inf:
        return conclude(monitor, None, bound)

    x, continuous.steps = guess.design(mip.instance.polytope) if x is None else x, TUNING.dive_steps
    run = _Run(mip, relaxation, x, mip.step.floor(bound), exact, seed, start, until)
    run_phases(_PHASES, run, monitor, lambda: run.is_settled)
    return conclude(monitor, mip.best, run.bound)


@dataclass
class _Run:
    """``x`` is the root relaxation's point, and ``ends`` are where the dives have ended."""

    mip: GeodesicMIP
    relaxation: Relaxation
    x: Floats
    bound: float
    exact: bool
    seed: int
    start: Floats | None
    until: Callable[[], bool]
    ends: list[Floats] = field(default_factory=list)
    is_settled: bool = False

    @property
    def has_few_steps(self) -> bool:
        return self.mip.steps_in(self.x) <= TUNING.few_steps

    @cached_property
    def pool(self) -> Pool | None:
        """The rows for a covering search, if the instance suits one."""
        are_paths = all(block.stencil.widest == 1 for block in self.mip.instance.blocks)
        is_small = self.has_few_steps or self.greedy.is_affordable
        if not (self.mip.are_swept and (self.exact or are_paths or is_small)):
            return None
        form = LevelForm.of(self.mip, self.x)
        return Pool(form) if form and form.is_exact and form.span.max() == 1 else None

    @cached_property
    def greedy(self) -> Greedy:
        return Greedy(self.mip, self.x)

    @property
    def may_end_soon(self) -> bool:
        return self.exact and self.has_few_steps and bool(self.mip.best and self.pool)

    @property
    def suits_branching(self) -> bool:
        is_worthwhile = self.exact or self.mip.is_small or self.mip.best is None
        return self.pool is None and is_worthwhile

    def _goes_on(self, end: Floats | None = None) -> bool:
        """Count a step and show the bounds. Tell whether there is a gap, and time to close it."""
        mip, monitor = self.mip, self.mip.monitor
        self.ends += [] if end is None else [end]
        step = monitor.history[-1].iteration + 1 if monitor.history else 1
        monitor.record(step, mip.value, self.bound)
        self.is_settled = mip.is_within_tol(self.bound) or monitor.must_stop(step, math.inf)
        return not self.is_settled

    def round(self) -> None:
        """This is quick, so that even a solve without any time has an incumbent as a rule."""
        mip, box, x = self.mip, self.mip.box, self.x
        if self.start is not None:
            mip.offer(np.where(np.isfinite(self.start), self.start, x))
        diving.round_off(mip, box, x)
        for sense in (1, -1):
            if mip.best is None:
                corner = np.where(sense * mip.way > 0, box.upper, box.lower)
                diving.round_off(mip, box, np.where(mip.integer, corner, x))
        self._goes_on()

    def select(self) -> None:
        for end in self.greedy.selections():
            if not self._goes_on(end):
                return

    def swap(self) -> None:
        if self.mip.best is not None:
            self.greedy.swapped(self.mip.best.x)
            self._goes_on()

    def dive(self) -> None:
        self._goes_on(diving.dive(self.mip, self.relaxation, self.x, TUNING.dive_batches))

    def dive_reweighted(self) -> None:
        count = 1 if tabu.move_cost(self.mip) > TUNING.large_arcs else None
        for exponent, batches in TUNING.reweighted_dives[:count]:
            if not self._goes_on(diving.reweighted_dive(self.mip, self.x, exponent, batches)):
                return

    def search_tabu(self) -> None:
        best, starts = self.mip.best, self.ends.copy()
        if best is not None and not any(np.array_equal(best.x, end) for end in starts):
            starts.append(best.x)
        for _ in tabu.search(self.mip, starts, self.seed, self.pool):
            if not self._goes_on():
                return

    def cover_briefly(self) -> None:
        """With few steps to take, a proof often comes sooner than the heuristics would end."""
        assert self.pool is not None
        tree = RouteTree(self.mip, self.pool, self.seed)
        self._search(tree, lambda: tree.expansions >= TUNING.first_nodes)

    def cover(self) -> None:
        assert self.pool is not None
        self._finish(RouteTree(self.mip, self.pool, self.seed), TUNING.covering_nodes)

    def branch(self) -> None:
        mip, linear = self.mip, self.mip.linear
        nodes = linear or Continuous(mip.instance, mip.monitor, TUNING.node_steps)
        self._finish(
            RelaxationTree(mip, nodes), TUNING.linear_nodes if linear else TUNING.admm_nodes
        )

    def _finish(self, tree: RouteTree | RelaxationTree, most: int) -> None:
        """Without ``exact`` the search is short, unless there is no incumbent yet."""
        mip = self.mip
        self._search(tree, lambda: not (self.exact or mip.best is None or tree.expansions < most))
        self.is_settled |= self.exact or mip.best is None

    def _search(self, tree: RouteTree | RelaxationTree, is_enough: Callable[[], bool]) -> None:
        root, monitor = Node(self.bound, tree.root), self.mip.monitor
        self.bound = search(tree, root, monitor, until=lambda: is_enough() or self.until())
        self.is_settled = monitor.is_stopped or self.mip.is_within_tol(self.bound)


_PHASES: tuple[Phase[_Run], ...] = (
    Phase("rounding", _Run.round),
    Phase("greedy", _Run.select, lambda run: run.greedy.is_affordable and run.greedy.is_quick),
    Phase("covering search", _Run.cover_briefly, lambda run: run.may_end_soon),
    Phase("diving", _Run.dive),
    Phase("reweighted diving", _Run.dive_reweighted, lambda run: not run.has_few_steps),
    Phase("tabu search", _Run.search_tabu, lambda run: has_routes(run.mip.instance)),
    Phase("covering search", _Run.cover, lambda run: run.pool is not None),
    Phase("branch and bound", _Run.branch, lambda run: run.suits_branching),
    Phase("greedy", _Run.select, lambda run: run.greedy.is_affordable and not run.greedy.is_quick),
    Phase("swaps", _Run.swap, lambda run: run.greedy.is_affordable),
)

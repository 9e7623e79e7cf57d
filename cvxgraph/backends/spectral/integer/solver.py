"""A spectral problem with integer variables: the root relaxation, and then the ``_PHASES``.

The relaxation gives the first bound, and the fractional values and multipliers that guide the
heuristics. The phases run in order, until the gap is within tol or the solve is stopped.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.certificates.incumbent import assess
from cvxgraph.backends.mip.branch_and_bound import Node, search
from cvxgraph.backends.mip.search import Phase, conclude, run_phases
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import SearchOptions
from cvxgraph.backends.problem import scaling
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.spectral import solve as solver
from cvxgraph.backends.spectral import start
from cvxgraph.backends.spectral.integer import many_columns, selection
from cvxgraph.backends.spectral.integer.branching import BranchAndCut
from cvxgraph.backends.spectral.integer.completion import Completion
from cvxgraph.backends.spectral.integer.heuristics import rounding
from cvxgraph.backends.spectral.integer.heuristics.diving import dive
from cvxgraph.backends.spectral.integer.heuristics.local_search import LocalSearch
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.outer import OuterApproximation, Proof
from cvxgraph.backends.spectral.integer.region import WIDEST, Region
from cvxgraph.backends.spectral.integer.selection import (
    Selection,
    restated,
)
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.integer.trees.subsets import TreeOptimiser
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import (
    Connectivity,
    PairResistance,
    SpectralFunction,
)
from cvxgraph.backends.spectral.model.worst_case import with_minimum
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.spectral.oracles.table import oracle_of, oracles_of
from cvxgraph.backends.spectral.solve import from_centre
from cvxgraph.backends.status import Reason, Status
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.vectors import dot

_ENDLESS = "the relaxation is unbounded, and some integer variable needs bounds"


def solve(
    mixed: MixedInstance, monitor: Monitor, previous: Any = None, guesses: Sequence[Floats] = ()
) -> Outcome:
    """``previous`` is the relaxation's state. The answer is no worse than any feasible guess."""
    assert isinstance(monitor.options, SearchOptions)
    if found := with_minimum(mixed.instance, mixed.integer):
        instance, restore = found
        return restore(solve(replace(mixed, instance=instance), monitor, previous, guesses))
    mixed, on_part = mixed.tightened(), partial(_with_all_columns, is_part=True)
    if (restricted := many_columns.search_of(mixed, on_part, monitor)) is None:
        return _with_all_columns(mixed, monitor, guesses, previous)
    first = restricted.outcome(guesses)
    is_proven = first.reason in (Reason.GAP_CLOSED, Reason.INFEASIBLE, Reason.UNBOUNDED)
    is_enough = first.point is not None and (monitor.is_stopped or not monitor.options.exact)
    if is_proven or is_enough or mixed.unfixed.sum() > TUNING.most_branched:
        return first
    if first.point is None:
        return _with_all_columns(mixed, monitor, guesses)
    whole = _with_all_columns(mixed, monitor, [first.point.x])
    return conclude(monitor, whole.point or first.point, min(first.upper, whole.upper))


def _with_all_columns(
    mixed: MixedInstance,
    monitor: Monitor,
    guesses: Sequence[Floats],
    previous: Any = None,
    *,
    is_part: bool = False,
) -> Outcome:
    """If it ``is_part`` of a larger problem, that has its own bound and greedy choice."""
    instance = mixed.instance
    if is_empty(instance.rest.polytope):
        return Outcome.infeasible("no integers within the bounds meet the budgets")
    if not instance.spectral_terms:
        return _without_spectral_terms(mixed, monitor)
    oracles = oracles_of(instance)
    centre, cut_off = start.connecting(instance, oracles)
    if cut_off is None:
        return solver.without_a_start(instance, monitor)
    is_tight = is_annealed = False
    for index, (term, oracle) in enumerate(zip(instance.spectral_terms, oracles, strict=True)):
        if not (isinstance(term.function, SpectralFunction) and selection.is_monotone(term)):
            continue
        if oracle.may_disconnect and (own := selection.at_most(mixed, term, monitor)):
            own = restated(own)[0]
            parts = oracle.pattern.components(own.term.weights_at(own.region.nothing))[0]
            cut_off[index] = cut_off[index] or backbone.cannot_connect(own, parts)
            is_capped = isinstance(term.function, Connectivity) or TreeOptimiser.suits(
                term, exact=False
            )
            if is_capped and selection.is_binary(mixed, term):
                is_tight |= backbone.allows_only_trees(own)
                is_annealed |= selection.is_plain(mixed) and backbone.is_annealing_enough(own)
    if any(cut_off):
        return solver.unconnected(
            instance,
            cut_off,
            lambda rest: solve(replace(mixed, instance=rest), monitor, None, guesses),
        )
    steps = TUNING.few_root_steps if is_part or is_tight or _is_small(mixed) else TUNING.root_steps
    steps = TUNING.fewest_root_steps if is_annealed else steps
    with monitor.within_share(TUNING.root_time):
        relaxed = from_centre(instance, oracles, centre, monitor, previous, patience=steps)
    return _Run(mixed, oracles, centre, relaxed, monitor, is_tight).outcome(guesses, not is_part)


def _is_small(mixed: MixedInstance) -> bool:
    return mixed.unfixed.sum() <= TUNING.small and mixed.continuous.sum() <= 2 * TUNING.small


def _without_spectral_terms(mixed: MixedInstance, monitor: Monitor) -> Outcome:
    """What is left of a problem whose spectral terms are constant."""
    rest = mixed.instance.rest
    is_linear = all(isinstance(term, LinearRows) for term in rest.terms)
    reward = np.zeros(rest.size) if rest.cost is None else -rest.cost
    sizes = np.abs(reward[mixed.binary & (reward != 0)])
    is_wide = sizes.max(initial=0.0) > WIDEST * sizes.min(initial=math.inf)
    if not is_linear or is_wide or (~mixed.binary & (mixed.lower < mixed.upper)).any():
        relaxed = solver.solve(mixed.instance, monitor.quiet())
        centre = np.clip(np.zeros(rest.size), mixed.lower, mixed.upper)
        return _Run(mixed, [], centre, relaxed, monitor, is_tight=False).outcome((), False)
    constant, gap = rest.constant + dot(reward, mixed.lower), min(monitor.options.tol, 1e-3) / 10
    monitor.note_engine("HiGHS")
    region = Region.of(rest, mixed.binary, monitor)
    x, upper = region.best(reward * mixed.binary, constant=constant, gap=gap)
    if x is None:
        return conclude(monitor, None, upper)
    point = assess(rest, x + mixed.lower, [], 0.0)
    if point.violation > 1e-10:  # in a row of fixed columns alone
        return conclude(monitor, None, -math.inf)
    if max(upper, abs(point.value)) <= 1e-14 * (np.abs(reward) @ x + abs(constant)):  # zero
        upper = point.value
    return conclude(monitor, point, upper)


class _Run:
    """Every graph is connected at the ``centre``.

    If it ``is_tight``, only spanning trees are affordable, and the root node gives a far better
    bound than the relaxation.
    """

    def __init__(
        self,
        mixed: MixedInstance,
        oracles: list[Oracle],
        centre: Floats,
        relaxed: Outcome,
        monitor: Monitor,
        is_tight: bool,
    ) -> None:
        assert isinstance(monitor.options, SearchOptions)
        self._mixed, self._oracles, self._centre = mixed, oracles, centre
        self._relaxed, self._monitor, self.is_exact = relaxed, monitor, monitor.options.exact
        self._fractional = centre if relaxed.point is None else relaxed.point.x
        self._rng = np.random.default_rng(monitor.options.seed)
        known = np.where(mixed.integer, 1.0, np.maximum(np.abs(self._fractional), np.abs(centre)))
        self._sizes = np.where(mixed.integer, 1.0, scaling.magnitudes(mixed.instance.rest, known))
        self._completion = Completion(mixed, oracles, self._sizes, monitor)
        self._upper = self._completion.step.floor(relaxed.upper)
        self._starts: list[Floats] = []
        self._given = rounding.Starts(self._fractional, (), False)
        self.is_tight, self.is_plain, self.has_dived = is_tight, selection.is_plain(mixed), False
        self.is_small = _is_small(mixed) and (self.is_exact or not self.is_plain)
        # A second route between two terminals gains nothing until its last edge is in.
        self.has_routes = any(
            isinstance(each.function, PairResistance) and each.may_disconnect for each in oracles
        )

    def outcome(self, guesses: Sequence[Floats], with_greedy: bool) -> Outcome:
        self._given = rounding.Starts(self._fractional, guesses, with_greedy)
        mixed, completion, monitor = self._mixed, self._completion, self._monitor
        if self._relaxed.status is Status.INFEASIBLE:
            return self._relaxed
        is_endless = np.isinf(mixed.upper - mixed.lower)[mixed.integer].any()
        if is_endless and self._relaxed.status is Status.UNBOUNDED:
            return Outcome(Reason.NEEDS_BOUNDS, _ENDLESS)
        try:
            run_phases(_PHASES, self, monitor, lambda: self._is_settled)
        except rounding.InfeasibleError:
            return conclude(monitor, None, -math.inf)
        for guess in guesses:  # only now, or one could settle the solve with a budget unspent
            completion.of(guess)
        if completion.is_unbounded:
            return Outcome.unbounded("nothing limits the objective")
        return replace(conclude(monitor, completion.best, self._upper), state=self._relaxed.state)

    @property
    def has_incumbent(self) -> bool:
        return self._completion.best is not None

    @property
    def _is_settled(self) -> bool:
        completion, upper = self._completion, self._upper
        return completion.is_within_tol(upper) or upper == -math.inf or completion.must_stop()

    def _record(self) -> None:
        history = self._monitor.history
        steps = history[-1].iteration if history else 0
        self._monitor.record(steps, self._completion.value, self._upper)

    def _try(self, x: Floats) -> None:
        self._starts.append(np.clip(x, self._mixed.lower, self._mixed.upper))
        self._completion.of(x)

    @cached_property
    def _selections(self) -> list[tuple[Selection, Oracle, bool]]:
        """Each spectral term's selection, and whether that is a relaxation of the instance."""
        mixed, found = self._mixed, []
        for index, term in enumerate(mixed.instance.spectral_terms):
            own = selection.proposal(
                mixed, index, self._fractional, self._relaxed.dual, self._monitor
            )
            if selection.is_binary(mixed, term):
                found.append((own, self._oracles[index], True))
            elif own.term.weights.sparse.nnz:
                found.append((own, oracle_of(own.term, None), False))
        return found

    def exchange(self) -> None:
        """Let each spectral term propose the edges that suit it alone."""
        mixed, best = self._mixed, self._completion.best
        for own, oracle, is_relaxation in self._selections:
            if best is not None and selection.has_nonlinear_limits(mixed):
                # A selection cannot see those limits, so it gets as many edges as met them.
                own = own._replace(
                    region=own.region.limited(mixed.binary, best.x[mixed.binary].sum())
                )
                is_relaxation = False
            if self._is_settled:
                return
            try:
                for x in rounding.improvements(
                    own, oracle, self._given, self._rng, lambda: self._is_settled
                ):
                    self._try(np.where(mixed.binary, x, np.floor(self._fractional + 1e-6)))
                    self._record()
            except rounding.InfeasibleError:
                if is_relaxation:
                    raise

    def round(self) -> None:
        """Connect the graphs by the largest fractional values, and search for how many to add."""
        mixed, region, fractional = self._mixed, self._completion.region, self._fractional
        if (mixed.unfixed != mixed.binary).any():
            return
        order, joined = np.argsort(-fractional, kind="stable"), region.nothing
        order = order[mixed.binary[order]]
        for own, oracle, _ in self._selections:
            joined = region.fill(joined, np.flatnonzero(rounding.connection(own, oracle, order)))
        count = max(round(fractional @ mixed.binary - joined.sum()), 0)

        def merit(more: int) -> tuple[float, ...]:
            x = region.fill(joined, order, more)
            if more == count and not region.allows(x):
                x = x if (nearest := region.best(2 * x - 1)[0]) is None else nearest
            if not region.allows(x):
                return (-math.inf,)
            self._try(x)
            return self._completion.of(x).merit

        best, step = (merit(count), count), 0 if self._completion.is_costly else order.size // 4
        while step and not self._completion.must_stop():
            around = (max(best[1] - step, 0), best[1] + step)
            best, step = max(best, *((merit(more), more) for more in around)), 2 * step // 3

    def dive(self) -> None:
        self.has_dived = True
        if not self._starts:
            self.round()
        for x in dive(self._mixed, self._fractional, self._completion):
            if self._completion.region.allows(x):
                self._try(x)
            if self._is_settled:
                break
        self._record()

    def search_locally(self) -> None:
        completion, dual = self._completion, self._relaxed.dual
        incumbent = [] if completion.best is None else [completion.best.x]
        if starts := [*self._starts, *incumbent, *self._given.guesses]:
            local = LocalSearch(self._mixed, self._oracles, completion, self._fractional, dual)
            local.run(max(starts, key=local.merit), self._rng)
            self._record()

    @cached_property
    def _tree(self) -> BranchAndCut:
        instance, oracles, centre = self._mixed.instance, self._oracles, self._centre
        levels = [
            q.function.elasticity(oracle.at(q.weights_at(centre), gradient=False)[0], q.size) or 1.0
            for q, oracle in zip(instance.spectral_terms, oracles, strict=True)
        ]
        outer = OuterApproximation(instance, oracles, self._sizes, np.abs(levels))
        outer.learn(Proof.of(instance, self._relaxed))
        outer.separate(self._fractional, centre, exactly=False)
        mixed, completion = self._mixed, self._completion
        return BranchAndCut(mixed, oracles, centre, outer, completion, exact=self.is_exact)

    def branch(self, nodes: float, *, until_feasible: bool = False) -> None:
        """Search from the root, with the cuts of any earlier search."""
        tree, last = self._tree, self._tree.expansions + nodes

        def is_over() -> bool:
            has_enough = self._completion.is_unbounded or (until_feasible and self.has_incumbent)
            return has_enough or tree.expansions >= last

        self._upper = search(tree, Node(self._upper, None), self._monitor, until=is_over)

    def finish(self) -> None:
        """Search for a proof if one is wanted, or else for an incumbent, or at the root alone."""
        if self.is_exact:
            self.branch(math.inf)
        elif self.has_incumbent:
            self.branch(1)
        else:
            self.branch(TUNING.feasibility_nodes, until_feasible=True)


_PHASES: tuple[Phase[_Run], ...] = (
    Phase("rounding", _Run.round, lambda r: r.is_small or not r.is_plain),
    Phase("branch and cut", lambda r: r.branch(TUNING.first_nodes), lambda r: r.is_small),
    Phase("edge exchange", _Run.exchange),
    Phase("diving", _Run.dive, lambda r: not r.is_plain or r.has_routes or not r.has_incumbent),
    Phase("local search", _Run.search_locally, lambda r: r.has_dived),
    Phase("branch and cut", _Run.finish, lambda r: r.is_exact or r.is_tight or not r.has_incumbent),
)

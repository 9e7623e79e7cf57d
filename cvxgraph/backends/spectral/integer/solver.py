"""A design with integers: relax it, search for a good choice, and prove what can be proved.

The relaxation gives the first bound, and shares and prices to steer by. Each quantity then proposes
the edges that suit it alone. Unless that is the whole problem, a dive and a local search go on
from there. Branch and cut follows if the user asks for a proof, and on a small design goes first.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.certificates.incumbent import assess
from cvxgraph.backends.mip.branch_and_bound import Node, search
from cvxgraph.backends.mip.ending import ending
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import SearchOptions
from cvxgraph.backends.problem import scaling
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.spectral import solve as solver
from cvxgraph.backends.spectral import start
from cvxgraph.backends.spectral.integer import complement, selection
from cvxgraph.backends.spectral.integer.branching import BranchAndCut
from cvxgraph.backends.spectral.integer.choices import WIDEST, Choices
from cvxgraph.backends.spectral.integer.completion import Completion
from cvxgraph.backends.spectral.integer.heuristics import rounding
from cvxgraph.backends.spectral.integer.heuristics.diving import dive
from cvxgraph.backends.spectral.integer.heuristics.local_search import Walk
from cvxgraph.backends.spectral.integer.mixed import MixedDesign
from cvxgraph.backends.spectral.integer.outer import OuterApproximation, Proof
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.integer.trees.subsets import TreeOptimiser
from cvxgraph.backends.spectral.model.functions import (
    Connectivity,
    PairResistance,
    SpectralFunction,
)
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.spectral.oracles.table import oracle_of, oracles_of
from cvxgraph.backends.spectral.solve import from_centre
from cvxgraph.backends.status import Reason, Status
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.vectors import dot

_ENDLESS = "the relaxation is unbounded, and some integer variable needs bounds"

_RELAXATION_STEPS = 300  # rounding needs no more, and the bound holds wherever it stops
_RELAXATION_TIME = 0.5  # of a time limit
_SMALL, _FEW_STEPS, _FEW_NODES = 20, 40, 150  # branching often settles so few columns
_NODES_FOR_A_CHOICE = 2000


def solve(mixed: MixedDesign, monitor: Monitor, previous: Any = None) -> Outcome:
    mixed = mixed.tightened()
    instance = mixed.instance
    if is_empty(instance.rest.polytope):
        return Outcome.infeasible("no integers within the bounds meet the budgets")
    if not instance.spectral_terms:
        return _without_spectral_terms(mixed, monitor)
    oracles = oracles_of(instance)
    centre, cut_off = start.connecting(instance, oracles)
    if cut_off is None:
        return solver.without_a_start(instance, monitor)
    is_tight = False
    for index, (term, oracle) in enumerate(zip(instance.spectral_terms, oracles, strict=True)):
        if not (isinstance(term.function, SpectralFunction) and selection.is_monotone(term)):
            continue
        if oracle.may_disconnect and (own := selection.at_most(mixed, term, monitor)):
            own = complement.restated(own)[0]
            parts = oracle.pattern.components(own.term.weights_at(own.choices.nothing))[0]
            cut_off[index] = cut_off[index] or backbone.cannot_connect(own, parts)
            is_capped = isinstance(term.function, Connectivity) or TreeOptimiser.suits(
                term, exact=False
            )
            if is_capped and selection.is_binary(mixed, term):
                is_tight |= backbone.allows_only_trees(own)
    if any(cut_off):
        return solver.unconnected(
            instance, cut_off, lambda rest: solve(replace(mixed, instance=rest), monitor)
        )
    steps = _FEW_STEPS if is_tight or _is_small(mixed) else _RELAXATION_STEPS
    with monitor.within_share(_RELAXATION_TIME):
        relaxed = from_centre(instance, oracles, centre, monitor, previous, patience=steps)
    return _Run(mixed, oracles, centre, relaxed, monitor).outcome(is_tight=is_tight)


def _is_small(mixed: MixedDesign) -> bool:
    return mixed.unfixed.sum() <= _SMALL and mixed.continuous.sum() <= 2 * _SMALL


def _without_spectral_terms(mixed: MixedDesign, monitor: Monitor) -> Outcome:
    """What is left of a problem whose quantities are constant."""
    rest = mixed.instance.rest
    is_linear = all(isinstance(term, LinearRows) for term in rest.terms)
    worth = np.zeros(rest.size) if rest.cost is None else -rest.cost
    sizes = np.abs(worth[mixed.binary & (worth != 0)])
    is_wide = sizes.max(initial=0.0) > WIDEST * sizes.min(initial=math.inf)
    if not is_linear or is_wide or (~mixed.binary & (mixed.lower < mixed.upper)).any():
        relaxed = solver.solve(mixed.instance, monitor.quiet())
        centre = np.clip(np.zeros(rest.size), mixed.lower, mixed.upper)
        return _Run(mixed, [], centre, relaxed, monitor).outcome()
    constant, gap = rest.constant + dot(worth, mixed.lower), min(monitor.options.tol, 1e-3) / 10
    choices = Choices.of(rest, mixed.binary, monitor)
    x, upper = choices.best(worth * mixed.binary, constant=constant, gap=gap)
    if x is None:
        return ending(monitor, None, upper)
    point = assess(rest, x + mixed.lower, [], 0.0)
    if point.violation > 1e-10:  # in a row of fixed columns alone
        return ending(monitor, None, -math.inf)
    if max(upper, abs(point.value)) <= 1e-14 * (np.abs(worth) @ x + abs(constant)):  # zero
        upper = point.value
    return ending(monitor, point, upper)


class _Run:
    """Every graph is connected at the ``centre``."""

    def __init__(
        self,
        mixed: MixedDesign,
        oracles: list[Oracle],
        centre: Floats,
        relaxed: Outcome,
        monitor: Monitor,
    ) -> None:
        assert isinstance(monitor.options, SearchOptions)
        self._mixed, self._oracles, self._centre = mixed, oracles, centre
        self._relaxed, self._monitor, self._options = relaxed, monitor, monitor.options
        self._shares = centre if relaxed.point is None else relaxed.point.x
        self._upper = mixed.attainable(relaxed.upper)
        self._rng = np.random.default_rng(self._options.seed)
        known = np.where(mixed.integer, 1.0, np.maximum(np.abs(self._shares), np.abs(centre)))
        self._sizes = np.where(mixed.integer, 1.0, scaling.magnitudes(mixed.instance.rest, known))
        self._completion = Completion(mixed, oracles, self._sizes, monitor)
        self._starts: list[Floats] = []

    def outcome(self, *, is_tight: bool = False) -> Outcome:
        """The root node bounds a design that ``is_tight`` far better than the relaxation does."""
        mixed, completion, monitor = self._mixed, self._completion, self._monitor
        if self._relaxed.status is Status.INFEASIBLE:
            return self._relaxed
        is_endless = np.isinf(mixed.upper - mixed.lower)[mixed.integer].any()
        if is_endless and self._relaxed.status is Status.UNBOUNDED:
            return Outcome(Reason.NEEDS_BOUNDS, _ENDLESS)
        is_plain, is_exact = selection.is_plain(mixed), self._options.exact
        is_small = _is_small(mixed) and (is_exact or not is_plain)
        if is_small or not is_plain:
            self._round()
        if is_small:
            self._branch(_FEW_NODES)
        try:
            self._propose()
        except rounding.NoChoiceError:
            return ending(monitor, None, -math.inf)
        # A second route between two terminals gains nothing until its last edge is in.
        has_routes = any(
            isinstance(oracle.function, PairResistance) and oracle.may_disconnect
            for oracle in self._oracles
        )
        if not is_plain or has_routes or completion.best is None:
            self._search_locally()
        if is_exact or completion.best is None:
            self._branch(math.inf if is_exact else _NODES_FOR_A_CHOICE)
        elif is_tight:
            self._branch(1)
        if completion.is_unbounded:
            return Outcome.unbounded("nothing limits the objective")
        return replace(ending(monitor, completion.best, self._upper), state=self._relaxed.state)

    @property
    def _is_settled(self) -> bool:
        monitor, completion = self._monitor, self._completion
        gap = monitor.gap(completion.value, self._upper)
        return gap <= monitor.options.tol or self._upper == -math.inf or completion.must_stop()

    def _record(self) -> None:
        history = self._monitor.history
        steps = history[-1].iteration if history else 0
        self._monitor.record(steps, self._completion.value, self._upper)

    def _try(self, x: Floats) -> None:
        self._starts.append(np.clip(x, self._mixed.lower, self._mixed.upper))
        self._completion.of(x)

    @cached_property
    def _selections(self) -> list[tuple[Selection, Oracle, bool]]:
        """Each quantity's proposal, and whether that allows all that the design does."""
        mixed, found = self._mixed, []
        for index, term in enumerate(mixed.instance.spectral_terms):
            own = selection.proposal(mixed, index, self._shares, self._relaxed.dual, self._monitor)
            if selection.is_binary(mixed, term):
                found.append((own, self._oracles[index], True))
            elif own.term.weights.sparse.nnz:
                found.append((own, oracle_of(own.term, None), False))
        return found

    def _propose(self) -> None:
        mixed, best = self._mixed, self._completion.best
        for own, oracle, is_relaxation in self._selections:
            if best is not None and selection.has_curved_limits(mixed):
                # A selection cannot see those limits, so it gets as many edges as met them.
                own = own._replace(
                    choices=own.choices.limited(mixed.binary, best.x[mixed.binary].sum())
                )
                is_relaxation = False
            if self._is_settled:
                return
            try:
                for x in rounding.improvements(own, oracle, self._shares, self._rng):
                    self._try(np.where(mixed.binary, x, np.floor(self._shares + 1e-6)))
                    self._record()
                    if self._is_settled:
                        return
            except rounding.NoChoiceError:
                if is_relaxation:
                    raise

    def _round(self) -> None:
        """Connect by the largest shares, and go on with them as far as proves best."""
        mixed, choices, shares = self._mixed, self._completion.choices, self._shares
        if (mixed.unfixed != mixed.binary).any():
            return
        order, joined = np.argsort(-shares, kind="stable"), choices.nothing
        order = order[mixed.binary[order]]
        for own, oracle, _ in self._selections:
            joined = choices.fill(joined, np.flatnonzero(rounding.connection(own, oracle, order)))
        count = max(round(shares @ mixed.binary - joined.sum()), 0)

        def merit(more: int) -> tuple[float, ...]:
            x = choices.fill(joined, order, more)
            if more == count and not choices.allows(x):
                x = x if (nearest := choices.best(2 * x - 1)[0]) is None else nearest
            if not choices.allows(x):
                return (-math.inf,)
            self._try(x)
            return self._completion.of(x).merit

        best, step = (merit(count), count), 0 if self._completion.is_costly else order.size // 4
        while step and not self._completion.must_stop():
            around = (max(best[1] - step, 0), best[1] + step)
            best, step = max(best, *((merit(more), more) for more in around)), 2 * step // 3

    def _search_locally(self) -> None:
        mixed, completion, choices = self._mixed, self._completion, self._completion.choices
        if self._is_settled:
            return
        if not self._starts:
            self._round()
        for x in dive(mixed, self._shares, completion):
            if choices.allows(x):
                self._try(x)
            if self._is_settled:
                break
        starts = self._starts + ([] if completion.best is None else [completion.best.x])
        if starts and not self._is_settled:
            walk = Walk(mixed, self._oracles, completion, choices, self._shares, self._relaxed.dual)
            walk.run(max(starts, key=walk.merit), self._rng)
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
        outer.separate(self._shares, centre, exactly=False)
        given = self._mixed, oracles, centre, outer, self._completion, self._monitor
        return BranchAndCut(*given, exact=self._options.exact)

    def _branch(self, nodes: float) -> None:
        """Search from the root, with the cuts of any earlier search."""
        if self._is_settled:
            return
        tree, completion = self._tree, self._completion
        last, wants_any = tree.expansions + nodes, nodes == _NODES_FOR_A_CHOICE

        def is_over() -> bool:
            has_enough = completion.is_unbounded or (wants_any and completion.best is not None)
            return has_enough or tree.expansions >= last

        self._upper = search(tree, Node(self._upper, None), self._monitor, until=is_over)

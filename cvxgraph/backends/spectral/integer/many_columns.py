"""Whole edges among far more candidates than nodes, with no factor that has them all.

The relaxation prices every candidate, so its bound is the whole problem's. The heuristics run on a
working set: the columns that the relaxation uses most, and those which the greedy method and single
swaps choose among all. Swaps from each answer then bring in more, until none gains.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.mip.search import conclude
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.spectral import solve as continuous
from cvxgraph.backends.spectral.integer import selection
from cvxgraph.backends.spectral.integer.heuristics import tabu
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.swaps import EdgeSwaps
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.working_set import rounds
from cvxgraph.backends.spectral.working_set.candidates import Candidates
from cvxgraph.backends.spectral.working_set.restriction import Restriction
from cvxgraph.backends.status import Status
from cvxgraph.linalg import forest

Solver = Callable[[MixedInstance, Monitor, Floats, Sequence[Floats]], Outcome]


def candidates_of(mixed: MixedInstance) -> Candidates | None:
    """Return them if a working set suits the instance."""
    terms = mixed.instance.spectral_terms
    if mixed.derived or not all(_suits(mixed, term) for term in terms):
        return None
    return rounds.candidates_of(mixed.instance)


def _suits(mixed: MixedInstance, term: SpectralTerm) -> bool:
    """Binary columns add its edges. The heuristics for spanning trees need to see them all."""
    base = term.weights.offset > 0
    parts = forest.components(term.size, term.tail[base], term.head[base])[0]
    if 2 * parts > term.size and backbone.suits(term):
        return False
    return term.weights.sparse.data.min(initial=0) >= 0 and selection.is_binary(mixed, term)


def solve(
    mixed: MixedInstance,
    candidates: Candidates,
    solver: Solver,
    monitor: Monitor,
    guesses: Sequence[Floats],
) -> Outcome:
    """``solver`` takes each working set. That it finds no point there proves nothing."""
    reserve = min(monitor.spent, monitor.time_left / 10)  # writing the answer is like reading
    with monitor.within_share(TUNING.pricing_time):
        relaxed = continuous.solve(mixed.instance, monitor, patience=TUNING.root_steps)
    if relaxed.status is Status.INFEASIBLE:
        return relaxed
    monitor.reserve, search = reserve, _Search(mixed, candidates, monitor, relaxed)
    del relaxed  # its multipliers are several arrays of all the columns
    return search.outcome(solver, [np.flatnonzero(x * mixed.binary) for x in guesses])


class _Search:
    """An assignment is kept as the list of its binary columns at 1."""

    def __init__(
        self, mixed: MixedInstance, candidates: Candidates, monitor: Monitor, relaxed: Outcome
    ) -> None:
        self._mixed, self._monitor = mixed, monitor
        self._upper = mixed.step.floor(relaxed.upper)
        self._x = x = np.zeros(mixed.lower.size) if relaxed.point is None else relaxed.point.x
        self._count = float(x[mixed.binary].sum())
        is_held = ~(candidates.is_optional & mixed.binary)
        candidates.connect(is_held, x)
        self._joining = np.flatnonzero(is_held & candidates.is_optional & mixed.binary)
        most = TUNING.fewest_held + math.ceil(TUNING.held_per_edge * self._count)
        if not (used := np.flatnonzero(x * ~is_held)).size:
            used = np.linspace(0, x.size - 1, most).astype(int)
        is_held[used[np.argsort(-x[used], kind="stable")[:most]]] = True
        self._is_held, self._own = is_held, None
        if not monitor.is_stopped and selection.is_plain(mixed):
            self._own = selection.proposal(mixed, 0, x, relaxed.dual, monitor)

    def outcome(self, solver: Solver, starts: list[Ints]) -> Outcome:
        monitor, swaps = self._monitor, None
        if self._own is not None and EdgeSwaps.suits(self._own):
            swaps = EdgeSwaps(self._own, None)
            with monitor.within_share(TUNING.stepwise_time):
                starts += tabu.greedy_and_ascent(swaps, self._joining, self._count)
        for left in reversed(range(TUNING.working_sets)):
            found = self._restricted(solver, starts)
            if found.point is None or swaps is None or not left:
                break
            chosen = np.flatnonzero(found.point.x * self._mixed.binary)
            if not np.setxor1d(better := tabu.ascent(swaps, chosen), chosen).size:
                break
            starts = [chosen, better]
        return found

    def _restricted(self, solver: Solver, starts: list[Ints]) -> Outcome:
        mixed, monitor = self._mixed, self._monitor
        for chosen in starts:
            self._is_held[chosen] = True
        part = Restriction(mixed.instance, self._is_held)
        own = MixedInstance(part.instance, mixed.integer[part.columns], mixed.helpers[part.columns])
        side = monitor.quiet()
        side.options = replace(monitor.options, exact=False, callback=None, verbose=False)
        side.gap_unit, side.reserve = monitor.gap_unit, monitor.reserve
        side.stop_reason = monitor.stop_reason
        guesses = [1.0 * np.isin(part.columns, chosen) for chosen in starts]
        found = solver(own, side, self._x[part.columns], guesses)
        if found.status is Status.UNBOUNDED:
            return found
        if found.point is None or found.is_disconnected:
            return conclude(monitor, None, self._upper)
        steps = monitor.history[-1].iteration if monitor.history else 0
        monitor.record(steps, (point := part.point(found.point)).value, self._upper)
        return conclude(monitor, point, self._upper)

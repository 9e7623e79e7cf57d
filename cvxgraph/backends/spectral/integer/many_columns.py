"""Whole edges among far more candidates than nodes, with no factor that has them all.

The greedy method and single swaps choose among all candidates, and the relaxation prices them all
for the bound. The other heuristics run on working sets: the candidates between the ends of a good
choice, and those that the relaxation uses most.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.mip.search import conclude
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import SearchOptions
from cvxgraph.backends.problem.outcome import Outcome, Point
from cvxgraph.backends.spectral import solve as continuous
from cvxgraph.backends.spectral.integer import interlacing, selection
from cvxgraph.backends.spectral.integer.heuristics import tabu
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.integer.swaps import EdgeSwaps
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import Connectivity, Resistance
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.working_set import rounds
from cvxgraph.backends.spectral.working_set.restriction import Restriction
from cvxgraph.backends.status import Status
from cvxgraph.linalg import forest

Solver = Callable[[MixedInstance, Monitor, Sequence[Floats]], Outcome]

_NOISE = 1e-8  # relative: two proofs of one eigenvalue differ by less


def search_of(mixed: MixedInstance, solver: Solver, monitor: Monitor) -> "Search | None":
    """Return one if a working set suits the instance."""
    terms = mixed.instance.spectral_terms
    if mixed.derived or (candidates := rounds.candidates_of(mixed.instance)) is None:
        return None
    if not terms or not all(_suits(mixed, term) for term in terms):
        return None
    is_optional = candidates.is_optional & mixed.binary
    weights = np.sum([term.weights.sparse.sum(axis=0) for term in terms], axis=0)
    if not candidates.connect(is_held := ~is_optional, weights):
        return None
    return Search(mixed, is_optional, np.flatnonzero(is_held & is_optional), solver, monitor)


def _suits(mixed: MixedInstance, term: SpectralTerm) -> bool:
    """Binary columns add its edges. The heuristics for spanning trees need to see them all."""
    base = term.weights.offset > 0
    parts = forest.components(term.size, term.tail[base], term.head[base])[0]
    if 2 * parts > term.size and backbone.suits(term):
        return False
    return term.weights.sparse.data.min(initial=0) >= 0 and selection.is_binary(mixed, term)


class Search:
    """``solver`` takes each working set. That it finds no point there proves nothing.

    An assignment is kept as the list of its binary columns at 1, and ``joining`` is one that
    connects every graph. The swaps and the relaxation each hold several arrays of all the columns,
    so they never overlap.
    """

    def __init__(
        self,
        mixed: MixedInstance,
        is_optional: Bools,
        joining: Ints,
        solver: Solver,
        monitor: Monitor,
    ) -> None:
        self._mixed, self._solver, self._monitor = mixed, solver, monitor
        self._is_optional, self._joining = is_optional, joining
        self._best: tuple[Restriction, Point] | None = None
        self._starts: list[Ints] = []
        self._upper, self._is_unbounded = math.inf, False

    def outcome(self, guesses: Sequence[Floats]) -> Outcome:
        mixed, monitor = self._mixed, self._monitor
        reserve = min(monitor.spent / 2, monitor.time_left / 10)  # writing back is like reading
        self._starts = [np.flatnonzero(x * mixed.binary) for x in guesses]
        with monitor.within_share(TUNING.stepwise_time):
            self._build()
        with monitor.within_share(TUNING.pricing_time):
            used = self._relax()
        if self._upper == -math.inf:
            return conclude(monitor, None, self._upper)
        monitor.reserve = reserve
        # Nothing interrupts the first pricing of an ascent, which takes about two readings.
        if self._improve(used) and monitor.time_left > 4 * reserve and (own := self._selection()):
            self._ascend(EdgeSwaps(own, None))
        if self._is_unbounded:
            return Outcome.unbounded("nothing limits the objective")
        point = None if self._best is None else self._best[0].point(self._best[1])
        return conclude(monitor, point, self._upper)

    def _selection(self) -> Selection | None:
        mixed, monitor = self._mixed, self._monitor
        if monitor.is_stopped or not selection.is_plain(mixed):
            return None
        own = selection.proposal(mixed, 0, mixed.lower, None, monitor)
        return own if EdgeSwaps.suits(own) else None

    def _build(self) -> None:
        if (own := self._selection()) is None:
            return
        self._monitor.note_engine("edge exchange")
        # Greedy steps see only the lowest eigenvalue. The resistance finds better ends for that.
        is_guided = isinstance(own.term.function, Connectivity) and not own.cost.any()
        guide = own._replace(term=replace(own.term, function=Resistance()), required=-math.inf)
        swaps = EdgeSwaps(guide if is_guided else own, None)
        self._upper = self._ceiling(swaps)
        if is_guided:
            self._improve(swaps.between_ends(tabu.greedy(swaps, self._joining)))
            del swaps
            swaps = EdgeSwaps(own, None)
            with self._monitor.within_share(1 / 2):
                self._ascend(swaps)
        if self._monitor.is_stopped:
            return
        self._starts.append(chosen := tabu.ascent(swaps, tabu.greedy(swaps, self._joining)))
        if self._improve(swaps.between_ends(chosen)):
            self._ascend(swaps)

    def _ceiling(self, swaps: EdgeSwaps) -> float:
        """Bound an objective that is one term alone. The joining edges can only add to that."""
        (term,), rest = self._mixed.instance.spectral_terms, self._mixed.instance.rest
        is_alone = term.coefficient and rest.cost is None and rest.compiled is None
        if not is_alone or not all(other.is_constraint for other in rest.terms):
            return math.inf
        if self._monitor.is_stopped or (here := swaps.at(self._joining)) is None:
            return math.inf
        most = interlacing.ceiling(term.function, here.factor, swaps.region)
        return rest.constant + term.coefficient * most

    def _ascend(self, swaps: EdgeSwaps) -> None:
        if self._best is not None:
            chosen = self._chosen()
            if np.setxor1d(better := tabu.ascent(swaps, chosen), chosen).size:
                self._starts.append(better)
                self._improve(swaps.between_ends(better))

    def _relax(self) -> Ints:
        """Set the bound, and return the columns that the relaxation uses most.

        Its own gap need only be a small part of the one that whole edges leave.
        """
        used, own_gap = self._relaxed(TUNING.first_root_tol)
        gap = self._monitor.gap(self._value, self._upper) if self._best else 0.0
        is_rough = max(gap / 10, self._monitor.options.tol) < own_gap <= TUNING.first_root_tol
        if is_rough and not self._monitor.is_stopped:
            used = self._relaxed(gap / 20)[0]
        return used

    def _relaxed(self, tol: float) -> tuple[Ints, float]:
        mixed, side = self._mixed, self._side(tol)
        relaxed = continuous.solve(mixed.instance, side, patience=TUNING.root_steps)
        if self._best is None or relaxed.status is not Status.INFEASIBLE:
            self._upper = min(self._upper, mixed.step.floor(relaxed.upper))
        self._record()
        if relaxed.point is None:  # any will do for a first answer
            return np.linspace(0, mixed.lower.size - 1, TUNING.fewest_held).astype(int), math.inf
        x = relaxed.point.x * mixed.binary
        used, most = np.flatnonzero(x), TUNING.fewest_held + int(TUNING.held_per_edge * x.sum())
        used = used[np.argsort(-x[used], kind="stable")[:most]]
        return used, side.gap(relaxed.lower, relaxed.upper)

    def _chosen(self) -> Ints:
        assert self._best is not None
        part, point = self._best
        return part.columns[(point.x == 1) & self._mixed.binary[part.columns]]

    @property
    def _value(self) -> float:
        return -math.inf if self._best is None else self._best[1].value

    def _improve(self, columns: Ints) -> bool:
        """Search a working set that has these columns too. Tell whether the incumbent rose."""
        mixed, starts, before = self._mixed, self._starts, self._value
        if self._best is not None:
            if self._monitor.is_stopped and not starts:
                return False
            starts.append(self._chosen())
        is_held, self._starts = ~self._is_optional, []
        is_held[np.concatenate([[0], self._joining, columns, *starts])] = True
        held = (part := Restriction(mixed.instance, is_held)).columns
        own = MixedInstance(part.instance, mixed.integer[held], mixed.helpers[held])
        guesses = [1.0 * np.isin(held, chosen) for chosen in starts]
        found = self._solver(own, self._side(self._monitor.options.tol), guesses)
        self._is_unbounded |= found.status is Status.UNBOUNDED
        if found.point and not found.is_disconnected and found.point.value > before:
            self._best = part, found.point
        self._record()
        return self._best is not None and self._monitor.gap(before, self._value) > _NOISE

    def _side(self, tol: float) -> Monitor:
        monitor, side = self._monitor, self._monitor.quiet()
        assert isinstance(monitor.options, SearchOptions)
        tol = max(tol, monitor.options.tol)
        side.options = replace(monitor.options, tol=tol, exact=False, callback=None, verbose=False)
        if (limit := side.options.time_limit) is not None:
            side.options = replace(side.options, time_limit=max(limit - monitor.reserve, 0.0))
        side.gap_unit, side.stop_reason = monitor.gap_unit, monitor.stop_reason
        return side

    def _record(self) -> None:
        self._monitor.record(len(self._monitor.history) + 1, self._value, self._upper)

"""Solve on a working set of columns, price all the others, and let the best of them in.

Each round's point is feasible for the whole problem. Its dual matrices give cuts that hold for
every edge, so the bound is the whole problem's own, with all of its constraints. The columns that
keep that bound high are those which enter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines.loop import Loop, Stage
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Dual, Outcome, Point
from cvxgraph.backends.spectral.bounds.certifier import Certifier, SpectralIncumbent, WarmState
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.backends.spectral.oracles.table import oracles_of
from cvxgraph.backends.spectral.working_set.candidates import Candidates
from cvxgraph.backends.spectral.working_set.restriction import Restriction
from cvxgraph.backends.status import Reason
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime import deadline

Solver = Callable[[SpectralInstance, Monitor, Any], Outcome]


@dataclass(frozen=True)
class Tuning:
    # With fewer optional columns, in all or for each node, a step on all of them is cheap enough.
    fewest: int = 10_000
    fewest_per_node: int = 20
    most_pairs: int = 256  # of nodes, for each of them; pricing visits every pair
    first_per_node: int = 6  # edges; more save rounds, but fill the factor
    fewest_entering: int = 500
    growth: float = 1.0  # new columns for each one in use; more save rounds, and slow each step
    largest_share: float = 0.4  # of the columns; a larger set gains too little, and takes them all
    idle: float = 1e-3  # of the mean weight: a column under this may leave,
    dear: float = 0.003  # if its relative gain is this far below those in use
    exits: int = 3  # of one column; without a limit, the rounds could cycle
    # A round ends at this share of the whole gap, or after so many steps, which double if it does.
    gap_share: float = 0.1
    loosest: float = 0.03
    first_steps: int = 20


TUNING = Tuning()


def candidates_of(instance: SpectralInstance) -> Candidates | None:
    """Return them if a working set suits the instance."""
    rest = instance.rest
    if rest.size < TUNING.fewest or rest.polytope.blocks is not None:
        return None
    terms = instance.spectral_terms
    if any(q.cells or q.tail.size < TUNING.fewest_per_node * q.size for q in terms):
        return None
    found = Candidates(instance)
    count, nodes = found.is_optional.sum(), found.num_nodes
    least = max(TUNING.fewest_per_node * nodes, nodes**2 / TUNING.most_pairs)
    return found if count >= max(least, (1 - TUNING.largest_share / 2) * rest.size) else None


def solve(
    instance: SpectralInstance,
    candidates: Candidates,
    solver: Solver,
    monitor: Monitor,
    previous: Any,
    limits: tuple[int, int | None],
) -> Outcome:
    """``solver`` takes each round's instance. ``limits`` are the ``Loop``'s steps and patience."""
    incumbent = _Incumbent(instance, candidates, monitor.options.tol)
    loop = Loop(BoundTracker(incumbent, monitor.options.tol, instance.gap_unit), monitor, *limits)
    certifier, stages, near = Certifier(incumbent, loop), [], None
    if isinstance(previous, WarmState) and previous.layout == instance.layout():
        # A larger budget would otherwise spread over every candidate.
        box, is_out = instance.rest.polytope, candidates.is_optional & (previous.x == 0)
        rest = replace(instance.rest, polytope=replace(box, upper=np.where(is_out, 0, box.upper)))
        near = guess.spending(rest, previous.x, previous.multipliers.prices)
        stages.append(certifier.resume(near, previous))
    elif isinstance(previous, np.ndarray) and np.isfinite(previous).any():
        near = np.nan_to_num(previous, posinf=0.0, neginf=0.0)
    most = min(monitor.options.max_iters or limits[0], limits[1] or math.inf)
    rounds = _Rounds(instance, candidates, loop, certifier, int(most))
    monitor.note_engine("working set")
    stages.append(rounds.stage(solver, near, is_hidden=bool(limits[1])))
    if (outcome := loop.run(stages, rounds.offer_any)).point is None:
        return outcome
    return replace(outcome, state=outcome.state or certifier.state)


class _Incumbent(SpectralIncumbent):
    """It has no oracle for all the edges, whose factor would be dense."""

    def __init__(self, instance: SpectralInstance, candidates: Candidates, tol: float) -> None:
        super().__init__(instance, [], tol)
        self._is_optional, self._tol = candidates.is_optional, tol

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        part = Restriction(self.spectral, (x != 0) | ~self._is_optional)
        own = SpectralIncumbent(part.instance, oracles_of(part.instance), self._tol)
        return part.point(own.complete(x[part.columns], []))

    def offer(self, x: Floats, guesses: list[Floats]) -> Point:
        self.take(point := self.complete(x, guesses))
        return point

    def growth(self, earlier: Point, later: Point, direction: Floats) -> None:
        """Each round looks for its own ray."""


class _Round(Monitor):
    """It passes a round's progress on, but not its upper bound, unless it ``is_whole``."""

    def __init__(self, loop: Loop, tol: float, steps: int, is_whole: bool, is_hidden: bool) -> None:
        parent = loop.monitor
        limit = parent.options.time_limit
        limit = None if limit is None else max(limit - parent.reserve * (not is_whole), 0.0)
        options = replace(parent.options, tol=tol, max_iters=steps, time_limit=limit)
        super().__init__(parent._method, options, started=parent._started)
        self._parent, self.engines = parent, parent.engines
        self._loop, self._first = loop, loop.iteration
        self._is_whole, self._is_hidden = is_whole, is_hidden

    def record(self, iteration: int, lower: float, upper: float) -> None:
        loop = self._loop
        if iteration and self._first + iteration > loop.iteration:
            loop.iteration = self._first + iteration
            lower = -math.inf if self._is_hidden else max(lower, loop.tracker.lower)
            upper = min(upper if self._is_whole else math.inf, loop.tracker.upper)
            loop.monitor.record(loop.iteration, lower, upper)
        self.stop_reason = self.stop_reason or loop.monitor.stop_reason


class _Rounds:
    def __init__(
        self,
        instance: SpectralInstance,
        candidates: Candidates,
        loop: Loop,
        certifier: Certifier,
        most_steps: int,
    ) -> None:
        self._instance, self._candidates, self._loop = instance, candidates, loop
        self._certifier, self._most_steps = certifier, most_steps
        self._is_held = ~candidates.is_optional
        self._exits = np.int8(TUNING.exits) * candidates.is_optional  # that each column has left
        self._scores = candidates.cheapness()

    def stage(self, solver: Solver, x: Floats | None, *, is_hidden: bool) -> Stage:
        loop, tracker, tol = self._loop, self._loop.tracker, self._loop.tracker.tol
        self._start(x)
        steps, accuracy = TUNING.first_steps, max(TUNING.loosest, tol / 2)
        while True:
            is_whole = self._is_whole()
            part = Restriction(self._instance, self._is_held)
            left = max(self._most_steps - loop.iteration - 1, 1)
            own = (tol, left) if is_whole else (accuracy, min(steps, left))
            start = None if x is None else x[part.columns]
            if not is_whole and is_empty(part.instance.rest.polytope):
                self._widen()
                continue
            with deadline.watching(loop.monitor.overrun, may_abandon=False):  # to get a point
                outcome = solver(part.instance, _Round(loop, *own, is_whole, is_hidden), start)
            is_settled = outcome.reason is Reason.GAP_CLOSED
            is_all_known = is_whole and (is_settled or tracker.incumbent.best is None)
            if is_all_known or outcome.reason is Reason.UNBOUNDED:
                loop.verdict = outcome
                return
            if outcome.point is not None:
                tracker.incumbent.take(point := part.point(outcome.point))
                x = point.x
            elif tracker.incumbent.latest is None:
                self.offer_any()
            loop.iteration = min(loop.iteration, self._most_steps - 1)
            loop.count()
            entering = 0
            if x is not None and outcome.dual is not None and not outcome.is_disconnected:
                entering = self._price(part, outcome.dual, x)
            yield
            if is_whole:
                return
            is_stuck = not entering and (accuracy <= tol / 2 or not is_settled)
            if outcome.reason is Reason.STOPPED:
                steps *= 2
            elif is_stuck or outcome.point is None:
                self._widen()
            gap = tracker.estimated_gap if entering else 0.0
            accuracy = max(min(TUNING.gap_share * gap, accuracy), tol / 2)

    def offer_any(self) -> None:
        """A solve may stop before any round has found a point."""
        part = Restriction(self._instance, self._is_held)
        x = part.expand(guess.design(part.instance.rest.polytope))
        self._loop.tracker.incumbent.offer(x, [])

    def _start(self, x: Floats | None) -> None:
        candidates, terms = self._candidates, self._instance.spectral_terms
        count = TUNING.first_per_node * candidates.num_nodes
        if terms and all(np.count_nonzero(q.weights.offset) >= q.size - 1 for q in terms):
            count = TUNING.fewest_entering  # a base connects the nodes
        if x is not None:
            used = np.flatnonzero(candidates.is_optional & (x > 0))
            kept = candidates.best(used, x, TUNING.fewest_per_node * candidates.num_nodes)
            self._is_held[kept] = True
        self._hold(~self._is_held, count)

    def _is_whole(self) -> bool:
        """Complete the set, so that it connects each graph. Tell whether that took everything."""
        is_held = self._is_held
        is_fit = 0 < is_held.mean() <= TUNING.largest_share
        if not is_fit or not self._candidates.connect(is_held, self._scores):
            is_held[:] = True
        return bool(is_held.all())

    def _widen(self) -> None:
        """Where prices do not say what is lacking, make the set four times as large."""
        if not self._hold(~self._is_held, 3 * self._is_held.sum()):
            self._is_held[:] = True

    def _hold(self, is_wanted: Bools, count: int) -> int:
        entering = self._candidates.best(np.flatnonzero(is_wanted), self._scores, count)
        self._is_held[entering] = True
        return entering.size

    def _price(self, part: Restriction, dual: Dual, x: Floats) -> int:
        """Offer the whole problem's bound, and renew the set. Return how many columns enter."""
        del self._scores  # the bound needs the memory
        instance, cuts, duals = self._instance, part.cuts(dual), part.multipliers(dual)
        self._certifier.offer_cuts(x, cuts, duals)
        self._certifier.remember(x, cuts, duals)
        self._scores = scores = _relative_gains(instance, cuts, duals)
        weights = x[part.columns] * self._candidates.is_optional[part.columns]
        is_used = weights > TUNING.idle * weights.mean()
        # Those in use would all have the score 0, if the round had gone on to its end.
        par = min(np.median(scores[part.columns[is_used]]), 0.0) if is_used.any() else 0.0
        is_wanted = ~self._is_held & (scores > par + ROUNDING)
        idle = part.columns[~is_used]
        idle = idle[(self._exits[idle] > 0) & (scores[idle] < par - TUNING.dear)]
        most = max(int(TUNING.growth * is_used.sum()), TUNING.fewest_entering)
        if count := self._hold(is_wanted, most):
            self._is_held[idle] = False
            self._exits[idle] -= 1
        return count


def _relative_gains(instance: SpectralInstance, cuts: list[Cut], duals: SpectralDuals) -> Floats:
    """Return each column's reduced cost over the size of its terms."""
    rest = instance.rest
    net = -rest.polytope.charges(duals.prices)
    size = np.abs(net)

    def add(gain: Floats) -> None:
        np.add(net, gain, out=net)
        np.add(size, np.abs(gain), out=size)

    if rest.cost is not None:
        add(-rest.cost)
    for other, dual in zip(rest.terms, duals.terms, strict=True):
        add(other.rows.adjoint(-dual))
    amounts = duals.epigraphs + instance.coefficients
    for term, cut, amount in zip(instance.spectral_terms, cuts, amounts, strict=True):
        add(term.weights.adjoint(amount * cut.slope))
    np.divide(net, size, out=net, where=size > 0)
    net[rest.polytope.upper <= 0] = -np.inf
    return net

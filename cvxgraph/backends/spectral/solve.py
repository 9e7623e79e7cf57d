"""A continuous spectral problem: the engines, the plan that orders them, and degenerate cases."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines import no_atoms
from cvxgraph.backends.engines.loop import Engine, Loop, Stage
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Gains, Outcome
from cvxgraph.backends.spectral import start
from cvxgraph.backends.spectral.bounds import recovery
from cvxgraph.backends.spectral.bounds.certifier import Certifier, SpectralIncumbent, WarmState
from cvxgraph.backends.spectral.bounds.duals import SpectralDuals
from cvxgraph.backends.spectral.engines import admm, burer_monteiro, conic, gradient, sdp
from cvxgraph.backends.spectral.engines.base import Start
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.functions import PairResistance
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.model.worst_case import with_minimum
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.spectral.oracles.signed import SignedOracle
from cvxgraph.backends.spectral.oracles.table import oracles_of
from cvxgraph.backends.spectral.working_set import rounds
from cvxgraph.backends.status import Reason, Status
from cvxgraph.backends.terms import LinearRows
from cvxgraph.domains.checks import stray_node
from cvxgraph.linalg.factor import BREAKDOWNS

UNCONNECTABLE = "no choice of weights can connect the graph"


MAX_ITERS = 20_000

_Engine = Engine[SpectralInstance, Start]
GRADIENT = _Engine("projected gradient", gradient.stage)
SDP = _Engine("SDP interior point", sdp.stage, sdp.accepts, sdp.cost)
BURER_MONTEIRO = _Engine("Burer-Monteiro", burer_monteiro.stage, burer_monteiro.accepts)
ADMM = _Engine("ADMM", admm.stage, admm.accepts)
INTERIOR_POINT = _Engine("interior point", conic.stage, cost=conic.cost)


@dataclass(frozen=True)
class Tuning:
    """First-order steps are far cheaper than Newton's on a large graph, and often enough.

    More of them end more solves early, and delay the others.
    """

    head_start: int = 60  # gradient steps at most, before the SDP interior point method
    factored_share: float = 0.3  # Burer-Monteiro steps that take the place of one of those
    fewest_factored: int = 10  # of them, short of which none is taken
    factored_trial: int = 30  # Burer-Monteiro steps before the general interior point method
    most_factored: int = 500  # and after it
    cheap: float = 400  # the cost below which that method goes first, if weights are free


TUNING = Tuning()


def _plan(instance: SpectralInstance, loop: Loop, first: Start) -> Iterator[Stage]:
    """Yield the engines' stages in order. Each runs only if those before have proven no answer."""

    def stage(engine: _Engine, max_steps: float = math.inf) -> Stage:
        return loop.stage(engine, instance, first._replace(max_steps=max_steps))

    def first_order() -> Stage:
        if ADMM.accepts(instance):
            with contextlib.suppress(*BREAKDOWNS):
                yield from stage(ADMM)
        yield from stage(GRADIENT)  # slower than ADMM, but each step is tested

    factored = stage(BURER_MONTEIRO) if BURER_MONTEIRO.accepts(instance) else None
    if SDP.accepts(instance):
        steps = SDP.cost(instance)
        is_large = first.oracles[0].pattern.sparse or steps > TUNING.head_start
        if factored and (count := int(TUNING.factored_share * steps)) >= TUNING.fewest_factored:
            yield islice(factored, count)
        elif is_large and not instance.is_signed:
            yield stage(GRADIENT, min(int(steps), TUNING.head_start))
        yield stage(SDP)
    if factored:
        yield islice(factored, TUNING.factored_trial)
        if INTERIOR_POINT.cost(instance) < math.inf:
            yield stage(INTERIOR_POINT)
        yield islice(factored, TUNING.most_factored)
        return
    cost = partial(INTERIOR_POINT.cost, instance)
    is_free = np.isinf(instance.rest.polytope.lower[instance.feeds]).any()
    has_extremes = any(isinstance(term.function, Extremes) for term in instance.spectral_terms)
    if is_free and has_extremes and cost() < TUNING.cheap:
        yield stage(INTERIOR_POINT)  # gradient steps seldom prove a bound on free weights
    yield from loop.with_interior_point(first_order(), cost, stage(INTERIOR_POINT))


def solve(
    instance: SpectralInstance,
    monitor: Monitor,
    previous: Any = None,
    *,
    patience: int | None = None,
) -> Outcome:
    """``previous`` and ``patience`` are as for ``from_centre``."""
    if is_empty(instance.rest.polytope):
        return Outcome.infeasible("no point within the bounds meets the budgets")
    if any(q.function.degree < 0 <= q.required(instance.rest) for q in instance.spectral_terms):
        return Outcome.infeasible("a resistance is positive at all weights, but its limit is not")
    if found := with_minimum(instance):
        instance, restore = found
        return restore(solve(instance, monitor, previous, patience=patience))
    if (candidates := rounds.candidates_of(instance)) is not None:
        limits = MAX_ITERS, patience
        return rounds.solve(instance, candidates, _with_all_columns, monitor, previous, limits)
    return _with_all_columns(instance, monitor, previous, patience)


def can_resume(instance: SpectralInstance, state: Any) -> bool:
    """Tell whether ``solve`` could go on from the state that some solve has left."""
    while found := with_minimum(instance):
        instance = found[0]
    return isinstance(state, WarmState) and state.layout == instance.layout()


def _with_all_columns(
    instance: SpectralInstance, monitor: Monitor, previous: Any, patience: int | None = None
) -> Outcome:
    if not instance.spectral_terms:
        return no_atoms.solve(instance.rest, monitor)
    oracles = oracles_of(instance)
    x, cut_off = start.connecting(instance, oracles)
    if cut_off is None:
        return without_a_start(instance, monitor)
    if any(cut_off):
        return unconnected(instance, cut_off, lambda rest: solve(rest, monitor))
    return from_centre(instance, oracles, x, monitor, previous, patience=patience)


def from_centre(
    instance: SpectralInstance,
    oracles: list[Oracle],
    centre: Floats,
    monitor: Monitor,
    previous: Any = None,
    *,
    patience: int | None = None,
) -> Outcome:
    """Run the plan. Every graph must be connected at ``centre``.

    ``previous`` is an earlier outcome's state, or a guess at x with NaN for what is not known.
    ``patience`` is that of the ``Loop``.
    """
    if (inside := _into_domain(instance, oracles, centre, monitor)) is None:
        return Outcome.infeasible("no weights make the Laplacian positive definite")
    tol, polytope = monitor.options.tol, instance.rest.polytope
    incumbent = SpectralIncumbent(instance, oracles, min(tol / 50, 1e-4))
    loop = Loop(BoundTracker(incumbent, tol, instance.gap_unit), monitor, MAX_ITERS, patience)
    certifier, near, stages = Certifier(incumbent, loop), None, []
    if isinstance(previous, WarmState) and previous.layout == instance.layout():
        near = guess.spending(instance.rest, previous.x, previous.multipliers.prices)
        stages.append(certifier.resume(near, previous))
    elif isinstance(previous, np.ndarray) and (known := np.isfinite(previous)).any():
        near = guess.nearest(polytope, np.where(known, previous, inside))
        stages.append(certifier.consider(near))
        one_step = Start(oracles, certifier, inside, near, max_steps=1)
        if instance.is_plain:
            stages.append(_own_proof(instance, loop, one_step))
            stages.append(certifier.consider(inside))  # it may be the better start
        else:  # a step gives the multipliers of the further constraints
            stages.append(loop.stage(GRADIENT, instance, one_step))
    stages += _plan(instance, loop, Start(oracles, certifier, inside, near))
    outcome = loop.run(stages, lambda: incumbent.offer(inside.copy(), []))
    return outcome if outcome.point is None else replace(outcome, state=certifier.state)


def _own_proof(instance: SpectralInstance, loop: Loop, first: Start) -> Stage:
    """Offer the multipliers that a good guess implies, as one step."""
    (x, samples), certifier = first.sampled(), first.certifier
    tol = loop.monitor.options.tol
    loop.count()
    found = recovery.multipliers(instance, first.oracles, x, samples, tol)
    for number, (cuts, prices) in enumerate(found, 1):
        certifier.offer_cuts(x, cuts, duals := SpectralDuals(prices, [], np.zeros(len(cuts))))
        certifier.remember(x, cuts, duals)
        if not tol < loop.tracker.gap <= recovery.TUNING.hopeless * tol / number:
            break
    yield


def _into_domain(
    instance: SpectralInstance, oracles: list[Oracle], x: Floats, monitor: Monitor
) -> Floats | None:
    """Return x, or if its negative weights outweigh the rest, raise the least eigenvalues first.

    None says that no point of the linear rows lifts them above zero.
    """
    pairs = [
        p
        for p in zip(instance.spectral_terms, oracles, strict=True)
        if isinstance(p[1], SignedOracle)
    ]
    if all(oracle.factor(term.weights(x)) is not None for term, oracle in pairs):
        return x
    enough = sum(np.abs(q.weights(x)).sum() / q.size**2 for q, _ in pairs) or 1.0
    lowest = [
        replace(q, function=Extremes(pinned=enough), coefficient=1.0, epigraph=None)
        for q, _ in pairs
    ]
    rows = [other for other in instance.rest.terms if isinstance(other, LinearRows)]
    first = SpectralInstance(lowest, Instance(instance.rest.polytope, terms=[*rows]))
    outcome = from_centre(first, oracles_of(first), x, monitor.quiet())
    if outcome.upper <= 0:
        return None
    return x if outcome.point is None else outcome.point.x


def without_a_start(instance: SpectralInstance, monitor: Monitor) -> Outcome:
    """The likely cause is that the other constraints admit no point at all."""
    outcome = no_atoms.solve(instance.rest, monitor.quiet())
    if outcome.status is Status.INFEASIBLE:
        return outcome
    message = "the solve found neither weights that connect the graph nor a proof that none do"
    return Outcome(Reason.GAVE_UP, message)


def unconnected(
    instance: SpectralInstance,
    cut_off: list[bool],
    solve_rest: Callable[[SpectralInstance], Outcome],
) -> Outcome:
    """The connectivity of such a graph is the constant 0. The others have no finite value."""
    lost = [term for term, cut in zip(instance.spectral_terms, cut_off, strict=True) if cut]
    polytope = instance.rest.polytope
    upper = polytope.upper.copy()
    for term in lost:
        floor = term.function.disconnected
        if floor == -np.inf or term.required(instance.rest) > floor:
            is_pair = isinstance(term.function, PairResistance)
            cause = UNCONNECTABLE + " from the sources to the targets" * is_pair
            return replace(Outcome.infeasible(cause), is_disconnected=True)
        if term.epigraph is not None:
            upper[term.epigraph] = floor
    rest = replace(instance.rest, polytope=replace(polytope, upper=upper))
    kept = [term for term, cut in zip(instance.spectral_terms, cut_off, strict=True) if not cut]
    outcome = solve_rest(SpectralInstance(kept, rest))
    if outcome.point is None:
        return outcome
    solved = iter(outcome.point.potentials)
    point = replace(
        outcome.point, potentials=[np.zeros(1) if cut else next(solved) for cut in cut_off]
    )
    message = f"{outcome.message}; {UNCONNECTABLE}, so its connectivity is 0"
    # Where no edge could ever cross, the constant has the slope 0, and the duals hold as they are.
    dual = None
    if outcome.dual is not None and all(map(_lacks_edges, lost)):
        gains = outcome.dual.gains
        of_kept = zip(gains.weights, chain(*gains.epigraphs), strict=True)
        slopes, epigraphs = [], []
        for term, cut in zip(instance.spectral_terms, cut_off, strict=True):
            slope, epigraph = (np.zeros(term.tail.size), 0.0) if cut else next(of_kept)
            slopes.append(slope)
            epigraphs.append(epigraph)
        dual = replace(outcome.dual, gains=Gains(slopes, [np.array(epigraphs)]))
    return replace(
        outcome, message=message, point=point, dual=dual, state=None, is_disconnected=True
    )


def _lacks_edges(term: SpectralTerm) -> bool:
    ends = np.c_[term.tail, term.head]
    return stray_node(term.size, ends) is not None

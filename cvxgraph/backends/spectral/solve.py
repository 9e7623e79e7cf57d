"""A continuous spectral design: settle the degenerate cases, and solve the others."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.geodesic import solve as admm
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Gains, Outcome
from cvxgraph.backends.spectral import relaxation, start
from cvxgraph.backends.spectral.model.functions import PairResistance
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.status import Reason, Status
from cvxgraph.domains.checks import stray_node

UNCONNECTABLE = "no choice of weights can connect the graph"


def solve(instance: SpectralInstance, monitor: Monitor, previous: Any = None) -> Outcome:
    if is_empty(instance.rest.polytope):
        return Outcome.infeasible("no point within the bounds meets the budgets")
    if any(q.function.degree < 0 <= q.required(instance.rest) for q in instance.spectral_terms):
        return Outcome.infeasible("a resistance is positive at all weights, but its limit is not")
    if not instance.spectral_terms:
        return admm.solve(GeodesicInstance.of(instance.rest, []), monitor)
    oracles = relaxation.oracles_of(instance)
    x, cut_off = start.connecting(instance, oracles)
    if cut_off is None:
        return without_a_start(instance, monitor)
    if any(cut_off):
        return unconnected(instance, cut_off, lambda rest: solve(rest, monitor))
    return relaxation.solve(instance, oracles, x, monitor, previous)


def without_a_start(instance: SpectralInstance, monitor: Monitor) -> Outcome:
    """The likely cause is that the other constraints admit no point at all."""
    outcome = admm.solve(GeodesicInstance.of(instance.rest, []), monitor.quiet())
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
        of_kept, slopes, epigraphs = (
            zip(gains.weights, chain(*gains.epigraphs), strict=True),
            [],
            [],
        )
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

"""``spectral``: settle the degenerate cases, relax, and round if the variables are boolean."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.geodesic import admm
from cvxgraph.backends.geodesic.instance import FieldInstance
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.shared.outcome import Outcome
from cvxgraph.backends.spectral import bounds, complement, relaxation, rounding
from cvxgraph.backends.spectral.instance import Design

UNCONNECTABLE = "no choice of weights can connect the graph"


def solve(design: Design, monitor: Monitor, previous: Any, seed: int | None) -> Outcome:
    """Give a ``seed`` if, and only if, the variables are boolean."""
    if seed is not None and (columns := complement.removing(design)).any():
        outcome = solve(complement.restated(design, columns), monitor, previous, seed)
        point = outcome.point and replace(
            outcome.point, x=complement.flipped(outcome.point.x, columns)
        )
        return replace(outcome, point=point)
    if seed is not None:
        design = rounding.with_integral_box(design)
    polytope = design.rest.polytope
    if is_empty(polytope):
        return Outcome.infeasible("no point within the bounds meets the budgets")
    oracles, x = relaxation.oracles_of(design), bounds.interior(design)
    cut_off = [
        oracle.pattern.components(network.weights_at(x))[0] > 1
        for network, oracle in zip(design.networks, oracles, strict=True)
    ]
    if seed is not None:
        if cut_off[0] or rounding.cannot_connect(design, oracles[0]):
            return _unconnected(design, [True], monitor, seed)
        return rounding.solve(design, oracles[0], monitor, previous, seed)
    if any(cut_off):
        return _unconnected(design, cut_off, monitor, None)
    return relaxation.solve(design, oracles, monitor, previous)


def _unconnected(
    design: Design, cut_off: list[bool], monitor: Monitor, seed: int | None
) -> Outcome:
    """The connectivity of such a graph is the constant 0. The other two have no finite value."""
    lost = [network for network, cut in zip(design.networks, cut_off, strict=True) if cut]
    polytope = design.rest.polytope
    upper = polytope.upper.copy()
    for network in lost:
        floor = network.kind.disconnected
        if floor == -np.inf or network.required(design.rest) > floor:
            return Outcome.infeasible(UNCONNECTABLE)
        if network.link is not None:
            upper[network.link] = floor
    rest = replace(design.rest, polytope=replace(polytope, upper=upper))
    kept = [network for network, cut in zip(design.networks, cut_off, strict=True) if not cut]
    if seed is not None:
        outcome = rounding.without_networks(rest, monitor)
    elif kept:
        outcome = solve(Design(kept, rest), monitor, None, None)
    else:
        outcome = admm.solve(FieldInstance.of(rest, []), monitor)
    if outcome.point is None:
        return outcome
    solved = iter(outcome.point.potentials)
    point = replace(
        outcome.point, potentials=[np.zeros(1) if cut else next(solved) for cut in cut_off]
    )
    message = f"{outcome.message}; {UNCONNECTABLE}, so its connectivity is 0"
    return replace(outcome, message=message, point=point, dual=None, state=None)

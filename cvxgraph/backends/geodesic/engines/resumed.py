"""The first try of a warm start: the user's point and the last solve's multipliers, proven anew.

Any flow gives a bound once it is conserved, so nothing here rests on the data, or on the other
constraints, being the same. No engine is set up.
"""

from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.geodesic.bounds import upper
from cvxgraph.backends.geodesic.bounds.lower import GeodesicIncumbent
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.isotropic import Isotropic
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Dual, Outcome, Point
from cvxgraph.backends.status import Reason

NAME = "last certificate"
_NEAR = 10  # times tol: if the bound has moved further, the point is not worth its sweeps
_FAR = 0.5  # relative: and beyond this, its flow is no better a start than none


class Certificate(NamedTuple):
    """An optimal solve's point and multipliers, and the layout of the instance that they fit."""

    layout: tuple[Any, ...]
    blocks: list[Any]
    point: Point
    dual: Dual

    @classmethod
    def of(cls, instance: GeodesicInstance, outcome: Outcome) -> "Certificate | None":
        instance, outcome = outcome.restated or (instance, outcome)
        if outcome.reason is not Reason.GAP_CLOSED or outcome.point is None or outcome.dual is None:
            return None
        return cls(*_layouts(instance), outcome.point, outcome.dual)


def _layouts(instance: GeodesicInstance) -> tuple[tuple[Any, ...], list[Any]]:
    *rest, blocks = instance.layout()
    return tuple(rest), [blocks, [block.weights.size for block in instance.blocks]]


def _iterate(x: Floats, potentials: list[Floats], dual: Dual, terms: int) -> Iterate:
    gains = dual.gains
    flows = gains.flows, gains.epigraphs
    return Iterate(x, dual.prices, potentials, *flows, list(gains.weights), dual.term_duals[:terms])


def attempt(
    instance: GeodesicInstance, monitor: Monitor, x: Floats, earlier: Certificate, tol: float
) -> Outcome | Iterate | None:
    """Return the outcome if the gap near x is within ``tol``. NaN in x is what the user lacks.

    If not, return the iterate that was tried, unless it is no place for ADMM to start from.
    """
    if (isotropic := Isotropic.of(instance)) is not None:
        own = attempt(isotropic.instance, monitor, isotropic.guess(x), earlier, tol)
        return isotropic.restore(own) if isinstance(own, Outcome) else own
    layout, blocks = _layouts(instance)
    if earlier.blocks != blocks:
        return None
    dual, incumbent = earlier.dual, GeodesicIncumbent(instance)
    tracker, gains, near = BoundTracker(incumbent, tol), dual.gains, []
    prices, term_duals = dual.prices, dual.term_duals[: len(instance.terms)]
    if earlier.layout != layout:  # the other constraints differ, and may be slack
        prices = np.zeros(instance.polytope.limits.size)
        term_duals = [np.zeros(term.rows.size) for term in instance.terms]
    if earlier.point.x.size == x.size:
        x = np.where(np.isnan(x), earlier.point.x, x)
    if np.isnan(x).any():
        x = guess.completed(instance.polytope, x)

    def stage() -> Stage:
        design = guess.spending(instance, x, prices)
        iterate = Iterate(
            design,
            prices,
            [potential.copy() for potential in earlier.point.potentials],
            [flow.copy() for flow in gains.flows],
            list(gains.epigraphs),
            list(gains.weights),
            guess.term_duals(instance, design, term_duals),
        )
        require_finite(design, *iterate.potentials, *iterate.flows)  # the user holds these arrays
        new = tracker.offer(upper.lagrangian(instance, iterate))
        if (move := abs(tracker.measure(dual.bound, new.bound))) <= _FAR:
            near.append(_iterate(design.copy(), iterate.potentials, new, len(instance.terms)))
        if move <= _NEAR * tol:
            incumbent.offer(design, iterate.potentials)
            yield

    outcome = Loop(tracker, monitor.quiet(), 1).run([stage()], lambda: None)
    if outcome.reason is not Reason.GAP_CLOSED:
        return near[0] if near else None
    monitor.note_engine(NAME)
    monitor.zero = tracker.zero
    monitor.record(0, outcome.lower, outcome.upper)
    return outcome

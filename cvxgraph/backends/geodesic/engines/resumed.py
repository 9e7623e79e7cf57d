"""The first try of a warm start: the user's point and the last solve's multipliers, proven anew.

Any flow gives a bound once it is conserved, so nothing here rests on the data being the same. No
engine is set up.
"""

from typing import NamedTuple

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


class Certificate(NamedTuple):
    """An optimal solve's point and multipliers, and the sizes of the instance that they fit."""

    sizes: tuple[object, ...]
    point: Point
    dual: Dual

    @classmethod
    def of(cls, instance: GeodesicInstance, outcome: Outcome) -> "Certificate | None":
        instance, outcome = outcome.restated or (instance, outcome)
        if outcome.reason is not Reason.GAP_CLOSED or outcome.point is None or outcome.dual is None:
            return None
        return cls(_sizes(instance), outcome.point, outcome.dual)


def _sizes(instance: GeodesicInstance) -> tuple[object, ...]:
    blocks = [
        (b.stencil.num_nodes, b.stencil.num_arcs, b.weights.size, b.epigraph_nodes.size)
        for b in instance.blocks
    ]
    return *super(GeodesicInstance, instance).layout(), blocks


def proven(
    instance: GeodesicInstance, monitor: Monitor, x: Floats, earlier: Certificate, tol: float
) -> Outcome | None:
    """Return the outcome if the gap near x is within ``tol``. NaN in x is what the user lacks."""
    if (isotropic := Isotropic.of(instance)) is not None:
        own = proven(isotropic.instance, monitor, isotropic.guess(x), earlier, tol)
        return own and isotropic.restore(own)
    if earlier.sizes != _sizes(instance):
        return None
    dual, incumbent = earlier.dual, GeodesicIncumbent(instance)
    tracker, gains = BoundTracker(incumbent, tol), dual.gains

    def stage() -> Stage:
        design = guess.spending(instance, np.where(np.isnan(x), earlier.point.x, x), dual.prices)
        iterate = Iterate(
            design,
            dual.prices,
            [potential.copy() for potential in earlier.point.potentials],
            [flow.copy() for flow in gains.flows],
            list(gains.epigraphs),
            list(gains.weights),
            guess.term_duals(instance, design, dual.term_duals[: len(instance.terms)]),
        )
        require_finite(design, *iterate.potentials, *iterate.flows)  # the user holds these arrays
        bound = tracker.offer(upper.lagrangian(instance, iterate)).bound
        if abs(tracker.measure(dual.bound, bound)) <= _NEAR * tol:
            incumbent.offer(design, iterate.potentials)
            yield

    outcome = Loop(tracker, monitor.quiet(), 1).run([stage()], lambda: None)
    if outcome.reason is not Reason.GAP_CLOSED:
        return None
    monitor.note_engine(NAME)
    monitor.zero = tracker.zero
    monitor.record(0, outcome.lower, outcome.upper)
    return outcome

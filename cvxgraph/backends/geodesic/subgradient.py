"""``gdmp_subgradient``: projected subgradient ascent on the weights.

This is the method of Benmansour, Carlier, Peyre and Santambrogio (Numer. Math. 116, 2010), except
that the subgradient comes from the adjoint of the sweep, in one backward pass. Each subgradient
is the size of a unit flow, so their running average proves an upper bound.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import marching
from cvxgraph.backends.geodesic.instance import FieldInstance, Iterate
from cvxgraph.backends.geodesic.lower import FieldIncumbent
from cvxgraph.backends.geodesic.upper import FlowDuality
from cvxgraph.backends.geodesic.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.shared import guess
from cvxgraph.backends.shared.outcome import Outcome
from cvxgraph.backends.shared.verdict import Verdict
from cvxgraph.linalg.polytope import ROUNDING, dot

MAX_ITERS = 20_000
_FIRST_STEP = 1.0  # times the distance from the lower bounds to the first guess
_RECENCY = 3.0  # step k has about the weight k^2 in the averages
_CHECK_GROWTH = 1.1


class _WarmState(NamedTuple):
    layout: tuple[Any, ...]
    weights: Floats
    flow: Floats
    steps: int


def solve(instance: FieldInstance, space: WeightSpace, monitor: Monitor, previous: Any) -> Outcome:
    """Step k has the length ``first step / sqrt(k)``."""
    (field,), polytope = instance.fields, space.polytope
    assert field.target is not None
    stencil, seeds, layout = field.stencil, np.array([field.ground]), instance.layout()
    weights, mean_flow, done = guess.design(polytope), np.zeros(stencil.num_arcs), 0
    first_step = _FIRST_STEP * math.sqrt(dot(weights - polytope.lower, weights - polytope.lower))
    if isinstance(previous, _WarmState) and previous.layout == layout:
        weights, mean_flow, done = (
            guess.nearest(polytope, previous.weights),
            previous.flow,
            previous.steps,
        )

    verdict, next_check = Verdict(FieldIncumbent(instance), monitor.options.tol), 1
    best, best_value, mean_weights = weights, -math.inf, weights.copy()
    prices, ones = np.zeros(polytope.limits.size), np.ones(weights.size)
    for iteration in itertools.count(1):
        front = marching.sweep(stencil, weights, field.slope_norm, seeds, np.zeros(1))
        flow, count = front.unit_flow(field.target), done + iteration
        if front.time[field.target] > best_value:
            best, best_value = weights, front.time[field.target]
        share = _RECENCY / (count + _RECENCY - 1)
        mean_flow += share * (flow - mean_flow)
        mean_weights += share * (weights - mean_weights)

        if monitor.must_stop(iteration, MAX_ITERS) or iteration >= next_check:
            iterate = Iterate.plain(space.design(best), 0 * prices, front.time, mean_flow.copy())
            verdict.offer_dual(FlowDuality(instance, iterate).bound())
            for design in (iterate.x, space.design(guess.nearest(polytope, mean_weights))):
                verdict.incumbent.offer(design, iterate.potentials)
            monitor.record(iteration, verdict.lower, verdict.upper)
            state = _WarmState(layout, weights, mean_flow, count)
            if outcome := verdict.ending(iteration, monitor.stop_reason, state):
                return outcome
            next_check = math.ceil(_CHECK_GROWTH * iteration)

        slope = stencil.flow_norms(flow, field.flow_norm)
        moved = weights + slope * (first_step / math.sqrt(count * dot(slope, slope)))
        polytope.project(moved, ones, prices, weights := np.empty(moved.size), ROUNDING)
    raise AssertionError("unreachable")

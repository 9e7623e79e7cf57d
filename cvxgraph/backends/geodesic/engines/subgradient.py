"""``gdmp_subgradient``: projected subgradient ascent on the weights.

This is the method of Benmansour, Carlier, Peyre and Santambrogio (Numer. Math. 116, 2010), except
that the subgradient comes from the adjoint of the sweep, in one backward pass. Each subgradient
is the size of a unit flow, so their running average proves an upper bound.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.tracker import BoundTracker
from cvxgraph.backends.engines.loop import Loop, Stage
from cvxgraph.backends.geodesic.bounds import upper
from cvxgraph.backends.geodesic.bounds.lower import GeodesicIncumbent
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.network import marching
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.linalg.vectors import ROUNDING, dot

MAX_ITERS = 20_000
_FIRST_STEP = 1.0  # times the distance from the lower bounds to the first guess
_RECENCY = 3.0  # step k has about the weight k^2 in the averages
_CHECK_GROWTH = 1.1


@dataclass
class _State:
    layout: tuple[Any, ...]
    weights: Floats
    mean_flow: Floats
    steps: int = 0


def solve(
    instance: GeodesicInstance, space: WeightSpace, monitor: Monitor, previous: Any
) -> Outcome:
    layout, incumbent = instance.layout(), GeodesicIncumbent(instance)
    if isinstance(previous, _State) and previous.layout == layout:
        state = replace(previous, weights=guess.nearest(space.polytope, previous.weights))
    else:
        state = _State(
            layout, guess.design(space.polytope), np.zeros(instance.blocks[0].stencil.num_arcs)
        )
    if isinstance(previous, np.ndarray):
        weights = instance.blocks[0].weights_at(guess.completed(instance.polytope, previous))
        state.weights = guess.nearest(space.polytope, weights)
    loop = Loop(BoundTracker(incumbent, monitor.options.tol), monitor, MAX_ITERS)
    outcome = loop.run([_steps(instance, space, state, loop)], incumbent.offer_guess)
    return replace(outcome, state=state)


def _steps(instance: GeodesicInstance, space: WeightSpace, state: _State, loop: Loop) -> Stage:
    """Step k has the length ``first step / sqrt(k)``."""
    (block,), polytope, tracker = instance.blocks, space.polytope, loop.tracker
    assert block.target is not None
    stencil, seeds = block.stencil, np.array([block.ground])
    first_step = _FIRST_STEP * float(np.linalg.norm(guess.design(polytope) - polytope.lower))
    best, best_value, mean_weights = state.weights, -math.inf, state.weights.copy()
    prices, ones, next_check = np.zeros(polytope.limits.size), np.ones(best.size), 1
    while True:
        front = marching.sweep(stencil, state.weights, block.slope_norm, seeds, np.zeros(1))
        flow = front.unit_flow(block.target)
        if front.time[block.target] > best_value:
            best, best_value = state.weights, front.time[block.target]
        state.steps += 1
        share = _RECENCY / (state.steps + _RECENCY - 1)
        state.mean_flow += share * (flow - state.mean_flow)
        mean_weights += share * (state.weights - mean_weights)

        if loop.count() or loop.iteration >= next_check:
            iterate = Iterate.plain(
                space.design(best), 0 * prices, front.time, state.mean_flow.copy()
            )
            tracker.offer(upper.lagrangian(instance, iterate))
            for design in (iterate.x, space.design(guess.nearest(polytope, mean_weights))):
                tracker.incumbent.offer(design, iterate.potentials)
            yield
            next_check = math.ceil(_CHECK_GROWTH * loop.iteration)

        slope = stencil.flow_norms(flow, block.flow_norm)
        moved = state.weights + slope * (first_step / math.sqrt(state.steps * dot(slope, slope)))
        state.weights = np.empty(moved.size)
        polytope.project(moved, ones, prices, state.weights, ROUNDING)

"""``gdmp_subgradient``: projected subgradient ascent on the weights.

This is the method of Benmansour, Carlier, Peyre and Santambrogio (Numer. Math. 116, 2010), except
that the subgradient comes from the adjoint of the sweep, in one backward pass. Each subgradient
is the size of a unit flow, so their running average proves an upper bound.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart
from cvxgraph.backends.geodesic.bounds import upper
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.vectors import ROUNDING, dot


@dataclass(frozen=True)
class Tuning:
    first_step: float = 1.0  # of the first guess's distance from its bounds; more overshoots
    recency: float = 3.0  # step k counts k^2 in the averages; more forgets sooner, but is noisier
    check_growth: float = 1.1  # of the steps between proofs; more saves proofs, but stops later


TUNING = Tuning()


@dataclass
class _State:
    weights: Floats
    mean_flow: Floats
    steps: int = 0


def stage(instance: GeodesicInstance, loop: Loop, start: WarmStart) -> Stage:
    """Step k has the length ``first step / sqrt(k)``."""
    space, layout = WeightSpace.of(instance), (_State, *instance.layout())
    (block,), polytope, tracker = instance.blocks, space.polytope, loop.tracker
    if (state := start.resumed(layout)) is not None:
        state = replace(state, weights=guess.nearest(polytope, state.weights))
    else:
        state = _State(guess.design(polytope), np.zeros(block.stencil.num_arcs))
    if start.given is not None:
        state.weights = guess.nearest(polytope, block.weights_at(start.given))
    start.state = layout, state
    assert block.target is not None
    first_step = TUNING.first_step * float(np.linalg.norm(guess.design(polytope) - polytope.lower))
    best, best_value, mean_weights = state.weights, -math.inf, state.weights.copy()
    prices, ones, next_check = np.zeros(polytope.limits.size), np.ones(best.size), 1
    while True:
        front = block.sweep(state.weights)
        flow = front.unit_flow(block.target)
        if front.time[block.target] > best_value:
            best, best_value = state.weights, front.time[block.target]
        state.steps += 1
        share = TUNING.recency / (state.steps + TUNING.recency - 1)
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
            next_check = math.ceil(TUNING.check_growth * loop.iteration)

        slope = block.gauge.flow_norms(block.stencil, flow)
        moved = state.weights + slope * (first_step / math.sqrt(state.steps * dot(slope, slope)))
        state.weights = np.empty(moved.size)
        polytope.project(moved, ones, prices, state.weights, ROUNDING)

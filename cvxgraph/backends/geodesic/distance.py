"""The cost of moving one unit, a distance or a transport cost, under given weights."""

import math
from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import solve
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.backends.geodesic.model.isotropic import Isotropic
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.backends.problem.outcome import Outcome, Point
from cvxgraph.domains.memory import require_memory
from cvxgraph.projections.polytope import Polytope


def by_sweep(
    block: PotentialBlock, weights: Floats, *, gradient: bool
) -> tuple[float, Floats | None]:
    unit, front = _of_one_unit(block), block.sweep(weights)
    value = unit.reward(front.time)
    if not gradient:
        return value, None
    flow = front.unit_flow(unit.supply_nodes, unit.supply)
    return value, block.gauge.flow_norms(block.stencil, flow)


def proven_by(block: PotentialBlock, weights: Floats, potential: Floats) -> float:
    """Return the lower bound on the distance that a feasible potential gives."""
    unit = _of_one_unit(block)
    rise = unit.reward(potential) - unit.cancellation(potential)
    return rise - block.gauge.congestion(unit, weights, potential)


def by_admm(
    block: PotentialBlock,
    weights: Floats,
    tol: float,
    max_iters: int,
    parent: Monitor | None = None,
) -> tuple[float, float, Floats]:
    """Return a lower and an upper bound on the distance, and its gradient."""
    outcome = _solved(block, weights, tol, max_iters, parent)
    gradient = np.full(weights.size, math.nan)
    if outcome.dual is not None:
        gradient = outcome.dual.gains.weights[0]
    return outcome.lower, outcome.upper, gradient


def realigned(
    instance: GeodesicInstance, point: Point, tol: float, max_iters: int, parent: Monitor
) -> Point | None:
    """Turn each metric of an ``Isotropic`` design to the best potential that its weight allows.

    No turn gives a longer distance, so that potential measures it, and no metric's ADMM is needed.
    """
    if (isotropic := Isotropic.of(instance)) is None or instance.blocks[0].pins_nodes:
        return None
    (block,), x = isotropic.instance.blocks, isotropic.guess(point.x)
    better = _solved(block, block.weights_at(x), tol, max_iters, parent).point
    found = point.potentials + ([] if better is None else better.potentials)
    potential = max(found, key=_of_one_unit(block).reward)
    return isotropic.restore_point(replace(point, x=x, potentials=[potential]))


def _solved(
    block: PotentialBlock, weights: Floats, tol: float, max_iters: int, parent: Monitor | None
) -> Outcome:
    require_memory(200.0 * weights.size, "Evaluating this cost, which no sweep gives,")
    fixed, x = block.gauge.as_data(weights)
    unit = replace(_of_one_unit(block), weights=fixed)
    instance = GeodesicInstance(Polytope.box(x, x), blocks=[unit])
    # Outside a with block, the monitor leaves Ctrl-C alone.
    monitor = Monitor("distance", Options()) if parent is None else parent.quiet()
    monitor.options = replace(monitor.options, tol=tol, max_iters=max_iters)
    return solve.solve(instance, monitor)


def _of_one_unit(block: PotentialBlock) -> PotentialBlock:
    block = block.as_reward
    return replace(block, supply=block.supply / block.amount, coefficient=1.0)

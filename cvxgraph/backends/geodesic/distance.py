"""The cost of moving one unit, a distance or a transport cost, under given weights."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import solve
from cvxgraph.backends.geodesic.bounds import repair
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options
from cvxgraph.domains.memory import require_memory
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope


def by_sweep(
    block: PotentialBlock, weights: Floats, *, gradient: bool
) -> tuple[float, Floats | None]:
    unit, front = _of_one_unit(block), block.sweep(weights)
    value = unit.reward(front.time)
    if not gradient:
        return value, None
    flow = front.unit_flow(unit.supply_nodes, unit.supply)
    return value, block.stencil.flow_norms(flow, block.flow_norm)


def proven_by(block: PotentialBlock, weights: Floats, potential: Floats) -> float:
    """Return the lower bound on the distance that a feasible potential gives."""
    unit = _of_one_unit(block)
    rise = unit.reward(potential) - unit.cancellation(potential)
    if block.power == 1:
        return rise
    return rise - repair.congestion(block, weights, potential) / block.coefficient


def by_admm(
    block: PotentialBlock,
    weights: Floats,
    tol: float,
    max_iters: int,
    parent: Monitor | None = None,
) -> tuple[float, float, Floats]:
    """Return a lower and an upper bound on the distance, and its gradient."""
    require_memory(200.0 * weights.size, "Evaluating this cost, which no sweep gives,")
    unit = replace(_of_one_unit(block), weights=AffineMap(None, np.zeros(weights.size)))
    if block.is_metric:  # as data it needs no copies to agree with
        unit = replace(unit, weights=AffineMap(sp.csr_array((weights.size, 1)), weights))
    x = np.zeros(1) if block.is_metric else weights
    instance = GeodesicInstance(Polytope.box(x, x), blocks=[unit])
    # Outside a with block, the monitor leaves Ctrl-C alone.
    monitor = Monitor("distance", Options()) if parent is None else parent.quiet()
    monitor.options = replace(monitor.options, tol=tol, max_iters=max_iters)
    outcome = solve.solve(instance, monitor)
    gradient = np.full(weights.size, math.nan)
    if outcome.dual is not None:
        gradient = outcome.dual.gains.weights[0]
    return outcome.lower, outcome.upper, gradient


def _of_one_unit(block: PotentialBlock) -> PotentialBlock:
    block = block.as_reward
    return replace(block, supply=block.supply / block.amount, coefficient=1.0)

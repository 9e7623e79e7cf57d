"""The cost of moving one unit, a distance or a transport cost, under given weights."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import solve
from cvxgraph.backends.geodesic.bounds import repair
from cvxgraph.backends.geodesic.model.instance import Field, FieldInstance
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.network import marching
from cvxgraph.backends.options import Options
from cvxgraph.domains.memory import require_memory
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope


def is_exact(field: Field) -> bool:
    """Tell whether one sweep gives this field's value: all of its flow starts at the ground."""
    return (
        field.power == 1
        and not (field.is_metric or field.pins_nodes)
        and bool((field.unlinked.supply > 0).all())
        and field.stencil.is_sweepable(field.slope_norm)
    )


def by_sweep(field: Field, weights: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
    unit, front = _of_one_unit(field), sweep(field, weights)
    value = unit.reward(front.time)
    if not gradient:
        return value, None
    flow = front.unit_flow(unit.supply_nodes, unit.supply)
    return value, field.stencil.flow_norms(flow, field.flow_norm)


def sweep(field: Field, weights: Floats) -> marching.Front:
    seeds = np.array([field.ground])
    return marching.sweep(field.stencil, weights, field.slope_norm, seeds, np.zeros(1))


def proven_by(field: Field, weights: Floats, potential: Floats) -> float:
    """Return the lower bound on the distance that a feasible potential gives."""
    unit = _of_one_unit(field)
    rise = unit.reward(potential) - unit.cancellation(potential)
    if field.power == 1:
        return rise
    return rise - repair.congestion(field, weights, potential) / field.coefficient


def by_admm(
    field: Field, weights: Floats, tol: float, max_iters: int, parent: Monitor | None = None
) -> tuple[float, float, Floats]:
    """Return a lower and an upper bound on the distance, and its gradient."""
    require_memory(200.0 * weights.size, "Evaluating this cost, which no sweep gives,")
    unit = replace(_of_one_unit(field), weights=AffineMap(None, np.zeros(weights.size)))
    if field.is_metric:  # as data it needs no copies to agree with
        unit = replace(unit, weights=AffineMap(sp.csr_array((weights.size, 1)), weights))
    x = np.zeros(1) if field.is_metric else weights
    instance = FieldInstance(Polytope.box(x, x), fields=[unit])
    # Outside a with block, the monitor leaves Ctrl-C alone.
    monitor = Monitor("distance", Options()) if parent is None else parent.quiet()
    monitor.options = replace(monitor.options, tol=tol, max_iters=max_iters)
    outcome = solve.solve(instance, monitor)
    gradient = np.full(weights.size, math.nan)
    if outcome.dual is not None:
        gradient = outcome.dual.gains.weights[0]
    return outcome.lower, outcome.upper, gradient


def _of_one_unit(field: Field) -> Field:
    field = field.unlinked
    return replace(field, supply=field.supply / field.amount, coefficient=1.0)

"""What ``comm`` asks of a geodesic problem: scenarios to divide, the same on every rank."""

from collections.abc import Iterator

import numpy as np

from cvxgraph.atoms.geodesic import GeodesicDistance
from cvxgraph.backends.geodesic.engines.scenarios import solve
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.routing.contract import Call, Known
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.geodesic.model import GeodesicModel
from cvxgraph.runtime.ranks import Communicator


def check(model: GeodesicModel, call: Call, ranks: Communicator) -> None:
    """Raise on every rank unless they mean one solve, which they can share."""
    instance, polytope = model.instance, model.instance.polytope
    blocks = [
        (block.stencil.fingerprint(), block.ground, block.target, type(block.gauge))
        for block in instance.blocks
    ]
    terms = [(type(term), term.rows.size) for term in instance.terms]
    shape = instance.size, polytope.limits.size, instance.cost is None, len(model.bindings)
    ranks.check_same("the problem's structure", (shape, blocks, terms))
    ranks.check_same("tol", float(call.options.tol))

    # An uneven probe, so that data in another order differ too.
    probe = 2 + np.cos(np.arange(instance.size))
    maps = [block.weights for block in instance.blocks] + [term.rows for term in instance.terms]
    vectors = [polytope.lower, polytope.upper, polytope.limits, polytope.budgets @ probe]
    vectors += [block.supply for block in instance.blocks]
    vectors += [] if instance.cost is None else [instance.cost]
    marks = [_mark(vector) for vector in vectors] + [_mark(each(probe)) for each in maps]
    ranks.check_close("the problem's data", np.array([instance.constant, *marks]))

    obstacle = solve.obstacle(instance) if instance.blocks else None
    has_work = instance.blocks or any(binding.is_unbounded for binding in model.bindings)
    if not has_work or any(binding.spec.atom is None for binding in model.bindings):
        obstacle = solve.ONLY_DISTANCES
    if obstacle is not None:
        raise StructureError(
            f"comm divides a problem's distances among the ranks. For that, {obstacle}. "
            "Solve this problem without comm."
        )


def distances(model: GeodesicModel, point: Point) -> Iterator[Known]:
    """Yield the distances that the scenario ADMM has swept, which spares each rank those sweeps."""
    if isinstance(point, solve.SweptPoint):
        for binding, value in zip(model.active_bindings, point.distances.tolist(), strict=True):
            if isinstance(binding.spec.atom, GeodesicDistance) and not binding.unlimited.size:
                yield Known(binding.spec.atom, binding.spec.multiple * value, is_exact=False)


def _mark(values: np.ndarray) -> float:
    finite = np.abs(np.where(np.isfinite(values), values, 0))
    return float(finite @ (2 + np.sin(np.arange(values.size))))

"""A back end's point and multipliers, restated for the user's variables and constraints."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.atoms.transport import Shipment
from cvxgraph.atoms.travel import TravelCost
from cvxgraph.backends.network import flows
from cvxgraph.backends.problem.outcome import Dual, Point
from cvxgraph.routing.geodesic.model import GeodesicModel
from cvxgraph.routing.presolve.solution import Share
from cvxgraph.runtime.ranks import Communicator


def potentials(model: GeodesicModel, point: Point) -> list[Floats]:
    """Return each binding's potential on its domain's nodes."""
    solved = iter(point.potentials)
    results = []
    for binding in model.bindings:
        placed = binding.placed
        if binding.is_active:
            potential = next(solved)[placed.node]
        elif binding.spec.atom is not None and binding.columns is not None:
            # no route exists, so any length can be had
            potential = placed.node * point.x[model.substitution.index(binding.columns)]
            if isinstance(unit := binding.spec.commodity, Shipment):
                potential /= unit.demand @ placed.node[unit.nodes]
        else:
            potential = np.zeros(placed.node.size)
        potential += placed.level - (0.0 if placed.datum is None else potential[placed.datum])
        results.append(potential)
    return results


def columns(model: GeodesicModel, point: Point, on_nodes: list[Floats]) -> Floats:
    """Return the value of every column."""
    x, leader = model.column_values(point.x), model.aggregation.leader
    rise = np.zeros(x.size)
    for binding, potential in zip(model.bindings, on_nodes, strict=True):
        if binding.spec.atom is None and binding.spec.spread is None:
            rise[leader[binding.columns]] = potential - x[binding.columns]
        if binding.unlimited.size:
            rows = binding.weights.sparse[binding.unlimited]
            stencil = binding.spec.domain._stencil()
            needed = binding.spec.gauge.slope_norms(stencil, potential) - binding.weights(x)
            np.maximum.at(rise, leader[rows.indices], needed[binding.unlimited] / rows.data)
    if rise.any():
        x += rise[leader]
    return x


def shown_potentials(model: GeodesicModel, on_nodes: list[Floats]) -> Any:
    shapes = [binding.spec.domain._node_shape for binding in model.bindings]
    return _by_atom(model, list(map(np.reshape, on_nodes, shapes)), 1)


def shown_flows(model: GeodesicModel, dual: Dual) -> Any:
    return _by_atom(model, _edge_flows(model, dual), -1)


def _by_atom(model: GeodesicModel, arrays: list[Floats], sign: int) -> Any:
    """Return an array for each atom or cone, or the only one. That of trips has a row a tree."""
    results = []
    pairs = zip((binding.spec for binding in model.bindings), arrays, strict=True)
    for _, own in groupby(pairs, lambda pair: id(pair[0].part)):
        (spec, *_), (array, *others) = zip(*own, strict=True)
        # Under congestion, slopes grow with the amount moved, of which a block has one unit.
        if (rate := spec.multiple ** (1 - 1 / spec.gauge.power)) != 1:
            array = array * rate**sign
        results.append(np.stack([array, *others]) if isinstance(spec.atom, TravelCost) else array)
    return results[0] if len(results) == 1 else tuple(results)


def _edge_flows(model: GeodesicModel, dual: Dual) -> list[Floats]:
    solved = iter(dual.gains.flows)
    return [
        binding.spec.domain._edge_flow(
            next(solved) if binding.is_active else np.zeros(binding.spec.domain._stencil().num_arcs)
        )
        for binding in model.bindings
    ]


def duals(model: GeodesicModel, dual: Dual, ranks: Communicator | None = None) -> dict[int, Any]:
    """Each of the ``ranks`` has the gains of its own distances."""
    ranks = ranks or Communicator()
    with ranks.together():
        gain = _earned(model, dual)
    return model.duals(dual, ranks.total(gain), _cone_duals(model, dual))


def _earned(model: GeodesicModel, dual: Dual) -> Floats:
    """Return the atoms' gain on each column."""
    gain = np.zeros(model.columns.size)
    for index, binding in enumerate(model.active_bindings):
        gain += binding.weights.adjoint(dual.gains.weights[index])
        if binding.spec.atom is None:
            gain[binding.columns] -= flows.inflow(
                binding.spec.domain._stencil(), dual.gains.flows[index]
            )
        elif binding.columns is not None:
            gain[binding.columns] += dual.gains.epigraphs[index]
    return gain


def _cone_duals(model: GeodesicModel, dual: Dual) -> Iterator[Share]:
    for index, binding in enumerate(model.active_bindings):
        if (spec := binding.spec).atom is None:
            cut = dual.gains.weights[index], dual.gains.flows[index], dual.gains.flow_costs[index]
            duals = spec.gauge.cone_dual(*cut)
            duals /= spec.factor
            yield spec.part, spec.rows, duals

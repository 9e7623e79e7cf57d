"""A back end's point and multipliers, restated for the user's variables and constraints."""

from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import flows
from cvxgraph.backends.shared.outcome import Dual, Point
from cvxgraph.domains.stencil import dual_norm
from cvxgraph.linalg.symmetric import unpack
from cvxgraph.routing.duals import constraint_duals
from cvxgraph.routing.geodesic.model import FieldModel


def potentials(model: FieldModel, point: Point) -> list[Floats]:
    """Return each site's potential on its domain's nodes."""
    solved = iter(point.potentials)
    results = []
    for site in model.sites:
        placed = site.placed
        if site.is_active:
            potential = next(solved)[placed.node]
        elif site.found.atom is not None and site.columns is not None:
            # no route exists, so any length can be had
            potential = placed.node * point.x[model.reduction.index(site.columns)]
        else:
            potential = np.zeros(placed.node.size)
        potential += placed.level - (0.0 if placed.datum is None else potential[placed.datum])
        results.append(potential)
    return results


def columns(model: FieldModel, point: Point, on_nodes: list[Floats]) -> Floats:
    """Return the value of every column."""
    x, leader = model.column_values(point.x), model.ties.leader
    rise = np.zeros(x.size)
    for site, potential in zip(model.sites, on_nodes, strict=True):
        if site.found.atom is None:
            rise[leader[site.columns]] = potential - x[site.columns]
        if site.unlimited.size:
            rows = site.weights.sparse[site.unlimited]
            stencil, norm = site.found.domain._stencil(), dual_norm(site.found.flow_norm)
            needed = stencil.slope_norms(potential, norm) - site.weights(x)
            np.maximum.at(rise, leader[rows.indices], needed[site.unlimited] / rows.data)
    return x + rise[leader] if rise.any() else x


def edge_flows(model: FieldModel, dual: Dual) -> list[Floats]:
    solved = iter(dual.gains.flows)
    return [
        site.found.domain._edge_flow(
            next(solved) if site.is_active else np.zeros(site.found.domain._stencil().num_arcs)
        )
        for site in model.sites
    ]


def duals(model: FieldModel, dual: Dual) -> dict[int, Any]:
    gain, shares = np.zeros(model.columns.size), []
    for index, site in enumerate(model.active_sites):
        gain += site.weights.adjoint(dual.gains.weights[index])
        where = slice(None) if site.found.rows is None else site.found.rows
        shares.append((site.found.part, where, _cone_dual(dual, index) / site.found.factor))
        if site.found.atom is None:
            gain[site.columns] -= flows.inflow(
                site.found.domain._stencil(), dual.gains.flows[index]
            )
        elif site.columns is not None:
            gain[site.columns] += dual.gains.links[index]
    return constraint_duals(model, dual, gain, shares)


def _cone_dual(dual: Dual, index: int) -> Floats:
    if (corners := dual.gains.flow_costs[index]) is None:
        return dual.gains.weights[index]
    flow = dual.gains.flows[index].reshape(corners.size, -1)
    side = flow.shape[1]
    blocks = np.empty((corners.size, side + 1, side + 1))
    blocks[:, :side, :side], blocks[:, side, side] = (
        unpack(dual.gains.weights[index], side),
        corners,
    )
    blocks[:, side, :side] = blocks[:, :side, side] = -flow / 2
    return blocks.ravel()

"""A back end's point and multipliers, restated for the user's variables and constraints."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic import flows, terms
from cvxgraph.backends.geodesic.instance import Dual, Point
from cvxgraph.domains.stencil import dual_norm
from cvxgraph.linalg.symmetric import unpack
from cvxgraph.routing.budgets import Block
from cvxgraph.routing.geodesic.model import Model
from cvxgraph.routing.program import Part


def potentials(model: Model, point: Point) -> list[Floats]:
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


def columns(model: Model, point: Point, on_nodes: list[Floats]) -> Floats:
    """Return the value of every column."""
    x, leader = model.reduction.expand(point.x)[: model.columns.size], model.ties.leader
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


def edge_flows(model: Model, dual: Dual) -> list[Floats]:
    solved = iter(dual.flows)
    return [
        site.found.domain._edge_flow(
            next(solved) if site.is_active else np.zeros(site.found.domain._stencil().num_arcs)
        )
        for site in model.sites
    ]


def duals(model: Model, dual: Dual, earned: Floats | float = 0.0) -> dict[int, Any]:
    """Return the dual value of each constraint, by its id.

    The rows' duals come from the back end. What they leave of each column's gain belongs to the
    bounds and ties. ``earned`` is the part of that gain which the model does not know of.
    """
    program = model.program
    gain = earned - program.cost.toarray().ravel()
    shares: list[tuple[Part, Ints | slice, Any]] = []
    of_terms = iter(dual.term_duals)
    rows = [*_by_block(model.budgets, dual.prices)]
    rows += _by_block(model.linear, next(of_terms)) if model.linear else []
    for block, values in rows:
        gain -= block.rows.affine.adjoint(values)
        shares.append((block.rows.part, block.rows.origin, values))
    for penalty in program.penalties:
        gain -= penalty.term.rows.adjoint(values := next(of_terms))
        if isinstance(penalty.term, terms.NormBall):
            price = penalty.dual_factor * penalty.term.norms(values).max()
            shares.append((penalty.part, slice(None), price))
    compiled = {}
    if (leftovers := model.leftovers) is not None:
        values = next(of_terms)
        gain -= (leftovers.cost + leftovers.term.rows.adjoint(values))[: gain.size]
        compiled = leftovers.duals(values)

    for index, site in enumerate(model.active_sites):
        gain += site.weights.adjoint(dual.weight_gains[index])
        shares.append((site.found.part, slice(None), _cone_dual(dual, index)))
        if site.found.atom is None:
            gain[site.columns] -= flows.inflow(site.found.domain._stencil(), dual.flows[index])
        elif site.columns is not None:
            gain[site.columns] += dual.link_gains[index]
    if program.spectra is not None:
        shares += program.spectra.duals(gain)
    return _collected(model, shares + model.ties.duals(gain)) | compiled


def _cone_dual(dual: Dual, index: int) -> Floats:
    if (corners := dual.flow_costs[index]) is None:
        return dual.weight_gains[index]
    flow = dual.flows[index].reshape(corners.size, -1)
    side = flow.shape[1]
    blocks = np.empty((corners.size, side + 1, side + 1))
    blocks[:, :side, :side], blocks[:, side, side] = unpack(dual.weight_gains[index], side), corners
    blocks[:, side, :side] = blocks[:, :side, side] = -flow / 2
    return blocks.ravel()


def _by_block(blocks: list[Block], values: Floats) -> Iterator[tuple[Block, Floats]]:
    ends = np.cumsum([block.affine.size for block in blocks], dtype=int)
    return zip(blocks, np.split(values, ends), strict=False)


def _collected(model: Model, shares: list[tuple[Part, Ints | slice, Any]]) -> dict[int, Any]:
    compiled = {id(part) for part in model.program.leftovers}
    parts = [part for part in model.parts if part.number is not None and id(part) not in compiled]
    totals = {id(part): np.zeros(part.item.dual_variables[0].size) for part in parts}
    for part, where, values in shares:
        if (total := totals.get(id(part))) is None:
            continue
        if isinstance(where, slice):
            total[where] += values
        else:
            total += np.bincount(where, values, total.size)
    for found in (site.found for site in model.sites):
        if found.rows is not None:
            totals[id(found.part)][found.rows] = totals[id(found.part)] / found.factor

    by_id: dict[int, Any] = {}
    for part in parts:  # a constraint that is listed twice has one id
        value = totals[id(part)].reshape(part.item.dual_variables[0].shape)
        by_id[part.original.id] = by_id.get(part.original.id, 0.0) + value
    return by_id

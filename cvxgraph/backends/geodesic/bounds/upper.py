"""The cuts of a geodesic problem.

For any flow f that meets a block's supply, and any potential that the weights w allow,

    supply @ phi  <=  sum over groups of w |f|  +  pinned flows @ phi[pinned],

which is linear in the design. An iterate's flow leaks a little, so it is corrected first.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.duality import Lagrangian, Majorant
from cvxgraph.backends.certificates.repair import CANCELLED, Multipliers, ReducedCosts
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.network import balancing, flows
from cvxgraph.backends.problem.outcome import Gains
from cvxgraph.linalg.vectors import dot


class _Flow(NamedTuple):
    """Carrying ``arcs`` and ``epigraphs`` costs at most ``slope @ weights`` plus the ``constants``.

    ``amount`` is the multiple of it that the iterate carried, or None if the objective fixes it.
    ``sign_dual`` is the multiplier that keeps the weights in their domain, where the box does not.
    """

    arcs: Floats
    epigraphs: Floats
    slope: Floats
    constants: Floats | None
    amount: float | None
    sign_dual: Floats | None


def lagrangian(instance: GeodesicInstance, iterate: Iterate) -> Lagrangian:
    """Return the bounds that an iterate's multipliers give. Takes over its flows."""
    if any(block.pins_nodes for block in instance.blocks):
        iterate = _settled(instance, iterate)
    conserved = [_conserved(instance, iterate, index) for index in range(len(instance.blocks))]
    cuts = [
        _cut(block, flow, instance.size)
        for block, flow in zip(instance.blocks, conserved, strict=True)
    ]
    for block, flow in zip(instance.blocks, conserved, strict=True):
        if flow is not None and (extra := flow.sign_dual) is not None:
            cuts.append(
                Majorant(block.weights.adjoint(extra), dot(extra, block.weights.offset), 1.0)
            )

    def gains(amounts: list[float]) -> Gains:
        total, of_signs = Gains(), iter(amounts[len(conserved) :])
        for flow, amount in zip(conserved, amounts, strict=False):
            if flow is not None:
                slope, arcs, epigraphs = (
                    part if amount == 1 else amount * part
                    for part in (flow.slope, flow.arcs, flow.epigraphs)
                )
                extra = flow.sign_dual
                total.weights.append(slope if extra is None else slope + next(of_signs) * extra)
                total.flows.append(arcs)
                total.epigraphs.append(epigraphs)
                total.flow_costs.append(None if flow.constants is None else amount * flow.constants)
        return total

    multipliers = Multipliers(iterate.prices, iterate.term_duals)
    return Lagrangian(instance, iterate.x, multipliers, cuts, gains)


def farkas(instance: GeodesicInstance, iterate: Iterate) -> Lagrangian:
    """Return the same for the constraints alone, in which supplies and congestion costs are not."""
    none = np.empty(0, dtype=np.intp)
    kept = [
        index
        for index, block in enumerate(instance.blocks)
        if block.has_epigraph or (block.epigraph_nodes.size and block.gauge.limits_slopes)
    ]
    blocks = [replace(instance.blocks[k], supply_nodes=none, supply=np.empty(0)) for k in kept]
    own = iterate._replace(
        flows=[iterate.flows[k].copy() for k in kept],
        epigraph_flows=[iterate.epigraph_flows[k] for k in kept],
        weight_gains=[iterate.weight_gains[k] for k in kept],
    )
    return lagrangian(replace(instance, cost=None, blocks=blocks), own)


def _settled(instance: GeodesicInstance, iterate: Iterate) -> Iterate:
    """Repair the multipliers on the columns that no block uses, before epigraph flows follow
    them.
    """
    polytope, others = instance.polytope, ~instance.columns_of_blocks()
    cone = polytope.recession(others & np.isinf(polytope.lower), others & np.isinf(polytope.upper))
    prices, duals = ReducedCosts(instance, cone).repair(
        Multipliers(iterate.prices, iterate.term_duals), iterate.x
    )
    return iterate._replace(prices=prices, term_duals=duals)


def _cut(block: PotentialBlock, flow: _Flow | None, size: int) -> Majorant:
    if flow is None:
        return Majorant(np.zeros(size), math.inf)
    gain, constant = block.weights.adjoint(flow.slope), dot(flow.slope, block.weights.offset)
    if flow.epigraphs.size:
        gain = gain + np.bincount(block.epigraph_columns, flow.epigraphs, size)
    constant += 0.0 if flow.constants is None else flow.constants.sum()
    epigraph = int(block.epigraph_columns[0]) if block.has_epigraph else None
    return Majorant(gain, constant, flow.amount, epigraph)


def _conserved(instance: GeodesicInstance, iterate: Iterate, index: int) -> _Flow | None:
    """Return a flow that meets the block's supply, or None if none was found."""
    block, arcs = instance.blocks[index], iterate.flows[index]
    gauge, scale = block.gauge, 1.0
    gauge.make_admissible(block.stencil, arcs)
    arcs[instance.unlimited_arcs[index]] = 0  # the leak that this leaves is paid for below
    amount: float | None = None
    if block.epigraph_supply is not None:
        epigraphs, amount = -np.ones(1), max(-float(iterate.epigraph_flows[index][0]), 0.0)
        if not _conserve_unit(block.as_reward, arcs):
            return None
    elif block.target is None:
        epigraphs = _pinned_flows(instance, iterate, index)
        if not _conserve(block, arcs, epigraphs):
            return None
        amount = None if block.supply.size or not gauge.limits_slopes else 1.0
    else:
        epigraphs, delivered = -np.ones(block.epigraph_nodes.size), deliver(block, arcs)
        if block.has_epigraph:
            amount = max(-float(iterate.epigraph_flows[index][0]), 0.0)
            scale = 1 / (delivered or 1)
        else:
            scale = block.supply.sum() / (delivered or 1)

    gains, sign_dual = iterate.weight_gains[index], None
    slope, constants = gauge.linearise(block.as_reward, arcs, scale, iterate.x, gains)
    if gains is not None:
        excess = gains - (slope if amount is None else amount * slope)
        sign_dual = gauge.domain_dual(block, instance.polytope, iterate.x, excess)
    arcs *= scale
    if block.has_epigraph and not instance.polytope.lower[block.epigraph_columns[0]] > 0:
        amount = 0.0  # only a bound on the distance can ask for more than the terms do
    is_signed = sign_dual is not None and sign_dual.any()
    return _Flow(arcs, epigraphs, slope, constants, amount, sign_dual if is_signed else None)


def deliver(block: PotentialBlock, flow: Floats) -> float:
    """Return the amount that surely reaches a distance's target.

    If that is none, the flow becomes one unit along some route.
    """
    assert block.target is not None
    surplus = flows.inflow(block.stencil, flow)
    arrived = surplus[block.target]
    surplus[[block.ground, block.target]] = 0
    # Whatever arrives, less what springs up on the way, has come from the source.
    if (delivered := arrived + np.minimum(surplus, 0, out=surplus).sum()) > 1e-6 * abs(arrived):
        return float(delivered)
    flow[:], surplus[:] = 0, 0
    surplus[block.target] = -1
    flows.drain(block.stencil, np.array([block.ground]), surplus, flow)
    return 0.0


def _pinned_flows(instance: GeodesicInstance, iterate: Iterate, index: int) -> Floats:
    """Return flows at the pinned nodes that leave them no gain on a side without a bound."""
    columns, polytope = instance.blocks[index].epigraph_columns, instance.polytope
    if not columns.size:
        return np.empty(0)
    gain = ReducedCosts.before_prices(instance, iterate.term_duals)[columns]
    least = np.where(np.isinf(polytope.lower[columns]), -gain, -np.inf)
    most = np.where(np.isinf(polytope.upper[columns]), -gain, np.inf)
    return np.clip(iterate.epigraph_flows[index], least, most)


def _conserve_unit(block: PotentialBlock, flow: Floats) -> bool:
    """Turn a flow that carries some multiple of the block's supply into one that meets it."""
    arrived = dot(np.sign(block.supply), flows.inflow(block.stencil, flow)[block.supply_nodes])
    flow *= np.abs(block.supply).sum() / arrived if arrived > 0 else 0.0
    if not np.abs(flows.imbalance(block, flow)).sum() < np.abs(block.supply).sum():
        flow[:] = 0  # a slack epigraph variable's flow is only noise
    return _conserve(block, flow, np.empty(0))


def _conserve(block: PotentialBlock, flow: Floats, epigraphs: Floats) -> bool:
    """Send what the flow leaks to the ground, or else to a pinned node. Tell if all went."""
    surplus = flows.imbalance(block, flow)
    noise = CANCELLED * (np.abs(block.supply).sum() + np.abs(epigraphs).sum())
    if not epigraphs.size and np.abs(surplus).sum() <= noise:
        return True
    if not epigraphs.size and block.stencil.one_sided and not block.stencil.enters_cells:
        surplus[block.ground] = -surplus.sum()
        return balancing.balance(block.stencil, surplus, flow, noise)
    np.add.at(surplus, block.epigraph_nodes, epigraphs)
    nodes, first = np.unique(block.epigraph_nodes, return_index=True)
    is_own = nodes != block.ground
    flows.drain(block.stencil, np.r_[block.ground, nodes[is_own]], surplus, flow)
    surplus[block.ground] = 0
    if np.abs(surplus).sum() > noise:
        epigraphs[first[is_own]] -= surplus[nodes[is_own]]
        surplus[nodes] = 0
    return bool(np.abs(surplus).sum() <= noise)

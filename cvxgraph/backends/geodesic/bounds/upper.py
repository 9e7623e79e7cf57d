"""The cuts of a geodesic problem.

For any flow f that meets a field's supply, and any potential that the weights w allow,

    supply @ phi  <=  sum over groups of w |f|  +  link flows @ phi[links],

which is linear in the design. An iterate's flow leaks a little, so it is corrected first.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.duality import Lagrangian, Majorant
from cvxgraph.backends.certificates.repair import CANCELLED, Multipliers, ReducedCosts
from cvxgraph.backends.geodesic.gauges import metric as metrics
from cvxgraph.backends.geodesic.model.instance import EPS, Field, FieldInstance, Iterate
from cvxgraph.backends.network import balancing, flows
from cvxgraph.backends.problem.outcome import Gains
from cvxgraph.linalg.vectors import dot

_SUMMED = 4 * EPS  # of the flows at a node: the error of their balance


class _Flow(NamedTuple):
    """Carrying ``arcs`` and ``links`` costs at most ``slope @ weights`` plus the ``corners``.

    ``amount`` is the multiple of it that the iterate carried, or None if the objective fixes it.
    ``sign_dual`` is the multiplier that keeps the weights nonnegative, where the box does not.
    """

    arcs: Floats
    links: Floats
    slope: Floats
    corners: Floats | None
    amount: float | None
    sign_dual: Floats | None


def lagrangian(instance: FieldInstance, iterate: Iterate) -> Lagrangian:
    """Return the bounds that an iterate's multipliers give. Takes over its flows."""
    if any(field.pins_nodes for field in instance.fields):
        iterate = _settled(instance, iterate)
    conserved = [_conserved(instance, iterate, index) for index in range(len(instance.fields))]
    cuts = [
        _cut(field, flow, instance.size)
        for field, flow in zip(instance.fields, conserved, strict=True)
    ]
    for field, flow in zip(instance.fields, conserved, strict=True):
        if flow is not None and (extra := flow.sign_dual) is not None:
            cuts.append(
                Majorant(field.weights.adjoint(extra), dot(extra, field.weights.offset), 1.0)
            )

    def gains(amounts: list[float]) -> Gains:
        total, of_signs = Gains(), iter(amounts[len(conserved) :])
        for flow, amount in zip(conserved, amounts, strict=False):
            if flow is not None:
                slope, arcs, links = (
                    part if amount == 1 else amount * part
                    for part in (flow.slope, flow.arcs, flow.links)
                )
                extra = flow.sign_dual
                total.weights.append(slope if extra is None else slope + next(of_signs) * extra)
                total.flows.append(arcs)
                total.epigraphs.append(links)
                total.flow_costs.append(None if flow.corners is None else amount * flow.corners)
        return total

    multipliers = Multipliers(iterate.prices, iterate.term_duals)
    return Lagrangian(instance, iterate.x, multipliers, cuts, gains)


def farkas(instance: FieldInstance, iterate: Iterate) -> Lagrangian:
    """Return the same for the constraints alone, in which supplies and congestion costs are not."""
    none = np.empty(0, dtype=np.intp)
    kept = [
        index
        for index, field in enumerate(instance.fields)
        if field.links_distance or (field.link_nodes.size and field.power == 1)
    ]
    fields = [replace(instance.fields[k], supply_nodes=none, supply=np.empty(0)) for k in kept]
    own = iterate._replace(
        flows=[iterate.flows[k].copy() for k in kept],
        link_flows=[iterate.link_flows[k] for k in kept],
        weight_gains=[iterate.weight_gains[k] for k in kept],
    )
    return lagrangian(replace(instance, cost=None, fields=fields), own)


def _settled(instance: FieldInstance, iterate: Iterate) -> Iterate:
    """Repair the multipliers on the columns that no field uses, before link flows follow them."""
    polytope, others = instance.polytope, ~instance.columns_of_fields()
    cone = polytope.recession(others & np.isinf(polytope.lower), others & np.isinf(polytope.upper))
    prices, duals = ReducedCosts(instance, cone).repair(
        Multipliers(iterate.prices, iterate.term_duals), iterate.x
    )
    return iterate._replace(prices=prices, term_duals=duals)


def _cut(field: Field, flow: _Flow | None, size: int) -> Majorant:
    if flow is None:
        return Majorant(np.zeros(size), math.inf)
    gain, constant = field.weights.adjoint(flow.slope), dot(flow.slope, field.weights.offset)
    if flow.links.size:
        gain = gain + np.bincount(field.link_columns, flow.links, size)
    constant += 0.0 if flow.corners is None else flow.corners.sum()
    link = int(field.link_columns[0]) if field.links_distance else None
    return Majorant(gain, constant, flow.amount, link)


def _conserved(instance: FieldInstance, iterate: Iterate, index: int) -> _Flow | None:
    """Return a flow that meets the field's supply, or None if none was found."""
    field, arcs = instance.fields[index], iterate.flows[index]
    if not field.is_metric:  # there, flow across a border is free, and can lower the cost
        flows.make_admissible(field.stencil, arcs)
    amount: float | None = None
    if field.link_supply is not None:
        links, amount = -np.ones(1), max(-float(iterate.link_flows[index][0]), 0.0)
        if not _conserve_unit(field.unlinked, arcs):
            return None
        scale, coefficient = 1.0, 1.0
    elif field.target is None:
        links = _admitted_links(instance, iterate, index)
        if not _conserve(field, arcs, links):
            return None
        amount = None if field.supply.size or field.power > 1 else 1.0
        scale, coefficient = 1.0, field.coefficient
    else:
        links, delivered = -np.ones(field.link_nodes.size), _deliver(field, arcs)
        if field.links_distance:
            amount = max(-float(iterate.link_flows[index][0]), 0.0)
            scale, coefficient = 1 / (delivered or 1), 1.0
        else:
            scale, coefficient = field.supply.sum() / (delivered or 1), field.coefficient

    pushed, corners, sign_dual = iterate.weight_gains[index], None, None
    carried = 1.0 if amount is None else amount
    if field.is_metric:
        assert pushed is not None
        metric = field.weights(iterate.x)
        slope, corners = (scale * p for p in metrics.linearise(field, arcs, metric, pushed))
        sign_dual = metrics.sign_dual(field, carried * slope, metric, pushed)
    else:
        slope = field.stencil.flow_norms(arcs, field.flow_norm)
        slope *= scale
        if field.target is None and not field.pins_nodes:
            slope += _unrouted(field.unlinked, arcs, slope > 0)
        slope = slope if field.power == 1 else coefficient * (slope / coefficient) ** field.power
        if (signed := field.may_be_negative(instance.polytope)).size and pushed is not None:
            sign_dual = np.zeros(slope.size)
            sign_dual[signed] = np.maximum(pushed - carried * slope, 0)[signed]
    arcs *= scale
    if field.links_distance and not instance.polytope.lower[field.link_columns[0]] > 0:
        amount = 0.0  # only a bound on the distance can ask for more than the terms do
    is_signed = sign_dual is not None and sign_dual.any()
    return _Flow(arcs, links, slope, corners, amount, sign_dual if is_signed else None)


def _deliver(field: Field, flow: Floats) -> float:
    """Return the amount that surely reaches a distance's target.

    If that is none, the flow becomes one unit along some route.
    """
    assert field.target is not None
    surplus = flows.inflow(field.stencil, flow)
    arrived = surplus[field.target]
    surplus[[field.ground, field.target]] = 0
    # Whatever arrives, less what springs up on the way, has come from the source.
    if (delivered := arrived + np.minimum(surplus, 0, out=surplus).sum()) > 1e-6 * abs(arrived):
        return float(delivered)
    flow[:], surplus[:] = 0, 0
    surplus[field.target] = -1
    flows.drain(field.stencil, np.array([field.ground]), surplus, flow)
    return 0.0


def _admitted_links(instance: FieldInstance, iterate: Iterate, index: int) -> Floats:
    """Return link flows that leave a potential nothing to gain on a side without a bound."""
    columns, polytope = instance.fields[index].link_columns, instance.polytope
    if not columns.size:
        return np.empty(0)
    gain = ReducedCosts.before_prices(instance, iterate.term_duals)[columns]
    least = np.where(np.isinf(polytope.lower[columns]), -gain, -np.inf)
    most = np.where(np.isinf(polytope.upper[columns]), -gain, np.inf)
    return np.clip(iterate.link_flows[index], least, most)


def _surplus(field: Field, flow: Floats) -> Floats:
    """Return what each node but the ground receives beyond its due."""
    surplus = flows.inflow(field.stencil, flow)
    surplus[field.supply_nodes] -= field.supply
    surplus[field.ground] = 0
    return surplus


def _unrouted(field: Field, flow: Floats, is_used: Bools) -> Floats:
    """Return the flow in each group that suffices to carry what conservation has left as noise.

    A tiny leak can be dear, where it must cross a huge weight. Whatever the sums at its own node do
    not explain may have to go anywhere. Their rounding can be carried where the flow already goes.
    """
    stencil, sizes = field.stencil, field.stencil.scaled(np.abs(flow))
    rounding = sum(
        np.bincount(end, sizes, stencil.num_nodes) for end in (stencil.tail, stencil.head)
    )
    leak = np.maximum(np.abs(_surplus(field, flow)) - _SUMMED * rounding, 0).sum()
    # From a single source, each rounding is small beside the cost of the flow that it belongs to.
    hidden = _SUMMED * field.amount * bool((field.supply < 0).any())
    return (leak + hidden * is_used) * (stencil.widest / min(stencil.scale))


def _conserve_unit(field: Field, flow: Floats) -> bool:
    """Turn a flow that carries some multiple of the field's supply into one that meets it."""
    arrived = dot(np.sign(field.supply), flows.inflow(field.stencil, flow)[field.supply_nodes])
    flow *= np.abs(field.supply).sum() / arrived if arrived > 0 else 0.0
    if not np.abs(_surplus(field, flow)).sum() < np.abs(field.supply).sum():
        flow[:] = 0  # a slack link's flow is only noise
    return _conserve(field, flow, np.empty(0))


def _conserve(field: Field, flow: Floats, links: Floats) -> bool:
    """Send what the flow leaks to the ground, or else out through a link. Tell if all went."""
    surplus = _surplus(field, flow)
    noise = CANCELLED * (np.abs(field.supply).sum() + np.abs(links).sum())
    if not links.size and np.abs(surplus).sum() <= noise:
        return True
    if not links.size and field.stencil.one_sided and not field.stencil.paired:
        surplus[field.ground] = -surplus.sum()
        return balancing.balance(field.stencil, surplus, flow, noise)
    np.add.at(surplus, field.link_nodes, links)
    nodes, first = np.unique(field.link_nodes, return_index=True)
    is_own = nodes != field.ground
    flows.drain(field.stencil, np.r_[field.ground, nodes[is_own]], surplus, flow)
    surplus[field.ground] = 0
    if np.abs(surplus).sum() > noise:
        links[first[is_own]] -= surplus[nodes[is_own]]
        surplus[nodes] = 0
    return bool(np.abs(surplus).sum() <= noise)

"""The upper bound, by weak duality.

A flow that meets the supply bounds a field's reward by a linear function of the weights: the
flow's cost.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import flows, metrics
from cvxgraph.backends.geodesic.instance import Field, FieldInstance, Iterate
from cvxgraph.backends.shared.duality import Duality
from cvxgraph.backends.shared.outcome import Dual, Gains
from cvxgraph.linalg.polytope import dot


class _Flow(NamedTuple):
    """An admissible flow.

    ``sizes`` are its norms, padded to cover what it fails to conserve. ``delivered`` is the
    amount that surely reaches a distance's target. ``doubt`` estimates an error that no padding
    can cover.
    """

    arcs: Floats
    links: Floats
    sizes: Floats
    delivered: float = 1.0
    doubt: float = 0.0


class FlowDuality(Duality):
    """The bounds that one iterate's multipliers give. Takes over the iterate's flows."""

    _instance: FieldInstance

    def __init__(self, instance: FieldInstance, iterate: Iterate) -> None:
        super().__init__(instance, iterate.x, iterate.prices, iterate.term_duals)
        self._iterate = iterate
        self._flows = [
            _admit(*parts)
            for parts in zip(
                instance.fields, iterate.flows, iterate.link_flows, iterate.potentials, strict=True
            )
        ]

    def bound(self) -> Dual:
        """Return the dual, with its flows at their final scale. Call this last."""
        dual = super().bound()
        for flow, amount in zip(dual.gains.flows, dual.gains.amounts, strict=True):
            flow *= amount
        return dual

    def unconstrained_bound(self) -> Dual:
        """Return the dual that ignores every further constraint, which is exact if none binds."""
        dual = self._evaluate(0.0, with_objective=True)[0]
        scaled = [a * flow for a, flow in zip(dual.gains.amounts, dual.gains.flows, strict=True)]
        return replace(dual, gains=replace(dual.gains, flows=scaled))

    def _add_atoms(
        self, gain: Floats, constants: list[float], factor: float, with_objective: bool
    ) -> tuple[Gains, float]:
        instance, iterate = self._instance, self._iterate
        gains, doubt = Gains(flows=[flow.arcs for flow in self._flows]), 0.0
        for index, (field, flow) in enumerate(zip(instance.fields, self._flows, strict=True)):
            if field.target is not None:
                amount = self._needed(field, gain, factor, with_objective, flow)
                if amount and flow.delivered <= 0:
                    amount = 0.0
                    constants.append(math.inf)
                toll = amount if field.links_distance else field.toll
                scale = amount / flow.delivered if amount else 0.0
                gains.links.append(np.full(field.link_nodes.size, -amount))
            else:
                scale, toll = (1.0 if field.supply.size else factor), field.toll
                gains.links.append(scale * flow.links)
                gain[field.link_columns] += gains.links[-1]
                doubt += scale * flow.doubt
                if not with_objective:  # the supply is no constraint, and neither is a toll
                    doubt += np.abs(field.supply).sum() * np.ptp(iterate.potentials[index])
                    doubt += math.inf if field.power > 1 else 0.0
            pushed = iterate.weight_gains[index]
            weight_gain, corners = self._cost_bound(field, flow, scale, toll, factor, pushed)
            constants.append(0.0 if corners is None else corners.sum())
            gains.flow_costs.append(corners)
            gain += field.weights.adjoint(weight_gain)
            constants.append(dot(weight_gain, field.weights.offset))
            gains.amounts.append(scale)
            gains.weights.append(weight_gain)
        return gains, doubt

    def _cost_bound(
        self,
        field: Field,
        flow: _Flow,
        scale: float,
        toll: float,
        factor: float,
        pushed: Floats | None,
    ) -> tuple[Floats, Floats | None]:
        """Bound the cost of ``scale`` times the flow by a gain on the weights, and constants.

        Where the box leaves the weights' sign open, ADMM's own gain ``pushed`` holds its dual too.
        """
        polytope = self._instance.polytope
        if field.is_metric:
            assert pushed is not None
            metric = field.weights(self._iterate.x)
            gain, constants = metrics.linearise(field, flow.arcs, metric, pushed)
            gain = metrics.with_sign_dual(field, scale * gain, metric, factor * pushed)
            return gain, scale * constants
        gain = scale * flow.sizes
        if field.power > 1 and scale:
            gain = toll * (gain / toll) ** field.power
        if (signed := field.may_be_negative(polytope)).size:
            assert pushed is not None
            gain[signed] = np.maximum(gain[signed], factor * pushed[signed])
        return gain, None

    def _needed(
        self, field: Field, gain: Floats, factor: float, with_objective: bool, flow: _Flow
    ) -> float:
        """Return the amount that a distance's flow must carry, and charge it to its link."""
        if not field.links_distance:
            return float(field.supply.sum()) * with_objective
        polytope, (column,) = self._instance.polytope, field.link_columns
        amount = max(gain[column], 0.0)  # which leaves the link with no reduced cost
        if polytope.lower[column] > 0 or polytope.upper[column] < math.inf:
            amount = max(-factor * flow.links[0], 0.0)  # a bound on the link has a dual too
            if polytope.upper[column] == math.inf:
                amount = max(amount, gain[column])
        gain[column] -= amount
        return float(amount)


def _admit(field: Field, flow: Floats, link_flow: Floats, potential: Floats) -> _Flow:
    stencil = field.stencil
    if not field.is_metric:  # there, flow across a border is free, and can lower the cost
        flows.make_admissible(stencil, flow)
    surplus = flows.inflow(stencil, flow)
    sizes = stencil.flow_norms(flow, field.flow_norm)
    if field.target is not None:
        # Whatever arrives, less what springs up on the way, has come from the source.
        arrived = surplus[field.target]
        surplus[[field.ground, field.target]] = 0
        return _Flow(flow, link_flow, sizes, arrived + np.minimum(surplus, 0, out=surplus).sum())

    surplus[field.supply_nodes] -= field.supply
    surplus[field.link_nodes] += link_flow
    surplus[field.ground] = 0
    stray = np.abs(surplus).sum()
    if flows.is_reversible(stencil) and not (field.link_nodes.size or field.is_metric):
        # Sent to the ground along a spanning tree, the stray flow loads no arc by more.
        padding = stray * stencil.widest / min(stencil.scale)
        return _Flow(flow, link_flow, sizes + padding)
    return _Flow(flow, link_flow, sizes, doubt=2 * stray * float(np.ptp(potential)) or stray)

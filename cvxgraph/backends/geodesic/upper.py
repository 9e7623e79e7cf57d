"""The upper bound, by weak duality.

A flow that meets the supply bounds a field's reward by a linear function of the weights, the
flow's cost. The duals of the terms bound theirs by linear functions too. What is left is a linear
objective over the polytope: a fractional knapsack.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import flows, metrics
from cvxgraph.backends.geodesic.instance import Dual, Field, Instance, Iterate
from cvxgraph.linalg.polytope import dot

_FAR = 1e4  # a proof of infeasibility must hold this far out, relative to the iterate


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


class Duality:
    """The bounds that one iterate's multipliers give. Takes over the iterate's flows."""

    def __init__(self, instance: Instance, iterate: Iterate) -> None:
        self._instance, self._iterate = instance, iterate
        self._flows = [
            _admit(*parts)
            for parts in zip(
                instance.fields, iterate.flows, iterate.link_flows, iterate.potentials, strict=True
            )
        ]

    def bound(self) -> Dual:
        """Return the dual, with its flows at their final scale. Call this last."""
        dual, amounts, gain = self._evaluate(1.0, with_objective=True)
        if not dual.proven and (shrink := self._affordable(gain)) < 1:
            shrunk, other_amounts, _ = self._evaluate(shrink, with_objective=True)
            if shrunk.proven:
                dual, amounts = shrunk, other_amounts
        for flow, amount in zip(dual.flows, amounts, strict=True):
            flow *= amount
        return dual

    def unconstrained_bound(self) -> Dual:
        """Return the dual that ignores every further constraint, which is exact if none binds."""
        dual, amounts, _ = self._evaluate(0.0, with_objective=True)
        return replace(dual, flows=[a * flow for a, flow in zip(amounts, dual.flows, strict=True)])

    def proves_infeasible(self) -> bool:
        """Tell whether the constraints' duals alone bound the objective 0 below zero."""
        return self._evaluate(1.0, with_objective=False)[0].bound < 0

    def _affordable(self, gain: Floats) -> float:
        """Return the factor on the duals at which no unlimited variable is worth its cost."""
        cost = self._instance.cost
        if cost is None:
            return 1.0
        tempting = (gain > 0) & (cost > 0) & np.isinf(self._instance.polytope.implied_upper)
        return float((cost[tempting] / (gain + cost)[tempting]).min(initial=2.0)) * (1 - 1e-12)

    def _evaluate(self, factor: float, *, with_objective: bool) -> tuple[Dual, list[float], Floats]:
        """Evaluate the dual function, with the constraints' duals multiplied by ``factor``."""
        instance, iterate = self._instance, self._iterate
        gain = np.zeros(instance.size)
        parts = [instance.constant * with_objective]
        if with_objective and instance.cost is not None:
            gain -= instance.cost
        term_duals = []
        for term, own in zip(instance.terms, iterate.term_duals, strict=True):
            term_duals.append(own := own * (factor if term.is_constraint else with_objective))
            if term.is_constraint or with_objective:
                gain -= term.rows.adjoint(own)
                parts += [term.conjugate(own), -dot(own, term.rows.offset)]

        flow_costs: list[Floats | None] = []
        doubt, amounts, link_gains, weight_gains = 0.0, [], [], []
        for index, (field, flow) in enumerate(zip(instance.fields, self._flows, strict=True)):
            if field.target is not None:
                amount = self._needed(field, gain, factor, with_objective, flow)
                if amount and flow.delivered <= 0:
                    amount, parts = 0.0, [*parts, math.inf]
                toll = amount if field.links_distance else field.toll
                scale = amount / flow.delivered if amount else 0.0
                link_gains.append(np.full(field.link_nodes.size, -amount))
            else:
                scale, toll = (1.0 if field.supply.size else factor), field.toll
                link_gains.append(scale * flow.links)
                gain[field.link_columns] += link_gains[-1]
                doubt += scale * flow.doubt
                if not with_objective:  # the supply is no constraint, and neither is a toll
                    doubt += np.abs(field.supply).sum() * np.ptp(iterate.potentials[index])
                    doubt += math.inf if field.power > 1 else 0.0
            pushed = iterate.weight_gains[index]
            weight_gain, constants = self._cost_bound(field, flow, scale, toll, factor, pushed)
            parts.append(0.0 if constants is None else constants.sum())
            flow_costs.append(constants)
            gain += field.weights.adjoint(weight_gain)
            parts.append(dot(weight_gain, field.weights.offset))
            amounts.append(scale)
            weight_gains.append(weight_gain)

        reach = 1.0 if with_objective else _FAR
        best, prices, proven = self._best_response(gain, reach)
        bound = math.fsum(parts) + best + reach * doubt
        size = sum(map(abs, parts)) + dot(np.abs(gain), np.abs(iterate.x))
        if not with_objective:  # what the prices went through on the way leaves rounding behind
            spending = abs(instance.polytope.budgets) @ np.abs(iterate.x)
            size += (np.abs(prices) + np.abs(iterate.prices)) @ spending
        if not with_objective:
            bound += 1e-9 * size
        bound = math.inf if math.isnan(bound) else bound
        proven = proven and not doubt and bound < math.inf
        arcs = [flow.arcs for flow in self._flows]
        dual = Dual(
            bound,
            proven,
            prices,
            arcs,
            link_gains,
            weight_gains,
            term_duals,
            flow_costs,
            1e-13 * size,
        )
        return dual, amounts, gain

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

    def _best_response(self, gain: Floats, reach: float) -> tuple[float, Floats, bool]:
        """Maximise ``gain @ x``. An open side is closed near the iterate, which may spoil proof."""
        polytope, x = self._instance.polytope, self._iterate.x
        lower, upper = polytope.lower, polytope.implied_upper
        open_below, open_above = np.isinf(lower), np.isinf(upper)
        if upper is not polytope.upper:
            # Out of the budgets' reach, these bounds leave every gain to a price, as duals must.
            upper = np.where(
                np.isinf(polytope.upper), 2 * upper - lower + (np.abs(x).mean() or 1.0), upper
            )
        if open_below.any() or open_above.any():
            radius = reach * (np.abs(x) + np.abs(x[open_below | open_above]).mean())
            radius += reach * 1e-3 * (np.abs(x).mean() or 1.0)
            lower = np.where(open_below, x - radius, lower)
            upper = np.where(open_above, x + radius, upper)
        best, prices, net = polytope.support(gain, self._iterate.prices, lower, upper)
        return best, prices, not ((net[open_below] < 0).any() or (net[open_above] > 0).any())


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

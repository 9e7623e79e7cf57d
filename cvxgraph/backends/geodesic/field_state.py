"""The ADMM state of one potential: its slopes, their penalties and the Poisson solver."""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import balls, flows
from cvxgraph.backends.geodesic.instance import Field
from cvxgraph.linalg.embedding import Embedding
from cvxgraph.linalg.krylov import Edges
from cvxgraph.linalg.poisson import Poisson
from cvxgraph.linalg.vectors import dot

RELAXATION = 1.8
_STIFFNESS = 1.5  # a group's penalty is this times its flow over its weight
_PAIRED = 0.45  # on an upwind grid, two arcs pull on each difference
_FLOW_FLOOR = 0.2  # shares of the typical flow and weight that keep that ratio finite
WEIGHT_FLOOR = 0.02
_DIFFUSE = 1.8  # typical flows that every group is credited with after the data changed
_CONTRAST = 1e5  # the most that a penalty may differ from the typical one
_LARGEST_FALL = 30.0  # of a typical size, in one update


class Anchor(NamedTuple):
    """What the design side asks of some values: be near ``centre``, with compliance ``give``."""

    centre: Floats
    give: Floats


class FieldState:
    """Holds z = l + compliance * flow, where l are the slopes after projection.

    Each group has its own penalty, near |flow| / weight. That ratio makes the Poisson equation
    the problem's own optimality condition, and the number of steps nearly independent of the
    grid's size, the units and the contrast of the data.
    """

    def __init__(self, field: Field, weights: Floats, amount: float) -> None:
        """``weights`` is a first guess at them, and ``amount`` one at the total flow."""
        stencil = field.stencil
        self.field = field
        self.z, self.link_z = np.zeros(stencil.num_arcs), np.zeros(field.link_nodes.size)
        self.potential, self.sizes = np.zeros(stencil.num_nodes), np.zeros(stencil.num_groups)
        self._residual = np.zeros(stencil.num_nodes)
        embedding = Embedding.of(stencil.cells, stencil.num_nodes, field.ground)
        self._poisson = Poisson(stencil.num_nodes, embedding)
        is_euclidean = field.flow_norm == 2 or stencil.widest == 1
        self._is_stars = is_euclidean and field.power == 1 and stencil.start is None
        # The groups that need the general projection. Among stars, it lists the ridges.
        listed = stencil.num_groups if stencil.paired or not self._is_stars else 0
        self._groups = np.arange(listed, dtype=np.uint32)
        self._pairs = np.empty((stencil.widest, 2))
        self._toll = amount if field.links_distance and field.power > 1 else field.toll

        weights = self._scalar_weights(weights)
        positive = weights[weights > 0][:: max(1, weights.size // 999)]
        across = math.sqrt(stencil.num_nodes)
        self._typical_weight = float(np.median(positive)) if positive.size else 1.0
        self._typical_flow = amount / across / max(stencil.scale)
        self._span = self._typical_weight * across / max(stencil.scale)
        self._set_penalties(weights, np.zeros(1), np.full(self.link_z.size, amount))

    def project(
        self,
        anchor: Anchor,
        lower: Floats,
        upper: Floats,
        weights: Floats,
        link_anchor: Anchor,
        flow: Floats | None = None,
    ) -> Floats:
        """Take the local step, write its ``weights``, and return the links' values.

        Given an array for the ``flow``, fill that instead of stepping.
        """
        field = self.field
        if field.links_distance and field.power > 1:
            link_slopes, links = self._settle_toll(anchor, lower, upper, weights, link_anchor)
        else:
            share = self.link_compliance / (self.link_compliance + link_anchor.give)
            link_slopes = links = self.link_z + share * (link_anchor.centre - self.link_z)
        self.link_flow = (self.link_z - link_slopes) / self.link_compliance
        if flow is not None:
            self._project_groups(anchor, lower, upper, weights, 0.0, flow)
            return links

        residual = self._demand()
        self._project_groups(anchor, lower, upper, weights, RELAXATION, residual)
        if links.size:
            miss = 2 * link_slopes - self.link_z - self._link_rises(self.potential)
            self._add_link_inflow(miss / self.link_compliance, residual)
            self.link_z -= RELAXATION * link_slopes
        return links

    def solve(self) -> None:
        """Take the global step: bring the potential's slopes near the reflected point."""
        self._poisson.improve(self._residual, self.potential)
        self.advance(RELAXATION)

    def advance(self, relaxation: float) -> None:
        """Move z along the potential's slopes, and refresh ``sizes``."""
        stencil = self.field.stencil
        balls.advance(
            self.z,
            self.potential,
            stencil.tail,
            stencil.head,
            stencil.start,
            stencil.scale,
            stencil.one_sided,
            relaxation,
            self.sizes,
        )
        self.link_z += relaxation * self._link_rises(self.potential)

    def correct_ridges(self, price: Floats, lower: Floats) -> None:
        balls.correct_ridges(self.z, price, self.compliance, lower, self._pairs, self.sizes)

    def rebalance(
        self, weights: Floats, flow: Floats, link_flow: Floats, least: float, *, diffuse: bool
    ) -> float:
        """Fit the penalties to this flow, keeping slopes and flows as they are.

        Returns the factor by which the typical penalty moved, up or down. The typical flow
        counts as no less than ``least``. Flow enters a dry group only slowly, so ``diffuse``
        treats none as dry: new data may need new routes.
        """
        stencil = self.field.stencil
        before = self._typical_flow / self._typical_weight
        weights, sizes = (
            self._scalar_weights(weights),
            stencil.flow_norms(flow, self.field.flow_norm),
        )
        if (total := sizes.sum()) > 0:
            weight = dot(sizes, weights) / total
            self._typical_weight = max(weight, self._typical_weight / _LARGEST_FALL)
        self._typical_flow = max(total / sizes.size, self._typical_flow / _LARGEST_FALL, least)
        self._span = max(float(np.ptp(self.potential)), self._span / _LARGEST_FALL)

        if diffuse:
            sizes += _DIFFUSE * self._typical_flow
        previous, previous_links = self.compliance, self.link_compliance
        self._set_penalties(weights, sizes, link_flow)
        change = stencil.spread(self.compliance - previous)
        change *= flow
        self.z += change
        self.link_z += (self.link_compliance - previous_links) * link_flow
        self.advance(0.0)
        after = self._typical_flow / self._typical_weight
        return max(after / before, before / after)

    def conserve(self, flow: Floats, link_flow: Floats, accuracy: float) -> None:
        """Change a flow, in place and as little as possible, so that it meets the supply."""
        stencil = self.field.stencil
        residual = self._demand()
        residual -= flows.inflow(stencil, flow)
        self._add_link_inflow(-link_flow, residual)
        amount = np.abs(self.field.supply).sum() + np.abs(link_flow).sum()
        correction = self._poisson.solve(residual, accuracy * amount)
        self._poisson.release()  # the bounds come next, and need the room
        flows.add_current(stencil, self.compliance, correction, flow)
        link_flow += self._link_rises(correction) / self.link_compliance

    def weight_compliance(self) -> Floats:
        """Return the compliance that suits the weights' own copies."""
        return self.compliance if self._give is None else self._give

    def _scalar_weights(self, weights: Floats) -> Floats:
        return weights

    def _set_penalties(self, weights: Floats, flow_sizes: Floats, link_flow: Floats) -> None:
        field, stencil = self.field, self.field.stencil
        flow = flow_sizes + _FLOW_FLOOR * self._typical_flow
        stiffness = _STIFFNESS * (_PAIRED if stencil.paired else 1)
        unit = self._typical_weight / (stiffness * self._typical_flow)
        compliance = weights + WEIGHT_FLOOR * self._typical_weight
        compliance /= stiffness * flow
        np.clip(compliance, unit / _CONTRAST, unit * _CONTRAST, out=compliance)
        self._give: Floats | None = None
        if field.power > 1:
            toll = max(self._toll, self._typical_flow * min(stencil.scale))
            marginal = (flow / toll) ** (field.power - 1)
            self._give = compliance / marginal
            compliance *= field.power * marginal
            unit = float(np.median(compliance))
        self.compliance = compliance

        floor = self._typical_flow * max(stencil.scale)
        if field.target is not None:
            floor *= _FLOW_FLOOR * math.sqrt(stencil.num_nodes)
        self.link_compliance = self._span / (_STIFFNESS * (np.abs(link_flow) + floor))

        unit /= max(stencil.scale) ** 2
        conductance = stencil.spread((unit / compliance).astype(np.float32))
        tail, head, conductance = stencil.tail, stencil.head, stencil.scaled(conductance, 2)
        if field.link_nodes.size:
            tail = np.r_[tail, np.full(field.link_nodes.size, field.ground, np.uint32)]
            head = np.r_[head, field.link_nodes.astype(np.uint32)]
            conductance = np.r_[conductance, (unit / self.link_compliance).astype(np.float32)]
        self._poisson.set_edges(Edges(tail, head, conductance), 1 / unit)

    def _demand(self) -> Floats:
        """Reset the Poisson solver's right-hand side to the supply, and return it."""
        rhs = self._residual
        rhs.fill(0)
        rhs[self.field.supply_nodes] = self.field.supply
        rhs[self.field.ground] -= self.field.supply.sum()
        return rhs

    def _link_rises(self, potential: Floats) -> Floats:
        return potential[self.field.link_nodes] - potential[self.field.ground]

    def _add_link_inflow(self, link_flow: Floats, total: Floats) -> None:
        total[self.field.link_nodes] += link_flow
        total[self.field.ground] -= link_flow.sum()

    def _project_groups(
        self,
        anchor: Anchor,
        lower: Floats,
        upper: Floats,
        weights: Floats,
        relaxation: float,
        out: Floats,
    ) -> float:
        field, stencil = self.field, self.field.stencil
        groups = self._groups
        if self._is_stars:
            count = balls.project_stars(
                self.z,
                self.potential,
                *((stencil.head, stencil.tail) if stencil.paired else (stencil.tail, stencil.head)),
                stencil.scale,
                stencil.one_sided,
                self.compliance,
                self.sizes,
                *anchor,
                lower,
                upper,
                relaxation,
                groups,
                weights,
                out,
            )
            if not count:
                return 0.0
            groups = groups[:count]
        return balls.project(
            groups,
            self.z,
            self.potential,
            stencil.tail,
            stencil.head,
            stencil.start,
            stencil.scale,
            stencil.one_sided,
            stencil.paired,
            float(field.slope_norm),
            float(field.power),
            float(self._toll),
            self.compliance,
            *anchor,
            lower,
            upper,
            relaxation,
            self._pairs,
            weights,
            out,
        )

    def _settle_toll(
        self, anchor: Anchor, lower: Floats, upper: Floats, weights: Floats, link_anchor: Anchor
    ) -> tuple[Floats, Floats]:
        """Project onto distance <= rise - congestion. The multiplier of that is the toll."""
        from scipy.optimize import brentq

        scratch = np.empty(self.z.size)
        give = float(self.link_compliance[0] + link_anchor.give[0])
        shortfall = float(link_anchor.centre[0] - self.link_z[0])

        def excess(log_toll: float) -> float:
            self._toll = math.exp(log_toll)
            congestion = self._project_groups(anchor, lower, upper, weights, 0.0, scratch)
            return shortfall - give * self._toll + congestion

        least = math.log(1e-12 * self._span / give)
        here = max(math.log(self._toll), least)
        step = math.copysign(0.02, excess(here))
        while (there := max(here + step, least)) != here and excess(there) * step > 0:
            here, step = there, 6 * step
        self._toll = math.exp(here if there == here else brentq(excess, here, there, xtol=1e-10))
        return (
            self.link_z + self._toll * self.link_compliance,
            link_anchor.centre - self._toll * link_anchor.give,
        )

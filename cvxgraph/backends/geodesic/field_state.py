"""Douglas-Rachford splitting for one potential:

    maximise  supply @ phi   subject to  l = slopes of phi,  norm(l) <= weight in each group.

A step projects z onto the limits (``local_step``), fits the potential to the reflected point
(``poisson_step``), and moves z by their difference. ``penalties`` weighs the groups.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.balls import Prox
from cvxgraph.backends.geodesic.instance import Field
from cvxgraph.backends.geodesic.local_step import RELAXATION, LocalStep
from cvxgraph.backends.geodesic.penalties import Penalties
from cvxgraph.backends.geodesic.poisson_step import PoissonStep


class FieldState:
    """``project`` and ``flow_within`` read the iterate; ``step`` and ``step_within`` move it."""

    def __init__(self, field: Field, weights: Floats, amount: float) -> None:
        """``weights`` is a first guess at them, and ``amount`` one at the total flow."""
        self.field = field
        self._multiplier = amount if field.links_distance and field.power > 1 else field.toll
        self.penalties = Penalties(field, weights, amount, self._multiplier)
        self._local, self._global = LocalStep(field), PoissonStep(field, self.penalties)
        self._link_z, self.link_flow = np.zeros((2, field.link_nodes.size))

    @property
    def potential(self) -> Floats:
        return self._global.potential

    @property
    def sizes(self) -> Floats:
        """The norm of z in each group."""
        return self._local.sizes

    @property
    def inverse_penalty(self) -> Floats:
        return self.penalties.of_groups

    def resume(self, field: Field) -> None:
        """Go on with new data on the same stencil."""
        self.field = self._global.field = field
        self._local.advance(self.potential, 0.0)

    def project(
        self, prox: Prox, link_centre: Floats, link_inverse: Floats, weights: Floats
    ) -> tuple[Floats, Floats]:
        """Write the ``weights`` and ``link_flow``. Return the flow, and the links' values."""
        shortfall, inverse = link_centre - self._link_z, self.penalties.of_links + link_inverse
        if self.field.links_distance and self.field.power > 1:
            self._find_multiplier(prox, float(shortfall[0]), float(inverse[0]), weights)
            self.link_flow = np.array([-self._multiplier])
        else:
            self.link_flow = -shortfall / inverse
        flow = self._local.project(self.inverse_penalty, prox, self._multiplier, weights)[0]
        return flow, link_centre + link_inverse * self.link_flow

    def step(self, flow: Floats) -> None:
        """Finish the step whose projection gave this flow."""
        poisson, inverse = self._global, self.penalties.of_links
        link_slopes = self._link_z - inverse * self.link_flow
        miss = link_slopes - poisson.link_rises(self.potential)
        residual = poisson.residual(miss / inverse - self.link_flow)
        self._local.reflect(self.inverse_penalty, flow, self.potential, residual)
        poisson.improve(residual)
        self._local.advance(self.potential, RELAXATION)
        self._link_z += RELAXATION * (poisson.link_rises(self.potential) - link_slopes)

    def flow_within(self, weights: Floats) -> Floats:
        """Return the flow of the projection onto fixed weights."""
        fixed = Prox(weights, weights, weights, weights)
        return self._local.project(self.inverse_penalty, fixed, self._multiplier, weights)[0]

    def step_within(self, weights: Floats) -> None:
        self.step(self.flow_within(weights))

    def correct_ridges(self, price: Floats, lower: Floats) -> None:
        """Make ``sizes - price * inverse_penalty`` the best weight where two opposed arcs rise."""
        self._local.correct_ridges(price, self.inverse_penalty, lower)

    def rebalance(
        self, weights: Floats, flow: Floats, link_flow: Floats, least: float, *, diffuse: bool
    ) -> float:
        """Fit the penalties to this flow, keeping slopes and flows. Return how far they moved."""
        field, penalties = self.field, self.penalties
        previous, previous_links = penalties.of_groups, penalties.of_links
        sizes = field.stencil.flow_norms(flow, field.flow_norm)
        move = penalties.fit_groups(field, weights, sizes, self._multiplier, least, diffuse)
        penalties.fit_links(field, self.potential, link_flow)
        self._global.refit()
        self._local.shift(penalties.of_groups - previous, flow)
        self._local.advance(self.potential, 0.0)
        self._link_z += (penalties.of_links - previous_links) * link_flow
        return move

    def conserve(self, flow: Floats, link_flow: Floats, accuracy: float) -> None:
        self._global.conserve(flow, link_flow, accuracy)

    def _find_multiplier(
        self, prox: Prox, shortfall: float, inverse: float, weights: Floats
    ) -> None:
        """Find the multiplier of the projection onto ``distance <= rise - congestion``."""
        from scipy.optimize import brentq

        def excess(logarithm: float) -> float:
            multiplier = math.exp(logarithm)
            congestion = self._local.project(self.inverse_penalty, prox, multiplier, weights)[1]
            return shortfall - inverse * multiplier + congestion

        least = math.log(1e-12 * self.penalties.span / inverse)
        here = max(math.log(self._multiplier), least)
        step = math.copysign(0.02, excess(here))
        while (there := max(here + step, least)) != here and excess(there) * step > 0:
            here, step = there, 6 * step
        root = here if there == here else brentq(excess, here, there, xtol=1e-10)
        self._multiplier = math.exp(root)

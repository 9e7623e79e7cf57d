"""The slopes' side of ADMM on any stencil. With l the projection of z, and D taking slopes,

    z  <-  z + relaxation * (D phi - l),      flow = (z - l) / inverse penalty.

``reflect`` takes l off z before the Poisson step, and ``advance`` adds D phi after it.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.gauges import balls, ellipsoids
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import PotentialBlock


class LocalStep:
    """Holds z, one entry an arc, and its Euclidean size in each group."""

    def __init__(self, block: PotentialBlock) -> None:
        self._stencil = stencil = block.stencil
        self._norm, self._power = float(block.slope_norm), float(block.power)
        self._side = block.side if block.is_metric else 0
        self._z, self.sizes = np.zeros(stencil.num_arcs), np.zeros(stencil.num_groups)
        self._groups = balls.Groups(stencil.start, stencil.scale, stencil.one_sided, stencil.paired)
        self._ends = stencil.tail, stencil.head
        is_euclidean = block.flow_norm == 2 or stencil.widest == 1
        self._has_closed_form = is_euclidean and block.power == 1 and stencil.start is None
        searched = stencil.num_groups if stencil.paired or not self._has_closed_form else 0
        self._searched = np.arange(searched, dtype=np.uint32)
        self._pairs = np.empty((stencil.widest, 2))

    def project(
        self, inverse: Floats, prox: Prox, multiplier: float, weights: Floats
    ) -> tuple[Floats, float]:
        """Write the weights that go with l. Return the flow and the congestion; z stays."""
        z, groups, searched, flow = self._z, self._groups, self._searched, np.empty(self._z.size)
        if side := self._side:
            matrix, basis = np.empty((2, side, side))
            scratch = np.empty((4, side)), matrix, basis, np.empty((2, side + 1, side + 1))
            ellipsoids.project(z, (0,) * side, inverse, *prox[:2], *scratch, flow, weights)
            return (z - flow) / self._stencil.spread(inverse), 0.0
        if self._has_closed_form:
            left = balls.project_euclidean(
                groups, z, self.sizes, inverse, prox, weights, flow, searched
            )
            searched = searched[:left]
        if not searched.size:
            return flow, 0.0
        ball = balls.Ball(self._norm, self._power, float(multiplier))
        cost = balls.project(groups, searched, ball, z, inverse, prox, weights, flow, self._pairs)
        return flow, cost

    def reflect(self, inverse: Floats, flow: Floats, potential: Floats, residual: Floats) -> None:
        arcs = self._groups, self._ends, self._z
        balls.reflect(*arcs, inverse, flow, potential, RELAXATION, residual)

    def flow_within(self, inverse: Floats, weights: Floats) -> Floats:
        return self.project(inverse, Prox(weights, weights, weights, weights), 1.0, weights)[0]

    def reflect_within(
        self, inverse: Floats, weights: Floats, potential: Floats, residual: Floats
    ) -> None:
        self.reflect(inverse, self.flow_within(inverse, weights), potential, residual)

    def advance(self, potential: Floats, relaxation: float) -> None:
        balls.advance(self._groups, self._ends, self._z, potential, relaxation, self.sizes)

    def shift(self, change: Floats, flow: Floats) -> None:
        """Keep l and the flow as they are, although the inverse penalties changed."""
        self._z += self._stencil.spread(change) * flow

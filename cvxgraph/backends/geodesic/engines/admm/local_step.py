"""The slopes' side of ADMM on any stencil. With l the projection of z, and D taking slopes,

    z  <-  z + relaxation * (D phi - l),      flow = (z - l) / inverse penalty.

``reflect`` takes l off z before the Poisson step, and ``advance`` adds D phi after it.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.gauges import balls
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.gauges.base import Slopes
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.network import flows
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.multigrid.krylov import Edges


class OnArcs:
    """What a step shares with the Poisson equation, if a group's arcs have one penalty."""

    _stencil: Stencil

    def edges(self, conductance: Floats) -> Edges:
        stencil = self._stencil
        return Edges(stencil.tail, stencil.head, stencil.scaled(stencil.spread(conductance), 2))

    def add_current(self, inverse: Floats, potential: Floats, flow: Floats) -> None:
        flows.add_current(self._stencil, inverse, potential, flow)

    def squares(self, potential: Floats, flow: Floats) -> tuple[Floats, Floats]:
        """Return the squared norm of the slopes and of the flow in each group. Overwrites flow."""
        stencil = self._stencil
        of_slopes, of_flow = (
            stencil.group_norms(part, 2, overwrite=True)
            for part in (stencil.slopes(potential), flow)
        )
        return of_slopes**2, of_flow**2


class LocalStep(OnArcs):
    """Holds z, one entry an arc, and its Euclidean size in each group."""

    def __init__(self, block: PotentialBlock) -> None:
        self._stencil = stencil = block.stencil
        self._gauge = block.gauge
        self._z, self.sizes = np.zeros(stencil.num_arcs), np.zeros(stencil.num_groups)
        self._groups, self._ends = balls.Groups.of(stencil), (stencil.tail, stencil.head)

    @property
    def variables(self) -> list[Floats]:
        return [self._z]

    def project(
        self, inverse: Floats, prox: Prox, multiplier: float, weights: Floats
    ) -> tuple[Floats, float]:
        """Write the weights that go with l. Return the flow and the congestion; z stays."""
        slopes = Slopes(self._z, self.sizes, inverse)
        return self._gauge.project(self._stencil, slopes, prox, multiplier, weights)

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

    def shift(self, previous: Floats, inverse: Floats, flow: Floats) -> None:
        """Keep l and the flow as they are, although the inverse penalties changed."""
        self._z += self._stencil.spread(inverse - previous) * flow

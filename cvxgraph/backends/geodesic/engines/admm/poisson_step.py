"""The potential's side of ADMM. With D taking slopes, rho the penalties and r the reflected point,

    D' rho D phi  =  supply + D' rho r.

This is a Poisson equation whose conductances are the penalties. A link is an arc from the ground.
One that stands for a transport cost adds a matrix of rank one instead, which the formula of
Sherman and Morrison takes out again.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.engines.admm.penalties import Penalties
from cvxgraph.backends.geodesic.model.instance import Field
from cvxgraph.backends.network import flows
from cvxgraph.linalg.multigrid.embedding import Embedding
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.poisson import Poisson

_RESPONSE_ACCURACY = 1e-2  # it only preconditions


class PoissonStep:
    def __init__(self, field: Field, penalties: Penalties) -> None:
        self.field, self._penalties, size = field, penalties, field.stencil.num_nodes
        self.potential, self._residual = np.zeros(size), np.zeros(size)
        self._poisson = Poisson(size, Embedding.of(field.stencil.cells, size, field.ground))
        self.refit()

    def refit(self) -> None:
        """Take up the penalties' new values."""
        field, stencil, penalties = self.field, self.field.stencil, self._penalties
        unit = penalties.typical / max(stencil.scale) ** 2
        conductance = stencil.spread((unit / penalties.of_groups).astype(np.float32))
        tail, head, conductance = stencil.tail, stencil.head, stencil.scaled(conductance, 2)
        self._response: tuple[Field, Floats] | None = None
        if field.link_nodes.size and field.link_supply is None:
            tail = np.r_[tail, np.full(field.link_nodes.size, field.ground, np.uint32)]
            head = np.r_[head, field.link_nodes.astype(np.uint32)]
            conductance = np.r_[conductance, (unit / penalties.of_links).astype(np.float32)]
        self._poisson.set_edges(Edges(tail, head, conductance), 1 / unit)

    def residual(self, link_flow: Floats) -> Floats:
        """Return the supply plus what the links bring, in a buffer that the next call reuses."""
        field, residual = self.field, self._residual
        residual.fill(0)
        residual[field.supply_nodes] = field.supply
        nodes, shares = field.link_supply or (field.link_nodes, 1.0)
        residual[nodes] += (brought := shares * link_flow)
        residual[field.ground] -= field.supply.sum() + brought.sum()
        return residual

    @property
    def is_prepared(self) -> bool:
        return self._poisson.is_prepared

    def improve(self, residual: Floats) -> None:
        if self.field.link_supply is None:
            self._poisson.improve(residual, self.potential)
            return
        before = self.link_rises(self.potential)
        self._poisson.improve(residual, self.potential)
        rise, response = self.link_rises(self.potential) - before, self._link_response()
        self.potential -= rise / (self._penalties.of_links + self.link_rises(response)) * response

    def link_rises(self, potential: Floats) -> Floats:
        return self.field.link_rises(potential)

    def _link_response(self) -> Floats:
        """Return the potential that a unit of the link's flow drives through the slopes alone."""
        if self._response is None or self._response[0] is not self.field:
            unit = self.residual(np.ones(1))
            self._response = self.field, self._poisson.solve(unit, _RESPONSE_ACCURACY)
        return self._response[1]

    def conserve(self, flow: Floats, link_flow: Floats, accuracy: float) -> None:
        """Change a flow, in place and as little as possible, so that it meets the supply."""
        stencil, residual = self.field.stencil, self.residual(-link_flow)
        residual -= flows.inflow(stencil, flow)
        amount = np.abs(self.field.supply).sum() + np.abs(link_flow).sum()
        correction = self._poisson.solve(residual, accuracy * amount)
        self._poisson.release()  # the bounds come next, and need the room
        flows.add_current(stencil, self._penalties.of_groups, correction, flow)
        if self.field.link_supply is None:
            link_flow += self.link_rises(correction) / self._penalties.of_links

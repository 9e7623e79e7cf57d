"""The potential's side of ADMM. With D taking slopes, rho the penalties and r the reflected point,

    D' rho D phi  =  supply + D' rho r.

This is a Poisson equation whose conductances are the penalties. A pinned node, or the end of a
distance with an epigraph variable, adds an arc from the ground. The epigraph variable of a
transport cost adds a matrix of rank one instead, which the Sherman-Morrison formula handles.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.engines.admm.local_step import OnArcs
from cvxgraph.backends.geodesic.engines.admm.penalties import Penalties
from cvxgraph.backends.geodesic.engines.admm.triangle_step import TriangleStep
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.network import flows
from cvxgraph.linalg.multigrid.embedding import Embedding
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.linalg.multigrid.poisson import Poisson


class PoissonStep:
    def __init__(
        self, block: PotentialBlock, penalties: Penalties, local: OnArcs | TriangleStep
    ) -> None:
        self.block, self._penalties, size = block, penalties, block.stencil.num_nodes
        self.potential, self._residual = np.zeros(size), np.zeros(size)
        self._local, lattice = local, block.stencil.lattice
        # Multigrid on a lattice couples cells along the axes only.
        is_axial = lattice is not None and (lattice.scheme or isinstance(local, TriangleStep))
        cells = lattice.nodes if lattice is not None and is_axial else None
        self._poisson = Poisson(size, Embedding.of(cells, size, block.ground))
        self.refit()

    def refit(self) -> None:
        """Take up the penalties' new values."""
        block, stencil, penalties = self.block, self.block.stencil, self._penalties
        unit = penalties.typical / max(stencil.scale) ** 2
        tail, head, conductance = self._local.edges((unit / penalties.of_groups).astype(np.float32))
        self._response: tuple[PotentialBlock, Floats] | None = None
        if block.epigraph_nodes.size and block.epigraph_supply is None:
            tail = np.r_[tail, np.full(block.epigraph_nodes.size, block.ground, np.uint32)]
            head = np.r_[head, block.epigraph_nodes.astype(np.uint32)]
            conductance = np.r_[conductance, (unit / penalties.of_epigraphs).astype(np.float32)]
        self._poisson.set_edges(Edges(tail, head, conductance), 1 / unit)

    def residual(self, epigraph_flow: Floats) -> Floats:
        """Return the supply plus the epigraph flow, in a buffer that the next call reuses."""
        block, residual = self.block, self._residual
        residual.fill(0)
        residual[block.supply_nodes] = block.supply
        total = block.supply.sum()
        if block.epigraph_nodes.size:
            nodes, shares = block.epigraph_supply or (block.epigraph_nodes, 1.0)
            residual[nodes] += (brought := shares * epigraph_flow)
            total += brought.sum()
        residual[block.ground] -= total
        return residual

    @property
    def is_prepared(self) -> bool:
        return self._poisson.is_prepared

    def improve(self, residual: Floats) -> None:
        if self.block.epigraph_supply is None:
            self._poisson.improve(residual, self.potential)
            return
        before = self.epigraph_rises(self.potential)
        self._poisson.improve(residual, self.potential)
        rise, response = self.epigraph_rises(self.potential) - before, self._epigraph_response()
        self.potential -= (
            rise / (self._penalties.of_epigraphs + self.epigraph_rises(response)) * response
        )

    def epigraph_rises(self, potential: Floats) -> Floats:
        return self.block.epigraph_rises(potential)

    def _epigraph_response(self) -> Floats:
        """Return the potential that one unit of epigraph flow drives through the slopes alone."""
        if self._response is None or self._response[0] is not self.block:
            unit = self.residual(np.ones(1))
            self._response = self.block, self._poisson.solve(unit, TUNING.response_accuracy)
        return self._response[1]

    def conserve(self, flow: Floats, epigraph_flow: Floats, accuracy: float) -> None:
        """Change a flow, in place and as little as possible, so that it meets the supply."""
        stencil, residual = self.block.stencil, self.residual(-epigraph_flow)
        residual -= flows.inflow(stencil, flow)
        amount = np.abs(self.block.supply).sum() + np.abs(epigraph_flow).sum()
        correction = self._poisson.solve(residual, accuracy * amount)
        self._poisson.release()  # the bounds come next, and need the room
        self._local.add_current(self._penalties.of_groups, correction, flow)
        if self.block.epigraph_supply is None:
            epigraph_flow += self.epigraph_rises(correction) / self._penalties.of_epigraphs

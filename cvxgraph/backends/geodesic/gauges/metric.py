"""The cost sqrt(f' W f), for a matrix W in each group. A slope g must have outer(g, g) <= W."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.program import Affine, constant, stack
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.geodesic.gauges import ellipsoids
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.gauges.base import Gauge, Slopes
from cvxgraph.backends.network.potential import Potential
from cvxgraph.backends.terms import Assessment
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg import jacobi
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import diagonal_slots, pack, packed_size, unpack
from cvxgraph.projections.polytope import Polytope

_SWEEPS = 24
_SINGULAR = 1e-4  # of the mean eigenvalue


@dataclass(frozen=True)
class Metric(Gauge):
    """The weights are packed symmetric matrices, each with ``side`` rows."""

    side: int
    degree = 0.5
    floor = -np.inf

    def project(
        self, stencil: Stencil, slopes: Slopes, prox: Prox, multiplier: float, weights: Floats
    ) -> tuple[Floats, float]:
        (z, _, inverse), kept, scratch = (
            slopes,
            np.empty(slopes.z.size),
            ellipsoids.scratch(self.side),
        )
        ellipsoids.project(z, (0,) * self.side, inverse, *prox[:2], scratch, kept, weights)
        return (z - kept) / stencil.spread(inverse), 0.0

    def linearise(
        self, block: Potential, flow: Floats, scale: float, x: Floats, gains: Floats | None
    ) -> tuple[Floats, Floats]:
        """For any t > 0, sqrt(f' W f) <= f' W f / 2t + t / 2, which is tight where t is the cost.

        The ``gains`` keep t from vanishing where W is singular.
        """
        assert gains is not None
        outer = self._outer(flow)
        costs = np.sqrt(np.maximum((outer * block.weights(x).reshape(outer.shape)).sum(axis=1), 0))
        most = np.abs(self._traces(gains))
        most = 2 * np.maximum(most, most.mean())
        least = np.divide(self._traces(outer), 2 * most, out=np.zeros(most.size), where=most > 0)
        t = np.maximum(np.maximum(costs, least), 1e-150)
        return scale * (outer / (2 * t[:, None])).ravel(), scale * (t / 2)

    def feasible_potential(
        self, block: Potential, weights: Floats, guess: Floats
    ) -> tuple[Floats, float]:
        """Spread the guess's worst excesses over their neighbours, and scale away what is left.

        No scale can repair a group whose metric is singular, so ``assess`` must judge the result.
        """
        stencil, side = block.stencil, self.side
        values, vectors = jacobi.decompose(weights, side)
        floor = _SINGULAR * max(values.mean(), 1e-300)
        regular = (values.min(axis=1) > floor) | (values.min() > 0)
        values = np.where(regular[:, None], values, np.maximum(values, floor))
        inverse = unpack(jacobi.compose(1 / values, vectors), side)

        stiffness = np.ones(stencil.num_nodes)
        # These are what the objective reads, so the others give way to them.
        stiffness[np.r_[block.ground, block.supply_nodes, block.epigraph_nodes]] = 1e3
        potential, arcs = guess.copy(), (stencil.tail, stencil.head, np.resize(stencil.scale, side))
        ellipsoids.relax(*arcs, inverse, stiffness, 1.0, _SWEEPS, np.empty((2, side)), potential)
        potential -= potential[block.ground]
        slopes = stencil.slopes(potential).reshape(-1, side)
        squares = np.einsum("gi,gij,gj->g", slopes, inverse, slopes)
        return potential / max(squares[regular].max(initial=0), 1) ** 0.5, 0.0

    def add_cones(
        self, cones: Lifting, stencil: Stencil, slopes: Affine, weights: Affine
    ) -> Affine:
        """Require [[W, g], [g', 1]] >> 0 in each group."""
        side, count = self.side, stencil.num_groups
        row, column = np.triu_indices(side + 1)
        entry = np.arange(count * packed_size(side + 1)).reshape(count, -1)
        places = entry[:, column < side], entry[:, (column == side) & (row < side)], entry[:, -1]
        parts = stack([weights, 2**0.5 * slopes, constant(np.ones(count))])
        order = np.argsort(np.concatenate([place.ravel() for place in places]))
        cones.spectral(barriers.Spectral(side + 1, count), parts[order])
        return constant(np.zeros(1))

    def weight_sizes(self, weights: Floats) -> Floats:
        """Return the w for which w^2 I has about the size of W."""
        return np.sqrt(np.maximum(self._traces(weights), 0))

    def penalties(
        self, inverse: Floats, sizes: Floats, flow: Floats, multiplier: float
    ) -> tuple[Floats, Floats]:
        return inverse, np.repeat(2 * sizes**2 * inverse, packed_size(self.side))

    def constrains(self, weights: AffineMap, polytope: Polytope) -> bool:
        return True

    def assess(
        self, block: Potential, polytope: Polytope, x: Floats, potential: Floats
    ) -> list[Assessment]:
        return [self._excess(block.stencil, block.weights(x), potential)]

    def anchor(self, guess: Floats) -> Floats:
        return np.zeros(guess.size)

    def domain_dual(
        self, block: Potential, polytope: Polytope, x: Floats, excess: Floats
    ) -> Floats:
        """Where W is singular, the part of the excess that keeps it positive semidefinite."""
        values = jacobi.decompose(block.weights(x), self.side)[0]
        singular = np.repeat(
            values.min(axis=1) <= _SINGULAR * values.mean(), packed_size(self.side)
        )
        return jacobi.clip(excess, self.side, 0, np.inf) * singular

    def make_admissible(self, stencil: Stencil, flow: Floats) -> None:
        """Flow on an absent arc is free, and can lower the cost of the others, so it stays."""

    def growth(
        self, block: Potential, direction: Floats, guess: Floats, reward: Callable[[], float]
    ) -> Growth | None:
        """The distance grows like a square root, which no epigraph variable can follow."""
        if jacobi.decompose(rates := block.weights(direction), self.side)[0].min() < 0:
            return None
        direction[block.epigraph_columns] = 0
        if block.epigraph_nodes.size:
            return Growth(0.0)
        potential = self.feasible_potential(block, rates, guess)[0]
        found = self._excess(block.stencil, rates, potential)
        is_allowed = (found.excess <= FEASIBLE * found.scale).all()
        return Growth(0.0, bool(is_allowed and block.reward(potential) > 0))

    def cone_dual(self, slope: Floats, flow: Floats, constants: Floats | None) -> Floats:
        side, flow = self.side, flow.reshape(-1, self.side)
        duals = np.empty((len(flow), side + 1, side + 1))
        duals[:, :side, :side], duals[:, side, side] = unpack(slope, side), constants
        duals[:, side, :side] = duals[:, :side, side] = -flow / 2
        return duals.ravel()

    def as_data(self, weights: Floats) -> tuple[AffineMap, Floats]:
        return AffineMap(sp.csr_array((weights.size, 1)), weights), np.zeros(1)

    def _excess(self, stencil: Stencil, weights: Floats, potential: Floats) -> Assessment:
        squares = self._outer(stencil.slopes(potential)).ravel()
        excess = jacobi.decompose(squares - weights, self.side)[0].max(axis=1)
        return Assessment(0.0, excess, np.abs(self._traces(weights)))

    def _outer(self, per_arc: Floats) -> Floats:
        vectors = per_arc.reshape(-1, self.side)
        return pack(vectors[:, :, None] * vectors[:, None, :])

    def _traces(self, packed: Floats) -> Floats:
        return packed.reshape(-1, packed_size(self.side))[:, diagonal_slots(self.side)].sum(axis=1)

"""The cost w |f|^q for q > 1. A slope g has no limit, but costs (q - 1) w (|g| / q w)^(q / (q -
1)).
"""

from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.program import Affine
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.geodesic.gauges.norm import Norm
from cvxgraph.backends.network.potential import Potential
from cvxgraph.domains.stencil import Stencil


def power_of_norm(order: float, power: float) -> Norm:
    return Norm(order) if power == 1 else Congestion(order, power)


@dataclass(frozen=True)
class Congestion(Norm):
    power: float = 2

    def linearise(
        self, block: Potential, flow: Floats, scale: float, x: Floats, gains: Floats | None
    ) -> tuple[Floats, None]:
        norms = super().linearise(block, flow, scale, x, gains)[0]
        return block.coefficient * (norms / block.coefficient) ** self.power, None

    def feasible_potential(
        self, block: Potential, weights: Floats, guess: Floats
    ) -> tuple[Floats, float]:
        """Flatten the guess where a weight is zero, and take its best multiple."""
        potential = guess - guess[block.ground]
        if not weights.all():
            potential = super().feasible_potential(block, weights, guess)[0]
        q, cost = self.power, self.congestion(block, weights, potential)
        if block.pins_nodes:
            return potential, cost
        if not np.isfinite(cost):
            return np.zeros(potential.size), 0.0
        p, rise = q / (q - 1), block.as_reward.reward(potential)
        factor = (max(rise, 0) / (p * cost)) ** (q - 1) if cost else 1.0
        return factor * potential, factor**p * cost

    def add_cones(
        self, cones: Lifting, stencil: Stencil, slopes: Affine, weights: Affine
    ) -> Affine:
        q, sizes = self.power, np.full(weights.size, float(cones.sizes(weights).mean()) or 1.0)
        norms, costs = cones.unknown(sizes), cones.unknown(sizes)
        super().add_cones(cones, stencil, slopes, norms)
        cones.perspective(barriers.power(q / (q - 1)), costs, weights, 1 / q * norms)
        return (q - 1) * costs.sums()

    def penalties(
        self, inverse: Floats, sizes: Floats, flow: Floats, multiplier: float
    ) -> tuple[Floats, Floats]:
        marginal = (flow / multiplier) ** (self.power - 1)
        return inverse * (self.power * marginal), inverse / marginal

    def congestion(self, block: Potential, weights: Floats, potential: Floats) -> float:
        q, norms = self.power, self.slope_norms(block.stencil, potential)
        marginal = np.divide(norms, q * weights, out=np.zeros(norms.size), where=weights > 0)
        with np.errstate(over="ignore"):
            return float(block.coefficient * (q - 1) * (weights * marginal ** (q / (q - 1))).sum())

    def _lengths(self, stencil: Stencil, weights: Floats, guess: Floats) -> Floats:
        lengths = np.abs(guess[stencil.head] - guess[stencil.tail])
        lengths[stencil.spread(weights == 0)] = 0
        return lengths

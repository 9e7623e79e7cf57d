"""ADMM's penalties for one potential: in each group,

    rho = 1.5 |flow| / weight.

That ratio makes the Poisson equation the problem's own optimality condition, and the number of
steps nearly independent of the grid's size, the units and the contrast of the data.
"""

import math
from collections.abc import Callable

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.polytope import Polytope

_Squares = Callable[[Floats, Floats], tuple[Floats, Floats]]


class Penalties:
    """Holds 1 / rho: ``of_groups`` for the slopes, ``of_weights`` for the weights' own copies,
    ``of_epigraphs``, and a ``typical`` value. ``span`` is the range of the potential. ``stretch``
    multiplies ``of_groups`` from the next fit on, and ``pin_share`` the flow that a pin is sure of.
    """

    pin_share = 1.0

    def __init__(
        self, block: PotentialBlock, weights: Floats, amount: float, multiplier: float
    ) -> None:
        """``weights`` is a first guess at them, and ``amount`` one at the total flow."""
        self.stretch: Floats | float = 1.0
        weights = block.gauge.weight_sizes(weights)
        positive = weights[weights > 0][:: max(1, weights.size // 999)]
        across, scale = math.sqrt(block.stencil.num_nodes), max(block.stencil.scale)
        self._weight = float(np.median(positive)) if positive.size else 1.0
        self._flow = amount / across / scale
        self.span = self._weight * across / scale
        self._set(block, weights, np.zeros(1), multiplier)
        self._set_epigraphs(block, np.full(block.epigraph_nodes.size, amount))

    @property
    def magnitudes(self) -> tuple[float, float, float]:
        """The typical weight and flow, and the range of the potential."""
        return self._weight, self._flow, self.span

    def fit_groups(
        self,
        block: PotentialBlock,
        weights: Floats,
        flow_sizes: Floats,
        multiplier: float,
        least: float,
        diffuse: bool,
    ) -> float:
        """Return the factor by which the typical penalty moved. Overwrites ``flow_sizes``.

        The typical flow counts as no less than ``least``. Rho is small where the flow was zero, so
        after a change of data, ``diffuse`` credits every group with some flow.
        """
        before, weights = self._flow / self._weight, block.gauge.weight_sizes(weights)
        if (total := flow_sizes.sum()) > 0:
            self._weight = max(dot(flow_sizes, weights) / total, self._weight / TUNING.largest_fall)
        self._flow = max(total / flow_sizes.size, self._flow / TUNING.largest_fall, least)
        if diffuse:
            flow_sizes += TUNING.diffuse_flow * self._flow
        self._set(block, weights, flow_sizes, multiplier)
        after = self._flow / self._weight
        return max(after / before, before / after)

    def fit_epigraphs(
        self, block: PotentialBlock, potential: Floats, epigraph_flow: Floats
    ) -> None:
        self.span = max(float(np.ptp(potential)), self.span / TUNING.largest_fall)
        self._set_epigraphs(block, epigraph_flow)

    def _set(self, block: PotentialBlock, weights: Floats, flow: Floats, multiplier: float) -> None:
        flow += TUNING.flow_floor * self._flow
        ratio = TUNING.ratio * (TUNING.paired_ratio if block.stencil.paired else 1)
        self.typical = self._weight / (ratio * self._flow)
        sizes = weights + TUNING.weight_floor * self._weight
        inverse = sizes / flow
        inverse *= self.stretch / ratio
        np.clip(
            inverse, self.typical / TUNING.contrast, self.typical * TUNING.contrast, out=inverse
        )
        multiplier = max(multiplier, self._flow * min(block.stencil.scale))
        self.of_groups, self.of_weights = block.gauge.penalties(inverse, sizes, flow, multiplier)
        if self.of_groups is not inverse:
            self.typical = float(np.median(self.of_groups))

    def _set_epigraphs(self, block: PotentialBlock, epigraph_flow: Floats) -> None:
        floor = self.pin_share * self._flow * max(block.stencil.scale)
        if block.target is not None or block.has_epigraph:
            floor *= TUNING.flow_floor * math.sqrt(block.stencil.num_nodes)
        self.of_epigraphs = self.span / (TUNING.ratio * (np.abs(epigraph_flow) + floor))


def by_bounds(weights: Floats, box: Polytope) -> Floats:
    """Return a factor on each group's inverse penalty, from where its weight lies in the box.

    A weight between its bounds has a known flow, its price, and its slopes must be free to move. At
    the upper bound the slopes are known, and the flow gathers into threads that a coarser grid
    blurs, so it has far to rise. Without a coarse start, these factors lose as often as they gain.
    """
    ratios = np.array([1.0, TUNING.free_ratio, TUNING.capped_ratio], np.float32)
    has_risen = (weights > box.lower).view(np.uint8)
    return (1 / ratios).take(has_risen << (weights >= box.upper))


class PrimalWeight:
    """Late in a solve, rho moves towards |change of flow| / |change of slopes| between two refits.

    Near the optimum, a group whose weight is at a bound has settled slopes while its flow still
    creeps, and one whose weight is free has the opposite, so no common rho suits both. This is the
    primal weight of PDLP (Applegate and others, 2021), taken group by group. ``stretch`` multiplies
    each group's inverse penalty.
    """

    def __init__(self, potential: Floats, flow: Floats) -> None:
        self._potential, self._flow = potential.copy(), flow
        self.stretch: Floats | float = 1.0

    def follow(self, squares: _Squares, inverse: Floats, potential: Floats, flow: Floats) -> None:
        of_slopes, of_flow = squares(potential - self._potential, flow - self._flow)
        of_slopes /= inverse
        of_flow *= inverse
        self._potential, self._flow = potential.copy(), flow
        if of_slopes.any() and of_flow.any():
            ratio = (of_slopes + TUNING.primal_rest * of_slopes.mean()) / (
                of_flow + TUNING.primal_rest * of_flow.mean()
            )
            move = np.clip(
                ratio ** (TUNING.primal_damping / 2), 1 / TUNING.primal_move, TUNING.primal_move
            )
            self.stretch = np.clip(self.stretch * move, *TUNING.primal_range)

"""ADMM's penalties for one potential: in each group,

    rho = 1.5 |flow| / weight.

That ratio makes the Poisson equation the problem's own optimality condition, and the number of
steps nearly independent of the grid's size, the units and the contrast of the data.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.gauges import metric
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.linalg.vectors import dot

_RATIO = 1.5
_PAIRED = 0.45  # on an upwind grid, two arcs pull on each difference
_FLOW_FLOOR, _WEIGHT_FLOOR = 0.2, 0.02  # shares of the typical ones, which keep rho finite
_DIFFUSE = 1.8  # typical flows that every group is credited with after the data changed
_CONTRAST = 1e5  # the most that a penalty may differ from the typical one
_LARGEST_FALL = 30.0  # of a typical size, in one update


class Penalties:
    """Holds 1 / rho: ``of_groups`` for the slopes, ``of_weights`` for the weights' own copies,
    ``of_epigraphs``, and a ``typical`` value. ``span`` is the range of the potential. ``stretch``
    multiplies ``of_groups`` from the next fit on.
    """

    def __init__(
        self, block: PotentialBlock, weights: Floats, amount: float, multiplier: float
    ) -> None:
        """``weights`` is a first guess at them, and ``amount`` one at the total flow."""
        self.stretch: Floats | float = 1.0
        weights = _scalar_weights(block, weights)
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

        The typical flow counts as no less than ``least``. Flow enters a dry group only slowly, so
        ``diffuse`` treats none as dry: new data may need new routes.
        """
        before, weights = self._flow / self._weight, _scalar_weights(block, weights)
        if (total := flow_sizes.sum()) > 0:
            self._weight = max(dot(flow_sizes, weights) / total, self._weight / _LARGEST_FALL)
        self._flow = max(total / flow_sizes.size, self._flow / _LARGEST_FALL, least)
        if diffuse:
            flow_sizes += _DIFFUSE * self._flow
        self._set(block, weights, flow_sizes, multiplier)
        after = self._flow / self._weight
        return max(after / before, before / after)

    def fit_epigraphs(
        self, block: PotentialBlock, potential: Floats, epigraph_flow: Floats
    ) -> None:
        self.span = max(float(np.ptp(potential)), self.span / _LARGEST_FALL)
        self._set_epigraphs(block, epigraph_flow)

    def _set(self, block: PotentialBlock, weights: Floats, flow: Floats, multiplier: float) -> None:
        flow += _FLOW_FLOOR * self._flow
        ratio = _RATIO * (_PAIRED if block.stencil.paired else 1)
        self.typical = self._weight / (ratio * self._flow)
        inverse = weights + _WEIGHT_FLOOR * self._weight
        inverse /= flow
        inverse *= self.stretch / ratio
        np.clip(inverse, self.typical / _CONTRAST, self.typical * _CONTRAST, out=inverse)
        self.of_groups = self.of_weights = inverse
        if block.power > 1:
            multiplier = max(multiplier, self._flow * min(block.stencil.scale))
            marginal = (flow / multiplier) ** (block.power - 1)
            self.of_weights, self.of_groups = inverse / marginal, inverse * (block.power * marginal)
            self.typical = float(np.median(self.of_groups))
        if block.is_metric:
            each = 2 * (weights + _WEIGHT_FLOOR * self._weight) ** 2 * self.of_groups
            self.of_weights = np.repeat(each, block.weights.size // each.size)

    def _set_epigraphs(self, block: PotentialBlock, epigraph_flow: Floats) -> None:
        floor = self._flow * max(block.stencil.scale)
        if block.target is not None or block.has_epigraph:
            floor *= _FLOW_FLOOR * math.sqrt(block.stencil.num_nodes)
        self.of_epigraphs = self.span / (_RATIO * (np.abs(epigraph_flow) + floor))


def _scalar_weights(block: PotentialBlock, weights: Floats) -> Floats:
    """A metric W is penalised like the weight w for which W = w^2 I has about the same size."""
    return np.sqrt(np.maximum(metric.traces(block, weights), 0)) if block.is_metric else weights

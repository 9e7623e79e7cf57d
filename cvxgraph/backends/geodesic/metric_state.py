"""The ADMM state of a potential under a metric field."""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import ellipsoids, flows, metrics
from cvxgraph.backends.geodesic.field_state import WEIGHT_FLOOR, Anchor, FieldState


class MetricState(FieldState):
    """A metric W is penalised like the weight w for which W = w^2 I has about the same size."""

    def _scalar_weights(self, weights: Floats) -> Floats:
        return np.sqrt(np.maximum(metrics.traces(self.field, weights), 0))

    def _set_penalties(self, weights: Floats, flow_sizes: Floats, link_flow: Floats) -> None:
        super()._set_penalties(weights, flow_sizes, link_flow)
        give = 2 * (weights + WEIGHT_FLOOR * self._typical_weight) ** 2 * self.compliance
        self._give = np.repeat(give, self.field.weights.size // give.size)

    def _project_groups(
        self,
        anchor: Anchor,
        lower: Floats,
        upper: Floats,
        weights: Floats,
        relaxation: float,
        out: Floats,
    ) -> float:
        stencil, side, slopes = self.field.stencil, self.field.side, np.empty(self.z.size)
        matrix, basis = np.empty((2, side, side))
        scratch = np.empty((4, side)), matrix, basis, np.empty((2, side + 1, side + 1))
        ellipsoids.project(self.z, (0,) * side, self.compliance, *anchor, *scratch, slopes, weights)
        compliance = stencil.spread(self.compliance)
        if relaxation == 0:
            out[:] = (self.z - slopes) / compliance
        else:
            out += flows.inflow(
                stencil, (2 * slopes - self.z - stencil.slopes(self.potential)) / compliance
            )
            self.z -= relaxation * slopes
        return 0.0

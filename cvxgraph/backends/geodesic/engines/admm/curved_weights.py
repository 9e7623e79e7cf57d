"""The local step of the reduced ADMM under separable costs and limits.

    minimise  sum((sizes - w(x))_+^2 / inverse penalty) / 2 + costs(x)   within the limits

A cost may prefer a weight above the size of its slopes, so only a shortfall is penalised. A
small proximal term at the last x keeps the solution unique.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.engines.admm.state import State
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.terms.settle import ProximalTerm
from cvxgraph.linalg.vectors import ROUNDING


class CurvedWeights:
    """``weights`` are those of the latest x."""

    def __init__(self, instance: GeodesicInstance) -> None:
        separable, start = instance.separable, instance.separable_start
        assert separable is not None and start is not None
        x = start.copy()
        self._separable, self._map, self._x = separable, instance.blocks[0].weights, x
        self._previous, self._prices = x.copy(), separable.no_prices()
        separable.prices = self._prices
        self.weights = self._weights()
        self._marginal, self._steps = np.zeros(self.weights.size), 0

    def resume(self, earlier: object) -> None:
        assert isinstance(earlier, CurvedWeights)
        if earlier._prices.values.size == self._prices.values.size:
            self._separable.prices = self._prices = earlier._prices
        np.clip(earlier._x, self._separable.lower, self._separable.upper, out=self._x)
        self._marginal, self._steps = earlier._marginal, earlier._steps

    def update(self, state: State, accuracy: float) -> None:
        is_curved = state.block.stencil.enters_cells
        # ADMM converges under errors whose sum is finite. A threshold would magnify them.
        if accuracy > ROUNDING and not self._separable.has_threshold:
            self._steps += 1
            accuracy = max(accuracy, TUNING.first_error * self._steps**-1.5)
        if is_curved:
            state.linearise(self.weights, self._marginal)
        self._previous[:] = self._x
        proximal = self._proximal(state.sizes, state)._replace(
            above=0.0, inertia=TUNING.proximal_weight
        )
        self._separable.project(proximal, self._prices, self._x, accuracy)
        self.weights = self._weights()
        if is_curved:
            np.subtract(state.sizes, self.weights, out=self._marginal)
            np.maximum(self._marginal, 0, out=self._marginal)
            self._marginal /= state.compliance

    def multipliers(self, state: State) -> tuple[Floats, list[Floats]]:
        proximal = self._proximal(state.sizes, state)._replace(
            above=0.0, inertia=TUNING.proximal_weight
        )
        return self._separable.multipliers(proximal, self._prices, self._x)

    def design(self, state: State, slopes: Floats | None) -> Floats:
        """Return the latest x, or one that spends the budgets on these slopes instead."""
        x = self._x
        if slopes is not None:
            wanted = np.where(self.weights > state.sizes, np.maximum(self.weights, slopes), slopes)
            proximal, fitted = self._proximal(wanted, state), x.copy()
            if self._map.matrix is not None:
                is_idle = np.bincount(self._map.matrix.indices, minlength=x.size) == 0
                proximal.point[is_idle] = x[is_idle]
            if self._separable.exhaust(proximal, fitted, ROUNDING):
                x = fitted
        return self._separable.design(x)

    def _weights(self) -> Floats:
        is_x = self._map.matrix is None and not self._map.offset.any()
        return self._x if is_x else np.maximum(self._map(self._x), 0)

    def _proximal(self, sizes: Floats, state: State) -> ProximalTerm:
        """State the penalty on the weights as one on x. It leaves an idle variable alone."""
        matrix, wanted = self._map.matrix, sizes - self._map.offset
        if matrix is None:
            return ProximalTerm(wanted, state.compliance, self._previous)
        fed = slice(None) if matrix.nnz == sizes.size else np.diff(matrix.indptr) > 0
        own = state.compliance[fed] / matrix.data**2
        point, inverse_penalty = self._separable.lower.copy(), np.full(self._x.size, own.mean())
        point[matrix.indices], inverse_penalty[matrix.indices] = wanted[fed] / matrix.data, own
        return ProximalTerm(point, inverse_penalty, self._previous)

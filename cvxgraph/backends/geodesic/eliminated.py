"""ADMM with the weights eliminated, for one field under bounds, budgets and prices.

    maximise  supply @ phi - cost @ w   subject to  |gradient of phi| <= w,  w in the polytope

The local step projects onto the set of slopes that some affordable weights allow: each weight is
the size of its slopes, less its price, within its bounds.
"""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import marching
from cvxgraph.backends.geodesic.field_state import FieldState
from cvxgraph.backends.geodesic.instance import FieldInstance, Iterate
from cvxgraph.backends.geodesic.weight_space import WeightSpace
from cvxgraph.backends.shared import guess
from cvxgraph.linalg.vectors import ROUNDING


class Eliminated:
    """``accuracy`` is how well a step meets the budgets; an iterate meets them exactly."""

    REBALANCE_SPACING = 3

    def __init__(self, instance: FieldInstance, space: WeightSpace, accuracy: float) -> None:
        (field,) = instance.fields
        self._space, self._accuracy = space, accuracy
        self._weights = guess.design(space.polytope)
        self._prices = np.zeros(space.polytope.limits.size)
        self.fields = [FieldState(field, self._weights, instance.likely_flow(field))]

    @staticmethod
    def accepts(instance: FieldInstance) -> bool:
        """The field's part of the test; ``WeightSpace.of`` does the rest."""
        field = instance.fields[0]
        return field.flow_norm == 2 and field.power == 1

    def resume(self, instance: FieldInstance, space: WeightSpace, accuracy: float) -> None:
        self._space, self._accuracy = space, accuracy
        self.fields[0].resume(instance.fields[0])

    def step(self) -> None:
        self._update_weights(self._accuracy)
        self.fields[0].step_within(self._weights)

    def iterate(self) -> Iterate:
        (state,) = self.fields
        is_exact = marching.is_sweepable(state.field.stencil, 2)
        fitted = None if is_exact else self._fitted_weights()
        flow = self._flow(ROUNDING)
        x = self._space.design(self._weights if fitted is None else fitted)
        return Iterate.plain(x, self._prices.copy(), state.potential, flow)

    def rebalance(self, *, diffuse: bool = False) -> float:
        flow = self._flow(self._accuracy)
        return self.fields[0].rebalance(self._weights, flow, np.empty(0), 0.0, diffuse=diffuse)

    def _flow(self, accuracy: float) -> Floats:
        self._update_weights(accuracy)
        return self.fields[0].flow_within(self._weights)

    def _fitted_weights(self) -> Floats | None:
        """Spend the budgets on the potential's own slopes, which leaves less of it to repair."""
        (state,), polytope = self.fields, self._space.polytope
        slopes = state.field.stencil.slope_norms(state.potential, 2)
        binding = replace(polytope, equal=self._prices > 0)
        prices, weights = np.zeros(self._prices.size), np.empty(slopes.size)
        met = binding.project(slopes, state.inverse_penalty, prices, weights, ROUNDING)
        return weights if met else None

    def _update_weights(self, accuracy: float) -> None:
        (state,) = self.fields
        polytope, cost, weights = self._space.polytope, self._space.cost, self._weights
        if state.field.stencil.paired:
            # The last step's prices serve here; they settle far sooner than the slopes do.
            charges = polytope.charges(self._prices)
            state.correct_ridges(charges if cost is None else charges + cost, polytope.lower)
        wanted = state.sizes if cost is None else state.sizes - cost * state.inverse_penalty
        polytope.project(wanted, state.inverse_penalty, self._prices, weights, accuracy)

"""ADMM with the weights eliminated, for one block under bounds, budgets and separable terms.

    maximise  supply @ phi - cost @ w   subject to  |gradient of phi| <= w,  w in the polytope

The local step projects onto the set of slopes that some affordable weights allow: each weight is
the size of its slopes, less its price, within its bounds.
"""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.engines.admm.curved_weights import CurvedWeights
from cvxgraph.backends.geodesic.engines.admm.state import GivenWeightsState
from cvxgraph.backends.geodesic.model.coarse_grid import CoarseGrid
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.vectors import ROUNDING


class ReducedAdmm:
    """``accuracy`` is how well a step meets the budgets; an iterate meets them exactly."""

    REBALANCE_SPACING = 3

    def __init__(self, instance: GeodesicInstance, space: WeightSpace, accuracy: float) -> None:
        (block,) = instance.blocks
        self._local, self._accuracy = _local_step(instance, space), accuracy
        amount = instance.likely_flow(block)
        self.blocks = [GivenWeightsState(block, self._local.weights, amount, accuracy)]

    @staticmethod
    def accepts(instance: GeodesicInstance) -> bool:
        """The block's part of the test; ``WeightSpace.of`` does the rest."""
        block = instance.blocks[0]
        return block.flow_norm == 2 and block.power == 1

    @property
    def weights(self) -> Floats:
        return self._local.weights

    @property
    def prices(self) -> Floats:
        """Of the budgets, at the latest step."""
        return self._local.multipliers(self.blocks[0])[0]

    def resume(self, instance: GeodesicInstance, space: WeightSpace, accuracy: float) -> None:
        earlier, self._local, self._accuracy = self._local, _local_step(instance, space), accuracy
        self._local.resume(earlier)
        self.blocks[0].resume(instance.blocks[0])
        self.blocks[0].require(accuracy)

    def start_from_coarse(self, grid: CoarseGrid, coarse: "ReducedAdmm") -> None:
        """Take over the slopes, the flow and the prices of the same problem on larger cells."""
        assert isinstance(self._local, _PlainWeights)
        (state,), flow = coarse.blocks, coarse._flow(coarse._accuracy)
        self._local.resume(coarse._local)
        weights = grid.refined_weights(coarse.weights, self._local.space.polytope)
        self.blocks[0].start_from(state, grid.parent, weights, grid.shared(flow))

    def step(self) -> None:
        self._local.update(self.blocks[0], self._accuracy)
        self.blocks[0].step_within(self._local.weights)

    def iterate(self) -> Iterate:
        (state,), flow = self.blocks, self._flow(ROUNDING)
        # Weights that fit the potential's own slopes leave less of it to repair.
        is_exact = (stencil := state.block.stencil).is_sweepable(2)
        x = self._local.design(state, None if is_exact else stencil.slope_norms(state.potential, 2))
        prices, term_duals = self._local.multipliers(state)
        return Iterate.plain(x, prices, state.potential, flow)._replace(term_duals=term_duals)

    def rebalance(self, *, diffuse: bool = False) -> float:
        flow, weights = self._flow(self._accuracy), self._local.weights
        return self.blocks[0].refit(weights, flow, diffuse=diffuse)

    def _flow(self, accuracy: float) -> Floats:
        self._local.update(self.blocks[0], accuracy)
        return self.blocks[0].flow_within(self._local.weights)


class _PlainWeights:
    """The local step under bounds, budgets and prices alone."""

    def __init__(self, space: WeightSpace) -> None:
        self.space, self.weights = space, guess.design(space.polytope)
        self._prices = np.zeros(space.polytope.limits.size)

    def resume(self, earlier: object) -> None:
        assert isinstance(earlier, _PlainWeights)
        self._prices = earlier._prices

    def update(self, state: GivenWeightsState, accuracy: float) -> None:
        polytope, cost = self.space.polytope, self.space.cost
        if state.block.stencil.paired:
            # The last step's prices serve here; they settle far sooner than the slopes do.
            charges = polytope.charges(self._prices)
            state.correct_ridges(charges if cost is None else charges + cost)
        wanted = state.sizes if cost is None else state.sizes - cost * state.inverse_penalty
        polytope.project(wanted, state.inverse_penalty, self._prices, self.weights, accuracy)

    def multipliers(self, state: GivenWeightsState) -> tuple[Floats, list[Floats]]:
        return self._prices.copy(), []

    def design(self, state: GivenWeightsState, slopes: Floats | None) -> Floats:
        """Return the latest x, or one that spends the budgets on these slopes instead."""
        if slopes is not None:
            binding = replace(self.space.polytope, equal=self._prices > 0)
            prices, weights = np.zeros(self._prices.size), np.empty(slopes.size)
            if binding.project(slopes, state.inverse_penalty, prices, weights, ROUNDING):
                return self.space.design(weights)
        return self.space.design(self.weights)


def _local_step(instance: GeodesicInstance, space: WeightSpace) -> _PlainWeights | CurvedWeights:
    return _PlainWeights(space) if space.start is None else CurvedWeights(instance, space.start)

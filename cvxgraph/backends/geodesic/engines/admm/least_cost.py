"""ADMM for the cheapest weights that make one distance long enough:

    minimise  cost @ w   subject to  distance(w) >= L,  w in the polytope.

Its solution gives the longest distance for some budget on the cost. So the steps are those of that
problem, with the weights eliminated, while Newton's method moves the budget until the distance is
L. The derivative that it needs is the budget's price, whose inverse is the distance's multiplier.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.engines.admm.reduced import ReducedAdmm
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.vectors import dot

# The potential follows the budget only over several steps, so Newton's steps are damped.
_DAMPING, _LEAST_DAMPING = 0.25, 0.02
_LARGEST_MOVE = 0.3  # of the logarithm of the spending, in one step
_FIRST_SHARE = 0.1  # of what it costs to raise every weight by a typical one
# Of a step's accuracy, and half of tol. Spending that much more keeps the iterates feasible.
_MARGIN = 500
_TRUSTED = 12  # further steps for which the cost of a guess is kept
_SETTLING = 3  # steps, before which the potential says nothing


class LeastCostAdmm:
    REBALANCE_SPACING = ReducedAdmm.REBALANCE_SPACING

    def __init__(self, instance: GeodesicInstance, space: WeightSpace, accuracy: float) -> None:
        self._read(instance, space, accuracy)
        self._engine = ReducedAdmm(_budgeted(instance), space, accuracy)
        self.blocks, self._steps = self._engine.blocks, 0
        self._damping, self._move = _DAMPING, 0.0

    @staticmethod
    def space_of(instance: GeodesicInstance) -> WeightSpace | None:
        """Return the weights of the problem with a budget, or None if there is no such problem."""
        cost, polytope = instance.cost, instance.polytope
        if len(instance.blocks) != 1 or cost is None or not instance.blocks[0].has_epigraph:
            return None
        (epigraph,) = instance.blocks[0].epigraph_columns
        if cost[epigraph] or (cost < 0).any() or not polytope.lower[epigraph] > 0:
            return None
        if instance.terms or not (polytope.is_packing and ReducedAdmm.accepts(instance)):
            return None
        return WeightSpace.of(_budgeted(instance))

    def resume(self, instance: GeodesicInstance, space: WeightSpace, accuracy: float) -> None:
        spending = self._spending
        self._read(instance, space, accuracy)
        self._spend(spending)
        self._damping = _DAMPING
        self._engine.resume(_budgeted(instance), space, accuracy)

    def start_from(self, instance: GeodesicInstance, x: Floats) -> None:
        assert instance.cost is not None
        if (spending := dot(instance.cost, x - guess.least(instance.polytope))) > 0:
            self._spend(spending)
            self._steps = -_TRUSTED

    def step(self) -> None:
        self._engine.step()
        self._steps += 1
        (state,), price = self.blocks, self._engine.prices[-1]
        short = self._required - state.block.reward(state.potential)
        short += self._margin * price * min(abs(self._fixed + self._spending), self._spending)
        if self._steps <= _SETTLING or not (price > 0 or short < 0):
            return
        move = short / (price * self._spending or 1e-300)
        if move * self._move < 0:  # it swings
            self._damping = max(0.85 * self._damping, _LEAST_DAMPING)
        self._move = min(max(self._damping * move, -_LARGEST_MOVE), _LARGEST_MOVE)
        self._spend(self._spending * math.exp(self._move))

    def iterate(self) -> Iterate:
        iterate = self._engine.iterate()
        # A budget that is worth nothing cannot buy the distance: the multiplier is then a ray.
        amount = 1 / max(iterate.prices[-1], 1e-12 * self._required / self._spending)
        return iterate._replace(
            prices=amount * iterate.prices[:-1], epigraph_flows=[np.array([-amount])]
        )

    def rebalance(self, *, diffuse: bool = False) -> float:
        return self._engine.rebalance(diffuse=diffuse)

    def _read(self, instance: GeodesicInstance, space: WeightSpace, accuracy: float) -> None:
        assert instance.cost is not None
        self._fixed = dot(instance.cost, guess.least(instance.polytope)) - instance.constant
        self._margin = _MARGIN * accuracy
        self._required = float(instance.polytope.lower[instance.blocks[0].epigraph_columns[0]])
        self._limits, self._spending = space.polytope.limits, float(space.polytope.room[-1])

    def _spend(self, spending: float) -> None:
        spending = max(spending, 1e-12 * abs(self._limits[-1]))
        self._limits[-1] += spending - self._spending
        self._spending = spending


def _budgeted(instance: GeodesicInstance) -> GeodesicInstance:
    """Return the problem of the longest distance, with a first guess at the budget."""
    (block,), polytope, cost = instance.blocks, instance.polytope, instance.cost
    assert cost is not None
    upper, least = polytope.upper.copy(), guess.least(polytope)
    upper[block.epigraph_columns] = polytope.lower[block.epigraph_columns]
    weight = block.weights_at(least).mean() or upper[block.epigraph_columns[0]] / math.sqrt(
        block.stencil.num_nodes
    )
    rate = abs(block.weights.sparse).sum(axis=0)
    spending = (
        _FIRST_SHARE * weight * np.divide(cost, rate, out=np.zeros(rate.size), where=rate > 0).sum()
    )
    polytope = replace(
        polytope,
        upper=upper,
        budgets=sp.vstack([polytope.budgets, sp.csr_array(cost[None])], format="csr"),
        limits=np.r_[polytope.limits, dot(cost, least) + (spending or 1.0)],
        equal=np.r_[polytope.equal, False],
    )
    return GeodesicInstance(polytope, blocks=[block.as_reward])

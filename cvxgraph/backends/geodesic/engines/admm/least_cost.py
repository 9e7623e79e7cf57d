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
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.vectors import dot


class LeastCostAdmm(ReducedAdmm):
    is_always_feasible = False
    _required: float
    _spending: float
    _damping: float

    def __init__(self, instance: GeodesicInstance, accuracy: float, given: Floats | None) -> None:
        super().__init__(_budgeted(instance), accuracy, None)
        self._read_demand(instance)
        self._steps, self._move = 0, 0.0
        assert instance.cost is not None
        if (
            given is not None
            and (spent := dot(instance.cost, given - guess.least(instance.polytope))) > 0
        ):
            self._spend(spent)
            self._steps = -TUNING.trusted_steps

    @staticmethod
    def accepts(instance: GeodesicInstance) -> bool:
        cost, polytope = instance.cost, instance.polytope
        if len(instance.blocks) != 1 or cost is None or not instance.blocks[0].has_epigraph:
            return False
        (epigraph,) = instance.blocks[0].epigraph_columns
        if cost[epigraph] or (cost < 0).any() or not polytope.lower[epigraph] > 0:
            return False
        is_plain = polytope.is_packing and not instance.terms
        return is_plain and ReducedAdmm.accepts(_budgeted(instance))

    def coarse_start(self, monitor: Monitor) -> bool:
        return False  # the budget is not known yet

    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        spending = self._spending
        super().resume(_budgeted(instance), accuracy)
        self._read_demand(instance)
        self._spend(spending)

    def step(self) -> None:
        super().step()
        self._steps += 1
        (state,), price = self.states, self.prices[-1]
        short = self._required - state.block.reward(state.potential)
        short += self._margin * price * min(abs(self._fixed + self._spending), self._spending)
        if self._steps <= TUNING.settling_steps or not (price > 0 or short < 0):
            return
        move = short / (price * self._spending or 1e-300)
        if move * self._move < 0:  # it swings
            self._damping = max(0.85 * self._damping, TUNING.least_damping)
        self._move = min(max(self._damping * move, -TUNING.budget_move), TUNING.budget_move)
        self._spend(self._spending * math.exp(self._move))

    def iterate(self) -> Iterate:
        iterate = super().iterate()
        # A budget that is worth nothing cannot buy the distance: the multiplier is then a ray.
        amount = 1 / max(iterate.prices[-1], 1e-12 * self._required / self._spending)
        return iterate._replace(
            prices=amount * iterate.prices[:-1], epigraph_flows=[np.array([-amount])]
        )

    def _read_demand(self, instance: GeodesicInstance) -> None:
        assert instance.cost is not None
        self._fixed = dot(instance.cost, guess.least(instance.polytope)) - instance.constant
        self._margin, self._damping, space = (
            TUNING.margin * self._accuracy,
            TUNING.budget_damping,
            self._space,
        )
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
        TUNING.first_share
        * weight
        * np.divide(cost, rate, out=np.zeros(rate.size), where=rate > 0).sum()
    )
    polytope = replace(
        polytope,
        upper=upper,
        budgets=sp.vstack([polytope.budgets, sp.csr_array(cost[None])], format="csr"),
        limits=np.r_[polytope.limits, dot(cost, least) + (spending or 1.0)],
        equal=np.r_[polytope.equal, False],
    )
    return GeodesicInstance(polytope, blocks=[block.as_reward])

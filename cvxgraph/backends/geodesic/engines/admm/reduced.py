"""ADMM with the weights eliminated, for one block under bounds, budgets and separable terms.

    maximise  supply @ phi - cost @ w   subject to  |gradient of phi| <= w,  w in the polytope

The local step projects onto the set of slopes that some affordable weights allow: each weight is
the size of its slopes, less its price, within its bounds.
"""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.splitting import Schedule
from cvxgraph.backends.geodesic.engines.admm.base import Admm
from cvxgraph.backends.geodesic.engines.admm.curved_weights import CurvedWeights
from cvxgraph.backends.geodesic.engines.admm.penalties import by_bounds
from cvxgraph.backends.geodesic.engines.admm.state import State
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.model.coarse_grid import CoarseGrid
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.geodesic.model.weight_space import WeightSpace
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem import guess
from cvxgraph.domains.triangles import Triangles
from cvxgraph.linalg.multigrid.poisson import DIRECT_LIMIT
from cvxgraph.linalg.vectors import ROUNDING


class ReducedAdmm(Admm):
    refit_spacing, refits_late, is_always_feasible = TUNING.refit_spacing, True, True
    states: list[State]
    _is_refined = False  # from a coarser grid with four neighbours

    def __init__(self, instance: GeodesicInstance, accuracy: float, given: Floats | None) -> None:
        (block,) = instance.blocks
        self._read(instance, accuracy)
        amount = instance.likely_flow(block)
        self.states = [State(block, self._local.weights, amount, accuracy)]

    @staticmethod
    def accepts(instance: GeodesicInstance) -> bool:
        is_euclidean = all(block.gauge.is_euclidean for block in instance.blocks)
        return is_euclidean and WeightSpace.accepts(instance)

    @classmethod
    def cost(cls, instance: GeodesicInstance) -> float:
        stencil = instance.blocks[0].stencil
        is_large = stencil.lattice is not None and stencil.num_nodes > DIRECT_LIMIT
        return super().cost(instance) / (TUNING.grid_speedup if is_large else 1)

    @property
    def weights(self) -> Floats:
        return self._local.weights

    @property
    def prices(self) -> Floats:
        """Of the budgets, at the latest step."""
        return self._local.multipliers(self.states[0])[0]

    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        earlier = self._local
        self._read(instance, accuracy)
        self._local.resume(earlier)
        self.states[0].resume(instance.blocks[0])
        self.states[0].require(accuracy)

    def start_at(self, near: Iterate) -> bool:
        if near.epigraph_flows[0].size:  # a subclass has restated the block
            return False
        self._local.weights[:] = self.states[0].block.weights_at(near.x)
        return super().start_at(near)

    def coarse_start(self, monitor: Monitor) -> bool:
        """Nested iteration (Brandt, Math. Comp. 31, 1977): a few steps on each of the coarser
        grids.

        What takes ADMM longest is to move the edge of the region that carries flow, by about a cell
        a step. A coarse grid finds that edge for a fraction of the work. No bound rests on it.
        """
        grids: list[CoarseGrid] = []
        block, space = self.states[0].block, self._space
        while not monitor.is_hurried and block.stencil.num_groups >= TUNING.fewest_cells:
            if (grid := CoarseGrid.of(block, space)) is None or not self.accepts(grid.instance):
                break
            grids.append(grid)
            (block,), space = grid.instance.blocks, WeightSpace.of(grid.instance)
        below = None
        while grids:
            coarse = ReducedAdmm((grid := grids.pop()).instance, TUNING.coarse_tol, None)
            if below is not None:
                coarse.start_from_coarse(*below)
            if not coarse._solve_roughly(monitor, is_warm=below is not None):
                return False
            below = grid, coarse
        if below is not None:
            self.start_from_coarse(*below)
        return below is not None

    def start_from_coarse(self, grid: CoarseGrid, coarse: "ReducedAdmm") -> None:
        """Take over the slopes, the flow and the prices of the same problem on larger cells."""
        (state,), flow = coarse.states, coarse._flow(coarse._accuracy)
        self._local.resume(coarse._local)
        weights = grid.refined_weights(coarse.weights, self._space.polytope)
        self._is_refined = not isinstance(state.block.stencil, Triangles)
        self.states[0].penalties.stretch = self._stretch(weights)
        self.states[0].start_from(
            state.block, state.potential, grid.parent, weights, grid.shared(flow)
        )

    def step(self) -> None:
        self._local.update(self.states[0], self._accuracy)
        self.states[0].step_within(self._local.weights)

    def iterate(self) -> Iterate:
        (state,), flow = self.states, self._flow(ROUNDING)
        # Weights that fit the potential's own slopes leave less of it to repair.
        is_exact = (stencil := state.block.stencil).is_sweepable(2)
        x = self._local.design(state, None if is_exact else stencil.slope_norms(state.potential, 2))
        prices, term_duals = self._local.multipliers(state)
        return Iterate.plain(x, prices, state.potential, flow)._replace(term_duals=term_duals)

    def rebalance(self, *, diffuse: bool = False) -> float:
        flow, weights = self._flow(self._accuracy), self._local.weights
        return self.states[0].refit(weights, flow, diffuse=diffuse, stretch=self._stretch(weights))

    def _stretch(self, weights: Floats) -> Floats | float:
        return by_bounds(weights, self._space.polytope) if self._is_refined else 1.0

    def _read(self, instance: GeodesicInstance, accuracy: float) -> None:
        self._space, self._accuracy = WeightSpace.of(instance), accuracy
        self._local = CurvedWeights(instance) if instance.terms else _PlainWeights(self._space)

    def _solve_roughly(self, monitor: Monitor, *, is_warm: bool) -> bool:
        """Take the steps before a first check. Tell if the flow is wide enough to guide a finer
        grid.
        """
        schedule = Schedule(TUNING.coarse_tol, self.refit_spacing, warm=is_warm, watched=False)
        schedule.decelerate(self.slowness)
        for step in range(1, schedule.next_check + 1):
            if monitor.is_hurried:
                break
            self.step()
            if schedule.next_rebalance <= step < schedule.next_check - TUNING.coarse_settling:
                schedule.rebalanced(step, self.rebalance())
        sizes = self.states[0].sizes
        return bool(np.isfinite(sizes).all() and (sizes > self.weights).mean() >= TUNING.least_used)

    def _flow(self, accuracy: float) -> Floats:
        self._local.update(self.states[0], accuracy)
        return self.states[0].flow_within(self._local.weights)


class _PlainWeights:
    """The local step under bounds, budgets and prices alone."""

    def __init__(self, space: WeightSpace) -> None:
        self.space, self.weights = space, guess.design(space.polytope)
        self._prices = np.zeros(space.polytope.limits.size)

    def resume(self, earlier: object) -> None:
        assert isinstance(earlier, _PlainWeights)
        self._prices = earlier._prices

    def update(self, state: State, accuracy: float) -> None:
        polytope, cost = self.space.polytope, self.space.cost
        if state.block.stencil.enters_cells:
            # The last step's prices serve here; they settle far sooner than the slopes do.
            charges = polytope.charges(self._prices)
            state.linearise(self.weights, charges if cost is None else charges + cost)
        wanted = state.sizes if cost is None else state.sizes - cost * state.compliance
        polytope.project(wanted, state.compliance, self._prices, self.weights, accuracy)

    def multipliers(self, state: State) -> tuple[Floats, list[Floats]]:
        return self._prices.copy(), []

    def design(self, state: State, slopes: Floats | None) -> Floats:
        """Return the latest x, or one that spends the budgets on these slopes instead."""
        if slopes is not None:
            binding = replace(self.space.polytope, equal=self._prices > 0)
            prices, weights = np.zeros(self._prices.size), np.empty(slopes.size)
            if binding.project(slopes, state.inverse_penalty, prices, weights, ROUNDING):
                return self.space.design(weights)
        return self.space.design(self.weights)

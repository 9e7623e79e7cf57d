"""The reduced ADMM for a concave function of one arrival time, such as the values at risk.

    maximise  -g(phi) - cost @ w   subject to  |gradient of phi| <= w,  w in the polytope

Each time that g reads gets a copy, whose local step is the proximal operator of g. The weights stay
eliminated, so the global step is still one Poisson solve, with more on its diagonal.
"""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.engines.admm.reduced import ReducedAdmm
from cvxgraph.backends.geodesic.engines.admm.state import State
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.monitor import Monitor

_PROBE = 1e-6  # of the latest time: a proximal step this short gives a gradient


class ArrivalAdmm(ReducedAdmm):
    def __init__(self, instance: GeodesicInstance, accuracy: float, given: Floats | None) -> None:
        self._read(_without_times(instance), accuracy)
        self._state = _TimedState(instance, self._local.weights, accuracy)
        self.states = [self._state]

    @staticmethod
    def accepts(instance: GeodesicInstance) -> bool:
        """One cost must read the times, each in a row of its own, and nothing else may."""
        if len(instance.blocks) != 1 or instance.compiled is not None:
            return False
        (block,), is_time = instance.blocks, _is_time(instance)
        if not (block.is_arrival and block.pins_nodes) or len(own := _readers(instance)) != 1:
            return False
        term, polytope = instance.terms[own[0]], instance.polytope
        return (
            not term.is_constraint
            and term.blocks is None
            and np.diff(term.rows.sparse.indptr).max() == 1
            and np.array_equal(np.sort(term.rows.sparse.indices), np.flatnonzero(is_time))
            and not polytope.lower[is_time].any()
            and not is_time[block.weights.sparse.indices].any()
            and not is_time[polytope.budgets.indices].any()
            and ReducedAdmm.accepts(_without_times(instance))
        )

    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        super().resume(_without_times(instance), accuracy)
        self._state.resume(instance.blocks[0])
        self._state.reward = _Reward(instance)

    def coarse_start(self, monitor: Monitor) -> bool:
        return False

    def iterate(self) -> Iterate:
        iterate, state = super().iterate(), self._state
        times, reward = state.project_times(), state.reward
        iterate.x[reward.columns] = np.maximum(times[reward.timed], 0)
        iterate.term_duals.insert(reward.index, reward.duals(state.slopes))
        return iterate._replace(epigraph_flows=[state.epigraph_flow.copy()])


class _Reward:
    """The cost that reads the times, as a function of one time for each of its rows.

    ``timed`` rows read these ``columns``, and the others are constant. ``pinned`` are the rows of
    the block's pinned nodes, and ``loose`` those of the places that no route reaches.
    """

    def __init__(self, instance: GeodesicInstance) -> None:
        (block,), (self.index,) = instance.blocks, _readers(instance)
        self.term = instance.terms[self.index]
        matrix = self.term.rows.sparse
        self.timed, self.columns = np.flatnonzero(np.diff(matrix.indptr)), matrix.indices
        self._factor, self._cost = np.ones(matrix.shape[0]), np.zeros(matrix.shape[0])
        self._factor[self.timed] = matrix.data
        if instance.cost is not None:
            self._cost[self.timed] = instance.cost[self.columns]
        row = np.zeros(instance.size, np.intp)
        row[self.columns] = self.timed
        self.pinned, self.loose = row[block.epigraph_columns], row[block.loose_columns]

    def prox(self, point: Floats, step: Floats) -> Floats:
        factor, offset = self._factor, self.term.rows.offset
        rows = self.term.prox(factor * (point - step * self._cost) + offset, 1 / (step * factor**2))
        return (rows - offset) / factor

    def duals(self, slopes: Floats) -> Floats:
        """Return the term's multipliers that come nearest to giving these slopes."""
        return self.term.nearest_dual((slopes - self._cost) / self._factor)


class _TimedState(State):
    """``slopes`` are the cost's, in each row's time, at the latest projection."""

    def __init__(self, instance: GeodesicInstance, weights: Floats, accuracy: float) -> None:
        (block,), self.reward = instance.blocks, _Reward(instance)
        pinned, times = self.reward.pinned, np.zeros(self.reward.term.rows.size)
        times[pinned] = block.sweep(weights).time[block.epigraph_nodes]
        times[self.reward.loose] = latest = times.max() or 1.0
        step = np.full(times.size, _PROBE * latest)
        gains = (self.reward.prox(times, step) - times)[pinned] / step[pinned]
        amount = np.abs(gains).sum() + np.abs(block.supply).sum()
        super().__init__(block, weights, amount or 1.0, accuracy)
        full = TUNING.full_pins * block.stencil.num_nodes**0.5
        self.penalties.pin_share = min(full / pinned.size, 1.0)
        self.penalties.fit_epigraphs(block, times, gains)
        self._global.refit()
        self._z, self.slopes = np.zeros((2, times.size))
        self._loose_step = float(self.penalties.of_epigraphs.mean())

    def project_times(self) -> Floats:
        """Return the copy of each row's time, and write ``epigraph_flow``."""
        pinned, steps = self.reward.pinned, np.full(self._z.size, self._loose_step)
        self._z[pinned], steps[pinned] = self._epigraph_z, self.penalties.of_epigraphs
        times = self.reward.prox(self._z, steps)
        self.slopes = (self._z - times) / steps
        self.epigraph_flow = self.slopes[pinned]
        return times

    def step_within(self, weights: Floats) -> None:
        times, loose = self.project_times(), self.reward.loose
        super().step_within(weights)
        times[loose] = self._z[loose] - times[loose]  # their global step is the reflected point
        self._z -= RELAXATION * times

    def refit(
        self, weights: Floats, flow: Floats, *, diffuse: bool, stretch: Floats | float
    ) -> float:
        self.project_times()
        return super().refit(weights, flow, diffuse=diffuse, stretch=stretch)


def _is_time(instance: GeodesicInstance) -> Bools:
    (block,), is_time = instance.blocks, np.zeros(instance.size, dtype=bool)
    is_time[block.epigraph_columns] = is_time[block.loose_columns] = True
    return is_time


def _readers(instance: GeodesicInstance) -> list[int]:
    is_time = _is_time(instance)
    return [k for k, term in enumerate(instance.terms) if is_time[term.rows.sparse.indices].any()]


def _without_times(instance: GeodesicInstance) -> GeodesicInstance:
    """Return the weights' side of the problem, in which every time is fixed at 0."""
    (block,), is_time, own = instance.blocks, _is_time(instance), _readers(instance)
    none, polytope = block.epigraph_nodes[:0], instance.polytope
    return replace(
        instance,
        polytope=replace(polytope, upper=np.where(is_time, 0.0, polytope.upper)),
        cost=None if instance.cost is None else np.where(is_time, 0.0, instance.cost),
        terms=[term for k, term in enumerate(instance.terms) if k not in own],
        blocks=[replace(block, epigraph_nodes=none, epigraph_columns=none)],
    )

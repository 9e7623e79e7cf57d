"""A batch of one scenario, on any stencil and under any norm.

Under wind, and on any other grid with the Euclidean norm, its vector kernels run along the cells.
"""

from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.splitting import BUDGET_ACCURACY, RELAXATION
from cvxgraph.backends.geodesic.engines.admm.graph_form import least_flow
from cvxgraph.backends.geodesic.engines.admm.state import State
from cvxgraph.backends.geodesic.engines.scenarios.batch import (
    SLACK_SHARE,
    STIFFNESS,
    PackedFlow,
    first_potential,
    no_offset,
    reach,
)
from cvxgraph.backends.geodesic.engines.scenarios.coarse import Guide
from cvxgraph.backends.geodesic.engines.scenarios.restarts import Anchor, stretches
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.linalg.affine import Rows
from cvxgraph.runtime.jit import lean

_Map = tuple[Rows, Floats]  # from x to the weights, with one entry a row at most
_STRETCH = 2.0  # of the usual inverse penalties; more settles the flows sooner, but x later


class Single:
    """It starts from a ``guide``, or else from the arrival times at x, with about this ``amount``
    of flow.
    """

    def __init__(
        self,
        instance: GeodesicInstance,
        member: int,
        x: Floats,
        amount: float,
        tol: float,
        guide: Guide | None,
    ) -> None:
        self.members, block = [member], instance.blocks[member]
        self._centre = block.weights_at(x).copy()
        self._copy = reach(self._centre)
        self._state = state = State(block, self._copy, amount, BUDGET_ACCURACY * tol)
        self._copy[:] = self._centre  # the state holds on to its first weights
        self._price, state.penalties.stretch = np.zeros(self._copy.size), _STRETCH
        self._epoch: tuple[Anchor, PackedFlow, Floats] | None = None  # with its flow and epigraphs
        self._read(instance)
        if guide is not None:
            self._carry(guide, amount)
            return
        state.start_at(first_potential(block, x))
        self._own_centre = block.epigraph_rises(state.potential)

    @property
    def suits_a_thread(self) -> bool:
        return self._state.suits_a_thread

    def renew(self, instance: GeodesicInstance, tol: float) -> None:
        self._state.resume(instance.blocks[self.members[0]])
        self._state.require(BUDGET_ACCURACY * tol)
        self._read(instance)

    def curvatures(self) -> Floats:
        block, penalties = self._state.block, self._state.penalties
        total = block.weights.sparse.power(2).T @ (STIFFNESS / penalties.of_groups)
        total[block.epigraph_columns] += 1 / penalties.of_epigraphs
        return total

    def project(self) -> Floats:
        state, copies = self._state, (self._centre, self._copy)
        inverse, own = state.inverse_penalty / STIFFNESS, state.penalties.of_epigraphs
        if state.has_vector_kernels:
            # One step of Newton's method, from the last weights and prices, which settle early.
            state.linearise(self._copy, self._price)
            line = *state.take_line(), self._price
            _choose(self._map, self._box[0], self._box[1], inverse, line, *copies)
            self._own_copy = state.project_epigraphs(self._own_centre, own)
        else:
            prox = Prox(self._centre, inverse, *self._range)
            self._flow, self._own_copy = state.project(prox, self._own_centre, own, self._copy)
        _sum(self._map, inverse, *copies, sums := np.zeros((2, self._box[0].size)))
        sums[:, state.block.epigraph_columns] += np.array([self._own_copy, self._own_centre]) / own
        return sums

    def advance(self, x: Floats, pull: float) -> None:
        state = self._state
        _follow(self._map, x, self._copy, self._centre)
        self._own_centre += RELAXATION * (x[state.block.epigraph_columns] - self._own_copy)
        if state.has_vector_kernels:
            state.step_within(self._copy)
        else:
            state.step(self._flow)
        if pull and self._epoch is not None:
            self._epoch[0].pull(self._variables(), pull)
            state.refresh()

    def fit_penalties(self, force: Floats, *, diffuse: bool) -> float:
        state, before, self._epoch = self._state, self._state.inverse_penalty, None
        least = least_flow(state.block, force, SLACK_SHARE * _STRETCH)
        move = state.rebalance(
            reach(self._copy), state.flow_within(self._copy), least, diffuse=diffuse
        )
        self._keep_multipliers(before)
        return move

    def restart(self, force: Floats) -> None:
        state, before = self._state, self._state.inverse_penalty
        flow, own = state.flow_within(self._copy), np.array([self._own_copy, state.epigraph_flow])
        if self._epoch is None:
            self.fit_penalties(force, diffuse=False)
        else:
            anchor, earlier, own_earlier = self._epoch
            squares = state.squares(state.potential - anchor.values[0], flow - earlier.unpacked())
            of_copy, of_flow = (own - own_earlier) ** 2
            of_own = of_copy, of_flow, state.penalties.of_epigraphs
            factors, own_factors = stretches((*squares, before), of_own)
            state.stretch(factors, own_factors, flow)
            self._keep_multipliers(before)
        self._epoch = Anchor(self._variables()), PackedFlow.of(flow, 1.0), own

    def flows(self, accuracy: float) -> Iterator[Floats]:
        flow = self._state.flow_within(self._copy)
        if accuracy < np.inf:
            self._state.conserve(flow, self._state.epigraph_flow.copy(), accuracy)
        yield flow

    def potentials(self) -> Iterator[Floats]:
        yield self._state.potential

    def release(self) -> None:
        self._flow, self._epoch = np.empty(0), None
        self._state.release()

    def _variables(self) -> list[Floats]:
        return [*self._state.variables, self._centre, self._own_centre]

    def _keep_multipliers(self, previous: Floats) -> None:
        state = self._state
        self._centre = self._copy + (self._centre - self._copy) / previous * state.inverse_penalty
        self._own_centre = self._own_copy - state.epigraph_flow * state.penalties.of_epigraphs

    def _carry(self, guide: Guide, amount: float) -> None:
        state, coarse, flow = self._state, guide.block, guide.flow.unpacked()
        self._price = coarse.gauge.flow_norms(coarse.stencil, flow)[guide.parent]
        least = SLACK_SHARE * self._price.mean() * coarse.has_epigraph
        state.epigraph_flow[:] = -amount
        state.start_from(coarse, guide.potential, guide.parent, reach(self._copy), flow, least)
        self._centre -= state.inverse_penalty / STIFFNESS * self._price
        pull = state.penalties.of_epigraphs * amount
        self._own_centre = coarse.epigraph_rises(guide.potential) + pull

    def _read(self, instance: GeodesicInstance) -> None:
        weights, polytope = self._state.block.weights, instance.polytope
        self._box = polytope.lower, polytope.upper
        offset = weights.offset if weights.offset.any() else no_offset(weights.size, np.float64)
        self._map = weights.rows, offset
        if not self._state.has_vector_kernels:
            self._range = [np.maximum(end, 0) for end in weights.range(*self._box)]


@lean
def _choose(
    affine: _Map,
    lower: Floats,
    upper: Floats,
    inverse: Floats,
    line: tuple[Floats, Floats, Floats],
    centre: Floats,
    copy: Floats,
) -> None:
    """Move each weight from its centre towards its size, and note the price of its flow there."""
    ((start, column, factor), offset), (sizes, compliance, price) = affine, line
    for j in range(copy.size):
        least = most = offset[j]
        for entry in range(start[j], start[j + 1]):
            if factor[entry]:
                a, b = factor[entry] * lower[column[entry]], factor[entry] * upper[column[entry]]
                least, most = least + min(a, b), most + max(a, b)
        part = inverse[j] / (inverse[j] + compliance[j])
        weight = centre[j] + part * max(sizes[j] - centre[j], 0.0)
        copy[j] = weight = max(min(max(weight, least), most), 0.0)
        price[j] = max(sizes[j] - weight, 0.0) / compliance[j]


@lean
def _sum(affine: _Map, inverse: Floats, centre: Floats, copy: Floats, sums: Floats) -> None:
    (start, column, factor), offset = affine
    for j in range(copy.size):
        for entry in range(start[j], start[j + 1]):
            force = factor[entry] / inverse[j]
            sums[0, column[entry]] += force * (copy[j] - offset[j])
            sums[1, column[entry]] += force * (centre[j] - offset[j])


@lean
def _follow(affine: _Map, x: Floats, copy: Floats, centre: Floats) -> None:
    (start, column, factor), offset = affine
    for j in range(copy.size):
        miss = offset[j] - copy[j]
        for entry in range(start[j], start[j + 1]):
            miss += factor[entry] * x[column[entry]]
        centre[j] += RELAXATION * miss

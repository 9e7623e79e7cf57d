"""A batch of one scenario, on any stencil and under any norm.

Under wind, and on any other grid with the Euclidean norm, its vector kernels run along the cells.
"""

from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.splitting import BUDGET_ACCURACY, RELAXATION
from cvxgraph.backends.geodesic.engines.admm.graph_form import least_flow
from cvxgraph.backends.geodesic.engines.admm.local_step import LocalStep
from cvxgraph.backends.geodesic.engines.admm.state import GivenWeightsState, State
from cvxgraph.backends.geodesic.engines.scenarios.batch import (
    SLACK_SHARE,
    STIFFNESS,
    first_potential,
)
from cvxgraph.backends.geodesic.engines.scenarios.coarse import Guide
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.linalg.affine import Rows
from cvxgraph.runtime.jit import lean

_Map = tuple[Rows, Floats]  # from x to the weights, with one entry a row at most
_STRETCH = 2.0  # of the usual inverse penalties; more settles the flows sooner, but x later


class Single(GivenWeightsState):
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
        self._centre, self._copy = np.array([block.weights_at(x)] * 2)
        if block.gauge.is_euclidean:
            super().__init__(block, self._copy, amount, BUDGET_ACCURACY * tol)
        else:  # which the vector kernels do not know
            State.__init__(self, block, self._copy, amount, LocalStep(block))
        self._price, self.penalties.stretch = np.zeros(self._copy.size), _STRETCH
        self._read(instance)
        if guide is not None:
            self._carry(guide, amount)
            return
        self.potential[:] = first_potential(block, x)
        self._local.advance(self.potential, 1.0)
        self._own_centre, self._epigraph_z = np.array([block.epigraph_rises(self.potential)] * 2)

    def renew(self, instance: GeodesicInstance, tol: float) -> None:
        self.resume(instance.blocks[self.members[0]])
        self.require(BUDGET_ACCURACY * tol)
        self._read(instance)

    def curvatures(self) -> Floats:
        block = self.block
        total = block.weights.sparse.power(2).T @ (STIFFNESS / self.inverse_penalty)
        total[block.epigraph_columns] += 1 / self.penalties.of_epigraphs
        return total

    def project(self) -> Floats:
        inverse, own = self.inverse_penalty / STIFFNESS, self.penalties.of_epigraphs
        copies = self._centre, self._copy
        if isinstance(self._local, LocalStep):
            prox = Prox(self._centre, inverse, *self._range)
            self._flow = self._local.project(self.inverse_penalty, prox, 1.0, self._copy)[0]
        else:
            # One step of Newton's method, from the last weights and prices, which settle early.
            self.linearise(self._copy, self._price)
            line = self.sizes, self.compliance, self._price
            _choose(self._map, *self._box, inverse, line, *copies)
        _sum(self._map, inverse, *copies, sums := np.zeros((2, self._box[0].size)))
        self.epigraph_flow = (self._epigraph_z - self._own_centre) / (2 * own)
        self._own_copy = self._own_centre + own * self.epigraph_flow
        sums[:, self.block.epigraph_columns] += np.array([self._own_copy, self._own_centre]) / own
        return sums

    def advance(self, x: Floats) -> None:
        block, poisson, kept = self.block, self._global, self._own_copy
        _follow(self._map, x, self._copy, self._centre)
        self._own_centre += RELAXATION * (x[block.epigraph_columns] - kept)
        miss = (kept - block.epigraph_rises(self.potential)) / self.penalties.of_epigraphs
        residual = poisson.residual(miss - self.epigraph_flow)
        if isinstance(self._local, LocalStep):
            self._local.reflect(self.inverse_penalty, self._flow, self.potential, residual)
        else:
            self._local.reflect_within(self.inverse_penalty, self._copy, self.potential, residual)
        poisson.improve(residual)
        self._local.advance(self.potential, RELAXATION)
        self._epigraph_z += RELAXATION * (block.epigraph_rises(self.potential) - kept)

    def fit_penalties(self, force: Floats, *, diffuse: bool) -> float:
        duals = (self._centre - self._copy) / self.inverse_penalty
        least = least_flow(self.block, force, SLACK_SHARE * _STRETCH)
        move = self.rebalance(self._copy, self.flow_within(self._copy), least, diffuse=diffuse)
        self._centre = self._copy + duals * self.inverse_penalty
        self._own_centre = self._own_copy - self.epigraph_flow * self.penalties.of_epigraphs
        return move

    def flows(self, accuracy: float) -> Iterator[Floats]:
        flow = self.flow_within(self._copy)
        if accuracy < np.inf:
            self.conserve(flow, self.epigraph_flow.copy(), accuracy)
        yield flow

    def potentials(self) -> Iterator[Floats]:
        yield self.potential

    def release(self) -> None:
        self._flow = np.empty(0)
        self._global.refit()  # which drops the hierarchy

    def _carry(self, guide: Guide, amount: float) -> None:
        assert not isinstance(self._local, LocalStep)
        block, penalties, flow = self.block, self.penalties, guide.flow.unpacked()
        self._price = block.gauge.flow_norms(guide.block.stencil, flow)[guide.parent]
        least = SLACK_SHARE * self._price.mean() * block.has_epigraph
        penalties.fit_groups(block, self._copy, self._price.copy(), 1.0, least, diffuse=True)
        penalties.fit_epigraphs(block, guide.potential, np.full(block.epigraph_nodes.size, amount))
        slopes = guide.block.stencil.slopes(guide.potential)
        self._local.assign(guide.parent, slopes, flow, self.inverse_penalty)
        self._global.refit()
        self._centre -= self.inverse_penalty / STIFFNESS * self._price
        rise, pull = guide.block.epigraph_rises(guide.potential), penalties.of_epigraphs * amount
        self._own_centre, self._epigraph_z = rise + pull, rise - pull

    def _read(self, instance: GeodesicInstance) -> None:
        weights, polytope = self.block.weights, instance.polytope
        self._box = polytope.lower, polytope.upper
        # Zeros that are never written take no memory.
        self._map = weights.rows, weights.offset if weights.offset.any() else np.zeros(weights.size)
        if isinstance(self._local, LocalStep):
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

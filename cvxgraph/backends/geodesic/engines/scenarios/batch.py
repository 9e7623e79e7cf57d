"""A batch holds some scenarios' part of the graph form ADMM: their potentials and their copies.

Each weight and epigraph variable reads one entry of x, as ``factor * x + offset``. So all that the
global step needs of a batch is three sums for each entry of x, over the rows that read it:

    factor^2 * rho,      factor * rho * (copy - offset),      factor * rho * (centre - offset).
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.engines.admm.graph_form import least_flow
from cvxgraph.backends.geodesic.engines.admm.state import BlockState
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock

STIFFNESS = 2.5  # rho of the weights over that of the slopes; more holds x back, less frees copies
SLACK_SHARE = 0.1  # of the forces on x, as a slack distance's flow; with less it returns too slowly


class Batch(Protocol):
    """``members`` are the numbers of its blocks. Every method but ``resume`` needs a projection."""

    members: list[int]

    @property
    def suits_a_thread(self) -> bool: ...

    def resume(self, instance: GeodesicInstance) -> None:
        """Go on with new data of the same layout."""

    def penalties(self) -> Floats:
        """Return the first sum."""

    def project(self) -> Floats:
        """Take the local step, and return the other two sums."""

    def advance(self, x: Floats) -> None:
        """Complete the step."""

    def rebalance(self, force: Floats, *, diffuse: bool) -> float:
        """Refit the penalties, and return the factor by which they moved."""

    def flows(self, accuracy: float) -> Iterator[Floats]:
        """Yield each member's flow, which leaks about this share of its amount."""

    def release(self) -> None:
        """Free what can be built again."""


def arrival_times(block: PotentialBlock, x: Floats) -> Floats:
    """Return the greatest potential that the design allows."""
    flat = np.zeros(block.stencil.num_nodes)
    return block.gauge.feasible_potential(block, block.weights_at(x), flat)[0]


def weight_range(instance: GeodesicInstance, block: PotentialBlock) -> list[Floats]:
    box = instance.polytope.lower, instance.polytope.upper
    return [np.maximum(end, block.gauge.floor) for end in block.weights.range(*box)]


class Single:
    """One scenario, on any stencil and under any norm, by its own block's step.

    It starts from the arrival times at x, with about this ``amount`` of flow.
    """

    def __init__(self, instance: GeodesicInstance, member: int, x: Floats, amount: float) -> None:
        self.members, self._size, block = [member], x.size, instance.blocks[member]
        self._state = BlockState(block, block.weights_at(x), amount)
        self._state.start_at(arrival_times(block, x))
        self._centre, self._copy = np.array([block.weights(x)] * 2)
        self._own_centre = block.epigraph_rises(self._state.potential)
        self._range = weight_range(instance, block)

    @property
    def suits_a_thread(self) -> bool:
        return self._state.suits_a_thread

    @property
    def _inverse(self) -> Floats:
        return self._state.penalties.of_weights / STIFFNESS

    def resume(self, instance: GeodesicInstance) -> None:
        self._state.resume(block := instance.blocks[self.members[0]])
        self._range = weight_range(instance, block)

    def penalties(self) -> Floats:
        block, penalties = self._state.block, self._state.penalties
        total = block.weights.sparse.power(2).T @ (1 / self._inverse)
        total[block.epigraph_columns] += 1 / penalties.of_epigraphs
        return total

    def project(self) -> Floats:
        block, penalties = self._state.block, self._state.penalties
        prox, own = Prox(self._centre, self._inverse, *self._range), penalties.of_epigraphs
        self._flow, self._own_copy = self._state.project(prox, self._own_centre, own, self._copy)
        rows = (np.array([self._copy, self._centre]) - block.weights.offset) / self._inverse
        sums = block.weights.adjoint(rows.T).T
        sums[:, block.epigraph_columns] += np.array([self._own_copy, self._own_centre]) / own
        return sums

    def advance(self, x: Floats) -> None:
        block = self._state.block
        self._centre += RELAXATION * (block.weights(x) - self._copy)
        self._own_centre += RELAXATION * (x[block.epigraph_columns] - self._own_copy)
        self._state.step(self._flow)

    def rebalance(self, force: Floats, *, diffuse: bool) -> float:
        state, penalties = self._state, self._state.penalties
        duals = (self._centre - self._copy) / self._inverse
        own_duals = (self._own_centre - self._own_copy) / penalties.of_epigraphs
        least = least_flow(state.block, force, SLACK_SHARE)
        move = state.rebalance(self._copy, self._flow, least, diffuse=diffuse)
        self._centre = self._copy + duals * self._inverse
        self._own_centre = self._own_copy + own_duals * penalties.of_epigraphs
        return move

    def flows(self, accuracy: float) -> Iterator[Floats]:
        self._state.conserve(flow := self._flow.copy(), self._state.epigraph_flow.copy(), accuracy)
        yield flow

    def release(self) -> None:
        self._flow = np.empty(0)

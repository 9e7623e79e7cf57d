"""Graph form ADMM, for further constraints, further costs and several potential blocks.

Each block holds a copy of its weights and of its epigraph variables. No row of the splitting holds
both x and a potential, so the global step is one Poisson solve for each block, and one solve for x.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.engines import graph_form
from cvxgraph.backends.geodesic.engines.admm.base import Admm
from cvxgraph.backends.geodesic.engines.admm.grid_step import GridStep
from cvxgraph.backends.geodesic.engines.admm.state import State
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.affine import AffineMap, spans
from cvxgraph.linalg.multigrid.poisson import DIRECT_LIMIT
from cvxgraph.runtime import bands
from cvxgraph.runtime.jit import lean

_Result = TypeVar("_Result")


class GraphFormAdmm(Admm):
    refit_spacing = graph_form.REFIT_SPACING

    def __init__(self, instance: GeodesicInstance, accuracy: float, given: Floats | None) -> None:
        x = guess.design(instance.polytope) if given is None else given
        self._blocks = PotentialBlocks(instance, x, accuracy)
        self._core = graph_form.GraphForm(instance, self._blocks, x, accuracy)
        self.states = self._blocks.states
        if self._core.ties_neighbours:
            for state in self.states:
                state.penalties.stretch = TUNING.tied_stretch

    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        self._blocks.resume(instance, accuracy)
        self._core.resume(instance, accuracy)

    def start_at(self, near: Iterate) -> bool:
        super().start_at(near)
        self._core.start_from(Multipliers(near.prices, near.term_duals))
        return True

    @property
    def slowness(self) -> float:
        return super().slowness * (TUNING.tied_steps if self._core.ties_neighbours else 1.0)

    def step(self) -> None:
        self._core.step()

    def iterate(self) -> Iterate:
        x, (prices, term_duals), duals = self._core.solution()
        potentials = [state.potential for state in self.states]
        epigraph_flows = [state.epigraph_flow.copy() for state in self.states]
        flows, gains = self._blocks.take_flows(), self._blocks.weight_gains(duals)
        return Iterate(x, prices, potentials, flows, epigraph_flows, gains, term_duals)

    def rebalance(self, *, diffuse: bool = False) -> float:
        return self._core.rebalance(diffuse=diffuse)


class PotentialBlocks(graph_form.Blocks):
    """Blocks that each have their own arrays, and that run on threads if they are large.

    Those that run the grid kernels have ``_prices``. Their projection leaves weights, and that of
    any other block a flow.
    """

    def __init__(self, instance: GeodesicInstance, x: Floats, accuracy: float) -> None:
        self.states: list[State] = []
        self._prices: dict[int, Floats] = {}
        self._projected: list[Floats] = []
        for k, block in enumerate(instance.blocks):
            if _suits_grid_kernels(block):
                self._prices[k] = np.zeros(block.weights.size)
            own = accuracy if k in self._prices else None
            self.states.append(State(block, block.weights_at(x), instance.likely_flow(block), own))
        self._read(instance, accuracy)

    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        for state, block in zip(self.states, instance.blocks, strict=True):
            state.resume(block)
        for k in self._prices:
            self.states[k].require(accuracy)
        self._read(instance, accuracy)

    def maps(self) -> list[AffineMap]:
        return list(self._maps)

    def penalties(self) -> Floats:
        pairs = [(each.penalties.of_weights, each.penalties.of_epigraphs) for each in self.states]
        return 1 / np.concatenate([np.empty(0), *(part for pair in pairs for part in pair)])

    def project(self, centre: Floats, inverse: Floats, copies: Floats) -> None:
        def project(k: int) -> Floats:
            state, rows, own = self.states[k], self._of_weights[k], self._of_epigraphs[k]
            prox, weights = Prox(centre[rows], inverse[rows], *self._ranges[k]), copies[rows]
            if k not in self._prices:
                flow, copies[own] = state.project(prox, centre[own], inverse[own], weights)
                return flow
            if state.block.stencil.paired:  # the last prices serve, since they settle early
                state.linearise(weights, self._prices[k])
            _choose(prox, state.sizes, state.inverse_penalty, weights, self._prices[k])
            copies[own] = state.project_epigraphs(centre[own], inverse[own])
            return weights

        self._projected = self._each(project)

    def advance(self, x: Floats) -> None:
        def step(k: int) -> None:
            state = self.states[k]
            (state.step_within if k in self._prices else state.step)(self._projected[k])

        self._each(step)
        self._projected = []

    def rebalance(self, copies: Floats, force: Floats, *, diffuse: bool) -> float:
        moves = [
            state.rebalance(copies[rows], flow, least_flow(state.block, force), diffuse=diffuse)
            for state, rows, flow in zip(
                self.states, self._of_weights, self.take_flows(), strict=True
            )
        ]
        self._refits += 1
        for k in self._prices:
            self.states[k].require(self._accuracy * (self._refits <= TUNING.single_graph_refits))
        return max(moves, default=1.0)

    def take_flows(self) -> list[Floats]:
        """Hand over the flows of the latest projection, so that their memory can be freed."""
        projected, self._projected = self._projected, []
        return [
            self.states[k].flow_within(each) if k in self._prices else each
            for k, each in enumerate(projected)
        ]

    def weight_gains(self, duals: Floats) -> list[Floats | None]:
        return [-duals[rows] for rows in self._of_weights]

    def _read(self, instance: GeodesicInstance, accuracy: float) -> None:
        self._accuracy, self._refits = accuracy, 0
        box = instance.polytope.lower, instance.polytope.upper
        identity = sp.eye_array(instance.size, format="csr")
        self._maps, self._ranges = [], []
        for block in instance.blocks:
            columns = block.epigraph_columns
            self._maps += [block.weights, AffineMap(identity[columns], np.zeros(columns.size))]
            ends, floor = block.weights.range(*box), block.gauge.floor
            self._ranges.append([e if e.min() >= floor else np.maximum(e, floor) for e in ends])
        rows = spans(self._maps)
        self._of_weights, self._of_epigraphs = rows[::2], rows[1::2]

    def _each(self, work: Callable[[int], _Result]) -> list[_Result]:
        """Return ``work(k)`` for each block k, which must touch no other block's arrays."""
        if all(state.suits_a_thread for state in self.states):
            return bands.run(work, [(k,) for k in range(len(self.states))])
        return [work(k) for k in range(len(self.states))]


def least_flow(block: PotentialBlock, force: Floats, share: float = TUNING.slack_share) -> float:
    """A slack distance has no flow. Its penalties must stay in range of the other forces on x."""
    if not block.epigraph_nodes.size or not block.gauge.is_norm:
        return 0.0
    unit = block.weights.magnitude(abs(block.weights.sparse).sum(axis=0)).sum()
    return share * float(block.weights.magnitude(force).sum() / unit) if unit else 0.0


def _suits_grid_kernels(block: PotentialBlock) -> bool:
    """On a small grid, their further calls cost more than they save."""
    is_large = block.stencil.num_nodes > DIRECT_LIMIT
    return is_large and block.gauge.is_euclidean and GridStep.accepts(block.stencil)


@lean
def _choose(prox: Prox, sizes: Floats, inverse: Floats, weights: Floats, prices: Floats) -> None:
    """Move each weight from its centre towards its size, and note the price of its flow there."""
    centre, own, lower, upper = prox
    for j in range(np.uint64(sizes.size)):
        weight = centre[j] + own[j] / (own[j] + inverse[j]) * max(sizes[j] - centre[j], 0.0)
        weights[j] = weight = min(max(weight, lower[j]), upper[j])
        prices[j] = max(sizes[j] - weight, 0.0) / inverse[j]

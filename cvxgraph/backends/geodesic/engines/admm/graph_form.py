"""Graph form ADMM, for further constraints, further costs and several potential blocks.

Each block holds a copy of its weights and of its epigraph variables. No row of the splitting holds
both x and a potential, so the global step is one Poisson solve for each block, and one solve for x.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.engines import graph_form
from cvxgraph.backends.geodesic.engines.admm.base import Admm
from cvxgraph.backends.geodesic.engines.admm.state import State
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.affine import AffineMap, spans
from cvxgraph.runtime import bands

_Result = TypeVar("_Result")


class GraphFormAdmm(Admm):
    refit_spacing = graph_form.REFIT_SPACING

    def __init__(self, instance: GeodesicInstance, accuracy: float, given: Floats | None) -> None:
        x = guess.design(instance.polytope) if given is None else given
        self._blocks = PotentialBlocks(instance, x)
        self._core = graph_form.GraphForm(instance, self._blocks, x, accuracy)
        self.states = self._blocks.states
        if self._core.ties_neighbours:
            for state in self.states:
                state.penalties.stretch = TUNING.tied_stretch

    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        self._blocks.resume(instance)
        self._core.resume(instance, accuracy)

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
    """Blocks that each have their own arrays, and that run on threads if they are large."""

    def __init__(self, instance: GeodesicInstance, x: Floats) -> None:
        self.states = [
            State(block, block.weights_at(x), instance.likely_flow(block))
            for block in instance.blocks
        ]
        self._flows: list[Floats] = []
        self._read(instance)

    def resume(self, instance: GeodesicInstance) -> None:
        for state, block in zip(self.states, instance.blocks, strict=True):
            state.resume(block)
        self._read(instance)

    def maps(self) -> list[AffineMap]:
        return list(self._maps)

    def penalties(self) -> Floats:
        pairs = [(each.penalties.of_weights, each.penalties.of_epigraphs) for each in self.states]
        return 1 / np.concatenate([np.empty(0), *(part for pair in pairs for part in pair)])

    def project(self, centre: Floats, inverse: Floats, copies: Floats) -> None:
        def project(k: int) -> Floats:
            rows, own = self._of_weights[k], self._of_epigraphs[k]
            prox = Prox(centre[rows], inverse[rows], *self._ranges[k])
            flow, copies[own] = self.states[k].project(
                prox, centre[own], inverse[own], copies[rows]
            )
            return flow

        self._flows = self._each(project)

    def advance(self, x: Floats) -> None:
        flows = self.take_flows()
        self._each(lambda k: self.states[k].step(flows[k]))

    def rebalance(self, copies: Floats, force: Floats, *, diffuse: bool) -> float:
        moves = [
            state.rebalance(copies[rows], flow, least_flow(state.block, force), diffuse=diffuse)
            for state, rows, flow in zip(
                self.states, self._of_weights, self.take_flows(), strict=True
            )
        ]
        return max(moves, default=1.0)

    def take_flows(self) -> list[Floats]:
        """Hand over the flows of the latest projection, so that their memory can be freed."""
        flows, self._flows = self._flows, []
        return flows

    def weight_gains(self, duals: Floats) -> list[Floats | None]:
        return [-duals[rows] for rows in self._of_weights]

    def _read(self, instance: GeodesicInstance) -> None:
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

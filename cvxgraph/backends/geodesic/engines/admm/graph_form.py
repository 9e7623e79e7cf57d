"""ADMM with the design variables kept, for further constraints, costs and several blocks.

    minimise  sum over blocks k of f_k(y_k)   subject to  y = (slopes of phi, A x + b)

Every use of x gets a copy: each block's weights and epigraph variables, the polytope, each term.
The local step settles the copies apart. The global step is then one Poisson solve a block, and one
sparse solve for x, because no row holds both x and a potential.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.engines.row_penalties import RowPenalties
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.engines.admm.state import BlockState, side_by_side
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.factor import normal_solver
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime.jit import lean

_SLACK_SHARE = 0.01


class GraphFormAdmm:
    """The copies are stacked in one vector: weights and epigraph variables by block, then x, then
    the terms.
    """

    REBALANCE_SPACING = 2

    def __init__(self, instance: GeodesicInstance, accuracy: float, start: Floats | None) -> None:
        self._stack(instance, accuracy)
        x = guess.design(instance.polytope) if start is None else start
        self.blocks = [
            BlockState(block, block.weights_at(x), instance.likely_flow(block))
            for block in instance.blocks
        ]
        self._state = self._rows(x)
        self._copies = self._state.copy()
        self._prices = np.zeros(instance.polytope.limits.size)
        row_blocks = [instance.polytope.blocks] + [term.blocks for term in instance.terms]
        self._penalties = RowPenalties([self._own, *self._of_term], row_blocks, self._copies)
        self._factor(self._penalties.fit(self._rows.sparse, self._block_penalties()))

    def resume(self, instance: GeodesicInstance, accuracy: float) -> None:
        previous = self._rows.sparse
        self._stack(instance, accuracy)
        for state, block in zip(self.blocks, instance.blocks, strict=True):
            state.resume(block)
        if (previous != self._rows.sparse).nnz:
            self._factor(self._penalty)

    def step(self) -> None:
        flows = self._project(self._accuracy)
        cost, rows = self._instance.cost, (*self._entries, self._rows.offset)
        rhs = np.zeros(self._instance.size) if cost is None else -cost
        _pull(*rows, self._penalty, self._copies, self._state, rhs)
        _advance(*rows, self._solve(rhs), self._copies, self._state)
        side_by_side(self.blocks, lambda index: self.blocks[index].step(flows[index]))

    def iterate(self) -> Iterate:
        flows = self._project(ROUNDING)
        duals = self._duals()
        return Iterate(
            self._copies[self._own].copy(),
            self._prices.copy(),
            [state.potential for state in self.blocks],
            flows,
            [state.epigraph_flow.copy() for state in self.blocks],
            [-duals[rows] for rows in self._of_weights],
            [duals[rows] for rows in self._of_term],
        )

    def rebalance(self, *, diffuse: bool = False) -> float:
        iterate, duals = self.iterate(), self._duals()
        pull = abs(self._rows.sparse).T @ np.abs(duals)
        moves = [
            state.rebalance(
                self._copies[rows], flow, epigraphs, _least_flow(state.block, pull), diffuse=diffuse
            )
            for state, rows, flow, epigraphs in zip(
                self.blocks, self._of_weights, iterate.flows, iterate.epigraph_flows, strict=True
            )
        ]
        moves.append(self._penalties.learn(self._copies, duals, self._penalty))
        self._factor(self._penalties.fit(self._rows.sparse, self._block_penalties()))
        self._state = self._copies + duals * self._inverse_penalty
        return max(moves)

    def _stack(self, instance: GeodesicInstance, accuracy: float) -> None:
        self._instance, self._accuracy = instance, accuracy
        polytope, identity = instance.polytope, sp.eye_array(instance.size, format="csr")
        maps = []
        for block in instance.blocks:
            epigraphs = AffineMap(
                identity[block.epigraph_columns], np.zeros(block.epigraph_columns.size)
            )
            maps += [block.weights, epigraphs]
        maps += [AffineMap(None, np.zeros(instance.size))] + [term.rows for term in instance.terms]
        matrix = sp.vstack([part.sparse for part in maps], format="csr")
        matrix.sum_duplicates()  # or SciPy would, later and in place, under the kernels' indices
        self._rows = AffineMap(matrix, np.concatenate([part.offset for part in maps]))
        self._entries = (
            matrix.indptr.astype(np.uint32),
            matrix.indices.astype(np.uint32),
            matrix.data,
        )

        parts = [slice(*ends) for ends in pairwise(np.cumsum([0] + [part.size for part in maps]))]
        own = 2 * len(instance.blocks)
        self._of_weights, self._of_epigraphs = parts[0:own:2], parts[1:own:2]
        self._own, self._of_term = parts[own], parts[own + 1 :]
        self._ranges = [
            [np.maximum(end, 0) for end in block.weights.range(polytope.lower, polytope.upper)]
            for block in instance.blocks
        ]

    def _block_penalties(self) -> Floats:
        parts = [
            (state.penalties.of_weights, state.penalties.of_epigraphs) for state in self.blocks
        ]
        return 1 / np.concatenate([np.empty(0), *(part for pair in parts for part in pair)])

    def _factor(self, penalty: Floats) -> None:
        self._penalty, self._inverse_penalty = penalty, 1 / penalty
        self._solve = normal_solver(self._rows.sparse, penalty)

    def _duals(self) -> Floats:
        return self._penalty * (self._state - self._copies)

    def _project(self, accuracy: float) -> list[Floats]:
        """Settle every copy, and return each block's flow."""
        state, copies, inverse = self._state, self._copies, self._inverse_penalty

        def project(index: int) -> Floats:
            block, rows, epigraphs = (
                self.blocks[index],
                self._of_weights[index],
                self._of_epigraphs[index],
            )
            prox = Prox(state[rows], inverse[rows], *self._ranges[index])
            flow, copies[epigraphs] = block.project(
                prox, state[epigraphs], inverse[epigraphs], copies[rows]
            )
            return flow

        flows = side_by_side(self.blocks, project)
        rows = self._own
        self._instance.polytope.project(
            state[rows], inverse[rows], self._prices, copies[rows], accuracy
        )
        for term, rows in zip(self._instance.terms, self._of_term, strict=True):
            copies[rows] = term.prox(state[rows], self._penalty[rows])
        return flows


@lean
def _pull(
    start: Ints,
    column: Ints,
    value: Floats,
    offset: Floats,
    penalty: Floats,
    copies: Floats,
    state: Floats,
    rhs: Floats,
) -> None:
    """Add the pull of the reflected copies on x."""
    for row in range(state.size):
        force = penalty[row] * (2 * copies[row] - state[row] - offset[row])
        for entry in range(start[row], start[row + 1]):
            rhs[column[entry]] += value[entry] * force


@lean
def _advance(
    start: Ints,
    column: Ints,
    value: Floats,
    offset: Floats,
    x: Floats,
    copies: Floats,
    state: Floats,
) -> None:
    for row in range(state.size):
        miss = offset[row] - copies[row]
        for entry in range(start[row], start[row + 1]):
            miss += value[entry] * x[column[entry]]
        state[row] += RELAXATION * miss


def _least_flow(block: PotentialBlock, pull: Floats) -> float:
    """A slack distance has no flow. Its penalties must stay in range of the other forces on x."""
    if not block.epigraph_nodes.size or block.power > 1 or block.is_metric:
        return 0.0
    unit = block.weights.magnitude(abs(block.weights.sparse).sum(axis=0)).sum()
    return _SLACK_SHARE * float(block.weights.magnitude(pull).sum() / unit) if unit else 0.0

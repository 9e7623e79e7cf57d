"""ADMM with the design variables kept, for further constraints, costs and several fields.

    minimise  sum over blocks k of f_k(y_k)   subject to  y = (slopes of phi, A x + b)

Every use of x gets a copy: each field's weights and links, the polytope, each term. The local
step settles the copies apart. The global step is then one Poisson solve a field, and one sparse
solve for x, because no row holds both x and a potential.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.engines.row_penalties import RowPenalties
from cvxgraph.backends.geodesic.engines.admm.local_step import RELAXATION
from cvxgraph.backends.geodesic.engines.admm.state import FieldState, side_by_side
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.geodesic.model.instance import Field, FieldInstance, Iterate
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.factor import normal_solver
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime.jit import lean

_SLACK_SHARE = 0.01


class Split:
    """The copies are stacked in one vector: weights and links by field, then x, then the terms."""

    REBALANCE_SPACING = 2

    def __init__(self, instance: FieldInstance, accuracy: float, start: Floats | None) -> None:
        self._stack(instance, accuracy)
        x = guess.design(instance.polytope) if start is None else start
        self.fields = [
            FieldState(field, field.weights_at(x), instance.likely_flow(field))
            for field in instance.fields
        ]
        self._state = self._rows(x)
        self._copies = self._state.copy()
        self._prices = np.zeros(instance.polytope.limits.size)
        blocks = [instance.polytope.blocks] + [term.blocks for term in instance.terms]
        self._penalties = RowPenalties([self._own, *self._of_term], blocks, self._copies)
        self._factor(self._penalties.fit(self._rows.sparse, self._field_penalties()))

    def resume(self, instance: FieldInstance, accuracy: float) -> None:
        previous = self._rows.sparse
        self._stack(instance, accuracy)
        for state, field in zip(self.fields, instance.fields, strict=True):
            state.resume(field)
        if (previous != self._rows.sparse).nnz:
            self._factor(self._penalty)

    def step(self) -> None:
        flows = self._project(self._accuracy)
        cost, rows = self._instance.cost, (*self._entries, self._rows.offset)
        rhs = np.zeros(self._instance.size) if cost is None else -cost
        _pull(*rows, self._penalty, self._copies, self._state, rhs)
        _advance(*rows, self._solve(rhs), self._copies, self._state)
        side_by_side(self.fields, lambda index: self.fields[index].step(flows[index]))

    def iterate(self) -> Iterate:
        flows = self._project(ROUNDING)
        duals = self._duals()
        return Iterate(
            self._copies[self._own].copy(),
            self._prices.copy(),
            [state.potential for state in self.fields],
            flows,
            [state.link_flow.copy() for state in self.fields],
            [-duals[rows] for rows in self._of_weights],
            [duals[rows] for rows in self._of_term],
        )

    def rebalance(self, *, diffuse: bool = False) -> float:
        iterate, duals = self.iterate(), self._duals()
        pull = abs(self._rows.sparse).T @ np.abs(duals)
        moves = [
            state.rebalance(
                self._copies[rows], flow, links, _least_flow(state.field, pull), diffuse=diffuse
            )
            for state, rows, flow, links in zip(
                self.fields, self._of_weights, iterate.flows, iterate.link_flows, strict=True
            )
        ]
        moves.append(self._penalties.learn(self._copies, duals, self._penalty))
        self._factor(self._penalties.fit(self._rows.sparse, self._field_penalties()))
        self._state = self._copies + duals * self._inverse_penalty
        return max(moves)

    def _stack(self, instance: FieldInstance, accuracy: float) -> None:
        self._instance, self._accuracy = instance, accuracy
        polytope, identity = instance.polytope, sp.eye_array(instance.size, format="csr")
        maps = []
        for field in instance.fields:
            links = AffineMap(identity[field.link_columns], np.zeros(field.link_columns.size))
            maps += [field.weights, links]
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
        own = 2 * len(instance.fields)
        self._of_weights, self._of_links = parts[0:own:2], parts[1:own:2]
        self._own, self._of_term = parts[own], parts[own + 1 :]
        self._ranges = [
            [np.maximum(end, 0) for end in field.weights.range(polytope.lower, polytope.upper)]
            for field in instance.fields
        ]

    def _field_penalties(self) -> Floats:
        parts = [(state.penalties.of_weights, state.penalties.of_links) for state in self.fields]
        return 1 / np.concatenate([np.empty(0), *(part for pair in parts for part in pair)])

    def _factor(self, penalty: Floats) -> None:
        self._penalty, self._inverse_penalty = penalty, 1 / penalty
        self._solve = normal_solver(self._rows.sparse, penalty)

    def _duals(self) -> Floats:
        return self._penalty * (self._state - self._copies)

    def _project(self, accuracy: float) -> list[Floats]:
        """Settle every copy, and return each field's flow."""
        state, copies, inverse = self._state, self._copies, self._inverse_penalty

        def project(index: int) -> Floats:
            field, rows, links = self.fields[index], self._of_weights[index], self._of_links[index]
            prox = Prox(state[rows], inverse[rows], *self._ranges[index])
            flow, copies[links] = field.project(prox, state[links], inverse[links], copies[rows])
            return flow

        flows = side_by_side(self.fields, project)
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


def _least_flow(field: Field, pull: Floats) -> float:
    """A slack distance has no flow. Its penalties must stay in range of the other forces on x."""
    if not field.link_nodes.size or field.power > 1 or field.is_metric:
        return 0.0
    unit = field.weights.magnitude(abs(field.weights.sparse).sum(axis=0)).sum()
    return _SLACK_SHARE * float(field.weights.magnitude(pull).sum() / unit) if unit else 0.0

"""Graph form ADMM (Parikh and Boyd, Math. Program. Comput. 6, 2014):

    minimise  cost @ x + sum over k of f_k(y_k)   subject to  y_k = A_k x + b_k

Every use of x gets a copy y_k: the inputs of the graph atoms, the polytope, and each term. The
local step applies each proximal operator to its copy. The global step is one sparse solve for x.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.engines.row_penalties import RowPenalties
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.factor import normal_solver
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime.jit import lean

REFIT_SPACING = 2  # the ratio of one refit's step to the last one's


class Blocks:
    """The graph atoms as the splitting sees them. This class is the empty set of them.

    Their copies come first in every vector that they are given, in the order of ``maps``.
    """

    def maps(self) -> list[AffineMap]:
        """Return the maps from x to what the blocks read."""
        return []

    def penalties(self) -> Floats:
        """Return rho for each of their copies."""
        return np.empty(0)

    def project(self, centre: Floats, inverse: Floats, copies: Floats) -> None:
        """Write the proximal point of ``centre``, under these inverse penalties, to ``copies``."""

    def advance(self, x: Floats) -> None:
        """Take the global step on their own variables, after a projection and the step to x."""

    def rebalance(self, copies: Floats, force: Floats, *, diffuse: bool) -> float:
        """Refit their penalties after a projection, and return the factor by which those moved.

        ``force`` is the sum of the sizes of all multipliers on each entry of x.
        """
        return 1.0


class _Rows(NamedTuple):
    """An affine map in CSR form, with unsigned indices."""

    start: Ints
    column: Ints
    value: Floats
    offset: Floats


class GraphForm:
    """The copies are stacked in one vector: the blocks', then that of x, then the terms'.

    ``accuracy`` is how well a step meets the budgets.
    """

    def __init__(self, instance: Instance, blocks: Blocks, x: Floats, accuracy: float) -> None:
        self._blocks = blocks
        self._stack(instance, accuracy)
        self._state = self._map(x)
        self._copies = self._state.copy()
        self._prices = np.zeros(instance.polytope.limits.size)
        shared = [instance.polytope.blocks] + [term.blocks for term in instance.terms]
        self._penalties = RowPenalties([self._own, *self._of_term], shared, self._copies)
        self._factor(self._penalties.fit(self._map.sparse, blocks.penalties()))

    def resume(self, instance: Instance, accuracy: float) -> None:
        """Go on with new data of the same layout, which the blocks have taken up already."""
        previous = self._map.sparse
        self._stack(instance, accuracy)
        if (previous != self._map.sparse).nnz:
            self._factor(self._penalty)

    def start_from(self, multipliers: Multipliers) -> None:
        """Before the first step, take up a guess at the multipliers, as the blocks have theirs."""
        copies, duals = self._state.copy(), np.zeros(self._state.size)
        self._blocks.project(self._state, self._inverse_penalty, copies)
        duals += self._penalty * (self._state - copies)
        for rows, values in zip(self._of_term, multipliers.terms, strict=True):
            duals[rows] = values
        cost = self._instance.cost
        duals[self._own] = -self._map.adjoint(duals) - (0.0 if cost is None else cost)
        self._state = copies + duals * self._inverse_penalty
        self._prices = multipliers.prices.copy()

    def step(self) -> None:
        self._project(self._accuracy)
        vectors, own = (self._penalty, self._copies, self._state), self._own.start
        _add_rhs(self._rows, 0, own, *vectors, rhs := np.zeros(self._instance.size))
        if self._instance.cost is not None:
            rhs -= self._instance.cost
        _add_rhs(self._rows, own, self._state.size, *vectors, rhs)
        _advance(self._rows, x := self._solve(rhs), self._copies, self._state)
        self._blocks.advance(x)

    def solution(self) -> tuple[Floats, Multipliers, Floats]:
        """Return an x in the polytope, its multipliers, and those of all copies."""
        duals = self._duals()
        multipliers = Multipliers(self._prices.copy(), [duals[rows] for rows in self._of_term])
        return self._copies[self._own].copy(), multipliers, duals

    def rebalance(self, *, diffuse: bool = False) -> float:
        duals, matrix, own = self._duals(), abs(self._map.sparse), self._own.start
        force = matrix[:own].T @ np.abs(duals[:own])
        force += matrix[own:].T @ np.abs(duals[own:])
        move = self._blocks.rebalance(self._copies, force, diffuse=diffuse)
        move = max(move, self._penalties.learn(self._copies, duals, self._penalty))
        self.refactor(duals)
        return move

    def refactor(self, duals: Floats | None = None) -> None:
        """Take up the blocks' penalties, keeping the copies and the multipliers."""
        duals = self._duals() if duals is None else duals
        self._factor(self._penalties.fit(self._map.sparse, self._blocks.penalties()))
        self._state = self._copies + duals * self._inverse_penalty

    def _stack(self, instance: Instance, accuracy: float) -> None:
        self._instance, self._accuracy = instance, accuracy
        own = len(maps := self._blocks.maps())
        maps += [AffineMap(None, np.zeros(instance.size))] + [term.rows for term in instance.terms]
        matrix = sp.vstack([part.sparse for part in maps], format="csr")
        matrix.sum_duplicates()  # or SciPy would, later and in place, under the kernels' indices
        self._map = AffineMap(matrix, np.concatenate([part.offset for part in maps]))
        start, column = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        self._rows = _Rows(start, column, matrix.data, self._map.offset)
        self._own, *self._of_term = spans(maps)[own:]

    def _factor(self, penalty: Floats) -> None:
        self._penalty, self._inverse_penalty = penalty, 1 / penalty
        self._solve = normal_solver(self._map.sparse, penalty)

    def _duals(self) -> Floats:
        self._project(ROUNDING)
        return self._penalty * (self._state - self._copies)

    def _project(self, accuracy: float) -> None:
        state, copies, inverse, own = self._state, self._copies, self._inverse_penalty, self._own
        self._blocks.project(state, inverse, copies)
        polytope = self._instance.polytope
        polytope.project(state[own], inverse[own], self._prices, copies[own], accuracy)
        for term, rows in zip(self._instance.terms, self._of_term, strict=True):
            copies[rows] = term.prox(state[rows], self._penalty[rows])


def spans(maps: list[AffineMap]) -> list[slice]:
    """Return where the rows of each map lie once they are stacked."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0] + [part.size for part in maps]))]


def without_constraints(instance: Instance, term_duals: list[Floats]) -> list[Floats]:
    """Return the multipliers that ignore every further constraint: exact if none binds."""
    pairs = zip(instance.terms, term_duals, strict=True)
    return [0 * dual if term.is_constraint else dual for term, dual in pairs]


@lean
def _add_rhs(
    rows: _Rows, first: int, last: int, penalty: Floats, copies: Floats, state: Floats, rhs: Floats
) -> None:
    """Add these rows' reflected copies to the right side of the normal equations."""
    start, column, value, offset = rows
    for row in range(np.uint64(first), np.uint64(last)):
        force = penalty[row] * (2 * copies[row] - state[row] - offset[row])
        for entry in range(start[row], start[row + np.uint64(1)]):
            rhs[column[entry]] += value[entry] * force


@lean
def _advance(rows: _Rows, x: Floats, copies: Floats, state: Floats) -> None:
    start, column, value, offset = rows
    for row in range(state.size):
        miss = offset[row] - copies[row]
        for entry in range(start[row], start[row + 1]):
            miss += value[entry] * x[column[entry]]
        state[row] += RELAXATION * miss

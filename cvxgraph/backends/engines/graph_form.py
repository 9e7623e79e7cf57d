"""Graph form ADMM (Parikh and Boyd, Math. Program. Comput. 6, 2014):

    minimise  cost @ x + sum over k of f_k(y_k)   subject to  y_k = A_k x + b_k

Every use of x gets a copy y_k: the inputs of the graph atoms, the polytope, and each term. The
local step applies each proximal operator to its copy. The global step corrects x by one
sparse solve, or where the terms compare neighbouring cells of a grid, by one cycle of multigrid.
That is ADMM with a proximal term on x, which converges as well (Eckstein, Optim. Methods Softw. 4,
1994).
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.engines.row_penalties import RowPenalties
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.linalg.affine import AffineMap, Rows, Stack
from cvxgraph.linalg.factor import Solve, normal_solver
from cvxgraph.linalg.multigrid.poisson import LARGE
from cvxgraph.linalg.multigrid.screened import Screened
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime.jit import lean, subroutine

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


class GraphForm:
    """The copies are stacked in one vector: the blocks', then that of x, then the terms'.

    ``accuracy`` is how well a step meets the budgets.
    """

    def __init__(self, instance: Instance, blocks: Blocks, x: Floats, accuracy: float) -> None:
        self._blocks, self._x = blocks, x.copy()
        self._solve: Solve | None = None  # built by the next step
        self._stack(instance, accuracy)
        self._state = self._map(x)
        self._copies = self._state.copy()
        self._prices = np.zeros(instance.polytope.limits.size)
        shared = [instance.polytope.blocks] + [term.blocks for term in instance.terms]
        self._penalties = RowPenalties([self._own, *self._of_term], shared, self._copies)
        if self._screened is not None:
            self._penalties.stiffen(self._screened.is_difference)
        self._fit()

    @property
    def ties_neighbours(self) -> bool:
        """Whether the terms compare neighbouring cells of a large grid."""
        return self._screened is not None

    @property
    def variables(self) -> list[Floats]:
        """All that a step reads of the one before, apart from the blocks."""
        return [self._x, self._state]

    def resume(self, instance: Instance, accuracy: float) -> None:
        """Go on with new data of the same layout, which the blocks have taken up already."""
        self._stack(instance, accuracy)
        self._solve = None

    def start_from(self, multipliers: Multipliers) -> None:
        """Before the first step, take up a guess at the multipliers, as the blocks have theirs."""
        copies, duals = self._state.copy(), np.zeros(self._state.size)
        self._blocks.project(self._state, self._inverse_penalty, copies)
        duals += self._penalty * (self._state - copies)
        for rows, values in zip(self._of_term, multipliers.terms, strict=True):
            duals[rows] = values
        cost = self._instance.cost
        duals[self._own] = -self._map.adjoint(duals) - (0.0 if cost is None else cost)
        self._state = copies + duals / self._penalty
        self._prices = multipliers.prices.copy()

    def step(self) -> None:
        solve = self._solve = self._solve or self._solver()
        self._project(self._accuracy)
        x, cost, copies, state = self._x, self._instance.cost, self._copies, self._state
        residual = np.zeros(x.size) if cost is None else -cost
        for matrix, offset, rows in self._parts:
            penalty = self._penalty[rows]
            _add_residual(matrix, offset, x, penalty, copies[rows], state[rows], residual)
        self._x = x = x + solve(residual)
        for matrix, offset, rows in self._parts:
            _advance(matrix, offset, x, copies[rows], state[rows])
        self._blocks.advance(x)

    def solution(self) -> tuple[Floats, Multipliers, Floats]:
        """Return an x in the polytope, its multipliers, and those of all copies."""
        if is_large := self._screened is not None and self._instance.size > LARGE:
            self._solve = None  # the bounds come next, and need the room
        duals = self._duals()
        multipliers = Multipliers(self._prices.copy(), [duals[rows] for rows in self._of_term])
        if is_large:  # the terms' copies take no memory until the next projection writes them
            kept, self._copies = self._copies[: self._own.stop], np.empty(duals.size)
            self._copies[: kept.size] = kept
        return self._copies[self._own].copy(), multipliers, duals

    def rebalance(self, *, diffuse: bool = False) -> float:
        self._solve, duals = None, self._duals()
        force = self._map.adjoint(np.abs(duals), np.abs)
        move = self._blocks.rebalance(self._copies, force, diffuse=diffuse)
        move = max(move, self._penalties.learn(self._copies, duals, self._penalty))
        self.refactor(duals)
        return move

    def refactor(self, duals: Floats | None = None) -> None:
        """Take up the blocks' penalties, keeping the copies and the multipliers."""
        self._state = self._duals() if duals is None else duals
        self._fit()
        self._state /= self._penalty
        self._state += self._copies

    def _stack(self, instance: Instance, accuracy: float) -> None:
        self._instance, self._accuracy = instance, accuracy
        own = len(maps := self._blocks.maps())
        maps += [AffineMap(None, np.zeros(instance.size))] + [term.rows for term in instance.terms]
        for part in maps:
            if part.matrix is not None:
                part.matrix.sum_duplicates()  # or SciPy would, later and under the kernels' indices
        self._map = Stack(maps)
        self._own, *self._of_term = self._map.spans[own:]
        cells = instance.cells() if instance.terms else None
        self._screened = Screened.of(self._map, cells, instance.size)
        if self._screened is None:
            self._map = self._map.joined()
        self._parts = [
            (
                None if part.matrix is None else part.rows,
                np.require(part.offset, None, ["C", "W"]),
                rows,
            )
            for part, rows in self._map
        ]

    def _fit(self) -> None:
        self._solve, self._penalty = None, np.empty(0)  # frees them
        self._penalty = self._penalties.fit(self._map, self._blocks.penalties())
        self._inverse_penalty = 1 / self._penalty[: self._own.stop]

    def _solver(self) -> Solve:
        if self._screened is not None:
            return self._screened.solver(self._penalty)
        return normal_solver(self._map.sparse, self._penalty)

    def _duals(self) -> Floats:
        self._project(ROUNDING)
        duals = self._state - self._copies
        duals *= self._penalty
        return duals

    def _project(self, accuracy: float) -> None:
        state, copies, inverse, own = self._state, self._copies, self._inverse_penalty, self._own
        self._blocks.project(state, inverse, copies)
        polytope = self._instance.polytope
        polytope.project(state[own], inverse[own], self._prices, copies[own], accuracy)
        for term, rows in zip(self._instance.terms, self._of_term, strict=True):
            copies[rows] = term.prox(state[rows], self._penalty[rows])


def without_constraints(instance: Instance, term_duals: list[Floats]) -> list[Floats]:
    """Return the multipliers that ignore every further constraint: exact if none binds."""
    pairs = zip(instance.terms, term_duals, strict=True)
    return [0 * dual if term.is_constraint else dual for term, dual in pairs]


@lean
def _add_residual(
    rows: Rows | None,
    offset: Floats,
    x: Floats,
    penalty: Floats,
    copies: Floats,
    state: Floats,
    residual: Floats,
) -> None:
    """Add what x misses of these rows' reflected copies. None stands for the identity."""
    if rows is None:
        for j in range(x.size):
            residual[j] += penalty[j] * (2 * copies[j] - state[j] - offset[j] - x[j])
    else:
        start, column, value = rows
        for row in range(state.size):
            miss = 2 * copies[row] - state[row] - offset[row]
            first, last = start[row], start[row + 1]
            if last - first == 2:  # a difference, on which a loop would take twice as long
                second = first + np.uint32(1)
                i, j, a, b = column[first], column[second], value[first], value[second]
                force = penalty[row] * (miss - a * x[i] - b * x[j])
                residual[i] += a * force
                residual[j] += b * force
            else:
                force = penalty[row] * (miss - _product(rows, row, x))
                for entry in range(first, last):
                    residual[column[entry]] += value[entry] * force


@lean
def _advance(rows: Rows | None, offset: Floats, x: Floats, copies: Floats, state: Floats) -> None:
    if rows is None:
        for j in range(x.size):
            state[j] += RELAXATION * (x[j] + offset[j] - copies[j])
    else:
        for row in range(state.size):
            state[row] += RELAXATION * (_product(rows, row, x) + offset[row] - copies[row])


@subroutine
def _product(rows: Rows, row: int, x: Floats) -> float:
    start, column, value = rows
    first, last = start[np.uint64(row)], start[np.uint64(row + 1)]
    if last - first == 2:
        second = first + np.uint32(1)
        return float(value[first] * x[column[first]] + value[second] * x[column[second]])
    total = 0.0
    for entry in range(first, last):
        total += value[entry] * x[column[entry]]
    return total

"""Graph form ADMM (Parikh and Boyd, Math. Program. Comput. 6, 2014):

    minimise  cost @ x + sum over k of f_k(y_k)   subject to  y_k = A_k x + b_k

Every use of x gets a copy y_k: the inputs of the graph atoms, the polytope, and each term. The
local step applies each proximal operator to its copy. The global step corrects x by one
sparse solve, or where the terms compare neighbouring cells of a grid, by one cycle of multigrid.
That is ADMM with a proximal term on x, which converges as well (Eckstein, Optim. Methods Softw. 4,
1994).
"""

from collections.abc import Callable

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
        self._fit()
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
        for (add_residual, _), matrix, offset, rows in self._parts:
            penalty = self._penalty[rows]
            add_residual(matrix, offset, x, penalty, copies[rows], state[rows], residual)
        self._x = x = x + solve(residual)
        for (_, advance), matrix, offset, rows in self._parts:
            advance(matrix, offset, x, copies[rows], state[rows])
        self._blocks.advance(x)

    def solution(self) -> tuple[Floats, Multipliers, Floats]:
        """Return an x in the polytope, its multipliers, and those of the copies up to its own."""
        if is_large := self._screened is not None and self._instance.size > LARGE:
            self._solve = None  # the bounds come next, and need the room
        self._project(ROUNDING)
        first = slice(self._own.stop)
        duals, *of_terms = (self._duals(rows) for rows in (first, *self._of_term))
        if is_large:  # the terms' copies take no memory until the next projection writes them
            kept, self._copies = self._copies[first], np.empty(self._state.size)
            self._copies[first] = kept
        return self._copies[self._own].copy(), Multipliers(self._prices.copy(), of_terms), duals

    def rebalance(self, *, diffuse: bool = False) -> float:
        duals = self._state_to_duals()
        force = sum(part.adjoint(np.abs(duals[rows]), np.abs) for part, rows in self._map)
        move = self._blocks.rebalance(self._copies, np.asarray(force), diffuse=diffuse)
        move = max(move, self._penalties.learn(self._copies, duals, self._penalty))
        self._duals_to_state()
        return move

    def refactor(self) -> None:
        """Take up the blocks' penalties, keeping the copies and the multipliers."""
        self._state_to_duals()
        self._duals_to_state()

    def _state_to_duals(self) -> Floats:
        self._solve = None
        self._project(ROUNDING)
        return self._duals(slice(None), out=self._state)

    def _duals_to_state(self) -> None:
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
                _MIRRORED if self._screened is not None and _is_mirrored(part) else _GENERAL,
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

    def _duals(self, rows: slice, out: Floats | None = None) -> Floats:
        duals = np.subtract(self._state[rows], self._copies[rows], out=out)
        duals *= self._penalty[rows]
        return duals

    def _project(self, accuracy: float) -> None:
        state, copies, inverse, own = self._state, self._copies, self._inverse_penalty, self._own
        self._blocks.project(state, inverse, copies)
        polytope = self._instance.polytope
        polytope.project(state[own], inverse[own], self._prices, copies[own], accuracy)
        for term, rows in zip(self._instance.terms, self._of_term, strict=True):
            term.write_prox(state[rows], self._penalty[rows], copies[rows])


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


def _is_mirrored(part: AffineMap) -> bool:
    """Tell whether the rows are differences, each followed by its negative, as ``abs`` gives."""
    if (matrix := part.matrix) is None or part.size % 2 or (np.diff(matrix.indptr) != 2).any():
        return False
    columns, values = matrix.indices.reshape(-1, 2, 2), matrix.data.reshape(-1, 2, 2)
    return np.array_equal(columns[:, 0], columns[:, 1]) and not values.sum(axis=1).any()


@lean
def _add_mirrored_residual(
    rows: Rows,
    offset: Floats,
    x: Floats,
    penalty: Floats,
    copies: Floats,
    state: Floats,
    residual: Floats,
) -> None:
    (_, column, value), one = rows, np.uint64(1)
    for pair in range(np.uint64(state.size // 2)):
        row, twin, first = pair + pair, pair + pair + one, np.uint64(4) * pair
        i, j, a, b = column[first], column[first + one], value[first], value[first + one]
        image = a * x[i] + b * x[j]
        force = penalty[row] * (2 * copies[row] - state[row] - offset[row] - image)
        force -= penalty[twin] * (2 * copies[twin] - state[twin] - offset[twin] + image)
        residual[i] += a * force
        residual[j] += b * force


@lean
def _advance_mirrored(rows: Rows, offset: Floats, x: Floats, copies: Floats, state: Floats) -> None:
    (_, column, value), one = rows, np.uint64(1)
    for pair in range(np.uint64(state.size // 2)):
        row, twin, first = pair + pair, pair + pair + one, np.uint64(4) * pair
        image = value[first] * x[column[first]] + value[first + one] * x[column[first + one]]
        state[row] += RELAXATION * (offset[row] + image - copies[row])
        state[twin] += RELAXATION * (offset[twin] - image - copies[twin])


_Kernels = tuple[Callable[..., None], Callable[..., None]]
_GENERAL: _Kernels = _add_residual, _advance
_MIRRORED: _Kernels = _add_mirrored_residual, _advance_mirrored  # in half the time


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

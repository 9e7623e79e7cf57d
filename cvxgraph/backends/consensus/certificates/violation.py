"""The least violation of the agents' conic constraints at one common point.

    minimise over z    |y(z)|^2 / 2,    y(z) = proj_K(s) - s,    s = b - A z

Here z holds the common entries once, and every agent's other ones. The function is convex, with
gradient A'y, and y lies in the dual cone. So a minimiser is either feasible, or its y solves the
Farkas system A'y = 0, b'y < 0. Conjugate gradients find it by products with A, which each rank
forms from its own rows, and by sums as long as the shared vector. No rank sees another's data.

A shared limit is a row that sums all agents' allocations. Each rank but the first has a row that
equates its own subtotal to a further shared entry, and the first adds those to its own.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.prox.local import LocalProblem
from cvxgraph.backends.consensus.tuning import CERTIFICATES
from cvxgraph.projections.cones import ConeProduct
from cvxgraph.runtime.ranks import Communicator

Deadline = Callable[[], bool]  # tells whether time is up on this rank

_EPSILON = 1e-15


class ConicSystem:
    """One rank's rows of ``offset - rows @ z`` in ``cones``, with rows and columns equilibrated.

    The first ``width`` entries of z are on every rank. ``units * z`` is in the user's units, and
    row j is ``scales[j]`` times the user's row ``order[j]``. A row that ``follows`` is scaled like
    the one before it. A ``box`` limits the violations, which are the multipliers. The user's rows
    are those of the ``problems``, and then those of the limits.
    """

    box: tuple[Floats, Floats] | None = None

    def __init__(
        self,
        problems: Iterable[LocalProblem],
        coupling: Coupling,
        comm: Communicator,
        is_late: Deadline,
        follows: Floats | None = None,
    ) -> None:
        self.comm, self._is_late, m = comm, is_late, coupling.totals.size
        self.columns: list[Ints] = []
        with comm.together():
            listed = list(problems)
        ranks = np.flatnonzero(comm.each(len(listed)) if m else []).tolist()  # that have agents
        self.width = coupling.common + m * len(ranks[1:])
        self._subtotals = np.arange(coupling.common, self.width).reshape(len(ranks[1:]), m)
        self._place = ranks.index(comm.rank) if comm.rank in ranks else None
        with comm.together():
            self._stack(listed, coupling)
        starts = np.zeros(self.offset.size, dtype=bool)
        starts[np.cumsum(self.cones.sizes) - self.cones.sizes] = True
        if follows is not None:
            starts &= np.r_[follows, np.zeros(m)][self.order] == 0
        self._equilibrate(np.cumsum(starts) - 1)

    def _stack(self, problems: Sequence[LocalProblem], coupling: Coupling) -> None:
        size, common, blocks, allocations = self.width, coupling.common, [], []
        for problem in problems:
            columns = np.full(problem.cost.size, -1)
            columns[problem.shared[:common]] = np.arange(common)
            columns[columns < 0] = size + np.arange(columns.size - common)
            self.columns.append(columns)
            allocations.append(columns[problem.shared[common:]])
            size += columns.size - common
        for problem, columns in zip(problems, self.columns, strict=True):
            own = sp.csr_array(problem.rows)
            entries = own.data, columns[own.indices], own.indptr
            blocks.append(sp.csr_array(entries, (own.shape[0], size)))
        cones, offsets = [p.cones for p in problems], [p.offset for p in problems]
        if self._place is not None:
            self._allocations = np.concatenate(allocations).reshape(-1, coupling.totals.size)
            blocks.append(self._limit_rows(self._place, size))
            cones.append(ConeProduct(coupling.totals.size))
            offsets.append(coupling.totals * (self._place == 0))
        self.cones, order = ConeProduct.joined(cones)
        self.rows = sp.vstack([sp.csr_array((0, size)), *blocks], format="csr")[order]
        self.rows.eliminate_zeros()
        self.offset = np.concatenate([np.zeros(0), *offsets])[order]
        self.units, self.order = np.ones(size), order

    def _limit_rows(self, place: int, size: int) -> Sparse:
        subtotals = self._subtotals[place - 1 : place] if place else self._subtotals
        columns = np.r_[self._allocations, subtotals]
        entries, rows = np.ones(columns.shape), np.indices(columns.shape)[1]
        entries[len(self._allocations) :] = -1 if place else 1
        places = rows.ravel(), columns.ravel()
        return sp.csr_array((entries.ravel(), places), (columns.shape[1], size))

    def _equilibrate(self, cone_of: Ints) -> None:
        """Scale by geometric means, which undo any choice of units, and then by norms."""
        entries, sizes = self.rows.tocoo(), np.bincount(cone_of)
        cone, column, logs = cone_of[entries.row], entries.col, np.log(np.abs(entries.data))

        def by_cone(values: Floats) -> Floats:
            return np.bincount(cone, values, sizes.size).astype(float)

        def by_column(values: Floats) -> Floats:
            return self.summed(np.bincount(column, values, self.units.size).astype(float))

        ones, right = np.ones(logs.size), np.zeros(self.units.size)
        in_cone, in_column = np.maximum(by_cone(ones), 1), np.maximum(by_column(ones), 1)
        for _ in range(CERTIFICATES.sweeps):
            left = -by_cone(logs + right[column]) / in_cone
            right = -by_column(logs + left[cone]) / in_column
        left = _inverse_root(by_cone(np.exp(2 * (logs + right[column]))) / sizes)
        self.units = _inverse_root(by_column((left[cone] * entries.data) ** 2))
        entries.data = entries.data * left[cone] * self.units[column]
        self.scales = left[cone_of]
        self.rows, self.offset = sp.csr_array(entries), self.offset * self.scales
        self.magnitudes = abs(self.rows)

    def assemble(self, points: Sequence[Floats], common: Floats) -> Floats:
        """Return z for a point of each problem, with ``common`` in place of its common entries."""
        z = np.zeros(self.units.size)
        for point, columns in zip(points, self.columns, strict=True):
            z[columns] = point
        z[: common.size] = common
        if self._place:
            z[self._subtotals[self._place - 1]] = z[self._allocations].sum(axis=0)
        if self._subtotals.size:
            z[self._subtotals] = self.comm.total(z[self._subtotals])
        return z / self.units

    def slack(self, z: Floats) -> Floats:
        return self.offset - self.rows @ z

    def terms(self, z: Floats) -> Floats:
        """Return the sum of the absolute terms of each row, on which its rounding depends."""
        return np.abs(self.offset) + self.magnitudes @ np.abs(z)

    def cone_sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, np.cumsum(self.cones.sizes) - self.cones.sizes)

    def largest(self, vector: Floats) -> float:
        """Return the largest absolute entry on any rank."""
        return float(self.comm.each(np.abs(vector).max(initial=0)).max())

    def summed(self, columns: Floats) -> Floats:
        """Sum the shared entries of a vector over the ranks."""
        return np.r_[self.comm.total(columns[: self.width]), columns[self.width :]]

    def violation(self, slack: Floats) -> Floats:
        try:
            y = self.cones.project(slack) - slack
        except np.linalg.LinAlgError:
            return np.full(slack.size, math.nan)
        return y if self.box is None else np.clip(y, *self.box)

    def descend(
        self,
        slack: Floats,
        steps: int,
        rows: Bools | bool = True,
        columns: Bools | bool = True,
        cost: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        """Return a move of z that lessens the violation of ``slack``, and the violation left.

        Only the marked ``columns`` move, and only the marked ``rows`` change. ``cost`` is this
        rank's part of a linear term that is added to the objective.
        """
        move = direction = last = np.zeros(self.units.size)
        y, transposed, width = self.violation(slack), self.rows.T, self.width
        cost = 0 * move if cost is None else cost
        last_square, first, length = math.inf, None, 1.0
        for _ in range(steps):
            gradient = self.summed(cost + transposed @ (y * rows)) * columns
            own = gradient[0 if self.comm.rank == 0 else width :]
            active = slack[y != 0]
            sums = own @ own, own @ last[last.size - own.size :], y @ y, active @ active
            square, overlap, left, size, is_late = self.comm.total([*sums, self._is_late()])
            first = first or left
            if is_late or not (square > _EPSILON**2 * size and left > _EPSILON**2 * first):
                break
            # The rule of Polak and Ribiere, which restarts itself when the active rows change.
            direction = max((square - overlap) / last_square, 0) * direction - gradient
            change = (self.rows @ direction) * rows
            length, y = self._line_search(slack, change, cost @ direction, y, length)
            slack, move = slack - length * change, move + length * direction
            last, last_square = gradient, square
            if not length:
                direction, length = 0 * direction, 1.0
        return move, y

    def _line_search(
        self, slack: Floats, change: Floats, linear: float, y: Floats, guess: float
    ) -> tuple[float, Floats]:
        """Find where the slope vanishes by secants, which are exact on a quadratic piece."""
        start = float(self.comm.total([linear + y @ change])[0])
        if not start < 0:
            return 0.0, y
        low, high, before, slope_before, length = 0.0, math.inf, 0.0, start, guess
        for count in range(CERTIFICATES.line_steps):
            y = self.violation(slack - length * change)
            slope = float(self.comm.total([linear + y @ change])[0])
            if slope == 0 or (count and abs(slope) <= -CERTIFICATES.line_slack * start):
                return length, y
            low, high = (length, high) if slope < 0 else (low, length)
            rise = slope - slope_before
            root = length - slope * (length - before) / rise if rise else math.nan
            before, slope_before = length, slope
            length = root if low <= root <= high else min((low + high) / 2, 10 * length)
        return before, y


def without_small(vector: Floats, least: Floats | float) -> Floats:
    return np.where(np.abs(vector) > least, vector, 0.0)


def _inverse_root(squares: Floats) -> Floats:
    return np.where(squares > 0, squares, 1.0) ** -0.5

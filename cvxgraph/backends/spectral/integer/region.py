"""The binary points that meet an instance's linear constraints, and ways to reach one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.mip import propagation
from cvxgraph.backends.mip.lp import scaled_rows
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.spectral.model.instance import linear_rows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.runtime import highs
from cvxgraph.runtime.jit import kernel

_GRACE = 1.0  # seconds; even with no time left, an easy first assignment is worth this wait
_GAP = 1e-4
_LARGEST_COST = 1e4  # as HiGHS sees it, so that its absolute tolerances are 1e-10 of that
WIDEST = 1e6  # ratio of two entries of a reward, up to which HiGHS's bound sees the smaller


class Grace:
    """Whatever stopped the solve, the user is owed one feasible assignment, if it comes soon."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, self._deadline = monitor, monitor.spent + max(monitor.time_left, _GRACE)

    @property
    def left(self) -> float:
        if self._monitor.is_interrupted:
            self._deadline = min(self._deadline, self._monitor.spent + _GRACE)
        return max(self._deadline - self._monitor.spent, 0.0)

    def is_over(self) -> bool:
        return not self.left


class Row(NamedTuple):
    """``entries @ x <= limit``."""

    entries: Sparse
    limit: float | Floats


def inequalities(instance: Instance) -> tuple[Sparse, Floats]:
    """Return the linear rows and their limits, with an equality as two rows."""
    return propagation.inequalities(*linear_rows(instance))


def no_good_cut(x: Floats, columns: Bools) -> Row:
    """Return the row that says that one of these columns differs from its value in x."""
    return Row(sp.csr_array((columns * (2 * x - 1))[None]), float(x[columns].sum()) - 1)


class Region:
    """``rows @ x <= limits``, with an equality as two rows. Only the ``free`` columns enter."""

    def __init__(self, rows: Sparse, limits: Floats, free: Bools, monitor: Monitor) -> None:
        self.limits = limits + 1e-11 * (np.abs(limits) + abs(rows).sum(axis=1) / free.size)
        self.rows, self.exact_limits, self.free = sp.csc_array(rows), limits, free
        self.monitor, self.grace = monitor, Grace(monitor)
        starts, indices = (np.asarray(a, np.int32) for a in (self.rows.indptr, self.rows.indices))
        self.columns = starts, indices, self.rows.data

    @classmethod
    def of(cls, instance: Instance, free: Bools, monitor: Monitor) -> "Region":
        """In each row, the other columns take the values within their bounds that suit it best."""
        (rows, limits), box = inequalities(instance), instance.polytope
        others = AffineMap(rows[:, ~free], np.zeros(limits.size))
        taken = others.range(box.lower[~free], box.upper[~free])[0]
        rows.data *= free[rows.indices]
        rows.eliminate_zeros()
        kept = np.isfinite(taken) & (np.diff(rows.indptr) > 0)
        rows, limits = rows[kept], limits - taken + ROUNDING * np.abs(np.where(kept, taken, 0))
        return cls(rows, limits[kept], free, monitor)

    @property
    def nothing(self) -> Floats:
        return np.zeros(self.free.size)

    def limited(self, charges: Floats | Bools, limit: float) -> "Region":
        """Return the region with the further row ``charges @ x <= limit``."""
        rows = sp.csr_array(sp.vstack([self.rows, sp.csr_array(1.0 * charges[None])]))
        return Region(rows, np.r_[self.exact_limits, limit], self.free, self.monitor)

    def allows(self, x: Floats) -> bool:
        return bool((self.rows @ x <= self.limits).all())

    def fill(self, x: Floats, order: Ints, most: int | None = None) -> Floats:
        """Return x with these columns chosen in turn, skipping any that would break a row."""
        x, order = x.copy(), order[self.free[order]].astype(np.int64)
        most, room = order.size if most is None else most, self.limits - self.rows @ x
        _fill(*self.columns, order, most, room, x)
        return x

    def fitting(self, x: Floats) -> Bools:
        """Mark the columns that the rows would let rise by one, alone."""
        entries, room = self.rows.tocoo(), self.limits - self.rows @ x
        fits = self.free.copy()
        fits[entries.col[(entries.data > 0) & (entries.data > room[entries.row])]] = False
        return fits

    def best(
        self, reward: Floats, *, constant: float = 0.0, cuts: Sequence[Row] = (), gap: float = _GAP
    ) -> tuple[Floats | None, float]:
        """Maximise ``reward @ x + constant``, under rows that filling cannot meet.

        Returns the best point found, and a bound on the maximum: -inf if there is no point.
        """
        unit, cuts, bound = np.abs(reward).max() / _LARGEST_COST or 1.0, list(cuts), math.inf
        while True:
            result = highs.solve(
                self._program(-reward / unit, -constant / unit, cuts),
                self.grace.is_over,
                time_limit=self.grace.left,
                mip_rel_gap=gap,
                mip_abs_gap=0.0,
            )
            bound = min(bound, -unit * result.bound)
            x = None if result.x is None else np.round(result.x) + 0.0
            if x is None or self.allows(x):
                return x, bound
            cuts.append(no_good_cut(x, self.free))  # it was feasible only to HiGHS's tolerance

    def _program(self, cost: Floats, constant: float, cuts: list[Row]) -> highs.LinearProgram:
        rows = sp.csr_array(sp.vstack([self.rows, *(cut.entries for cut in cuts)]))
        limits = np.r_[self.exact_limits, [cut.limit for cut in cuts]]
        rows, sizes = scaled_rows(rows, np.ones(cost.size))  # HiGHS has absolute tolerances
        box = self.nothing, 1.0 * self.free
        ends = np.full(limits.size, -np.inf), limits / sizes
        return highs.LinearProgram(cost, rows, *ends, *box, np.ones(cost.size, bool), constant)


@kernel
def _fill(
    start: Ints, row: Ints, value: Floats, order: Ints, most: int, room: Floats, x: Floats
) -> None:
    for column in order:
        fits = most > 0 and x[column] == 0
        for entry in range(start[column], start[column + 1]):
            fits &= value[entry] <= max(room[row[entry]], 0.0)
        if fits:
            x[column], most = 1.0, most - 1
            for entry in range(start[column], start[column + 1]):
                room[row[entry]] -= value[entry]

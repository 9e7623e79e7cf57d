"""A linear program that is solved again and again, under new bounds and cuts, with a checked bound.

    minimise  cost @ x   subject to  least <= rows @ x <= most,  lower <= x <= upper

HiGHS's dual simplex method goes on from its last basis. Its tolerances are absolute, so it sees the
program scaled. They prove nothing, so the bound is worked out anew from its multipliers, as in
Neumaier and Shcherbina (2004). Callers give and get everything in their own units.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.runtime import highs

_TOLERANCE = 1e-9
_ROUNDING = 1e-15  # of the terms of a sum
_FAR = 1e3  # times 1 + |x|: how far out the rounding in a reduced cost is still charged
_OPTIONS: dict[str, Any] = {
    "small_matrix_value": 1e-12,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "simplex_iteration_limit": 500,  # between two looks at the clock
}


class Vertex(NamedTuple):
    """No point costs less than ``bound``. There is an ``x`` if the run reached the optimum.

    ``duals`` and the ``reduced`` costs are then those that prove the bound. If no point is
    feasible, ``duals`` is the Farkas ray that proves so.
    """

    x: Floats | None
    bound: float
    duals: Floats = np.empty(0)
    reduced: Floats = np.empty(0)


def scaled_rows(rows: Sparse, sizes: Floats) -> tuple[Sparse, Floats]:
    """Return the rows over ``x / sizes``, each divided by its largest entry, and those divisors."""
    data, scales = rows.data * sizes[rows.indices], np.zeros(rows.shape[0])
    owner = np.repeat(np.arange(scales.size), np.diff(rows.indptr))
    np.maximum.at(scales, owner, np.abs(data))
    scales[scales == 0] = 1.0
    entries = data / scales[owner], rows.indices.copy(), rows.indptr.copy()
    return sp.csr_array(entries, shape=(scales.size, sizes.size)), scales


class ScaledLP:
    """It starts without rows. ``sizes`` are typical magnitudes of x, and ``unit`` of the cost."""

    def __init__(self, cost: Floats, sizes: Floats, unit: float) -> None:
        self._cost, self._sizes, self._unit = cost * sizes / unit, sizes, unit
        self._lower, self._upper = np.full(cost.size, -np.inf), np.full(cost.size, np.inf)
        self._transposed = sp.csc_array((cost.size, 0))
        self._by_row = np.empty((3, 0))  # the lower limits, the upper limits and the scales
        self._solver = highs.configured(_OPTIONS)
        self._solver.addVars(cost.size, self._lower, self._upper)
        self._solver.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), self._cost)

    def add_rows(self, rows: Sparse, most: Floats, least: Floats | float = -math.inf) -> None:
        """The basis is kept. The rows may leave out the last columns."""
        rows, scales = scaled_rows(rows, self._sizes)
        ends = least / scales, most / scales
        entries = rows.nnz, rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._solver.addRows(most.size, *ends, *entries, rows.data)
        self._transposed = sp.hstack([self._transposed, rows.T], format="csc")
        self._by_row = np.hstack([self._by_row, [*ends, scales]])

    def drop_rows(self, indices: Ints) -> None:
        kept = np.delete(np.arange(self._by_row.shape[1]), indices)
        self._solver.deleteRows(indices.size, indices.astype(np.int32))
        self._transposed, self._by_row = self._transposed[:, kept], self._by_row[:, kept]

    def solve(self, lower: Floats, upper: Floats, must_stop: Callable[[], bool]) -> Vertex:
        solver, ends, sizes, unit = self._solver, highspy.HighsModelStatus, self._sizes, self._unit
        lower, upper, scales = lower / sizes, upper / sizes, self._by_row[2]
        changed = np.flatnonzero((lower != self._lower) | (upper != self._upper)).astype(np.int32)
        solver.changeColsBounds(changed.size, changed, lower[changed], upper[changed])
        self._lower, self._upper = lower, upper
        highs.run(solver, must_stop)
        while (status := solver.getModelStatus()) == ends.kIterationLimit and not must_stop():
            highs.run(solver, must_stop)
        solver.setOptionValue("time_limit", math.inf)
        if status == ends.kOptimal:
            solution = solver.getSolution()
            x, duals = np.array(solution.col_value), np.array(solution.row_dual)
            least, duals, reduced = self._least(self._cost, duals, x)
            return Vertex(x * sizes, unit * least, unit * duals / scales, reduced * unit / sizes)
        if status == ends.kInfeasible:
            _, has_ray, ray = solver.getDualRay()
            none = np.zeros(lower.size)
            if has_ray and self._least(none, ray / np.abs(ray).max(), none)[0] > 10 * _TOLERANCE:
                return Vertex(None, math.inf, unit * (ray / np.abs(ray).max()) / scales)
        return Vertex(None, -math.inf)

    def _least(self, cost: Floats, duals: Floats, x: Floats) -> tuple[float, Floats, Floats]:
        """Return the Lagrangian's least value over the box, its duals and reduced costs.

        The value is lowered, and each reduced cost shrunk, by what rounding may have added.
        """
        lower, upper, columns = self._lower, self._upper, self._transposed
        side = np.where(duals > 0, self._by_row[0], self._by_row[1])
        duals = np.where(np.isfinite(side), duals, 0.0)
        reduced = cost - columns @ duals
        end = np.where(reduced > 0, lower, upper)
        is_open = np.isinf(end)
        if (np.abs(reduced[is_open]) > 10 * _TOLERANCE).any():
            return -math.inf, duals, reduced
        terms = np.abs(columns.data * np.repeat(duals, np.diff(columns.indptr)))
        error = _ROUNDING * (np.abs(cost) + np.bincount(columns.indices, terms, cost.size))
        # A reduced cost whose sign is in doubt may belong at the other end.
        doubtful = np.where(np.abs(reduced) > error, end, np.maximum(-lower, upper))
        reach = np.abs(np.where(np.isinf(doubtful), x, doubtful))
        end[is_open] = np.sign(end[is_open]) * _FAR * (1 + np.abs(x[is_open]))
        earned = duals[duals != 0] * side[duals != 0]
        least = math.fsum(np.r_[earned, reduced * end].tolist())
        least -= float(_ROUNDING * np.abs(earned).sum() + error @ reach)
        return least, duals, np.sign(reduced) * np.maximum(np.abs(reduced) - error, 0) * ~is_open

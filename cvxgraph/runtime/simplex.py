"""A linear program that is solved again and again under other bounds, with a checked bound.

    minimise  cost @ x   subject to  row_lower <= rows @ x <= row_upper,  lower <= x <= upper

HiGHS's dual simplex method goes on from its last basis. Its tolerances prove nothing, so the bound
is worked out anew from its multipliers, as in Neumaier and Shcherbina (2004). The data should be
scaled so that x is near one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.runtime import highs
from cvxgraph.runtime.highs import LinearProgram

_TOLERANCE = 1e-9
_ROUNDING = 1e-15  # of the terms of a sum
_FAR = 1e3  # times 1 + |x|: how far out the rounding in a reduced cost is still charged
_PIVOTS = 500  # between two looks at the clock
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "small_matrix_value": 1e-12,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": _TOLERANCE,
    "dual_feasibility_tolerance": _TOLERANCE,
    "simplex_iteration_limit": _PIVOTS,
}


class Vertex(NamedTuple):
    """No point costs less than ``bound``. There is an ``x`` if the run reached the optimum.

    ``duals`` and the ``reduced`` costs are then those that prove the bound. If no point is
    feasible, ``duals`` is the ray that proves so.
    """

    x: Floats | None
    bound: float
    duals: Floats = np.empty(0)
    reduced: Floats = np.empty(0)


class Simplex:
    def __init__(self, program: LinearProgram) -> None:
        self._program, self._lower, self._upper = program, program.lower, program.upper
        self._transposed = sp.csc_array(program.rows.T)
        self._solver: Any = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._solver.setOptionValue(name, value)
        rows, size = sp.csr_array(program.rows), program.cost.size
        self._solver.addVars(size, program.lower, program.upper)
        self._solver.changeColsCost(size, np.arange(size, dtype=np.int32), program.cost)
        entries = rows.nnz, rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        limits = program.row_lower, program.row_upper
        self._solver.addRows(rows.shape[0], *limits, *entries, rows.data)

    def add_rows(self, rows: Sparse, limits: Floats) -> None:
        """Add ``rows @ x <= limits``. The basis is kept."""
        program, lower = self._program, np.full(limits.size, -np.inf)
        entries = rows.nnz, rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        self._solver.addRows(limits.size, lower, limits, *entries, rows.data)
        self._transposed = sp.hstack([self._transposed, rows.T], format="csc")
        self._program = program._replace(
            row_lower=np.r_[program.row_lower, lower], row_upper=np.r_[program.row_upper, limits]
        )

    def drop_rows(self, indices: Ints) -> None:
        program = self._program
        kept = np.delete(np.arange(program.row_upper.size), indices)
        self._solver.deleteRows(indices.size, indices.astype(np.int32))
        self._transposed = self._transposed[:, kept]
        self._program = program._replace(
            row_lower=program.row_lower[kept], row_upper=program.row_upper[kept]
        )

    def solve(self, lower: Floats, upper: Floats, must_stop: Callable[[], bool]) -> Vertex:
        solver, ends = self._solver, highspy.HighsModelStatus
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
            least, duals, reduced = self._least(self._program.cost, duals, x)
            return Vertex(x, least + self._program.constant, duals, reduced)
        if status == ends.kInfeasible:
            _, has_ray, ray = solver.getDualRay()
            none = np.zeros(lower.size)
            if has_ray and self._least(none, ray / np.abs(ray).max(), none)[0] > 10 * _TOLERANCE:
                return Vertex(None, math.inf, ray / np.abs(ray).max())
        return Vertex(None, -math.inf)

    def _least(self, cost: Floats, duals: Floats, x: Floats) -> tuple[float, Floats, Floats]:
        """Return the Lagrangian's least value over the box, its duals and reduced costs.

        The value is lowered, and each reduced cost shrunk, by what rounding may have added.
        """
        lower, upper, columns = self._lower, self._upper, self._transposed
        side = np.where(duals > 0, self._program.row_lower, self._program.row_upper)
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

"""Substitution: a column that follows another, or that an atom eliminates, leaves the problem."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.parse.noise import denoised
from cvxgraph.routing.parse.problem import ParsedProblem, Rows
from cvxgraph.routing.presolve.solution import Solution


class Substitution:
    """Column j is ``x[index[j]] + shift[j]``, or ``shift[j]`` alone if its leader is not kept."""

    def __init__(self, leader: Ints, shift: Floats, kept: Bools) -> None:
        kept = kept & (leader == np.arange(leader.size))
        self._full_size = leader.size
        self._shift = shift if shift.any() else None
        self._index = None
        if not kept.all():
            self._index = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1)[leader]
        self._kept = kept
        self.size = max(int(kept.sum()), 1)  # a back end needs a column, if only an idle one

    def index(self, columns: Ints) -> Ints:
        return columns if self._index is None else self._index[columns].astype(np.intp)

    def bounds(self, of_leaders: Floats) -> Floats:
        """Return the bounds on x, given those on the leading columns."""
        if self._shift is not None:
            of_leaders = of_leaders - self._shift
        if self._index is None:
            return of_leaders
        return of_leaders[self._kept] if self._kept.any() else np.zeros(1)

    def restrict(self, affine: AffineMap) -> AffineMap:
        """Restate a map of the leading columns, or of all, as a map of x."""
        matrix, offset = affine.sparse, affine.offset
        if self._shift is not None:
            offset = offset + matrix @ self._shift[: matrix.shape[1]]
        shape = (offset.size, self.size)
        if self._index is None:
            if matrix.shape != shape:
                matrix = sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)
            return AffineMap(matrix, offset)
        columns = self._index[matrix.indices]
        data, indices = matrix.data * (columns >= 0), np.maximum(columns, 0)
        matrix, sizes = (
            sp.csr_array((values, indices.copy(), matrix.indptr.copy()), shape)
            for values in (data, np.abs(data))
        )
        matrix.sum_duplicates()
        if matrix.nnz < data.size:
            sizes.sum_duplicates()
            matrix = denoised(matrix, sizes)
        matrix.eliminate_zeros()
        return AffineMap(matrix, offset)

    def restrict_rows(self, rows: Rows) -> Rows:
        affine, error = rows.affine, rows.error
        if self._shift is not None:
            moved = affine.magnitude(self._shift[: affine.sparse.shape[1]])
            error = ROUNDING * (np.abs(affine.offset) + moved) + (0 if error is None else error)
        return replace(rows, affine=self.restrict(affine), error=error, unreduced=affine)

    def compress(self, columns: Floats) -> Floats:
        """Return x, given the first columns. The others are NaN."""
        missing = np.full(self._full_size - columns.size, np.nan)
        return self.bounds(np.r_[columns, missing])

    def spread(self, direction: Floats) -> Floats:
        """Return how each column moves as x moves in this direction."""
        return direction.copy() if self._index is None else np.append(direction, 0.0)[self._index]

    def expand(self, x: Floats) -> Floats:
        return self.spread(x) if self._shift is None else self.spread(x) + self._shift


def apply(
    problem: ParsedProblem, leader: Ints, shift: Floats, kept: Bools
) -> tuple[ParsedProblem, Substitution]:
    """The helper columns of the conic fallback join x here, as free columns at its end."""
    helpers = 0 if problem.conic is None else problem.conic.helpers

    def padded(values: Any, fill: Any) -> Any:
        return np.pad(values, (0, helpers), constant_values=fill) if helpers else values

    def bounds(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return record.bounds(padded(lower, -np.inf)), record.bounds(padded(upper, np.inf))

    leader = np.r_[leader, leader.size + np.arange(helpers)]
    record = Substitution(leader, padded(shift, 0), padded(kept, True))
    lower, upper = bounds(problem.lower, problem.upper)
    terms = (
        each._replace(term=replace(each.term, rows=record.restrict(each.term.rows)))
        for each in problem.terms
    )
    return replace(
        problem,
        cost=record.restrict(problem.cost),
        lower=lower,
        upper=upper,
        outer=problem.outer and bounds(*problem.outer),
        rows=tuple(map(record.restrict_rows, problem.rows)),
        terms=tuple(terms),
    ), record


def invert(solution: Solution, record: Substitution) -> Solution:
    return solution if solution.x is None else solution._replace(x=record.expand(solution.x))

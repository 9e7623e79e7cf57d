"""Forcing rows: one that the box meets only at a corner must not miss it by a rounding error.

The row's offset moves by at most its own error, and a bound by at most its own.
"""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.parse.problem import ParsedProblem, Rows
from cvxgraph.routing.presolve.solution import unchanged


def apply(problem: ParsedProblem) -> tuple[ParsedProblem, None]:
    lower, upper = problem.lower, problem.upper
    if (outer := problem.outer) is not None:
        for rows in problem.rows:
            error = _error(rows) + ROUNDING * np.abs(rows.affine.offset)
            miss, outer_miss = _miss(rows, lower, upper), _miss(rows, *outer)
            if (forced := (np.abs(miss) > error) & (np.abs(outer_miss) <= error)).any():
                direction = rows.affine.adjoint(np.sign(miss) * forced)
                lower = np.where(direction > 0, np.minimum(lower, outer[0]), lower)
                upper = np.where(direction < 0, np.maximum(upper, outer[1]), upper)
    blocks = tuple(
        rows if rows.error is None else _met(rows, lower, upper) for rows in problem.rows
    )
    return replace(problem, lower=lower, upper=upper, rows=blocks, outer=None), None


invert = unchanged


def _error(rows: Rows) -> Floats | float:
    return 0.0 if rows.error is None else rows.error


def _miss(rows: Rows, lower: Floats, upper: Floats) -> Floats:
    """Return by how much each row fails at the point of the box that suits it best."""
    least, most = rows.affine.range(lower, upper)
    return np.maximum(least, 0) + (np.minimum(most, 0) if rows.equal else 0)


def _met(rows: Rows, lower: Floats, upper: Floats) -> Rows:
    miss = _miss(rows, lower, upper)
    move = np.where(np.abs(miss) <= _error(rows), miss, 0)
    offset = rows.affine.offset - move if move.any() else rows.affine.offset
    return replace(rows, affine=AffineMap(rows.affine.matrix, offset), error=None)

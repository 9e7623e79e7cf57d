"""Budgets: the few linear rows that join the box, where a projection meets them exactly."""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Bools
from cvxgraph.routing.parse.parts import Role
from cvxgraph.routing.parse.problem import ParsedProblem, Rows
from cvxgraph.routing.presolve.solution import Solution, by_block

# The projection runs Newton's method on a dense matrix with a row for each budget.
_MOST_BUDGETS = 256
_MOST_PER_COLUMN = 8


def apply(problem: ParsedProblem, barred: Bools) -> tuple[ParsedProblem, tuple[Rows, ...]]:
    """No budget touches a ``barred`` column. The record is all the rows in their new order."""
    budgets, others, spectra = [], [], problem.spectra
    load, count = np.zeros(barred.size, dtype=np.int32), 0
    for rows in sorted(problem.rows, key=lambda r: -r.affine.sparse.nnz / r.affine.size):
        matrix, size = rows.affine.sparse, rows.affine.size
        uses = np.bincount(matrix.indices, minlength=barred.size)
        is_regional = uses.max() <= 2 and matrix.nnz > 2 * size
        if (
            (size <= _MOST_PER_COLUMN or is_regional)
            and count + size <= _MOST_BUDGETS
            and (load + uses).max() <= _MOST_PER_COLUMN
            and not uses[barred].any()
            and (spectra is None or spectra.charges_traces((rows.unreduced or rows.affine).sparse))
        ):
            load, count = load + uses, count + size
            budgets.append(rows)
        else:
            others.append(rows)
    roles = {r.part: Role.BUDGET if r.affine.size == 1 else Role.BUDGETS for r in budgets}
    problem = replace(problem.with_roles(roles), budgets=tuple(budgets), rows=tuple(others))
    return problem, (*budgets, *others)


def invert(solution: Solution, blocks: tuple[Rows, ...]) -> Solution:
    if solution.gain is None or solution.row_duals is None:
        return solution
    gain, shares = solution.gain.copy(), list(solution.shares)
    for rows, duals in by_block(blocks, solution.row_duals):
        gain -= (rows.unreduced or rows.affine).adjoint(duals)
        shares.append((rows.part, rows.origin, duals))
    return Solution(solution.x, gain, tuple(shares))

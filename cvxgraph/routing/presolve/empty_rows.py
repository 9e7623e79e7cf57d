"""Empty rows: one with no coefficient, or an infinite offset, holds always or never."""

from dataclasses import replace

import numpy as np

from cvxgraph.routing.parse.problem import ParsedProblem
from cvxgraph.routing.presolve.solution import unchanged


def apply(problem: ParsedProblem) -> tuple[ParsedProblem, None]:
    empty = [(rows.counts == 0) | np.isinf(rows.affine.offset) for rows in problem.rows]
    for rows, settled in zip(problem.rows, empty, strict=True):
        excess = np.abs(rows.affine.offset) if rows.equal else rows.affine.offset
        if (excess > (0 if rows.error is None else rows.error))[settled].any():
            problem = replace(problem, contradiction=f"{rows.part} can never hold")
    return problem.without_rows(empty), None


invert = unchanged

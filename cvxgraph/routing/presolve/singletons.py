"""Singleton rows: ``a x[j] + b <= 0`` is a bound on one column."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.routing.parse.box import Box
from cvxgraph.routing.parse.loops import Loop
from cvxgraph.routing.parse.parts import Role
from cvxgraph.routing.parse.problem import ParsedProblem
from cvxgraph.routing.presolve.solution import Share, Solution


def apply(problem: ParsedProblem) -> tuple[ParsedProblem, Box]:
    """The record knows which row set each bound."""
    box = Box(problem.lower, problem.upper)
    has_errors = any(rows.error is not None for rows in problem.rows)
    outer = Box(problem.lower, problem.upper) if has_errors else None
    singles = [rows.counts == 1 for rows in problem.rows]
    for rows, single in zip(problem.rows, singles, strict=True):
        matrix = rows.affine.sparse
        if problem.spectra is not None:  # a bound on one entry of a matrix is no part of the box
            single[single] = ~problem.spectra.holds[matrix.indices[matrix.indptr[:-1][single]]]
        if single.any():
            bounds, owner = rows.take(single), None if rows.part.number is None else rows.part
            picked, offset = bounds.affine.sparse, bounds.affine.offset
            box.add(owner, bounds.origin, picked.indices, picked.data, offset, rows.equal)
            for sign in () if outer is None else (1, -1)[: 1 + rows.equal]:
                widened = sign * offset - (0 if bounds.error is None else bounds.error)
                assert outer is not None
                outer.add(None, bounds.origin, picked.indices, sign * picked.data, widened, False)

    problem = replace(problem.without_rows(singles), lower=box.lower, upper=box.upper)
    if outer and not all(map(np.array_equal, (outer.lower, outer.upper), (box.lower, box.upper))):
        problem = replace(problem, outer=(outer.lower, outer.upper))
    linear = {part for part, role in problem.roles.items() if role is Role.LINEAR_ROWS}
    emptied = linear - {rows.part for rows in problem.rows}
    return problem.with_roles(dict.fromkeys(emptied, Role.BOUNDS)), box


def invert(solution: Solution, box: Box) -> Solution:
    if solution.gain is None:
        return solution
    return solution._replace(shares=(*solution.shares, *held(box, solution.gain)))


def held(box: Box, gain: Floats) -> Iterator[Share]:
    """Split what each column would gain by rising among the constraints that hold it."""
    for claim, dual in box.held(gain):
        if isinstance(claim.owner, Loop):
            yield from claim.owner.split(claim.rows, dual)
        else:
            yield claim.owner, claim.rows, dual

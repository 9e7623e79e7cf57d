"""Absolute values of known sign: where the bounds fix a row's sign, its l1 cost is linear."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph.backends.terms import NormCost
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.parse.problem import ParsedProblem
from cvxgraph.routing.presolve.solution import unchanged


def apply(problem: ParsedProblem) -> tuple[ParsedProblem, None]:
    cost, terms = problem.cost, []
    for each in problem.terms:
        if not isinstance(term := each.term, NormCost):
            terms.append(each)
            continue
        least, most = term.rows.range(problem.lower, problem.upper)
        is_alone = np.bincount(term.blocks)[term.blocks] == 1
        signs = is_alone * np.where(least >= 0, 1.0, -1.0 * (most <= 0))
        linear = cost.sparse + sp.csr_array(term.rows.adjoint(signs)[None])
        cost = AffineMap(linear, cost.offset + signs @ term.rows.offset)
        if (kept := signs == 0).any():
            rows = AffineMap(term.rows.sparse[kept], term.rows.offset[kept])
            blocks = np.unique(term.blocks[kept], return_inverse=True)[1]
            terms.append(each if kept.all() else each._replace(term=NormCost(rows, blocks)))
    return replace(problem, cost=cost, terms=tuple(terms)), None


invert = unchanged

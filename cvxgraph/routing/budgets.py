"""Choosing the linear rows that join the box, where a projection meets them exactly."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope
from cvxgraph.routing.program import Rows
from cvxgraph.routing.spectra import Spectra

# The projection runs Newton's method on a dense matrix with a row for each budget.
_MOST_BUDGETS = 256
_MOST_PER_COLUMN = 8


class Block(NamedTuple):
    """Rows as the user's columns see them, and as a map of x."""

    rows: Rows
    affine: AffineMap


def split(
    blocks: list[Block], barred: Bools, spectra: Spectra | None
) -> tuple[list[Block], list[Block]]:
    """Return the budgets, and the other rows. No budget touches a ``barred`` column."""
    budgets, others = [], []
    load, count = np.zeros(barred.size, dtype=np.int32), 0
    for block in sorted(blocks, key=lambda b: -b.affine.sparse.nnz / b.affine.size):
        matrix = block.affine.sparse
        uses = np.bincount(matrix.indices, minlength=barred.size)
        is_regional = uses.max() <= 2 and matrix.nnz > 2 * block.affine.size
        if (
            (block.affine.size <= _MOST_PER_COLUMN or is_regional)
            and count + block.affine.size <= _MOST_BUDGETS
            and (load + uses).max() <= _MOST_PER_COLUMN
            and not uses[barred].any()
            and (spectra is None or spectra.charges_traces(block.rows.affine.sparse))
        ):
            load, count = load + uses, count + block.affine.size
            block.rows.part.role = "budget" if block.affine.size == 1 else "budgets"
            budgets.append(block)
        else:
            others.append(block)
    return budgets, others


def stacked(blocks: list[Block]) -> tuple[AffineMap, Bools]:
    """Return all the rows as one map, and which of them are equalities."""
    matrices = [block.affine.sparse for block in blocks]
    matrix = matrices[0] if len(blocks) == 1 else sp.vstack(matrices, format="csr")
    offset = np.concatenate([block.affine.offset for block in blocks])
    equal = np.repeat([b.rows.equal for b in blocks], [b.affine.size for b in blocks])
    return AffineMap(matrix, offset), equal


def polytope(lower: Floats, upper: Floats, budgets: list[Block]) -> Polytope:
    if not budgets:
        return Polytope.box(lower, upper)
    rows, equal = stacked(budgets)
    return Polytope(lower, upper, rows.sparse, 0.0 - rows.offset, equal)

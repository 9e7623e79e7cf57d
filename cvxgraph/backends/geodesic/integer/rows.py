"""An instance's linear rows, and the bounds that they imply on integer columns."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip.boxes import whole_above, whole_below
from cvxgraph.backends.terms import Cones, LinearRows, Term

SLACK = 1e-9  # of a row's terms: more than a point that counts as feasible may break it by
_ROUNDS = 8


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    def copy(self) -> "Box":
        return Box(self.lower.copy(), self.upper.copy())

    def fixed(self, columns: Bools, x: Floats) -> "Box":
        return Box(np.where(columns, x, self.lower), np.where(columns, x, self.upper))


class Rows:
    """``matrix @ x <= limits``, with an equation as two rows.

    They include those that keep weights nonnegative. The instance has so many ``other_terms``.
    """

    def __init__(self, instance: GeodesicInstance, integer: Bools) -> None:
        polytope, found = instance.polytope, [_linear(term) for term in instance.terms]
        pieces = [(polytope.budgets, polytope.limits, polytope.equal)]
        pieces += [piece for piece in found if piece is not None]
        self.other_terms = sum(piece is None for piece in found)
        for block in instance.blocks:
            if (signed := block.may_be_negative(polytope)).size:
                rows, offset = block.weights.sparse[signed], block.weights.offset[signed]
                pieces.append((-rows, offset, np.zeros(signed.size, dtype=bool)))
        matrices, limits, equal = zip(*pieces, strict=True)
        matrix, limit = sp.csr_array(sp.vstack(matrices)), np.concatenate(limits)
        twice = np.flatnonzero(np.concatenate(equal))
        self.matrix = sp.csr_array(sp.vstack([matrix, -matrix[twice]]))
        self.matrix.eliminate_zeros()
        self.limits, self._integer = np.r_[limit, -limit[twice]], integer
        self._entries = self.matrix.tocoo()

    def tightened(self, box: Box) -> Box | None:
        """Return the box with the integer columns' implied bounds, or None if it has no choice.

        Savelsbergh (1994): an entry can use only the room that the others leave at their best.
        """
        integer, own = self._integer, box.copy()
        for _ in range(_ROUNDS):
            own.lower[integer] = whole_above(own.lower[integer])
            own.upper[integer] = whole_below(own.upper[integer])
            if (own.lower > own.upper)[integer].any() or (moved := self._narrow(own)) is None:
                return None
            if not moved:
                break
        lower = np.where(integer, whole_above(own.lower), box.lower)
        upper = np.where(integer, whole_below(own.upper), box.upper)
        return None if (lower > upper)[integer].any() else Box(lower, upper)

    def _narrow(self, box: Box) -> bool | None:
        """Tell whether a bound moved enough to matter. None says that some row cannot be met."""
        row, column, entry = self._entries.row, self._entries.col, self._entries.data
        count, rises = self.limits.size, entry > 0
        best = np.where(rises, box.lower[column], box.upper[column])
        is_open = np.isinf(best)
        best[is_open] = 0
        terms, open_terms = entry * best, np.bincount(row, is_open, count)
        slack = SLACK * (np.abs(self.limits) + np.bincount(row, np.abs(terms), count))
        room = self.limits - np.bincount(row, terms, count) + slack
        if ((room < 0) & (open_terms == 0)).any():
            return None
        end = best + room[row] / entry
        is_tighter = np.where(rises, end < box.upper[column], end > box.lower[column])
        is_tighter &= open_terms[row] == is_open
        if not is_tighter.any():
            return False
        width = box.upper - box.lower
        np.minimum.at(box.upper, column[is_tighter & rises], end[is_tighter & rises])
        np.maximum.at(box.lower, column[is_tighter & ~rises], end[is_tighter & ~rises])
        return bool((self._integer | (box.upper - box.lower < width / 2))[column[is_tighter]].any())


def _linear(term: Term) -> tuple[Sparse, Floats, Bools] | None:
    rows = term.rows
    if isinstance(term, LinearRows):
        return rows.sparse, -rows.offset, term.equal
    if isinstance(term, Cones) and term.cones.zero + term.cones.nonneg == rows.size:
        return -rows.sparse, rows.offset, np.arange(rows.size) < term.cones.zero
    return None

"""Bound propagation: the bounds that linear rows imply on their columns.

An entry of a row can use only the slack that the row's other entries leave at their most favourable
bounds (Savelsbergh, 1994). Each row is first loosened a little, so rounding only weakens a bound.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse

SLACK = 1e-9  # of a row's terms: more than a point that counts as feasible may violate it by
_ABSOLUTE, _RELATIVE = 1e-9, 1e-15  # how far rounding may have moved a bound off an integer
_ROUNDS = 8


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    def copy(self) -> "Box":
        return Box(self.lower.copy(), self.upper.copy())

    def fixed(self, columns: Bools, x: Floats) -> "Box":
        return Box(np.where(columns, x, self.lower), np.where(columns, x, self.upper))

    def rounded(self, integer: Bools) -> "Box":
        """Round integer columns' bounds inward, but not past an integer that rounding missed."""
        box = self.copy()
        box.lower[integer] = 0.0 - _floor(-box.lower[integer])
        box.upper[integer] = _floor(box.upper[integer])
        return box


def _floor(ends: Floats) -> Floats:
    return np.floor(ends + np.minimum(_ABSOLUTE + _RELATIVE * np.abs(ends), 0.25)) + 0.0


def inequalities(matrix: Sparse, limits: Floats, equal: Bools) -> tuple[Sparse, Floats]:
    """Restate the rows that ``equal`` marks as two inequalities each."""
    return sp.csr_array(sp.vstack([matrix, -matrix[equal]])), np.r_[limits, -limits[equal]]


class Rows:
    """``matrix @ x <= limits``, each row loosened by the fraction ``slack`` of its terms."""

    def __init__(
        self, matrix: Sparse, limits: Floats, integer: Bools, slack: float = SLACK
    ) -> None:
        matrix.eliminate_zeros()
        self.matrix, self.limits, self.integer = matrix, limits, integer
        self._entries, self._slack = matrix.tocoo(), slack

    def implied(self, box: Box) -> Box | None:
        """Return the implied bounds on all columns, or None if the box has no feasible point."""
        integer, box = self.integer, box.rounded(self.integer)
        for _ in range(_ROUNDS):
            if (box.lower > box.upper)[integer].any() or (moved := self._narrow(box)) is None:
                return None
            box = box.rounded(integer)
            if not moved:
                break
        return None if (box.lower > box.upper)[integer].any() else box

    def tightened(self, box: Box) -> Box | None:
        """Do the same for the integer columns alone. The others keep their bounds."""
        if (implied := self.implied(box)) is None:
            return None
        return Box(*(np.where(self.integer, *ends) for ends in zip(implied, box, strict=True)))

    def _narrow(self, box: Box) -> bool | None:
        """Tell whether a bound moved enough to matter. None says that some row cannot be met."""
        row, column, entry = self._entries.row, self._entries.col, self._entries.data
        count, rises = self.limits.size, entry > 0
        best = np.where(rises, box.lower[column], box.upper[column])
        is_open = np.isinf(best)
        best[is_open] = 0
        terms, open_terms = entry * best, np.bincount(row, is_open, count)
        slack = self._slack * (np.abs(self.limits) + np.bincount(row, np.abs(terms), count))
        room = self.limits - np.bincount(row, terms, count) + slack
        if ((room < 0) & (open_terms == 0)).any():
            return None
        end, old = best + room[row] / entry, np.where(rises, box.upper[column], box.lower[column])
        is_tighter = np.where(rises, end < old, end > old) & (open_terms[row] == is_open)
        if not is_tighter.any():
            return False
        width = box.upper - box.lower
        np.minimum.at(box.upper, column[is_tighter & rises], end[is_tighter & rises])
        np.maximum.at(box.lower, column[is_tighter & ~rises], end[is_tighter & ~rises])
        matters = self.integer | (box.upper - box.lower < width / 2)
        return bool((matters[column] | np.isinf(old))[is_tighter].any())

"""Bounds on single columns, and which constraint set each."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints

_NOBODY = -1


class Claim(NamedTuple):
    """Rows of one constraint that bound one side of these columns: ``factor * x <= ...``."""

    owner: Any
    is_upper: bool
    rows: Ints | slice
    columns: Ints | slice
    factor: Floats | float


class Box:
    def __init__(self, lower: Floats, upper: Floats) -> None:
        # Zeros take no memory until they are written.
        self.lower, self.upper = lower.copy() if lower.any() else np.zeros(lower.size), upper.copy()
        self._claims: list[Claim] = []
        self._winner = np.full((2, lower.size), _NOBODY, dtype=np.int8)

    def add(
        self, owner: Any, rows: Ints, columns: Ints, factor: Floats, offset: Floats, equal: bool
    ) -> None:
        """Impose ``factor * x[columns] + offset <= 0``, or ``== 0``."""
        bound = np.divide(offset, factor)
        np.subtract(0.0, bound, out=bound)
        for is_upper in (False, True):
            chosen = slice(None) if equal else _compact((factor > 0) == is_upper)
            self._tighten(owner, is_upper, *(a[chosen] for a in (rows, columns, factor, bound)))

    def _tighten(
        self, owner: Any, is_upper: bool, rows: Ints, columns: Ints, factor: Floats, bound: Floats
    ) -> None:
        if not rows.size:
            return
        if (columns[1:] <= columns[:-1]).any():  # keep each column's tightest row
            order = np.lexsort((bound if is_upper else -bound, columns))
            first = order[np.r_[True, np.diff(columns[order]) > 0]]
            rows, columns, factor, bound = rows[first], columns[first], factor[first], bound[first]
        if len(self._claims) > np.iinfo(self._winner.dtype).max:
            self._winner = self._winner.astype(np.int32)
        where, side = _as_slice(columns), self.upper if is_upper else self.lower
        tighter = bound < side[where] if is_upper else bound > side[where]
        side[where] = bound if tighter.all() else np.where(tighter, bound, side[where])
        winner = self._winner[int(is_upper)]
        winner[where] = np.where(tighter, len(self._claims), winner[where])
        uniform = (factor == factor[0]).all()
        factors = float(factor[0]) if uniform else factor
        self._claims.append(Claim(owner, is_upper, _as_slice(rows), where, factors))

    def held(self, gain: Floats) -> Iterator[tuple[Claim, Floats]]:
        """Split what each column would gain by rising among the bounds that hold it."""
        for number, claim in enumerate(self._claims):
            if claim.owner is not None:
                held = (np.maximum if claim.is_upper else np.minimum)(gain[claim.columns], 0)
                held *= self._winner[int(claim.is_upper)][claim.columns] == number
                held /= claim.factor
                yield claim, held


def _compact(chosen: Any) -> Any:
    return slice(None) if chosen.all() else np.flatnonzero(chosen)


def _as_slice(entries: Ints) -> Ints | slice:
    first = int(entries[0])
    consecutive = (entries[1:] - entries[:-1] == 1).all()
    return slice(first, first + entries.size) if consecutive else entries

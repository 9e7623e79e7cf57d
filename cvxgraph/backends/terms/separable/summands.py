"""Scalar functions of single variables, and their layout for the kernel that settles them."""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.terms import curves
from cvxgraph.backends.terms.functions import Separated
from cvxgraph.backends.terms.scalars import Scalar
from cvxgraph.backends.terms.settle import Pieces, ProximalTerm, settle
from cvxgraph.linalg.affine import AffineMap

COST = -1  # in place of the limit that a summand counts towards
ROOTED = -2  # likewise, for the squares of a norm that is a cost
_NEAR = 1e-14  # of an argument's terms: the distance from a kink that counts as none


class Summands(NamedTuple):
    """``weights * scalar(scale * x[columns] + shift)``, each counting towards its ``payer``.

    Without a scalar, they are linear.
    """

    scalar: Scalar | None
    columns: Ints
    weights: Floats
    scale: Floats
    shift: Floats
    payer: Ints

    def take(self, chosen: Ints) -> "Summands":
        return Summands(self.scalar, *(array[chosen] for array in self[1:]))

    def arguments(self, x: Floats) -> Floats:
        return self.scale * x[self.columns] + self.shift

    def least_arguments(self, lower: Floats, upper: Floats) -> Floats:
        ends = np.where(self.scale > 0, lower[self.columns], upper[self.columns])
        return self.scale * ends + self.shift

    def within_domain(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        if self.scalar is None or not self.scalar.has_domain:
            return lower, upper
        if (outside := self.least_arguments(lower, upper) < -_NEAR * np.abs(self.shift)).any():
            lower, upper, edge = lower.copy(), upper.copy(), -self.shift / self.scale
            for extreme, end, side in ((np.maximum, lower, 1), (np.minimum, upper, -1)):
                chosen = outside & (side * self.scale > 0)
                extreme.at(end, self.columns[chosen], edge[chosen])
        return lower, upper

    def slopes(self, x: Floats, level: float, prices: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a dual for each row, and the ends of the range that it may lie in."""
        assert self.scalar is not None
        v, amounts = self.arguments(x), prices[self.payer] * self.weights
        if self.scalar.code > curves.POS and not (self.scalar.has_domain and v.min() <= 0):
            dual = amounts * self.scalar(v, 1)
            return dual, dual, dual
        width = _NEAR * (np.abs(v) + np.abs(self.shift) + abs(level)) + curves.TINY
        low, high = (amounts * self.scalar(v - level + side * width, 1) for side in (-1, 1))
        if self.scalar.has_domain:  # a slope too steep to sum serves no better than a milder one
            high = amounts * self.scalar(np.maximum(v, _NEAR**2 * (np.abs(v).mean() or 1.0)), 1)
            low = np.where(v > 0, high, -np.inf)
        return np.clip(0, low, high), low, high

    def absorb(self, force: Floats, dual: Floats, low: Floats, high: Floats) -> None:
        """Move each dual within its range, to take up what it can of the force on its variable."""
        rows = np.flatnonzero(low < high)
        while rows.size:  # rows that share a variable take turns
            turn = np.empty(force.size, dtype=np.intp)
            turn[self.columns[rows]] = rows
            is_next = turn[self.columns[rows]] == rows
            now, rows = rows[is_next], rows[~is_next]
            columns, scale = self.columns[now], self.scale[now]
            moved = np.clip(dual[now] + force[columns] / scale, low[now], high[now])
            force[columns] -= scale * (moved - dual[now])
            dual[now] = moved


def summands(form: Separated, rows: AffineMap, first_limit: int) -> list[Summands] | None:
    """Return those of each part of a term, if every one of their rows has one variable."""
    matrix, found, start = rows.sparse, [], 0
    size = sum(part.size for part in form.parts)
    if (np.diff(matrix.indptr[: size + 1]) != 1).any() or not matrix.data[:size].all():
        return None
    for part in form.parts:
        own, start = slice(start, start + part.size), start + part.size
        if form.bounds is None:
            payer = np.broadcast_to(ROOTED if form.is_rooted else COST, part.size)
        elif form.owner is None or form.bounds.size == 1:
            payer = np.broadcast_to(first_limit, part.size)
        else:
            payer = first_limit + form.owner[own]
        affine = matrix.data[own], rows.offset[own]
        found.append(Summands(part.scalar, matrix.indices[own], part.weights, *affine, payer))
    return found


def entries(matrix: Sparse, first_limit: int) -> Summands:
    """Return the summands of linear rows."""
    payer = np.repeat(
        first_limit + np.arange(matrix.shape[0], dtype=np.int16), np.diff(matrix.indptr)
    )
    one, zero = (np.broadcast_to(value, payer.size) for value in (1.0, 0.0))
    return Summands(None, matrix.indices, matrix.data, one, zero, payer)


class Totals(NamedTuple):
    """For each limit at the settled x: its terms' sum, their size, and its curvature.

    ``stiffest`` is that if no bound held x. ``dual`` is the sum of the rows' duals, where known.
    """

    value: Floats
    size: Floats
    stiffest: Floats
    curvature: Floats
    dual: float | None = None


class Packed:
    """Any summands, sorted by variable. A level comes off the arguments of the ``shifted`` ones."""

    def __init__(
        self, groups: list[Summands], size: int, limits: int, shifted: Summands | None
    ) -> None:
        columns = np.concatenate([group.columns for group in groups])
        start = np.r_[0, np.cumsum(np.bincount(columns, minlength=size))].astype(np.uint32)
        order = np.argsort(columns, kind="stable")
        kinds: list[Ints] = []
        table: list[tuple[int, float, int]] = []
        for group in groups:
            first, last = int(group.payer.min(initial=limits)), int(group.payer.max(initial=ROOTED))
            kinds.append((group.payer + (len(table) - first)).astype(np.uint16))
            scalar = group.scalar
            code, p = (curves.AFFINE, 0.0) if scalar is None else (scalar.code, float(scalar.p))
            table += [(code, p, payer % (limits + 1)) for payer in range(first, last + 1)]
        numbers = zip(*((g.weights, g.scale, g.shift) for g in groups), strict=True)
        arrays = (np.concatenate(parts)[order] for parts in (kinds, *numbers))
        tables = map(np.array, zip(*table, strict=True))
        self._pieces = Pieces._make([start, *arrays, *tables, int(np.diff(start).max())])
        marks = np.repeat([g is shifted for g in groups], [g.columns.size for g in groups])
        self._shifted = np.flatnonzero(marks[order])
        self._shifts = self._pieces.shift[self._shifted]

    def settle(
        self,
        proximal: ProximalTerm,
        box: tuple[Floats, Floats],
        prices: Floats,
        level: float,
        precision: float,
        out: Floats,
    ) -> Totals:
        count = prices.size - 1
        sums, curvature = np.zeros((3, count)), np.zeros((count, count))
        self._pieces.shift[self._shifted] = self._shifts - level
        settle(self._pieces, proximal, *box, prices, precision, out, sums, curvature)
        return Totals(sums[0], sums[1], sums[2], curvature)

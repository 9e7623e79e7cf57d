"""A box cut by a few budgets: projection onto it, and linear maximisation over it.

Both work on the budgets' prices. Given those, every coordinate can be settled alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.projections.prices import Response, clear
from cvxgraph.runtime import bands
from cvxgraph.runtime.jit import kernel, summing

CHUNK = 1024  # sums are taken in pieces, or a million terms would lose five digits

_PIECE = 2**20  # coordinates


@dataclass
class Polytope:
    """The set ``lower <= x <= upper``, ``budgets @ x <= limits``; ``equal`` marks equalities."""

    lower: Floats
    upper: Floats
    budgets: Sparse
    limits: Floats
    equal: Bools

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> "Polytope":
        return cls(lower, upper, sp.csr_array((0, lower.size)), np.empty(0), np.empty(0, bool))

    @property
    def is_packing(self) -> bool:
        """Lowering a coordinate never breaks a budget."""
        return not self.equal.any() and bool((self.budgets.data >= 0).all())

    @property
    def blocks(self) -> Ints | None:
        """The block of each coordinate, or None if every one stands alone."""
        return None

    def levelled(self, values: Floats) -> Floats:
        """Give each coordinate the sum of the values in its block."""
        blocks = self.blocks
        return values if blocks is None else np.bincount(blocks, values)[blocks]

    def recession(self, below: Bools, above: Bools) -> "Polytope":
        """Return the cone of the directions that leave the box only through the marked sides."""
        box = Polytope.box(np.where(below, -np.inf, 0.0), np.where(above, np.inf, 0.0))
        return replace(self, **vars(box))

    def clip(self, x: Floats) -> Floats:
        return np.clip(x, self.lower, self.upper)

    def row(self, index: int | np.integer) -> tuple[Ints | slice, Floats]:
        """Return the coordinates that a budget charges for, and what it charges."""
        entries = slice(*self.budgets.indptr[index : index + 2])
        columns, charges = self.budgets.indices[entries], self.budgets.data[entries]
        is_sorted = columns.size and self.budgets.has_canonical_format
        if is_sorted and columns[-1] - columns[0] < columns.size:  # a slice copies nothing
            return slice(columns[0], columns[-1] + 1), charges
        return columns, charges

    def charges(self, prices: Floats) -> Floats:
        """Return what a unit of each coordinate costs."""
        is_full = prices.size == 1 and self.budgets.nnz == self.lower.size
        return prices[0] * self.budgets.data if is_full else self._transposed @ prices

    @cached_property
    def _transposed(self) -> Sparse:
        return self.budgets.T

    def excess(self, x: Floats) -> Floats:
        """Return how far ``x`` breaks each budget, relative to the terms of its sum."""
        excess = np.zeros(self.limits.size)
        for index, limit in enumerate(self.limits):
            where, charges = self.row(index)
            terms = charges * x[where]
            excess[index] = (terms.sum() - limit) / (np.abs(terms).sum() + abs(limit) or 1.0)
        return np.where(self.equal, np.abs(excess), excess)

    def is_empty(self) -> bool:
        """Tell whether the box is empty, or some one budget leaves nothing of it."""
        overlap = self.lower - self.upper
        if (overlap > ROUNDING * np.abs(self.upper)).any():
            return True
        for index, limit in enumerate(self.limits):
            where, charges = self.row(index)
            for sign in (1, -1) if self.equal[index] else (1,):
                cheapest = np.where(sign * charges > 0, self.lower[where], self.upper[where])
                terms = charges * cheapest
                if sign * (terms.sum() - limit) > ROUNDING * np.abs(terms).sum() / 2:
                    return True
        return False

    @cached_property
    def room(self) -> Floats:
        """What each budget has left after the least that the box allows."""
        room = self.limits.copy()
        for index in range(room.size):
            where, charges = self.row(index)
            room[index] -= dot(charges, np.where(charges > 0, self.lower[where], self.upper[where]))
        return np.maximum(room, 0)

    @cached_property
    def implied_upper(self) -> Floats:
        """The upper bounds, with the infinite ones lowered as far as one budget forces."""
        if np.isfinite(self.upper).all():
            return self.upper
        implied = np.full(self.upper.size, np.inf)
        for index in np.flatnonzero(np.isfinite(self.room)):
            where, charges = self.row(index)
            reach = np.where(charges > 0, self.lower[where] + self.room[index] / charges, np.inf)
            implied[where] = np.minimum(implied[where], reach)
        return np.where(np.isfinite(self.upper), self.upper, implied)

    def project(
        self, point: Floats, inverse_penalty: Floats, prices: Floats, out: Floats, tolerance: float
    ) -> bool:
        """Minimise ``sum((x - point)**2 / inverse_penalty)`` by Newton's method on the prices.

        Updates ``prices``, which is the first guess, and writes x to ``out``. Returns whether the
        budgets hold to ``tolerance``, relative to what there is to spend.
        """
        if not self.limits.size:
            np.clip(point, self.lower, self.upper, out=out)
            return True

        def stiffest(index: int) -> float:
            where, charges = self.row(index)
            return dot(charges**2, inverse_penalty[where])

        respond = partial(self._respond, point, inverse_penalty, prices, out)
        return clear(respond, stiffest, prices, self.equal, self.room, tolerance)

    @cached_property
    def _only_charges(self) -> Floats:
        is_full = self.budgets.nnz == self.lower.size
        return self.budgets.data if is_full else self.budgets.toarray()[0]

    @cached_property
    def _by_column(self) -> tuple[Ints, Ints, Floats]:
        columns = sp.csc_array(self.budgets)
        return columns.indptr.astype(np.uint32), columns.indices.astype(np.uint32), columns.data

    def _respond(
        self, point: Floats, inverse_penalty: Floats, prices: Floats, out: Floats
    ) -> Response:
        """Settle x at these prices."""
        shared = (point, inverse_penalty, self.lower, self.upper, prices, out)
        if (count := prices.size) == 1:
            parts = bands.over(_respond_to_one, self._only_charges, *shared, size=out.size)
            (spent, gross, second), limit = map(sum, zip(*parts, strict=True)), self.limits.item()
            numbers = np.array([spent - limit, second, gross + abs(limit)])
            return Response(numbers[:1], numbers[1:2, None], numbers[2:])
        sums, curvature = np.zeros((2, count)), np.zeros((count, count))
        _respond_to_many(self._by_column, *shared, sums, curvature)
        return Response(sums[0] - self.limits, curvature, sums[1] + np.abs(self.limits))

    def support(
        self, gain: Floats, guess: Floats, lower: Floats, upper: Floats
    ) -> tuple[float, Floats, Floats]:
        """Bound ``gain @ x`` from above, over the budgets and the finite box given.

        Starts from the prices ``guess`` and improves them one at a time, which is exact for one
        budget. Returns the bound, the prices, and the gain net of them.
        """
        prices = guess.copy() if guess.size > 1 else np.zeros(guess.size)
        net = gain - self.charges(prices) if guess.size > 1 else gain
        for index in list(range(prices.size)) * (1 if prices.size == 1 else 2):
            where, charges = self.row(index)
            low, high = lower[where], upper[where]
            room = self.limits[index] - dot(charges, np.where(charges > 0, low, high))
            items = _items(net[where], charges, low, high, prices[index], room)
            price = _clearing_price(*items, room)
            price = price if self.equal[index] else max(price, 0.0)
            del items
            net = net.copy() if net is gain else net
            net[where] -= (price - prices[index]) * charges
            prices[index] = price
        if guess.size > 1:  # a guess far above the gains has rounded them away
            np.subtract(gain, self.charges(prices), out=net)
        best = np.where(net > 0, upper, lower)
        best *= net
        return float(prices @ self.limits + best.sum()), prices, net


def _items(
    net: Floats, charges: Floats, low: Floats, high: Floats, price: float, room: float
) -> tuple[Floats, Floats]:
    """Return the worth and the size of the items that compete for the ``room`` of one budget.

    One that finds no room among its own piece finds none among all, which saves their memory.
    """
    pieces = []
    for first in range(0, net.size or 1, _PIECE):
        own = slice(first, first + _PIECE)
        size = (high[own] - low[own]) * np.abs(charges[own])
        kept = slice(None) if size.all() else size != 0
        worth, size = net[own][kept] / charges[own][kept] + price, size[kept]
        if net.size <= _PIECE:
            return worth, size
        kept = worth >= _clearing_price(worth, size, room) if size.sum() > room else slice(None)
        pieces.append((worth[kept], size[kept]))
    worths, sizes = zip(*pieces, strict=True)
    return np.concatenate(worths), np.concatenate(sizes)


def _clearing_price(worth: Floats, size: Floats, room: float) -> float:
    """Fill ``room`` with the items of most worth, and return the worth of the one that is cut."""
    if not size.size:
        return 0.0
    while worth.size > 256:
        pivot = np.median(worth[:: worth.size // 64])
        above, below = worth > pivot, worth < pivot
        if dot(size, above) > room and above.any():
            worth, size = worth[above], size[above]
        elif (taken := dot(size, ~below)) >= room or not below.any():
            return float(pivot) if taken >= room else min(float(pivot), 0.0)
        else:
            worth, size, room = worth[below], size[below], room - taken
    order = np.argsort(-worth)
    cut = np.searchsorted(np.cumsum(size[order]), room)
    return float(worth[order[cut]]) if cut < order.size else min(float(worth.min()), 0.0)


@summing
def _respond_to_one(
    charges: Floats,
    point: Floats,
    inverse_penalty: Floats,
    lower: Floats,
    upper: Floats,
    prices: Floats,
    out: Floats,
    start: int,
    end: int,
) -> tuple[float, float, float]:
    price, totals = prices[0], (0.0, 0.0, 0.0)
    for first in range(start, end, CHUNK):
        spent = gross = curvature = 0.0
        for j in range(np.uint64(first), np.uint64(min(first + CHUNK, end))):
            inverse = charges[j] * inverse_penalty[j]
            wanted = point[j] - price * inverse
            out[j] = x = min(max(wanted, lower[j]), upper[j])
            spent += charges[j] * x
            gross += abs(charges[j] * x)
            curvature += charges[j] * inverse * (x == wanted)
        totals = totals[0] + spent, totals[1] + gross, totals[2] + curvature
    return totals


@kernel
def _respond_to_many(
    by_column: tuple[Ints, Ints, Floats],
    point: Floats,
    inverse_penalty: Floats,
    lower: Floats,
    upper: Floats,
    prices: Floats,
    out: Floats,
    sums: Floats,
    curvature: Floats,
) -> None:
    (start, row, charges), partial = by_column, np.zeros(sums.shape)
    for first in range(0, point.size, CHUNK):
        for j in range(np.uint64(first), np.uint64(min(first + CHUNK, point.size))):
            price, begin, end = 0.0, start[j], start[j + np.uint64(1)]
            for entry in range(begin, end):
                price += charges[entry] * prices[row[entry]]
            wanted = point[j] - price * inverse_penalty[j]
            out[j] = x = min(max(wanted, lower[j]), upper[j])
            for entry in range(begin, end):
                partial[0, row[entry]] += charges[entry] * x
                partial[1, row[entry]] += abs(charges[entry] * x)
                if x == wanted:
                    inverse = charges[entry] * inverse_penalty[j]
                    for other in range(begin, end):
                        curvature[row[entry], row[other]] += inverse * charges[other]
        for index in range(prices.size):
            for kind in range(2):
                sums[kind, index] += partial[kind, index]
                partial[kind, index] = 0.0

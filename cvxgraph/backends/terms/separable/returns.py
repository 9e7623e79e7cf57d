"""Diminishing returns: each u is bought by an x of its own, as in u <= 1 + sqrt(x).

    weights * h(scale * x + shift) + rate * u <= bounds,   where h falls

If more u never hurts and less x never does, this holds with equality. Then x is a convex function
of u, and a budget on x is a separable limit on u.
"""

from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.terms.functions import Separated
from cvxgraph.backends.terms.scalars import Inverse, Scalar
from cvxgraph.backends.terms.separable.summands import COST, Summands
from cvxgraph.linalg.affine import AffineMap


@dataclass(frozen=True)
class Returns:
    """``spent`` are the columns of x, and ``bought`` those of u."""

    h: Scalar
    inverse: Inverse
    spent: Ints
    bought: Ints
    weights: Floats
    scale: Floats
    shift: Floats
    rate: Floats
    levels: Floats

    @classmethod
    def of(cls, form: Separated, rows: AffineMap) -> "Returns | None":
        part, matrix = form.parts[0], rows.sparse
        if form.bounds is None or len(form.parts) > 1 or (inverse := part.scalar.inverse) is None:
            return None
        if rows.size != 2 * part.size or form.owner is None:
            return None
        if not np.array_equal(form.owner, np.arange(form.bounds.size)):
            return None
        if (np.diff(matrix.indptr) != 1).any() or not (matrix.data > 0).all():
            return None
        (scale, rate), (shift, offset) = np.split(matrix.data, 2), np.split(rows.offset, 2)
        spent, bought = np.split(matrix.indices, 2)
        numbers = part.weights, scale, shift, rate, form.bounds - offset
        return cls(part.scalar, inverse, spent, bought, *numbers)

    def is_alone(
        self, linear: list[Summands], curved: list[Summands], equal: Bools, upper: Floats
    ) -> bool:
        """Tell whether nothing else limits u, and x is only charged for."""
        role = np.zeros(upper.size, dtype=np.int8)
        role[self.spent], role[self.bought] = 1, 2
        for each in linear:
            is_charge = (each.weights > 0) & ~equal[each.payer]
            if (role[each.columns] > is_charge).any():
                return False
        is_used = any(role[each.columns].any() for each in curved)
        return not is_used and bool(np.isinf(upper[self.bought]).all())

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return a box that holds x still, and u between what the least and the most x buy."""
        least, most = (self._bought_with(end[self.spent]) for end in (lower, upper))
        lower, upper = lower.copy(), upper.copy()
        lower[self.bought], upper[self.bought] = np.maximum(lower[self.bought], least), most
        lower[self.spent] = upper[self.spent] = 0
        return lower, upper

    def substituted(
        self, linear: list[Summands], limits: Floats
    ) -> tuple[list[Summands], list[Summands]]:
        """Split the charges on x off, as functions of u. Their constants go into ``limits``."""
        row = np.full(max(self.spent.max(), *(s.columns.max(initial=0) for s in linear)) + 1, -1)
        row[self.spent] = np.arange(self.spent.size)
        kept, curved = [], []
        for each in linear:
            kept.append(each.take(np.flatnonzero(row[each.columns] < 0)))
            each = each.take(np.flatnonzero(row[each.columns] >= 0))
            own = row[each.columns]
            weights, factor = each.weights / self.scale[own], self.inverse.sign / self.weights[own]
            affine = -factor * self.rate[own], factor * self.levels[own]
            curved.append(
                Summands(self.inverse.scalar, self.bought[own], weights, *affine, each.payer)
            )
            limited = each.payer != COST
            np.add.at(limits, each.payer[limited], (weights * self.shift[own])[limited])
        return kept, curved

    def buy(self, x: Floats) -> None:
        x[self.bought] = self._bought_with(x[self.spent])

    def pay(self, x: Floats, lower: Floats, upper: Floats) -> None:
        """Set the spending that buys u, and then the u that it buys after rounding."""
        spent = np.clip(self._price_of(x[self.bought]), lower[self.spent], upper[self.spent])
        x[self.spent] = spent
        x[self.bought] = np.maximum(self._bought_with(spent), lower[self.bought])

    def duals(self, gain: Floats, charges: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return the best duals of the rows, given what u gains and x is charged."""
        wanted = -charges[self.spent] / self.scale
        steepest, flattest = (self._slope(end[self.spent]) for end in (lower, upper))
        prices = np.maximum(gain[self.bought], 0) * (1 + 1e-15) / self.rate
        if (is_forced := lower[self.bought] > self._bought_with(lower[self.spent])).any():
            forced = wanted / self._slope(self._price_of(lower[self.bought]))
            prices = np.where(is_forced, np.maximum(prices, forced), prices)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.r_[np.fmin(np.fmax(wanted, prices * steepest), prices * flattest), prices]

    def _argument(self, spent: Floats) -> Floats:
        return np.clip(self.scale * spent + self.shift, 0, 1e300)

    def _slope(self, spent: Floats) -> Floats:
        return self.weights * self.h(self._argument(spent), 1)

    def _bought_with(self, spent: Floats) -> Floats:
        return (self.levels - self.weights * self.h(self._argument(spent))) / self.rate

    def _price_of(self, bought: Floats) -> Floats:
        level = self.inverse.sign * (self.levels - self.rate * bought) / self.weights
        return (self.inverse.scalar(level) - self.shift) / self.scale

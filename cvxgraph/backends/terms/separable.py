"""A polytope with costs and limits that are sums of scalar functions of single variables:

    minimise    pull(x) + sum over j of cost_j(x_j)
    subject to  x in the box,  and for each k:  sum over j of f_kj(x_j) <= limit_k

Given a price for each limit, every coordinate is settled alone, so the terms need no copy. A sum
of the largest entries has that form too, given a threshold, which a search around the prices finds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.terms.base import Separated, Term
from cvxgraph.backends.terms.functions import PRECISION
from cvxgraph.backends.terms.returns import Returns
from cvxgraph.backends.terms.roots import falling_root
from cvxgraph.backends.terms.settle import Pull, settle
from cvxgraph.backends.terms.summands import COST, Summands, entries, packed, summands
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.prices import Response, clear

_MOST_LIMITS = 256
_REACH = 300.0  # how far, in sizes of x, a force as large as the gain moves it in a refit
_REFIT_TOL = 1e-9
_LEVEL_TOL = 10.0  # times the root of a tolerance: the threshold's error costs only its square


@dataclass
class Prices:
    """Of the budgets, then the limits, and last a 1 for the costs. ``level`` is the threshold."""

    values: Floats
    level: float = np.nan
    stride: float = np.inf

    def copy(self) -> "Prices":
        return replace(self, values=self.values.copy())


class _Threshold(NamedTuple):
    """The term of this ``index`` adds ``slope`` times the level, which it takes off its rows."""

    index: int
    slope: float
    entries: Ints
    summands: Summands


class Separable:
    """A variable that only buys another, by ``returns``, is held still here. ``design`` sets it.

    ``prices`` are those of the latest solution, if there is one.
    """

    def __init__(self, polytope: Polytope, cost: Floats | None, terms: list[Term]) -> None:
        self._polytope, self._cost, self._terms = polytope, cost, terms
        self.lower, self.upper = polytope.lower, polytope.upper
        self.returns: dict[int, Returns] = {}
        self.prices: Prices | None = None
        self._of_term: dict[int, list[Summands]] = {}
        self._limits, self._threshold = polytope.limits.copy(), None
        self._linear: dict[int, tuple[sp.csr_array, slice]] = {}

    @classmethod
    def of(cls, polytope: Polytope, cost: Floats | None, terms: list[Term]) -> "Separable | None":
        forms = [form for term in terms if (form := term.separated()) is not None]
        if polytope.blocks is not None or len(forms) < len(terms):
            return None
        if sum(form.threshold is not None for form in forms) > 1:
            return None
        built = cls(polytope, cost, terms)
        if not all(built._add(index, form) for index, form in enumerate(forms)):
            return None
        return built if built._pack(forms) else None

    def _add(self, index: int, form: Separated) -> bool:
        rows, size = self._terms[index].rows, sum(part.size for part in form.parts)
        if form.bounds is not None and (returns := Returns.of(form, rows)) is not None:
            self.returns[index] = returns
            return True
        first = self._limits.size
        if form.bounds is not None:
            if first + form.bounds.size > _MOST_LIMITS or (form.threshold and form.bounds.size > 1):
                return False
            self._limits = np.r_[
                self._limits, form.bounds - (rows.offset[size:] if rows.size > size else 0)
            ]
            if rows.size > size:
                self._linear[index] = rows.sparse[size:], slice(first, self._limits.size)
        if (found := summands(form, rows, first)) is None:
            return False
        self._of_term[index] = found
        return True

    def _pack(self, forms: list[Separated]) -> bool:
        polytope, count = self._polytope, self._limits.size
        linear = [entries(polytope.budgets, 0)]
        linear += [entries(matrix, limits.start) for matrix, limits in self._linear.values()]
        if self._cost is not None:
            linear.append(entries(sp.csr_array(self._cost[None]), COST))
        curved = [each for found in self._of_term.values() for each in found]
        self._equal = np.r_[polytope.equal, np.zeros(count - polytope.equal.size, bool)]
        for each in curved:
            self.lower, self.upper = each.within_domain(self.lower, self.upper)
        if self.returns:
            own = [c for each in self.returns.values() for c in (each.spent, each.bought)]
            if np.bincount(np.concatenate(own)).max() > 1:
                return False
        for returns in self.returns.values():
            if not returns.is_alone(linear, curved, np.r_[self._equal, False], self.upper):
                return False
            self.lower, self.upper = returns.bounds(self.lower, self.upper)
            linear, added = returns.substituted(linear, self._limits)
            curved += added
        if (self.lower > self.upper).any():
            return False
        self._pieces, places = packed([*curved, *linear], self.lower.size, count)
        for index, form in enumerate(forms):
            if form.threshold is not None:
                (own,) = self._of_term[index]
                where = places(next(k for k, each in enumerate(curved) if each is own))
                self._threshold = _Threshold(index, form.threshold, where, own)
        self._room = np.abs(self._limits)
        self._room[: polytope.limits.size] = polytope.room
        return True

    def no_prices(self) -> Prices:
        return Prices(np.r_[np.zeros(self._limits.size), 1.0])

    def design(self, x: Floats) -> Floats:
        x = x.copy()
        for returns in self.returns.values():
            returns.pay(x, self._polytope.lower, self._polytope.upper)
        return x

    def project(
        self, pull: Pull, prices: Prices, out: Floats, tolerance: float, *, exhaust: bool = False
    ) -> bool:
        """Improve ``prices`` and ``out``, and tell whether the limits hold to ``tolerance``.

        To ``exhaust`` is to spend in full each budget that has a price, and to keep the threshold.
        """
        equal = self._equal.copy()
        if exhaust and not self.returns:
            equal[: self._polytope.equal.size] |= prices.values[: self._polytope.equal.size] > 0
        if self._threshold is None or exhaust:
            return self._clear(pull, prices, out, tolerance, equal)
        return self._search(pull, prices, out, tolerance, _LEVEL_TOL * max(tolerance, 1e-8) ** 0.5)[
            0
        ]

    def multipliers(self, pull: Pull, prices: Prices, x: Floats) -> tuple[Floats, list[Floats]]:
        """Return the budgets' prices and the terms' duals at a solution."""
        return self._restated(prices.values, self._duals(pull, prices, x), pull.force(x))

    def refit(self, cost: Floats | None, x: Floats) -> tuple[Floats, list[Floats]] | None:
        """Return nearly the best multipliers for this linear cost, in place of the own one.

        They are those of a projection from far along the difference.
        """
        if self.prices is None or cost is None:
            return None
        gain = -cost if self._cost is None else self._cost - cost
        if not (typical := np.abs(gain).mean()) > 0:
            return None
        prices, x = self.prices.copy(), np.clip(x, self.lower, self.upper)
        compliance = np.abs(x)
        compliance += compliance.mean() or 1.0
        compliance *= _REACH / (np.abs(gain) + typical)
        pull = Pull(x + compliance * gain, compliance, x)
        if self._threshold is None:
            met = self._clear(pull, prices, x, _REFIT_TOL, self._equal)
            found = prices.values, self._duals(pull, prices, x)
        else:
            met, found = self._search(pull, prices, x, _REFIT_TOL, _REFIT_TOL)
        return self._restated(*found, gain) if met else None

    def _clear(self, pull: Pull, prices: Prices, out: Floats, tol: float, equal: Bools) -> bool:
        limits, values, count = self._limits, prices.values, self._limits.size
        if (threshold := self._threshold) is not None:
            self._pieces.shift[threshold.entries] = threshold.summands.shift - prices.level
            limits = limits - threshold.slope * prices.level * (np.arange(count) == self._payer)
        sums, precision = np.zeros((3, count)), max(PRECISION, 1e-2 * tol)

        def respond() -> Response:
            sums[:], curvature = 0, np.zeros((count, count))
            box = self.lower, self.upper
            settle(self._pieces, pull, *box, values, precision, out, sums, curvature)
            return Response(sums[0] - limits, curvature, sums[1] + np.abs(limits))

        def cleared() -> bool:
            room = np.where(self._room > 0, self._room, np.inf)
            return clear(respond, lambda k: sums[2, k], values[:-1], equal, room, tol)

        before, start = values.copy(), out.copy() if count > self._polytope.limits.size else out
        with np.errstate(all="ignore"):
            if cleared():
                return True
            values[:] = before
            # Without a price, a logarithm may sit at its pole, where it has no slope to follow.
            if (
                is_free := (values[:-1] == 0) & (np.arange(count) >= self._polytope.limits.size)
            ).any():
                energy = dot(start, start / pull.compliance) or 1.0
                values[:-1][is_free] = (
                    1e-3 * energy / np.where(limits != 0, abs(limits), 1)[is_free]
                )
                if cleared():
                    return True
        values[:] = before
        return False

    @property
    def _payer(self) -> int:
        assert self._threshold is not None
        return int(self._threshold.summands.payer[0])

    def _search(
        self, pull: Pull, prices: Prices, out: Floats, tolerance: float, level_tol: float
    ) -> tuple[bool, tuple[Floats, dict[int, Floats]]]:
        """Find the threshold at which the duals of its rows sum to its slope.

        That sum may jump there, so the multipliers returned are a mixture from both sides.
        """
        assert self._threshold is not None
        index, slope, _, own = self._threshold
        payer, rows, met = self._payer, own.arguments(out), False
        least = own.least_arguments(self.lower, self.upper)
        size = float(np.abs(rows).max()) or 1.0
        sides: dict[bool, tuple[float, Floats, dict[int, Floats]]] = {}

        def surplus(level: Floats) -> Floats:
            nonlocal met
            prices.level, met = float(level[0]), False
            if (
                payer != COST
                and index not in self._linear
                and (
                    slope * level[0] + dot(own.weights, np.maximum(least - level, 0))
                    > self._limits[payer]
                )
            ):
                return np.array([1.0 if dot(own.weights, least > level) > slope else -1.0])
            if not (met := self._clear(pull, prices, out, tolerance, self._equal)):
                return np.array(
                    [1.0 if dot(own.weights, own.arguments(out) >= level) > slope else -1.0]
                )
            duals, total = self._duals(pull, prices, out), slope * prices.values[payer]
            extra = duals[index].sum() - total
            sides[bool(extra > 0)] = extra, prices.values.copy(), duals
            return np.array([extra / total if total else 0.0])

        rank = max(rows.size - int(np.ceil(slope / own.weights[0])), 0)
        start = prices.level if np.isfinite(prices.level) else np.partition(rows, rank)[rank]
        width = size * level_tol**2 / _LEVEL_TOL**2 + size * _REFIT_TOL
        stride = min(max(prices.stride, 4 * width), 0.05 * size)
        falling_root(surplus, np.array([start]), stride, (-np.inf, np.inf), level_tol, width)
        prices.stride = max(abs(prices.level - start), stride / 2)
        if len(sides) < 2:
            return met, next(iter(sides.values()), (0.0, prices.values, {}))[1:]
        (over, *one), (under, *other) = sides[True], sides[False]
        share = over / (over - under)
        mixed = {k: y + share * (other[1][k] - y) for k, y in one[1].items()}
        return met, (one[0] + share * (other[0] - one[0]), mixed)

    def _duals(self, pull: Pull, prices: Prices, x: Floats) -> dict[int, Floats]:
        """At a kink or a pole, a row's dual is what the other forces on its variable leave."""
        ranges, force = {}, None
        for index, found in self._of_term.items():
            is_shifted = self._threshold is not None and self._threshold.index == index
            level = prices.level if is_shifted else 0.0
            ranges[index] = [each.slopes(x, level, prices.values) for each in found]
        pairs = [
            (each, ends)
            for index, found in self._of_term.items()
            for each, ends in zip(found, ranges[index], strict=True)
        ]
        if any(low is not high for _, (_, low, high) in pairs):
            force = pull.force(x) - self._charges(prices.values)
            for each, (dual, _, _) in pairs:
                force -= np.bincount(each.columns, each.scale * dual, x.size)
            for each, (dual, low, high) in pairs:
                each.absorb(force, dual, low, high)
        return {
            index: np.concatenate([dual for dual, _, _ in own]) for index, own in ranges.items()
        }

    def _charges(self, values: Floats) -> Floats:
        charges = self._polytope.charges(values[: self._polytope.limits.size])
        for matrix, limits in self._linear.values():
            charges += matrix.T @ values[limits]
        return charges if self._cost is None else charges + self._cost

    def _restated(
        self, values: Floats, duals: dict[int, Floats], gain: Floats
    ) -> tuple[Floats, list[Floats]]:
        for index, (_, limits) in self._linear.items():
            duals[index] = np.r_[duals[index], values[limits]]
        if self._threshold is not None:
            index = self._threshold.index
            duals[index] = self._terms[index].nearest_dual(duals[index])
        for index, returns in self.returns.items():
            box = self._polytope.lower, self._polytope.upper
            duals[index] = returns.duals(gain, self._charges(values), *box)
        return values[: self._polytope.limits.size].copy(), [duals[k] for k in sorted(duals)]

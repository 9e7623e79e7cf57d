"""A polytope with costs and limits that are sums of scalar functions of single variables:

    minimise    proximal(x) + sum over j of cost_j(x_j)
    subject to  x in the box,  and for each k:  sum over j of f_kj(x_j) <= limit_k

Given a price for each limit, every coordinate is settled alone, so the terms need no copy. A sum
of the largest entries has that form too, given a threshold, which a search around the prices finds.
So has a Euclidean norm, given the price 1 / (2 * norm) of its squares.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse
from cvxgraph.backends.terms.base import Term
from cvxgraph.backends.terms.functions import PRECISION, Separated
from cvxgraph.backends.terms.roots import falling_root
from cvxgraph.backends.terms.separable.quadratic import Quadratic
from cvxgraph.backends.terms.separable.returns import Returns
from cvxgraph.backends.terms.separable.summands import (
    COST,
    ROOTED,
    Packed,
    Summands,
    Totals,
    entries,
    summands,
)
from cvxgraph.backends.terms.separable.threshold import Prices, Threshold, Trial
from cvxgraph.backends.terms.settle import ProximalTerm
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.prices import Response, clear

_MOST_LIMITS = 256
_REACH = 300.0  # how far, in sizes of x, a force as large as the gain moves it in a refit
_REFIT_TOL = 1e-9
_LEAST_NORM = 1e-9  # of its terms; a smaller one would leave its duals no digits

Multipliers = tuple[Floats, list[Floats]]  # of the budgets, and of each term's rows


class _Linear(NamedTuple):
    """The rows that a term adds to its limits, and where those stand among all."""

    matrix: Sparse
    limits: slice


class Separable:
    """A variable that only buys another, by ``returns``, is held still here. ``design`` sets it.

    ``prices`` are those of the latest solution, if a solver keeps any here.
    """

    def __init__(self, polytope: Polytope, cost: Floats | None, terms: list[Term]) -> None:
        self._polytope, self._cost, self._terms = polytope, cost, terms
        self.lower, self.upper = polytope.lower, polytope.upper
        self.returns: dict[int, Returns] = {}
        self.prices: Prices | None = None
        self._curved: dict[int, list[Summands]] = {}
        self._linear: dict[int, _Linear] = {}
        self._threshold: Threshold | None = None
        self._norm: int | None = None  # the term that is the root of its sum
        self._limits, self._budgets = polytope.limits.copy(), polytope.limits.size

    @classmethod
    def of(cls, polytope: Polytope, cost: Floats | None, terms: list[Term]) -> "Separable | None":
        forms = [form for term in terms if (form := term.separated()) is not None]
        if polytope.blocks is not None or len(forms) < len(terms):
            return None
        built = cls(polytope, cost, terms)
        if not all(built._add(index, form) for index, form in enumerate(forms)):
            return None
        return built if built._pack() else None

    def _add(self, index: int, form: Separated) -> bool:
        rows, size = self._terms[index].rows, sum(part.size for part in form.parts)
        if (returns := Returns.of(form, rows)) is not None:
            self.returns[index] = returns
            return True
        first, most = self._limits.size, np.inf
        if (bounds := form.bounds) is not None:
            if rows.size > size:
                bounds = bounds - rows.offset[size:]
                self._linear[index] = _Linear(rows.sparse[size:], slice(first, first + bounds.size))
            else:
                most = bounds[0]
            self._limits = np.r_[self._limits, bounds]
        if self._limits.size > _MOST_LIMITS or (found := summands(form, rows, first)) is None:
            return False
        self._curved[index] = found
        for each in found:
            self.lower, self.upper = each.within_domain(self.lower, self.upper)
        is_searched = self._threshold is not None or self._norm is not None
        if form.is_rooted:
            self._norm = index
            return not is_searched
        if form.threshold is not None:
            if is_searched or self._limits.size > first + 1:
                return False
            least = found[0].least_arguments(self.lower, self.upper)
            self._threshold = Threshold(index, form.threshold, found[0], least, most)
        return True

    def _pack(self) -> bool:
        polytope, count, size = self._polytope, self._limits.size, self.lower.size
        linear = [entries(polytope.budgets, 0)]
        linear += [entries(matrix, limits.start) for matrix, limits in self._linear.values()]
        if self._cost is not None:
            linear.append(entries(sp.csr_array(self._cost[None]), COST))
        curved = [each for found in self._curved.values() for each in found]
        self._equal = np.r_[polytope.equal, np.zeros(count - self._budgets, bool)]
        own = [columns for each in self.returns.values() for columns in (each.spent, each.bought)]
        if own and np.bincount(np.concatenate(own)).max() > 1:
            return False
        for returns in self.returns.values():
            if not returns.is_alone(linear, curved, np.r_[self._equal, False, False], self.upper):
                return False
            self.lower, self.upper = returns.bounds(self.lower, self.upper)
            linear, added = returns.substituted(linear, self._limits)
            curved += added
        groups, shifted = [*curved, *linear], self._threshold and self._threshold.rows
        if (self.lower > self.upper).any() or not any(group.columns.size for group in groups):
            return False
        self._payers = count + (self._norm is not None)
        self._cells = Quadratic.of(groups, size) or Packed(groups, size, self._payers, shifted)
        self._room = np.r_[polytope.room, np.full(count - self._budgets, np.inf)]
        return True

    @property
    def has_threshold(self) -> bool:
        return self._threshold is not None

    def no_prices(self) -> Prices:
        return Prices(np.r_[np.zeros(self._payers), 1.0], np.nan if self._threshold else 0.0)

    def design(self, x: Floats) -> Floats:
        x = x.copy()
        for returns in self.returns.values():
            returns.pay(x, self._polytope.lower, self._polytope.upper)
        return x

    def project(
        self, proximal: ProximalTerm, prices: Prices, out: Floats, tolerance: float
    ) -> bool:
        """Improve ``prices`` and ``out``, and tell whether the limits hold to ``tolerance``."""
        # A threshold's error costs only its square, and a later step will lessen it.
        return bool(self._solve(proximal, prices, out, tolerance, max(tolerance, 1e-6) ** 0.5))

    def exhaust(self, proximal: ProximalTerm, out: Floats, tolerance: float) -> bool:
        """Project without the costs, but spend in full each budget that has a price."""
        assert self.prices is not None
        prices, equal = self.prices.copy(), self._equal.copy()
        if not self.returns:
            equal[: self._budgets] |= prices.values[: self._budgets] > 0
        prices.values *= 1e-3
        prices.values[equal.size :] = 0
        return self._clear(proximal, prices, out, tolerance, equal) is not None

    def multipliers(self, proximal: ProximalTerm, prices: Prices, x: Floats) -> Multipliers:
        """Return those of a solution."""
        return self._restated(
            proximal, [Trial(0.0, prices, x)], proximal.force(x) if self.returns else x
        )

    def refit(self, cost: Floats | None, x: Floats) -> Multipliers | None:
        """Return nearly the best multipliers for this linear cost, in place of the own one.

        They are those of a projection from far along the difference.
        """
        if self.prices is None or cost is None:
            return None
        gain = -cost if self._cost is None else self._cost - cost
        if not (typical := np.abs(gain).mean()) > 0:
            return None
        x = np.clip(x, self.lower, self.upper)
        inverse_penalty = np.abs(x)
        inverse_penalty += inverse_penalty.mean() or 1.0
        inverse_penalty *= _REACH / (np.abs(gain) + typical)
        proximal = ProximalTerm(x + inverse_penalty * gain, inverse_penalty, gain)
        trials = self._solve(proximal, self.prices.copy(), x, _REFIT_TOL, 100 * _REFIT_TOL)
        return self._restated(proximal, trials, gain) if trials else None

    def _solve(
        self,
        proximal: ProximalTerm,
        prices: Prices,
        out: Floats,
        tolerance: float,
        level_tolerance: float,
    ) -> list[Trial]:
        threshold = self._threshold
        if self._norm is not None and prices.values[COST]:
            return [Trial(0.0, prices, out)] * self._price_norm(proximal, prices, out, tolerance)
        if threshold is None or not (threshold.payer != COST or prices.values[COST]):
            prices.level = np.nan_to_num(prices.level)
            met = self._clear(proximal, prices, out, tolerance, self._equal) is not None
            return [Trial(0.0, prices, out)] * met

        def dual_sum() -> float | None:
            totals = self._clear(proximal, prices, out, tolerance, self._equal)
            if totals is None or totals.dual is not None:
                return totals and totals.dual
            return float(self._duals(proximal, prices, out)[threshold.term].sum())

        return threshold.search(dual_sum, prices, out, level_tolerance)

    def _price_norm(
        self, proximal: ProximalTerm, prices: Prices, out: Floats, tolerance: float
    ) -> bool:
        """Find the price of the squares at which their duals have the length 1, or else vanish."""
        assert self._norm is not None
        rows, is_met = self._terms[self._norm].rows, [False]
        size = math.sqrt(sum(dot(v, v) for v in (rows.linear(proximal.point), rows.offset))) or 1.0

        def shortfall(logs: Floats) -> Floats:
            prices.values[ROOTED] = price = np.exp(logs[0])
            totals = self._clear(proximal, prices, out, tolerance, self._equal)
            is_met[0] = totals is not None
            return np.array([0.0 if totals is None else 1 - 2 * price * totals.value[-1] ** 0.5])

        start, most = np.log([prices.values[ROOTED] or 1 / size]), -math.log(_LEAST_NORM * size)
        falling_root(shortfall, start, 0.05, (-np.inf, most), max(tolerance, _LEAST_NORM))
        return is_met[0]

    def _clear(
        self, proximal: ProximalTerm, prices: Prices, out: Floats, tolerance: float, equal: Bools
    ) -> Totals | None:
        """Find the prices at the present threshold. They stay as they were if there are none."""
        limits, values, count = self._limits.copy(), prices.values, self._limits.size
        latest: list[Totals] = []
        if self._threshold is not None and self._threshold.payer != COST:
            limits[self._threshold.payer] -= self._threshold.slope * prices.level
        box, precision = (self.lower, self.upper), max(PRECISION, tolerance / 10)

        def respond() -> Response:
            latest[:] = [
                own := self._cells.settle(proximal, box, values, prices.level, precision, out)
            ]
            scale = own.size[:count] + np.abs(limits)
            return Response(own.value[:count] - limits, own.curvature[:count, :count], scale)

        def stiffest(index: int) -> float:
            return float(latest[0].stiffest[index])

        before = (cleared := values[:count]).copy()
        is_unpriced = (before == 0) & (np.arange(count) >= self._budgets)
        # Without a price, a logarithm may sit at its pole, and an exponential far up its slope.
        attempts = [not before.any(), before.any()] if is_unpriced.any() else [False]
        for is_guessed in attempts:
            with np.errstate(all="ignore"):
                if is_guessed:
                    energy = dot(proximal.point, proximal.point / proximal.inverse_penalty) or 1.0
                    guess = 1e-3 * energy / np.where(limits != 0, np.abs(limits), 1)
                    cleared[is_unpriced] = guess[is_unpriced]
                if clear(respond, stiffest, cleared, equal, self._room, tolerance):
                    return latest[0]
            cleared[:] = before
        return None

    def _duals(self, proximal: ProximalTerm, prices: Prices, x: Floats) -> dict[int, Floats]:
        """At a kink or a pole, a row's dual is what the other forces on its variable leave."""
        shifted, values = self._threshold and self._threshold.term, prices.values
        found = [
            (index, each, *each.slopes(x, prices.level * (index == shifted), values))
            for index, groups in self._curved.items()
            for each in groups
        ]
        if any(low is not high for *_, low, high in found):
            force = proximal.force(x) - self._charges(values)
            for _, each, dual, _, _ in found:
                force -= np.bincount(each.columns, each.scale * dual, x.size)
            for _, each, dual, low, high in found:
                each.absorb(force, dual, low, high)
        duals = {}
        for index in self._curved:
            added = [values[self._linear[index].limits]] if index in self._linear else []
            duals[index] = np.concatenate([own[2] for own in found if own[0] == index] + added)
        return duals

    def _charges(self, values: Floats) -> Floats:
        charges = self._polytope.charges(values[: self._budgets])
        for matrix, limits in self._linear.values():
            charges += matrix.T @ values[limits]
        return charges if self._cost is None else charges + self._cost

    def _restated(self, proximal: ProximalTerm, trials: list[Trial], gain: Floats) -> Multipliers:
        """Trials on both sides of a threshold are mixed, so that their surpluses cancel."""
        first, last = trials[0], trials[-1]
        values, duals = last.prices.values, self._duals(proximal, last.prices, last.x)
        if first is not last:
            share = last.surplus / (last.surplus - first.surplus)
            values = values + share * (first.prices.values - values)
            for index, other in self._duals(proximal, first.prices, first.x).items():
                duals[index] += share * (other - duals[index])
        if (searched := self._threshold.term if self._threshold else self._norm) is not None:
            duals[searched] = self._terms[searched].nearest_dual(duals[searched])
        for index, returns in self.returns.items():
            box = self._polytope.lower, self._polytope.upper
            duals[index] = returns.duals(gain, self._charges(values), *box)
        return values[: self._budgets].copy(), [duals[index] for index in sorted(duals)]

"""Sets on which sums of convex functions are limited:

    for each k:   sum over the rows i of owner k of f_i(v_i)  +  t_k  <=  bound_k

The t are further rows, or absent. At a price for each limit, a projection is a proximal step of
the functions, and the support function is their conjugate. Both search for those prices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.terms.functions import Function
from cvxgraph.backends.terms.roots import falling_root
from cvxgraph.linalg.vectors import ROUNDING

_LOG_RANGE = 300.0  # of a price, either way
_STRIDE = 0.05
_PRICE_TOL = 1e-8  # the error that it leaves in a support function is about its square


@dataclass
class Sublevel:
    """The ``parts`` take consecutive rows."""

    parts: list[Function]
    owner: Ints
    bounds: Floats

    def __post_init__(self) -> None:
        ends = np.cumsum([0] + [part.size for part in self.parts])
        self._rows = [slice(*pair) for pair in pairwise(ends)]
        self._logs = np.zeros(self.bounds.size)  # of the latest prices, to start from

    def each(self, method: Callable[..., Any], *arrays: Any) -> list[Any]:
        """Call ``method(part, ...)`` with each part's rows of the arrays."""
        pairs = zip(self.parts, self._rows, strict=True)
        return [method(part, *(array[rows] for array in arrays)) for part, rows in pairs]

    def joined(self, method: Callable[..., Any], *arrays: Any) -> Floats:
        results = self.each(method, *arrays)
        if len(results) == 1 and np.ndim(results[0]):
            return results[0]
        pairs = zip(results, self.parts, strict=True)
        return np.concatenate([np.broadcast_to(result, part.size) for result, part in pairs])

    def sums(self, values: Floats) -> Floats:
        if self.bounds.size == 1:
            return values.sum(keepdims=True)
        return np.bincount(self.owner, values, self.bounds.size)

    @cached_property
    def domain(self) -> Ints:
        return np.flatnonzero(self.joined(lambda part: part.domain))

    def excess(self, v: Floats) -> tuple[Floats, Floats]:
        """Return each limit's excess, and the size of its terms."""
        values = self.joined(lambda part, own: part.values(own), v)
        excess, scale = (
            self.sums(values) - self.bounds,
            self.sums(np.abs(values)) + abs(self.bounds),
        )
        t = v[self.owner.size :]
        return (excess + t, scale + np.abs(t)) if t.size else (excess, scale)

    def project(self, point: Floats, inverse_penalty: Floats) -> Floats:
        """Minimise ``sum((v - point)**2 / inverse_penalty)``."""
        v, size = point.copy(), self.owner.size

        def excess_at(prices: Floats) -> Floats:
            steps = prices[self.owner] * inverse_penalty[:size]
            v[:size] = self.joined(lambda part, *own: part.prox(*own), point, steps)
            if v.size == size:
                return _relative(*self.excess(v))
            v[size:] = point[size:] - prices * inverse_penalty[size:]
            excess, scale = self.excess(v)
            # That difference may cancel, and an excess relative to the rest alone would be a step.
            return _relative(excess, scale + np.abs(point[size:]))

        if (binds := excess_at(np.zeros(self.bounds.size)) > 0).any():
            logs = falling_root(
                lambda logs: binds * excess_at(binds * np.exp(logs)),
                self._logs,
                _STRIDE,
                (-_LOG_RANGE, _LOG_RANGE),
                ROUNDING / 10,
            )
            self._logs = np.where(np.abs(logs) < _LOG_RANGE, logs, self._logs)
        return v

    def prices(self, dual: Floats) -> Floats:
        """Return the multipliers of the limits that go with those of the rows."""
        if dual.size > self.owner.size:
            return np.maximum(dual[self.owner.size :], 0)
        least, most = self.price_range(dual)
        is_used = self.sums(np.abs(dual)) > 0
        if not (is_open := is_used & (least < most)).any():
            return least

        def excess_at(logs: Floats) -> Floats:
            amounts = np.exp(logs)[self.owner]
            values = self.joined(lambda part, *own: part.attained(*own), dual, amounts)
            scale = self.sums(np.abs(values)) + np.abs(self.bounds)
            return is_open * _relative(self.sums(values) - self.bounds, scale)

        floor, ceiling = np.log(np.clip([least, most], np.exp(-_LOG_RANGE), np.exp(_LOG_RANGE)))
        logs = falling_root(excess_at, self._logs, _STRIDE, (floor, ceiling), _PRICE_TOL)
        self._logs = np.where(is_open & (np.abs(logs) < _LOG_RANGE), logs, self._logs)
        return np.where(is_open, np.clip(np.exp(logs), least, most), least)

    def price_range(self, dual: Floats) -> tuple[Floats, Floats]:
        least, most = np.zeros(self.bounds.size), np.full(self.bounds.size, np.inf)
        for owner, (low, high) in self.each(lambda f, k, y: (k, f.amounts(y)), self.owner, dual):
            np.maximum.at(least, owner, low)
            if np.isfinite(high).any():
                np.minimum.at(most, owner, high)
        return least, most

    def support(self, dual: Floats) -> float:
        """Bound ``dual @ v`` from above on the set."""
        if (dual[self.owner.size :] < 0).any():
            return np.inf
        prices = self.prices(dual)
        values = self.joined(lambda part, *own: part.conjugates(*own), dual, prices[self.owner])
        total = float(values.sum() + prices @ self.bounds)
        return np.inf if np.isnan(total) else total

    def nearest_dual(self, dual: Floats) -> Floats:
        """Return a multiplier near this one at which ``support`` is finite."""
        if (of_t := np.maximum(dual[self.owner.size :], 0)).size:
            amounts = of_t[self.owner]
        else:
            least, most = self.price_range(dual)
            is_pinned = np.isfinite(most)
            free = np.where(least > 0, least, 1.0)
            amounts = np.where(is_pinned, np.maximum(most, 0), free)[self.owner]
        return np.r_[self.joined(lambda part, *own: part.nearest_dual(*own), dual, amounts), of_t]


def _relative(excess: Floats, scale: Floats) -> Floats:
    is_finite = np.isfinite(scale) & (scale > 0)
    return np.divide(excess, scale, out=np.sign(np.nan_to_num(excess, nan=1.0)), where=is_finite)

"""Convex functions that couple their rows.

Most are homogeneous: f(v) is the most of ``y @ v`` over a set of duals y. Each such set is
separable but for one limit, and by Moreau's identity a proximal step is a projection onto it.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, rel_entr, xlogy

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.program import Affine, Builder, stack
from cvxgraph.backends.terms import scalars
from cvxgraph.backends.terms.curves import TINY
from cvxgraph.backends.terms.functions import Elementwise, Function, Separated
from cvxgraph.backends.terms.roots import falling_root
from cvxgraph.backends.terms.sublevel import Sublevel
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.projections.simplex import onto_simplex

_INSIDE = 10 * ROUNDING


@dataclass
class _Coupled(Function):
    """``weight`` times a function of ``count`` rows. Its conjugate is finite on a set of duals."""

    count: int
    weight: float

    @property
    def size(self) -> int:
        return self.count

    @abstractmethod
    def _value(self, v: Floats) -> float: ...

    @abstractmethod
    def _project(self, y: Floats, inverse_penalty: Floats) -> Floats:
        """Project onto the set of duals."""

    @abstractmethod
    def _multiples(self, y: Floats) -> tuple[float, float]:
        """Return the least and the greatest multiple of that set which holds y."""

    @abstractmethod
    def _above(self, builder: Builder, v: Affine) -> Affine: ...

    def _conjugate(self, y: Floats) -> float:
        return 0.0

    def values(self, v: Floats) -> Floats:
        return self._spread(self._value(self._in_domain(v)))

    def prox(self, point: Floats, step: Floats) -> Floats:
        if not step.any():
            return self._in_domain(point)
        step = self.weight * step
        return self._in_domain(point - step * self._project(point / step, 1 / step))

    def conjugates(self, dual: Floats, amount: Floats) -> Floats:
        if not (factor := float(amount[0])) > 0:
            return np.where((dual == 0) | (self.domain & (dual < 0)), 0, np.inf)
        y = dual / (factor * self.weight)
        least, most = self._multiples(y)
        is_inside = least <= 1 + _INSIDE and most >= 1 - _INSIDE
        is_inside &= np.abs(y - self._signed(y)).max() <= _INSIDE * np.abs(y).max()
        return self._spread(factor * self._conjugate(self._signed(y)) if is_inside else math.inf)

    def nearest_dual(self, dual: Floats, amount: Floats) -> Floats:
        if not (factor := amount[0] * self.weight) > 0:
            return np.minimum(dual, 0) * self.domain
        return factor * self._project(dual / factor, np.ones(dual.size))

    def amounts(self, dual: Floats) -> tuple[float, float]:
        return self._multiples(dual / self.weight)

    def rates(self, direction: Floats) -> tuple[Floats, Floats]:
        return self.values(direction), self._in_domain(direction) - direction

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        return self.weight * self._above(builder, v).sums(None, 1).sums(None, self.count)

    def _signed(self, y: Floats) -> Floats:
        """Give y the signs that the set's members have."""
        return y

    def _in_domain(self, v: Floats) -> Floats:
        return np.where(self.domain, np.maximum(v, 0), v)

    def _spread(self, value: float) -> Floats:
        return np.full(self.count, self.weight * value / self.count)


@dataclass
class SumLargest(_Coupled):
    """The sum of the k largest rows. Its duals lie between 0 and 1, and sum to k."""

    k: float

    def _value(self, v: Floats) -> float:
        level = self._level(v)
        return self.k * level + float(np.maximum(v - level, 0).sum())

    def _level(self, v: Floats) -> float:
        return float(np.partition(v, rank := self.count - math.ceil(self.k))[rank])

    def _project(self, y: Floats, inverse_penalty: Floats) -> Floats:
        return onto_simplex(
            y - self._level(y / inverse_penalty) * inverse_penalty, inverse_penalty, self.k, 1.0
        )

    def _multiples(self, y: Floats) -> tuple[float, float]:
        share = float(y.sum()) / self.k
        return max(share, float(y.max())), share

    def _signed(self, y: Floats) -> Floats:
        return np.maximum(y, 0)

    def _above(self, builder: Builder, v: Affine) -> Affine:
        level = builder.unknown(builder.sizes(v).mean(keepdims=True))
        over = scalars.Pos().epigraph(builder, v - _repeated(level, self.count))
        return stack([self.k * level, over])

    def separated(self) -> Separated:
        part = Elementwise(scalars.Pos(), np.broadcast_to(self.weight, self.count))
        return Separated([part], threshold=self.k * self.weight)


@dataclass
class LogSumExp(_Coupled):
    """The least over t of ``t - 1 + sum(exp(v - t))``. Its duals lie on the unit simplex."""

    @cached_property
    def _exp(self) -> Elementwise:
        return Elementwise.unweighted(scalars.Exp(), self.count)

    def _value(self, v: Floats) -> float:
        return float(logsumexp(v))

    def prox(self, point: Floats, step: Floats) -> Floats:
        v, step = point.copy(), self.weight * step

        def surplus(t: Floats) -> Floats:
            v[:] = self._exp.prox(point - t, step)
            return np.array([logsumexp(v)])

        most = self._value(point)
        ends = self._value(point - step), most
        falling_root(surplus, np.array([most]), 1.0, ends, ROUNDING / 100)
        return point - step * np.exp(v - logsumexp(v))

    def _project(self, y: Floats, inverse_penalty: Floats) -> Floats:
        return onto_simplex(y, inverse_penalty, 1.0)

    def _multiples(self, y: Floats) -> tuple[float, float]:
        return (total := float(y.sum())), total

    def _signed(self, y: Floats) -> Floats:
        return np.maximum(y, 0)

    def _conjugate(self, y: Floats) -> float:
        return float(xlogy(y, y).sum())

    def rates(self, direction: Floats) -> tuple[Floats, Floats]:
        return self._spread(direction.max()), np.zeros(self.count)

    def _above(self, builder: Builder, v: Affine) -> Affine:
        level = builder.unknown(builder.sizes(v).max(keepdims=True) + 1)
        shares = scalars.Exp().epigraph(builder, v - _repeated(level, self.count))
        builder.nonnegative(-1.0 * shares.sums() + 1.0)
        return level


@dataclass
class PNorm(_Coupled):
    """The p-norm. For p < 1 it is concave, on nonnegative rows, and this is its negative."""

    p: float

    @property
    def domain(self) -> bool:
        return self.p < 1

    @property
    def _sign(self) -> float:
        return -1.0 if self.domain else 1.0

    @cached_property
    def _duals(self) -> Sublevel:
        q = self.p / (self.p - 1)
        scalar = scalars.Power(q) if self.domain else scalars.AbsPower(q)
        return _one_limit(Elementwise.unweighted(scalar, self.count), -1.0 if 0 < q < 1 else 1.0)

    def _value(self, v: Floats) -> float:
        return self._sign * _norm(v, self.p)

    def _project(self, y: Floats, inverse_penalty: Floats) -> Floats:
        return self._sign * self._duals.project(self._sign * y, inverse_penalty)

    def _multiples(self, y: Floats) -> tuple[float, float]:
        norm = _norm(self._signed(y), self.p / (self.p - 1))
        return (0.0, norm) if self.domain else (norm, math.inf)

    def _signed(self, y: Floats) -> Floats:
        return np.minimum(y, 0) if self.domain else y

    def _above(self, builder: Builder, v: Affine) -> Affine:
        sizes = builder.sizes(v)
        norm = builder.unknown(np.array([size := _norm(sizes + 1e-3 * sizes.max(), self.p)]))
        shares = builder.unknown(np.full(self.count, size / self.count))
        v = v if self.domain else scalars.Abs().epigraph(builder, v)
        builder.perspective(barriers.power(self.p), shares, _repeated(norm, self.count), v)
        builder.nonnegative((-1.0 if 0 < self.p < 1 else 1.0) * norm - shares.sums())
        return self._sign * norm


@dataclass
class GeoMean(_Coupled):
    """The negative of ``prod(v**shares)``, whose positive exponents sum to 1."""

    shares: Floats

    @property
    def domain(self) -> bool:
        return True

    @cached_property
    def _duals(self) -> Sublevel:
        logs = Elementwise(scalars.NegativeLog(), self.shares)
        return _one_limit(logs, -dot(self.shares, np.log(self.shares)))

    def _value(self, v: Floats) -> float:
        return -math.exp(xlogy(self.shares, v).sum())

    def _project(self, y: Floats, inverse_penalty: Floats) -> Floats:
        return -self._duals.project(-y, inverse_penalty)

    def _multiples(self, y: Floats) -> tuple[float, float]:
        return 0.0, -self._value(-self._signed(y) / self.shares)

    def _signed(self, y: Floats) -> Floats:
        return np.minimum(y, 0)

    def _above(self, builder: Builder, v: Affine) -> Affine:
        sizes = builder.sizes(v)
        size = -self._value(sizes + 1e-3 * sizes.max())
        mean, logs = builder.unknown(np.array([size])), builder.unknown(np.full(self.count, size))
        builder.perspective(barriers.NEGATIVE_LOG, logs, _repeated(mean, self.count), v)
        builder.nonnegative((-self.shares * logs).sums())
        return -1.0 * mean


@dataclass
class QuadOverLin(_Coupled):
    """The sum of the squares of all rows but the last, over the last."""

    @property
    def domain(self) -> Bools:
        return np.arange(self.count) == self.count - 1

    @cached_property
    def _duals(self) -> Sublevel:
        return _one_limit(Elementwise(scalars.Square(), np.full(self.count - 1, 0.25)), 0.0)

    def _value(self, v: Floats) -> float:
        squares = dot(v[:-1], v[:-1])
        return squares / v[-1] if v[-1] > 0 else math.inf if squares else 0.0

    def _project(self, y: Floats, inverse_penalty: Floats) -> Floats:
        return self._duals.project(y, inverse_penalty)

    def _multiples(self, y: Floats) -> tuple[float, float]:
        return self._value(np.r_[y[:-1] / 2, -y[-1]]), math.inf

    def _signed(self, y: Floats) -> Floats:
        return np.where(self.domain, np.minimum(y, 0), y)

    def _above(self, builder: Builder, v: Affine) -> Affine:
        bound = builder.unknown(np.array([self._value(builder.sizes(v) + TINY)]))
        builder.perspective(barriers.SQUARE, bound, v[-1:], v[:-1], np.zeros(self.count - 1, int))
        return bound


@dataclass
class RelativeEntropy(Function):
    """``weights * x log(x / z)``, where the rows are every x and then every z.

    The duals of a pair, over its weight, satisfy ``exp(y_x - 1) + y_z <= 0``.
    """

    weights: Floats
    needs_amount = True

    @property
    def size(self) -> int:
        return 2 * self.weights.size

    @property
    def domain(self) -> bool:
        return True

    @cached_property
    def _duals(self) -> Sublevel:
        count = self.weights.size
        exp = Elementwise(scalars.Exp(), np.full(count, 1 / math.e))
        return Sublevel([exp], np.arange(count), np.zeros(count))

    def values(self, v: Floats) -> Floats:
        return np.r_[self.weights * rel_entr(*np.split(np.maximum(v, 0), 2)), 0 * self.weights]

    def prox(self, point: Floats, step: Floats) -> Floats:
        step, is_used = np.where(step > 0, step, 1) * np.tile(self.weights, 2), step > 0
        dual = self._duals.project(is_used * point / step, 1 / step)
        return np.maximum(point - is_used * step * dual, 0)

    def conjugates(self, dual: Floats, amount: Floats) -> Floats:
        with np.errstate(all="ignore"):
            of_x, of_z = np.split(dual / (amount * np.tile(self.weights, 2)), 2)
            is_inside = np.exp(of_x - 1) <= -(1 + _INSIDE) * of_z
        return np.where(np.where(amount > 0, np.tile(is_inside, 2), dual <= 0), 0, np.inf)

    def nearest_dual(self, dual: Floats, amount: Floats) -> Floats:
        factor = np.where(amount > 0, amount, 1) * np.tile(self.weights, 2)
        of_x, of_z = np.split(self._duals.project(dual / factor, np.ones(dual.size)), 2)
        inside = factor * np.r_[of_x, np.minimum(of_z, -np.exp(of_x - 1))]
        return np.where(amount > 0, inside, np.minimum(dual, 0))

    def rates(self, direction: Floats) -> tuple[Floats, Floats]:
        return self.values(direction), np.maximum(-direction, 0)

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        count = self.weights.size
        bound = builder.unknown(builder.sizes(v[:count]))
        builder.perspective(barriers.NEGATIVE_LOG, bound, v[:count], v[count:])
        return (self.weights * bound).sums(np.arange(count), self.size)


@dataclass
class Maximum(Function):
    """``weights`` times the largest of each ``count`` rows: every first one, every second, ...

    The duals of each lie on a simplex.
    """

    count: int
    weights: Floats
    needs_amount = True

    @property
    def size(self) -> int:
        return self.count * self.weights.size

    def values(self, v: Floats) -> Floats:
        return np.tile(
            self.weights * v.reshape(self.count, -1).max(axis=0) / self.count, self.count
        )

    def prox(self, point: Floats, step: Floats) -> Floats:
        return np.where(step > 0, self._capped(point, np.where(step > 0, step, 1), 1.0), point)

    def _capped(self, point: Floats, step: Floats, amount: Floats | float) -> Floats:
        """Cap each set of rows at the level where the cuts, over their steps, sum to its weight."""
        v = point.reshape(self.count, -1)
        order, top = np.argsort(-v, axis=0), v.max(axis=0)
        drop, rate = (np.take_along_axis(a, order, 0) for a in (v - top, 1 / step.reshape(v.shape)))
        levels = (np.cumsum(drop * rate, axis=0) - amount * self.weights) / np.cumsum(rate, axis=0)
        return np.minimum(v, top + levels.max(axis=0)).ravel()

    def conjugates(self, dual: Floats, amount: Floats) -> Floats:
        y, total = dual.reshape(self.count, -1), amount[: self.weights.size] * self.weights
        is_inside = (np.abs(y.sum(axis=0) - total) <= _INSIDE * total) & (y >= 0).all(axis=0)
        return np.tile(np.where(is_inside, 0, np.inf), self.count)

    def nearest_dual(self, dual: Floats, amount: Floats) -> Floats:
        amount = amount[: self.weights.size]
        y = (dual - self._capped(dual, np.ones(dual.size), amount)).reshape(self.count, -1)
        y = np.where(y.any(axis=0), y, 1.0)
        return (y * (amount * self.weights / y.sum(axis=0))).ravel()

    def rates(self, direction: Floats) -> tuple[Floats, Floats]:
        return self.values(direction), np.zeros(self.size)

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        own = np.arange(self.weights.size)
        level = builder.unknown(builder.sizes(v).reshape(self.count, -1).max(axis=0))
        builder.nonnegative(level[np.tile(own, self.count)] - v)
        return (self.weights * level).sums(own, self.size)


def _norm(v: Floats, p: float) -> float:
    sizes = np.abs(v)
    unit = float(sizes.max() if p > 0 else sizes.min())
    return unit and unit * float(((sizes / unit) ** p).sum()) ** (1 / p)


def _one_limit(function: Elementwise, bound: float) -> Sublevel:
    return Sublevel([function], np.zeros(function.size, dtype=int), np.array([bound]))


def _repeated(value: Affine, count: int) -> Affine:
    return value[np.zeros(count, dtype=int)]

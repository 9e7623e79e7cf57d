"""Convex functions h of one number, applied to every entry of an array.

Each is in a standard form. A user's weights, scales and shifts belong to the term that uses it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import expm1, lambertw, logit, xlogy

from cvxgraph._typing import Floats
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.program import Affine, Builder, constant, stack
from cvxgraph.backends.terms import curves

Interval = tuple[Floats | float, Floats | float]

_LIKELY_EXPONENT = 3.0  # the terms of an exponent often cancel, so their sizes overstate it


class Inverse(NamedTuple):
    """For a falling h: ``h(v) <= level`` means ``v >= scalar(sign * level)``."""

    scalar: "Scalar"
    sign: float


@dataclass(frozen=True)
class Scalar(ABC):
    code: ClassVar[int]
    p: float = 0.0

    @property
    def has_domain(self) -> bool:
        """The argument must be nonnegative."""
        return self.code >= curves.POWER

    @property
    def slopes(self) -> tuple[float, float]:
        """The range of h', outside of which the conjugate is infinite."""
        return -math.inf, math.inf

    @property
    def least(self) -> float:
        with np.errstate(divide="ignore"):
            return -float(self.conjugate(np.zeros(1))[0])

    @property
    def inverse(self) -> Inverse | None:
        return None

    def __call__(self, v: Floats, order: int = 0) -> Floats:
        """Return h or a derivative. An argument outside the domain counts as its edge."""
        out = np.empty(v.size)
        curves.evaluate(self.code, float(self.p), order, np.ascontiguousarray(v), out)
        return out

    @abstractmethod
    def conjugate(self, y: Floats) -> Floats:
        """Return the most of ``y v - h(v)``, for y within ``slopes``."""

    @abstractmethod
    def argument(self, y: Floats) -> Floats:
        """Return a v that attains it."""

    @abstractmethod
    def sublevel(self, level: Floats) -> Interval:
        """Return the ends of the set ``h <= level``, for levels of at least ``least``."""

    @abstractmethod
    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        """Return a vector of helpers that cones keep at or above h(v)."""


def _above(curve: barriers.Curve, builder: Builder, v: Affine, sizes: Floats) -> Affine:
    bound = builder.unknown(sizes)
    builder.perspective(curve, bound, constant(np.ones(v.size)), v)
    return bound


def _sizes(builder: Builder, v: Affine) -> Floats:
    sizes = builder.sizes(v)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


class Abs(Scalar):
    code, slopes = curves.ABS, (-1.0, 1.0)

    def conjugate(self, y: Floats) -> Floats:
        return np.zeros(y.size)

    def argument(self, y: Floats) -> Floats:
        return np.zeros(y.size)

    def sublevel(self, level: Floats) -> Interval:
        return -level, level

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        bound = builder.unknown(_sizes(builder, v))
        builder.nonnegative(stack([bound - slope * v for slope in self.slopes]))
        return bound


class Pos(Abs):
    """max(v, 0)"""

    code, slopes = curves.POS, (0.0, 1.0)

    def sublevel(self, level: Floats) -> Interval:
        return -math.inf, level


class Square(Scalar):
    code = curves.SQUARE

    def conjugate(self, y: Floats) -> Floats:
        return y * y / 4

    def argument(self, y: Floats) -> Floats:
        return y / 2

    def sublevel(self, level: Floats) -> Interval:
        return -np.sqrt(level), np.sqrt(level)

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        return _above(barriers.SQUARE, builder, v, builder.sizes(v) ** 2)


class Huber(Square):
    """v^2 up to 1, and 2 |v| - 1 beyond."""

    code, slopes = curves.HUBER, (-2.0, 2.0)

    def sublevel(self, level: Floats) -> Interval:
        end = np.where(level < 1, np.sqrt(level), (level + 1) / 2)
        return -end, end

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        inner = builder.unknown(np.minimum(_sizes(builder, v), 1))
        return super().epigraph(builder, inner) + 2.0 * Abs().epigraph(builder, v - inner)


class Exp(Scalar):
    code, slopes = curves.EXP, (0.0, math.inf)

    def conjugate(self, y: Floats) -> Floats:
        return xlogy(y, y) - y

    def argument(self, y: Floats) -> Floats:
        return np.log(y)

    def sublevel(self, level: Floats) -> Interval:
        return -math.inf, np.log(level)

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        bound = builder.unknown(np.exp(np.minimum(builder.sizes(v), _LIKELY_EXPONENT)))
        builder.perspective(barriers.NEGATIVE_LOG, -1.0 * v, constant(np.ones(v.size)), bound)
        return bound


class Logistic(Scalar):
    """log(1 + exp(v))"""

    code, slopes = curves.LOGISTIC, (0.0, 1.0)

    def conjugate(self, y: Floats) -> Floats:
        return xlogy(y, y) + xlogy(1 - y, 1 - y)

    def argument(self, y: Floats) -> Floats:
        return logit(np.clip(y, curves.TINY, 1 - 1e-16))

    def sublevel(self, level: Floats) -> Interval:
        return -math.inf, level + np.log(-expm1(-level))

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        bound = builder.unknown(builder.sizes(v) + 1)
        shares = Exp().epigraph(builder, -1.0 * bound) + Exp().epigraph(builder, v - bound)
        builder.nonnegative(-1.0 * shares + 1.0)
        return bound


class Power(Scalar):
    """v^p for v >= 0, negated if 0 < p < 1."""

    code = curves.POWER

    @property
    def slopes(self) -> tuple[float, float]:
        return -math.inf, math.inf if self.p > 1 else 0.0

    @property
    def inverse(self) -> Inverse | None:
        sign = -1.0 if 0 < self.p < 1 else 1.0
        return (
            None if self.p > 1 else Inverse(Square() if self.p == 0.5 else Power(1 / self.p), sign)
        )

    def conjugate(self, y: Floats) -> Floats:
        p, sign = self.p, -1.0 if 0 < self.p < 1 else 1.0
        return sign * (p - 1) * self._ratio(y) ** (p / (p - 1))

    def argument(self, y: Floats) -> Floats:
        return self._ratio(y) ** (1 / (self.p - 1))

    def sublevel(self, level: Floats) -> Interval:
        if self.p > 1:
            return 0.0, level ** (1 / self.p)
        return np.abs(level if self.p < 0 else np.minimum(level, 0)) ** (1 / self.p), math.inf

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        return _above(barriers.power(self.p), builder, v, _sizes(builder, v) ** self.p)

    def _ratio(self, y: Floats) -> Floats:
        return np.maximum(y, 0) / self.p if self.p > 1 else np.abs(y / self.p)


class PosPower(Power):
    """max(v, 0)^p, for p > 1."""

    code, slopes = curves.POS_POWER, (0.0, math.inf)

    def sublevel(self, level: Floats) -> Interval:
        return -math.inf, level ** (1 / self.p)

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        size = builder.unknown(_sizes(builder, v))
        builder.nonnegative(size - v)
        return super().epigraph(builder, size)


class AbsPower(Power):
    """|v|^p, for p > 1."""

    code = curves.ABS_POWER

    def conjugate(self, y: Floats) -> Floats:
        return super().conjugate(np.abs(y))

    def argument(self, y: Floats) -> Floats:
        return np.copysign(super().argument(np.abs(y)), y)

    def sublevel(self, level: Floats) -> Interval:
        return -(end := level ** (1 / self.p)), end

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        return super().epigraph(builder, Abs().epigraph(builder, v))


class NegativeLog(Scalar):
    code, slopes = curves.LOG, (-math.inf, 0.0)

    @property
    def inverse(self) -> Inverse:
        return Inverse(Exp(), -1.0)

    def conjugate(self, y: Floats) -> Floats:
        return -1 - np.log(np.abs(y))

    def argument(self, y: Floats) -> Floats:
        return 1 / np.abs(y)

    def sublevel(self, level: Floats) -> Interval:
        return np.exp(-level), math.inf

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        return _above(barriers.NEGATIVE_LOG, builder, v, 1 + np.abs(np.log(_sizes(builder, v))))


class Entropy(Scalar):
    """v log v - v"""

    code = curves.ENTROPY

    def conjugate(self, y: Floats) -> Floats:
        return np.exp(y)

    def argument(self, y: Floats) -> Floats:
        return np.exp(y)

    def sublevel(self, level: Floats) -> Interval:
        is_least = level <= -1 + 1e-15  # the branches meet there, and lambertw gives NaN
        inner = np.where(is_least, -0.5, level) / math.e
        lower, upper = (math.e * np.exp(lambertw(inner, branch).real) for branch in (-1, 0))
        return np.where(is_least, 1.0, lower * (level < 0)), np.where(is_least, 1.0, upper)

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        sizes = _sizes(builder, v)
        bound = builder.unknown(sizes * (1 + np.abs(np.log(sizes))))
        builder.perspective(barriers.NEGATIVE_LOG, bound + v, v, constant(np.ones(v.size)))
        return bound

"""Convex functions f of a term's rows, which a cost or a limit multiplies by an ``amount``.

Amounts and results are given by row, so that one function can serve many limits. A function that
couples its rows serves one: it has one amount, and spreads its value evenly over them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.cones.program import Affine, Builder
from cvxgraph.backends.terms.scalars import Scalar
from cvxgraph.backends.terms.settle import Pieces, ProximalTerm, settle
from cvxgraph.linalg.vectors import ROUNDING

PRECISION = 1e-14  # of the forces on one coordinate


class Separated(NamedTuple):
    """The sum of ``parts``, on consecutive rows, is a cost, or with ``bounds`` a set of limits.

    Limit k sums the rows whose ``owner`` is k, and the k-th of any rows that follow the parts.
    With a ``threshold``, the sum is the least over t of ``threshold * t + parts(rows - t)``.
    If it ``is_rooted``, the cost is the square root of the sum, which is one of squares.
    """

    parts: list["Elementwise"]
    bounds: Floats | None = None
    owner: Ints | None = None
    threshold: float | None = None
    is_rooted: bool = False


class Function(ABC):
    """If it ``needs_amount``, its duals say too little of that, and a limit must carry it."""

    needs_amount = False

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def domain(self) -> Bools | bool:
        """The rows that must be nonnegative."""
        return False

    @abstractmethod
    def values(self, v: Floats) -> Floats:
        """An argument outside the domain counts as its edge."""

    @abstractmethod
    def prox(self, point: Floats, step: Floats) -> Floats:
        """Minimise ``f(v) + sum((v - point)**2 / step) / 2``. A step may be zero."""

    @abstractmethod
    def conjugates(self, dual: Floats, amount: Floats) -> Floats:
        """Return the most of ``dual @ v - amount * f(v)``."""

    @abstractmethod
    def nearest_dual(self, dual: Floats, amount: Floats) -> Floats:
        """Project onto the set where that is finite."""

    def amounts(self, dual: Floats) -> tuple[Floats | float, Floats | float]:
        """Return the least and the greatest amount at which it can be finite."""
        return 0.0, np.inf

    def attained(self, dual: Floats, amount: Floats) -> Floats:
        """Return f at the v that attains it, which is how fast it falls with the amount."""
        return np.zeros(self.size)

    @abstractmethod
    def rates(self, direction: Floats) -> tuple[Floats, Floats]:
        """Return how fast f grows far along a direction, and the moves that make that infinite."""

    def diverges(self, direction: Floats) -> bool:
        """Tell whether f falls without limit along a direction, even at a rate of zero."""
        return False

    @abstractmethod
    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        """Return a vector of helpers that cones keep at or above ``values``."""

    def separated(self) -> Separated | None:
        return None


@dataclass
class Elementwise(Function):
    """``weights * scalar(v)``, with positive weights."""

    scalar: Scalar
    weights: Floats

    @classmethod
    def unweighted(cls, scalar: Scalar, size: int) -> "Elementwise":
        return cls(scalar, np.broadcast_to(1.0, size))

    @property
    def size(self) -> int:
        return self.weights.size

    @property
    def domain(self) -> bool:
        return self.scalar.has_domain

    def values(self, v: Floats) -> Floats:
        return self.weights * self.scalar(v)

    def prox(self, point: Floats, step: Floats) -> Floats:
        pieces, lower, upper, latest = self._problem
        point = np.ascontiguousarray(point)
        proximal, none = ProximalTerm(point, step * self.weights, point), np.empty((0, 0))
        settle(pieces, proximal, lower, upper, np.ones(1), PRECISION, latest, none, none)
        return latest.copy()

    @cached_property
    def _problem(self) -> tuple[Pieces, Floats, Floats, Floats]:
        size, scalar = self.size, self.scalar
        ones = np.ones(size)
        entries = (
            np.arange(size + 1, dtype=np.uint32),
            np.zeros(size, np.uint16),
            ones,
            ones,
            0 * ones,
        )
        pieces = Pieces(
            *entries, np.array([scalar.code]), np.array([scalar.p], float), np.array([0])
        )
        return pieces, ones * (0.0 if self.domain else -np.inf), ones * np.inf, ones * np.nan

    def conjugates(self, dual: Floats, amount: Floats) -> Floats:
        weights = amount * self.weights
        with np.errstate(all="ignore"):
            inside = np.clip(slopes := dual / weights, *self.scalar.slopes)
            values = weights * self.scalar.conjugate(inside)
            values[~(np.abs(slopes - inside) <= ROUNDING * np.abs(inside))] = np.inf
        if (unused := weights == 0).any():
            values[unused] = np.where((dual == 0) | (self.domain & (dual < 0)), 0, np.inf)[unused]
        return values

    def nearest_dual(self, dual: Floats, amount: Floats) -> Floats:
        low, high = self.scalar.slopes
        weights = amount * self.weights
        with np.errstate(invalid="ignore"):
            inside = np.clip(dual, low and low * weights, high and high * weights)
        inside = np.where(weights > 0, inside, np.minimum(dual, 0) * self.domain)
        # A root or a logarithm never levels off, so a slope of zero gives no bound. Others' may.
        if self.scalar.least == -np.inf:
            is_used = (inside < 0) & (weights > 0)
            slopes = inside[is_used] / weights[is_used]
            usual = np.median(slopes) if slopes.size else -1.0
            inside = np.where(inside == 0, usual * weights, inside)
        return inside

    def amounts(self, dual: Floats) -> tuple[Floats, float]:
        low, high = self.scalar.slopes
        return np.maximum(dual / (low or -np.inf), dual / (high or np.inf)) / self.weights, np.inf

    def attained(self, dual: Floats, amount: Floats) -> Floats:
        with np.errstate(all="ignore"):
            slopes = np.clip(dual / (amount * self.weights), *self.scalar.slopes)
            return self.values(np.clip(self.scalar.argument(slopes), -1e300, 1e300))

    def rates(self, direction: Floats) -> tuple[Floats, Floats]:
        slopes = np.where(direction < 0, *self.scalar.slopes)
        is_steep = np.isinf(slopes)
        return self.weights * np.where(is_steep, 0, slopes) * direction, np.abs(
            direction
        ) * is_steep

    def diverges(self, direction: Floats) -> bool:
        return self.scalar.least == -np.inf and bool((direction > 0).any())

    def epigraph(self, builder: Builder, v: Affine) -> Affine:
        return self.weights * self.scalar.epigraph(builder, v)

    def separated(self) -> Separated:
        return Separated([self])

"""Sums of Euclidean norms, sums of squares and maxima, whose proximal steps are projections."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.cones import program
from cvxgraph.backends.cones.program import Builder
from cvxgraph.backends.terms.base import Assessment, Term
from cvxgraph.backends.terms.functions import Elementwise, Separated
from cvxgraph.backends.terms.scalars import Abs, Pos, Square
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.projections.simplex import onto_simplex


@dataclass
class _BlockNorms(Term):
    block_of_row: Ints

    @property
    def blocks(self) -> Ints:
        return self.block_of_row

    def norms(self, values: Floats) -> Floats:
        if self._row_of_block.size == 1:
            return np.sqrt([dot(values, values)])
        if self._is_l1:
            return np.abs(values)
        return np.sqrt(np.bincount(self.block_of_row, values**2))

    def _inverse_penalty(self, penalty: Floats) -> Floats:
        return 1 / (penalty if self._is_l1 else penalty.take(self._row_of_block))

    @cached_property
    def _row_of_block(self) -> Ints:
        rows = np.zeros(self.block_of_row.max() + 1, np.intp)
        rows[self.block_of_row] = np.arange(self.block_of_row.size)
        return rows

    def _resized(self, point: Floats, old: Floats, new: Floats) -> Floats:
        if self._is_l1:
            return np.copysign(new, point)
        return point * (new / (old + (old == 0))).take(self.block_of_row)

    def _norm_bounds(self, builder: Builder, v: program.Affine) -> program.Affine:
        norms = builder.unknown(self.norms(builder.sizes(v)))
        builder.norms_at_most(v, self.blocks, norms)
        return norms

    @cached_property
    def _is_l1(self) -> bool:
        return np.array_equal(self.block_of_row, np.arange(self.rows.size))


@dataclass
class NormBall(_BlockNorms):
    """The Euclidean norms of the blocks sum to at most ``radius``: l1, l2, total variation."""

    radius: float

    @cached_property
    def _price(self) -> Floats:
        """That of the latest projection, from which the next one starts."""
        return np.zeros(1)

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        if (norms := self.norms(point)).sum() <= self.radius:
            return point.copy()
        shrunk = onto_simplex(norms, self._inverse_penalty(penalty), self.radius, price=self._price)
        return self._resized(point, norms, shrunk)

    def conjugate(self, dual: Floats) -> float:
        return self.radius * float(self.norms(dual).max())

    def assess(self, x: Floats) -> Assessment:
        excess = self.norms(self.rows(x)).sum() - self.radius
        return Assessment(0.0, np.array([excess]), np.array([self.radius]))

    def recession(self, direction: Floats) -> Assessment:
        return self._held_still(direction)

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        builder.nonnegative(-1.0 * self._norm_bounds(builder, v).sums() + self.radius)

    def separated(self) -> Separated | None:
        size = self.rows.size
        if not self.radius > 0 or (self.block_of_row.any() and not self._is_l1):
            return None
        scalar, bound = (Abs(), self.radius) if self._is_l1 else (Square(), self.radius**2)
        parts = [Elementwise.unweighted(scalar, size)]
        return Separated(parts, np.array([bound]), np.broadcast_to(0, size))


@dataclass
class NormCost(_BlockNorms):
    """The sum of the blocks' Euclidean norms."""

    is_constraint: ClassVar[bool] = False

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        norms = self.norms(point)
        return self._resized(point, norms, np.maximum(norms - self._inverse_penalty(penalty), 0))

    def nearest_dual(self, dual: Floats) -> Floats:
        norms = self.norms(dual)
        return self._resized(dual, norms, np.minimum(norms, 1))

    def assess(self, x: Floats) -> Assessment:
        return Assessment(float(self.norms(self.rows(x)).sum()))

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        builder.reward(-1.0 * self._norm_bounds(builder, v))

    def separated(self) -> Separated | None:
        if self._is_l1:
            return Separated([Elementwise.unweighted(Abs(), self.rows.size)])
        squares = Separated([Elementwise.unweighted(Square(), self.rows.size)], is_rooted=True)
        return None if self.block_of_row.any() else squares


@dataclass
class Squares(Term):
    """The sum of squares."""

    is_constraint: ClassVar[bool] = False

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        return point * penalty / (penalty + 2)

    def conjugate(self, dual: Floats) -> float:
        return dot(dual, dual) / 4

    def assess(self, x: Floats) -> Assessment:
        value = self.rows(x)
        return Assessment(dot(value, value))

    def recession(self, direction: Floats) -> Assessment:
        return self._held_still(direction)

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        builder.reward(-1.0 * Square().epigraph(builder, v))

    def separated(self) -> Separated:
        return Separated([Elementwise.unweighted(Square(), self.rows.size)])


@dataclass
class Largest(Term):
    """The largest entry. Its duals lie on the unit simplex."""

    is_constraint: ClassVar[bool] = False

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        return point - onto_simplex(penalty * (point - point.max()), penalty, 1.0) / penalty

    def conjugate(self, dual: Floats) -> float:
        return 0.0 if abs(dual.sum() - 1) <= 10 * ROUNDING else math.inf

    def nearest_dual(self, dual: Floats) -> Floats:
        return onto_simplex(dual - dual.max(), np.ones(dual.size), 1.0)

    def assess(self, x: Floats) -> Assessment:
        return Assessment(float(self.rows(x).max()))

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        level = builder.unknown(builder.sizes(v).max(keepdims=True))
        builder.nonnegative(level[np.zeros(v.size, dtype=int)] - v)
        builder.reward(-1.0 * level)

    def separated(self) -> Separated:
        return Separated([Elementwise.unweighted(Pos(), self.rows.size)], threshold=1.0)

"""Further constraints and costs g(A x + b), each with a cheap proximal step.

A penalty is given per row, and is equal across the rows of one block.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.projections.cones import ConeProduct
from cvxgraph.projections.polytope import Polytope


class Assessment(NamedTuple):
    """What part of a problem says of a point. It is feasible where ``excess`` <= 0.

    ``excess`` is convex in the point. Each row has its own ``scale``: the size of its terms.
    """

    cost: float = 0.0
    excess: Floats = np.empty(0)
    scale: Floats = np.empty(0)


@dataclass
class Term(ABC):
    rows: AffineMap
    is_constraint: ClassVar[bool] = True

    @property
    def blocks(self) -> Ints | None:
        """The block of each row, or None if every row stands alone."""
        return None

    @abstractmethod
    def prox(self, point: Floats, penalty: Floats) -> Floats:
        """Minimise ``g(v) + sum(penalty * (v - point)**2) / 2``."""

    def conjugate(self, dual: Floats) -> float:
        """Return the most that ``dual @ v - g(v)`` can be, for a dual that ``prox`` gave."""
        return 0.0

    def nearest_dual(self, dual: Floats) -> Floats:
        """Project onto the set where the conjugate is finite."""
        return dual

    @abstractmethod
    def assess(self, x: Floats) -> Assessment: ...

    def recession(self, direction: Floats) -> Assessment:
        """Return the rates at which cost and excess grow, far along a direction."""
        linear = AffineMap(self.rows.matrix, np.zeros(self.rows.size))
        return replace(self, rows=linear).assess(direction)

    def _held_still(self, direction: Floats) -> Assessment:
        """The recession of a term that lets no row move far."""
        rates = np.abs(self.rows.sparse @ direction)
        return Assessment(0.0, rates, self.rows.magnitude(direction))


@dataclass
class Linear(Term):
    """v <= 0, and v = 0 where ``equal``."""

    equal: Bools

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        return np.where(self.equal, 0.0, np.minimum(point, 0))

    def nearest_dual(self, dual: Floats) -> Floats:
        return np.where(self.equal, dual, np.maximum(dual, 0))

    def assess(self, x: Floats) -> Assessment:
        value, scale = self.rows(x), np.abs(self.rows.offset) + self.rows.magnitude(x)
        return Assessment(0.0, np.where(self.equal, np.abs(value), value), scale)


@dataclass
class _BlockNorms(Term):
    block_of_row: Ints

    @property
    def blocks(self) -> Ints:
        return self.block_of_row

    def norms(self, values: Floats) -> Floats:
        return np.sqrt(np.bincount(self.block_of_row, values**2))

    def _compliance(self, penalty: Floats) -> Floats:
        compliance = np.empty(self.block_of_row.max() + 1)
        compliance[self.block_of_row] = 1 / penalty
        return compliance

    def _resized(self, point: Floats, old: Floats, new: Floats) -> Floats:
        return point * (new / np.where(old > 0, old, 1))[self.block_of_row]


@dataclass
class NormBall(_BlockNorms):
    """The Euclidean norms of the blocks sum to at most ``radius``: l1, l2, total variation."""

    radius: float

    @cached_property
    def _simplex(self) -> tuple[Polytope, Floats]:
        return _simplex(self.block_of_row.max() + 1, self.radius, equal=False), np.zeros(1)

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        simplex, price = self._simplex
        norms = self.norms(point)
        shrunk = np.empty_like(norms)
        simplex.project(norms, self._compliance(penalty), price, shrunk, ROUNDING)
        return self._resized(point, norms, shrunk)

    def conjugate(self, dual: Floats) -> float:
        return self.radius * float(self.norms(dual).max())

    def assess(self, x: Floats) -> Assessment:
        excess = self.norms(self.rows(x)).sum() - self.radius
        return Assessment(0.0, np.array([excess]), np.array([self.radius]))

    def recession(self, direction: Floats) -> Assessment:
        return self._held_still(direction)


@dataclass
class NormCost(_BlockNorms):
    """The sum of the blocks' Euclidean norms."""

    is_constraint: ClassVar[bool] = False

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        norms = self.norms(point)
        return self._resized(point, norms, np.maximum(norms - self._compliance(penalty), 0))

    def nearest_dual(self, dual: Floats) -> Floats:
        norms = self.norms(dual)
        return self._resized(dual, norms, np.minimum(norms, 1))

    def assess(self, x: Floats) -> Assessment:
        return Assessment(float(self.norms(self.rows(x)).sum()))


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


@dataclass
class Largest(Term):
    """The largest entry. Its duals lie on the unit simplex."""

    is_constraint: ClassVar[bool] = False

    @cached_property
    def _simplex(self) -> tuple[Polytope, Floats]:
        return _simplex(self.rows.size, 1.0, equal=True), np.zeros(1)

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        simplex, price = self._simplex
        dual = np.empty_like(point)
        simplex.project(penalty * (point - point.max()), penalty, price, dual, ROUNDING)
        return point - dual / penalty

    def conjugate(self, dual: Floats) -> float:
        return 0.0 if abs(dual.sum() - 1) <= 10 * ROUNDING else math.inf

    def nearest_dual(self, dual: Floats) -> Floats:
        return dual - self.prox(dual, np.ones(dual.size))

    def assess(self, x: Floats) -> Assessment:
        return Assessment(float(self.rows(x).max()))


@dataclass
class Cones(Term):
    """v lies in a product of cones. The instance assesses these rows by their source."""

    cones: ConeProduct

    @cached_property
    def blocks(self) -> Ints:
        return np.repeat(np.arange(self.cones.sizes.size), self.cones.sizes)

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        return self.cones.project(point)

    def nearest_dual(self, dual: Floats) -> Floats:
        return dual - self.cones.project(dual)

    def assess(self, x: Floats) -> Assessment:
        return Assessment()


def _simplex(size: int, total: float, *, equal: bool) -> Polytope:
    ones = sp.csr_array(np.ones((1, size)))
    box = np.zeros(size), np.full(size, np.inf)
    return Polytope(*box, ones, np.array([total]), np.array([equal]))

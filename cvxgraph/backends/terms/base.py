"""What every term g(A x + b) offers.

A penalty is given per row, and is equal across the rows of one block.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.cones import program
from cvxgraph.backends.cones.program import Builder
from cvxgraph.backends.terms.functions import Separated
from cvxgraph.linalg.affine import AffineMap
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

    def write_prox(self, point: Floats, penalty: Floats, out: Floats) -> None:
        out[:] = self.prox(point, penalty)

    def conjugate(self, dual: Floats) -> float:
        """Return the most that ``dual @ v - g(v)`` can be, for a dual that ``prox`` gave."""
        return 0.0

    def nearest_dual(self, dual: Floats) -> Floats:
        """Project onto the set where the conjugate is finite."""
        return dual

    @abstractmethod
    def assess(self, x: Floats) -> Assessment: ...

    @abstractmethod
    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        """State the term for the interior point method. Only helpers may enter the reward."""

    def separated(self) -> Separated | None:
        """Restate the term as a sum of scalar functions of its rows, if it is one."""
        return None

    def restore_feasibility(self, x: Floats, polytope: Polytope) -> None:
        """Move x towards meeting the term, where that is sure to keep it in the polytope."""
        return

    def diverges(self, direction: Floats) -> bool:
        """Tell whether the cost falls without limit along a direction, if only like a logarithm."""
        return False

    def recession(self, direction: Floats) -> Assessment:
        """Return the rates at which cost and excess grow, far along a direction."""
        linear = AffineMap(self.rows.matrix, np.zeros(self.rows.size))
        return replace(self, rows=linear).assess(direction)

    def _held_still(self, direction: Floats) -> Assessment:
        """The recession of a term that lets no row move far."""
        rates = np.abs(self.rows.sparse @ direction)
        return Assessment(0.0, rates, self.rows.magnitude(direction))

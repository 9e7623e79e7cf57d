"""An agent's problem as a quadratic plus scalar functions of affine rows.

    minimise  |F z + g|^2 + c'z + constant + sum_j w_j h_j(a_j'z + b_j)

Each h is a function of ``backends.terms``, or the indicator of v <= 0 or of v = 0. The shared
entries of z come first. There are no epigraph variables, and the matrices are dense.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.consensus.prox.local import LocalProblem
from cvxgraph.backends.terms import curves, scalars
from cvxgraph.backends.terms.scalars import Scalar
from cvxgraph.projections.cones import ConeProduct

INDICATOR = -1  # the code of a constraint, beside those of ``terms.curves``
_SCALARS = {
    kind.code: kind
    for kind in (
        *(scalars.Abs, scalars.Pos, scalars.Square, scalars.Huber, scalars.Exp, scalars.Logistic),
        *(scalars.AbsPower, scalars.PosPower, scalars.Power, scalars.NegativeLog, scalars.Entropy),
    )
}


def takes(scalar: Scalar) -> bool:
    """Newton's method needs a bounded curvature near the solution, and none on a domain's edge."""
    if scalar.code not in _SCALARS:
        return False
    if scalar.code in (curves.ABS_POWER, curves.POS_POWER):
        return scalar.p >= 2
    return scalar.code != curves.POWER or scalar.p < 1


class Functions(NamedTuple):
    """The h of each row. The slopes of ``weight * h`` range from ``low`` to ``high``."""

    code: Ints
    p: Floats
    weight: Floats
    low: Floats
    high: Floats

    @classmethod
    def joined(cls, parts: Iterable["Functions"]) -> "Functions":
        none = cls(np.zeros(0, dtype=np.int64), *np.zeros((4, 0)))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def _by_kind(self) -> Iterator[tuple[Scalar, Ints]]:
        for code in np.unique(self.code[self.code != INDICATOR]).tolist():
            for p in np.unique(self.p[self.code == code]).tolist():
                yield _SCALARS[code](p), np.flatnonzero((self.code == code) & (self.p == p))

    def derivative(self, v: Floats, order: int) -> Floats:
        """Return the derivative of each row's ``weight * h``, or 0 for a constraint."""
        out = np.zeros(v.size)
        for h, chosen in self._by_kind():
            out[chosen] = h(v[chosen], order)
        return self.weight * out

    def conjugate(self, y: Floats) -> Floats:
        """Return the conjugate of each row's ``weight * h``, for slopes within range."""
        out = np.zeros(y.size)
        for h, chosen in self._by_kind():
            out[chosen] = h.conjugate(np.clip(y[chosen] / self.weight[chosen], *h.slopes))
        return self.weight * out


@dataclass(frozen=True)
class CompositeProblem:
    """``squares`` is [F, g], ``rows`` is [A, b], and ``width`` entries are shared."""

    squares: Floats
    cost: Floats
    constant: float
    rows: Floats
    functions: Functions
    width: int

    @property
    def shared(self) -> Ints:
        return np.arange(self.width)

    @cached_property
    def short_squares(self) -> Floats:
        """A tall table's triangular factor has the same sum of squares."""
        is_tall = len(self.squares) > self.squares.shape[1]
        return np.asarray(np.linalg.qr(self.squares, mode="r")) if is_tall else self.squares

    @cached_property
    def is_constraint(self) -> Bools:
        return self.functions.code == INDICATOR

    @cached_property
    def is_equation(self) -> Bools:
        return self.is_constraint & (self.functions.low < 0)

    @property
    def num_duals(self) -> int:
        return len(self.rows)

    @property
    def curvatures(self) -> Floats:
        """Estimate the cost's second derivative along each shared entry, or return 0 for it.

        It is exact for sums of squares. Other slopes are assumed to change over the offsets' size.
        """
        total = 2 * (self.squares[:, : self.width] ** 2).sum(axis=0)
        has_offset = ~self.is_constraint & (self.rows[:, -1] != 0)
        curved = ~has_offset & (self.functions.code > curves.POS)
        if has_offset.any() or curved.any():
            offset = np.abs(self.rows[has_offset, -1]).sum() / has_offset.sum()
            spans = np.where(curved, 1.0, offset)
            estimates = np.where(has_offset | curved, self.functions.weight / spans, 0.0)
            total += estimates @ self.rows[:, : self.width] ** 2
        return total

    @property
    def slope(self) -> float:
        """Return the largest linear cost of an entry, either its own or through a row."""
        costs = self.functions.weight[:, None] * self.rows[:, :-1]
        return float(max(np.abs(self.cost).max(), np.abs(costs).max(initial=0)))

    def share_coefficients(self, common: int) -> tuple[Floats, Floats]:
        """Return each share's squared coefficients, and the curvatures along their columns."""
        squares = self.rows[:, :-1] ** 2
        shares = squares[:, common : self.width].T @ squares
        shares[:, common : self.width] = 0
        return shares, replace(self, width=self.cost.size).curvatures

    def feasible_set(self) -> LocalProblem | None:
        """Return the constraints and the cost's domain, or None if there are none."""
        has_domain = self.functions.code >= curves.POWER
        if not (self.is_constraint | has_domain).any():
            return None
        equations, limits = self.rows[self.is_equation], self.is_constraint & ~self.is_equation
        rows = np.concatenate([equations, self.rows[limits], -self.rows[has_domain]])
        cones = ConeProduct(len(equations), len(rows) - len(equations))
        return self._linear(0 * self.cost, sp.csc_array(rows[:, :-1]), -rows[:, -1], cones)

    def recession_form(self, move: Floats) -> tuple[LocalProblem, Floats]:
        """Return a conic problem with the same rays, and ``move`` in its columns.

        Far out, a function is the greater of two lines, or forbids the side of an infinite slope.
        The line of slope 0 that stands in for that side never lies above the other.
        """
        A, costs = self.rows[:, :-1], np.flatnonzero(~self.is_constraint)
        epigraphs = sp.eye_array(costs.size)
        blocks, rates = [[sp.csr_array(self.squares[:, :-1]), None]], []
        for slopes in (self.functions.low, self.functions.high):
            is_steep = np.isinf(slopes)
            finite = np.where(is_steep, 0.0, slopes)
            blocks.append([sp.csr_array(np.sign(slopes[is_steep, None]) * A[is_steep]), None])
            blocks.append([sp.csr_array(finite[costs, None] * A[costs]), -epigraphs])
            rates.append(finite[costs] * (A[costs] @ move))
        rows = sp.block_array(blocks, format="csc")
        cones = ConeProduct(len(self.squares), rows.shape[0] - len(self.squares))
        cost, offset = np.r_[self.cost, np.ones(costs.size)], np.zeros(rows.shape[0])
        return self._linear(cost, rows, offset, cones), np.r_[move, np.maximum(*rates)]

    def _linear(
        self, cost: Floats, rows: Sparse, offset: Floats, cones: ConeProduct
    ) -> LocalProblem:
        empty = sp.csc_array((cost.size, cost.size))
        return LocalProblem(empty, cost, 0.0, rows, offset, cones, self.shared)

"""The two uses of a convex function of affine rows: as a cost, and within limits."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.cones import program
from cvxgraph.backends.cones.program import Builder, stack
from cvxgraph.backends.terms.base import Assessment, Term
from cvxgraph.backends.terms.functions import Elementwise, Function, Separated
from cvxgraph.backends.terms.sublevel import Sublevel
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope


@dataclass
class Cost(Term):
    function: Function
    is_constraint: ClassVar[bool] = False

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        return self.function.prox(point, 1 / penalty)

    def conjugate(self, dual: Floats) -> float:
        return float(self.function.conjugates(dual, np.broadcast_to(1.0, dual.size)).sum())

    def nearest_dual(self, dual: Floats) -> Floats:
        return self.function.nearest_dual(dual, np.broadcast_to(1.0, dual.size))

    def assess(self, x: Floats) -> Assessment:
        v = self.rows(x)
        domain = np.flatnonzero(np.broadcast_to(self.function.domain, v.size))
        return Assessment(float(self.function.values(v).sum()), *_outside(self.rows, x, v, domain))

    def recession(self, direction: Floats) -> Assessment:
        rates, forbidden = self.function.rates(self.rows.sparse @ direction)
        return Assessment(float(rates.sum()), forbidden, self.rows.magnitude(direction))

    def diverges(self, direction: Floats) -> bool:
        return self.function.diverges(self.rows.sparse @ direction)

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        builder.reward(-1.0 * self.function.epigraph(builder, v))

    def separated(self) -> Separated | None:
        return self.function.separated()


@dataclass
class Limit(Term):
    """The rows lie in a sublevel set: one limit on a sum, or an epigraph for each row."""

    sublevel: Sublevel

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        return self.sublevel.project(point, 1 / penalty)

    def conjugate(self, dual: Floats) -> float:
        return self.sublevel.support(dual)

    def nearest_dual(self, dual: Floats) -> Floats:
        return self.sublevel.nearest_dual(dual)

    def assess(self, x: Floats) -> Assessment:
        v = self.rows(x)
        excess, scale = self.sublevel.excess(v)
        if v.size > (size := self.sublevel.owner.size):
            scale = scale + (self.rows.magnitude(x) + np.abs(self.rows.offset))[size:]
        outside, sizes = _outside(self.rows, x, v, self.sublevel.domain)
        return Assessment(0.0, np.r_[excess, outside], np.r_[scale, sizes])

    def recession(self, direction: Floats) -> Assessment:
        sublevel, size = self.sublevel, self.sublevel.owner.size
        moves, sizes = self.rows.sparse @ direction, self.rows.magnitude(direction)
        pairs = sublevel.each(lambda part, own: part.rates(own), moves)
        rates, forbidden = (np.concatenate(arrays) for arrays in zip(*pairs, strict=True))
        excess, scale = sublevel.sums(rates), sublevel.sums(np.abs(rates))
        if moves.size > size:
            excess, scale = excess + moves[size:], scale + sizes[size:]
        return Assessment(0.0, np.r_[excess, forbidden], np.r_[scale, sizes[:size]])

    def restore_feasibility(self, x: Floats, polytope: Polytope) -> None:
        """Where a limit has an epigraph variable that no budget charges, that takes the excess."""
        t = self.rows.sparse[self.sublevel.owner.size :]
        if not t.shape[0] or polytope.blocks is not None:
            return
        rows = np.flatnonzero(np.diff(t.indptr) == 1)
        columns, rates = t.indices[t.indptr[rows]], t.data[t.indptr[rows]]
        excess = self.sublevel.excess(self.rows(x))[0][rows]
        chosen = (excess > 0) & (excess < np.inf) & ~np.isin(columns, polytope.budgets.indices)
        columns, moves = columns[chosen], excess[chosen] / rates[chosen]
        x[columns] = np.clip(x[columns] - moves, polytope.lower[columns], polytope.upper[columns])

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        sublevel, size = self.sublevel, self.sublevel.owner.size
        above = stack(sublevel.each(lambda part, own: part.epigraph(builder, own), v))
        room = -1.0 * above.sums(sublevel.owner, sublevel.bounds.size) + sublevel.bounds
        builder.nonnegative(room - v[size:] if v.size > size else room)

    def separated(self) -> Separated | None:
        sublevel, threshold = self.sublevel, None
        parts: list[Elementwise] = []
        for function in sublevel.parts:
            if (own := function.separated()) is None:
                return None
            if own.threshold is not None and len(sublevel.parts) > 1:
                return None
            parts, threshold = [*parts, *own.parts], own.threshold
        return Separated(parts, sublevel.bounds, sublevel.owner, threshold)


def _outside(rows: AffineMap, x: Floats, v: Floats, domain: Ints) -> tuple[Floats, Floats]:
    """Return the excess and the scale of the rows that must be nonnegative."""
    if not domain.size:
        return np.empty(0), np.empty(0)
    return -v[domain], (rows.magnitude(x) + np.abs(rows.offset))[domain]

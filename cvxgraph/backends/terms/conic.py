"""Rows that lie in a cone: linear rows, and whatever cvxpy compiled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.cones import barriers, program
from cvxgraph.backends.cones.program import Builder, stack
from cvxgraph.backends.terms.base import Assessment, Term
from cvxgraph.linalg.symmetric import packed_size
from cvxgraph.projections.cones import ConeProduct


@dataclass
class LinearRows(Term):
    """v <= 0, and v = 0 where ``equal``."""

    equal: Bools

    @cached_property
    def _equations(self) -> Ints:
        return np.flatnonzero(self.equal)

    @cached_property
    def compares_pairs(self) -> bool:
        """Most rows limit one entry by another, as bounds on differences do."""
        start, _, value = self.rows.rows
        first = start[:-1][np.diff(start) == 2]
        count = np.count_nonzero((value[first] < 0) != (value[first + 1] < 0))
        return bool(2 * count > self.rows.size and not self.equal.any())

    def prox(self, point: Floats, penalty: Floats) -> Floats:
        self.write_prox(point, penalty, out := np.empty(point.size))
        return out

    def write_prox(self, point: Floats, penalty: Floats, out: Floats) -> None:
        np.minimum(point, 0.0, out=out)
        out[self._equations] = 0

    def nearest_dual(self, dual: Floats) -> Floats:
        return np.where(self.equal, dual, np.maximum(dual, 0))

    def assess(self, x: Floats) -> Assessment:
        scale = self.rows.magnitude(x) + np.abs(self.rows.offset)
        value = self.rows(x)
        return Assessment(0.0, np.abs(value, out=value, where=self.equal), scale)

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        builder.zero(v[self.equal])
        builder.nonnegative(-1.0 * v[~self.equal])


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

    def add_cones(self, builder: Builder, v: program.Affine) -> None:
        cones = self.cones
        second_order, _, triples = cones.starts
        builder.zero(v[: cones.zero])
        builder.nonnegative(v[cones.zero : cones.zero + cones.nonneg])
        tops, sizes = second_order[:-1], np.diff(second_order)
        builder.nonnegative(
            stack(
                [
                    v[tops[sizes == 1]],
                    *(v[tops[sizes == 2]] + a * v[tops[sizes == 2] + 1] for a in (1.0, -1.0)),
                ]
            )
        )
        # In rotated form, a cone that cvxpy wrote as (t + 1, t - 1, ...) loses no digits.
        tops, sizes = tops[sizes > 2], sizes[sizes > 2] - 2
        owner = np.repeat(np.arange(tops.size), sizes)
        rest = np.arange(owner.size) + (tops + 2 - np.cumsum(sizes) + sizes)[owner]

        builder.perspective(
            barriers.SQUARE, v[tops] + v[tops + 1], v[tops] - v[tops + 1], v[rest], owner
        )
        for side, rows in cones.semidefinite_rows.items():
            builder.spectral(
                barriers.Spectral(side, rows.size // packed_size(side)), v[rows.ravel()]
            )
        x, y, z = (v[triples[:-1][: cones.exp] + k] for k in range(3))
        builder.perspective(barriers.NEGATIVE_LOG, -1.0 * x, y, z)
        x, y, z = (v[triples[:-1][cones.exp :] + k] for k in range(3))
        mean = builder.unknown(builder.sizes(z))
        builder.nonnegative(stack([mean - z, mean + z]))
        builder.perspective(barriers.power(np.array(cones.power)), -1.0 * mean, y, x)

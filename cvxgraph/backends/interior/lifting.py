"""The part of an instance that has no graph atom, as cones."""

from collections.abc import Callable, Iterator
from functools import singledispatch

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends import terms
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.interior import barriers, path
from cvxgraph.backends.interior.program import Builder, Linear, constant, stack
from cvxgraph.backends.shared import guess
from cvxgraph.backends.shared.instance import Instance
from cvxgraph.backends.shared.loop import Loop
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import pack, packed_size
from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.spectrahedron import Spectrahedron

_NEARLY = 1e-3  # the progress from which a solution may hold a certificate


class Lifting(Builder):
    """A family adds the cones of its atoms. ``sizes`` are plausible magnitudes of x."""

    def __init__(self, instance: Instance, sizes: Floats) -> None:
        super().__init__()
        self._instance, polytope = instance, instance.polytope
        is_fixed = (polytope.lower >= polytope.upper) & (polytope.blocks is None)
        moving = np.flatnonzero(~is_fixed)
        self.x = self.unknown(sizes[moving]).sums(moving, instance.size)
        self.x += np.where(is_fixed, polytope.lower, 0)
        self._add_box(polytope, ~is_fixed)
        if instance.cost is not None:
            self.reward(-instance.cost * self.x)
        budgets = terms.Linear(AffineMap(polytope.budgets, -polytope.limits), polytope.equal)
        self._inputs = [self.input(self.of_x(term.rows)) for term in (budgets, *instance.terms)]
        for term, rows in zip((budgets, *instance.terms), self._inputs, strict=True):
            _add(term, self, rows)

    def of_x(self, affine: AffineMap) -> Linear:
        return self.x.mapped(affine.sparse) + affine.offset

    def design(self, solution: path.Solution) -> Floats:
        return guess.nearest(self._instance.polytope, self.value(self.x, solution.point))

    def multipliers(self, solution: path.Solution) -> Multipliers:
        prices, *duals = (-self.multiplier(rows, solution.duals) for rows in self._inputs)
        pairs = zip(self._instance.terms, duals, strict=True)
        prices = np.where(self._instance.polytope.equal, prices, np.maximum(prices, 0))
        return Multipliers(prices, [term.nearest_dual(dual) for term, dual in pairs])

    def follow(self, loop: Loop, offer: Callable[[path.Solution], None]) -> Iterator[None]:
        """Be a stage of the loop, which offers the solutions that may settle the solve."""
        pending = None
        for pending in path.iterates(self.program()):
            if loop.count() or loop.is_watched or pending.progress <= _NEARLY:
                offer(pending)
                pending = None
                yield
        if pending is not None:
            offer(pending)
            yield

    def _add_box(self, polytope: Polytope, is_plain: Floats) -> None:
        ends = (1.0, polytope.lower), (-1.0, polytope.upper)
        if isinstance(polytope, Spectrahedron):
            is_plain[polytope.cells] = False
            identity = pack(np.eye(polytope.side))
            for sign, end in ends:
                cells = polytope.cells[np.isfinite(end[polytope.cells[:, 0]])]
                room = self.x[cells.ravel()] - np.outer(end[cells[:, 0]], identity).ravel()
                self.spectral(barriers.Spectral(polytope.side, len(cells)), sign * room)
        for sign, end in ends:
            held = np.flatnonzero(is_plain & np.isfinite(end))
            self.nonnegative(sign * (self.x[held] - end[held]))


@singledispatch
def _add(term: terms.Term, builder: Builder, v: Linear) -> None:
    raise NotImplementedError


@_add.register
def _(term: terms.Linear, builder: Builder, v: Linear) -> None:
    builder.zero(v[term.equal])
    builder.nonnegative(-1.0 * v[~term.equal])


@_add.register
def _(term: terms.NormBall | terms.NormCost, builder: Builder, v: Linear) -> None:
    norms = builder.unknown(term.norms(builder.sizes(v)))
    builder.norms_at_most(v, term.blocks, norms)
    if isinstance(term, terms.NormBall):
        builder.nonnegative(-1.0 * norms.sums() + term.radius)
    else:
        builder.reward(-1.0 * norms)


@_add.register
def _(term: terms.Squares, builder: Builder, v: Linear) -> None:
    squares = builder.unknown(builder.sizes(v) ** 2)
    builder.perspective(barriers.SQUARE, squares, constant(np.ones(v.size)), v)
    builder.reward(-1.0 * squares)


@_add.register
def _(term: terms.Largest, builder: Builder, v: Linear) -> None:
    level = builder.unknown(builder.sizes(v).max(keepdims=True))
    builder.nonnegative(level[np.zeros(v.size, dtype=int)] - v)
    builder.reward(-1.0 * level)


@_add.register
def _(term: terms.Cones, builder: Builder, v: Linear) -> None:
    cones = term.cones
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
        builder.spectral(barriers.Spectral(side, rows.size // packed_size(side)), v[rows.ravel()])
    x, y, z = (v[triples[:-1][: cones.exp] + k] for k in range(3))
    builder.perspective(barriers.NEGATIVE_LOG, -1.0 * x, y, z)
    x, y, z = (v[triples[:-1][cones.exp :] + k] for k in range(3))
    mean = builder.unknown(builder.sizes(z))
    builder.nonnegative(stack([mean - z, mean + z]))
    builder.perspective(barriers.power(np.array(cones.power)), -1.0 * mean, y, x)

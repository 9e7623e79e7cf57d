"""The part of an instance that has no graph atom, as cones."""

from collections.abc import Callable, Iterator

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends import terms
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.program import Affine, Builder
from cvxgraph.backends.engines import interior
from cvxgraph.backends.engines.loop import Loop
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.domains.memory import memory_limit
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import pack
from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.spectrahedron import Spectrahedron

_BYTES_PER_ROW = 10_000
# Forty Newton systems, of which one part grows like an ADMM step, and one like a sparse factor.
_STEPS, _STEPS_PER_FILL = 1500, 25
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
        budgets = terms.LinearRows(AffineMap(polytope.budgets, -polytope.limits), polytope.equal)
        self._inputs = [self.input(self.of_x(term.rows)) for term in (budgets, *instance.terms)]
        for term, rows in zip((budgets, *instance.terms), self._inputs, strict=True):
            term.add_cones(self, rows)

    def of_x(self, affine: AffineMap) -> Affine:
        return self.x.mapped(affine.sparse) + affine.offset

    def design(self, solution: interior.Solution) -> Floats:
        return guess.nearest(self._instance.polytope, self.value(self.x, solution.point))

    def multipliers(self, solution: interior.Solution) -> Multipliers:
        return self.multipliers_of(solution.duals)

    def multipliers_of(self, row_duals: Floats) -> Multipliers:
        prices, *duals = (-self.multiplier(rows, row_duals) for rows in self._inputs)
        pairs = zip(self._instance.terms, duals, strict=True)
        prices = np.where(self._instance.polytope.equal, prices, np.maximum(prices, 0))
        return Multipliers(prices, [term.nearest_dual(dual) for term, dual in pairs])

    def follow(self, loop: Loop, offer: Callable[[interior.Solution], None]) -> Iterator[None]:
        """Be a stage of the loop, which offers the solutions that may settle the solve."""
        pending = None
        for pending in interior.iterates(self.program()):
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


def cost(instance: Instance, rows: int = 0, fill: Callable[[], float] = lambda: 0.0) -> float:
    """Return the work of the interior point method in ADMM steps, or infinity if it would not fit.

    The graph atoms add ``rows``, and ``fill`` gives the work of factoring those.
    """
    rows += instance.size + sum(term.rows.size for term in instance.terms)
    try:
        fits = _BYTES_PER_ROW * rows <= memory_limit()
        return _STEPS + _STEPS_PER_FILL * fill() / rows if fits else np.inf
    except MemoryError:
        return np.inf

"""A multigrid V-cycle for L x = rhs on a 2-D lattice, in single precision.

Each level is smoothed by Gauss-Seidel, one of its four planes after another, on the way down and
in the reverse order on the way up. So the cycle is a symmetric operator B, and the eigenvalues of
BL lie in [0, 1]. ``coarsening`` builds the levels, and ``planes`` runs the arithmetic.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.linalg.multigrid.coarsening import (
    STEPS,
    SUPPORT,
    Layout,
    Offset,
    Operator,
    coarsen,
    moved,
)
from cvxgraph.linalg.multigrid.planes import ABSENT, Pass, Update

_COARSEST, _COARSEST_OF_LANES = 64, 16  # points
_NEGLIGIBLE = 1e-11  # a point with so small a diagonal is left out of the cycle
_ORDER = (0, 0), (0, 1), (1, 0), (1, 1)


class Lattice:
    """The hierarchy of one lattice. ``cycle`` writes B @ ``rhs`` to ``x``; each is four planes."""

    def __init__(self, operator: Operator) -> None:
        self._levels: list[_Level] = []
        while True:
            layout, (basis, coarse) = operator.layout, coarsen(operator)
            self._levels.append(_Level(operator, basis))
            if layout.rows * layout.columns <= max(_COARSEST // layout.lanes, _COARSEST_OF_LANES):
                break
            del operator, basis
            operator = _in_planes(layout, coarse)
        self._inverse = _dense_inverse(layout, coarse)
        self.rhs, self.x = self._levels[0].rhs, self._levels[0].x
        self._down, self._up = [], []
        for level, below in zip(self._levels, self._levels[1:], strict=False):
            lattice = level.layout.inside(level.coarse)
            self._down.append(list(below.layout.pairs(below.rhs, lattice)))
            self._up.append(list(below.layout.pairs(below.x, lattice)))

    def cycle(self) -> None:
        *upper, last = self._levels
        for level, pairs in zip(upper, self._down, strict=True):
            level.descent()
            for plane, part in pairs:
                plane[...] = part
        last.descent()
        points = last.coarse.reshape(-1, len(self._inverse))
        points[:] = np.einsum("lij,jl->il", self._inverse, points)
        last.ascent()
        for level, pairs in zip(upper[::-1], self._up[::-1], strict=True):
            for plane, part in pairs:
                part[...] = plane
            level.ascent()


class _Level:
    """``descent`` smooths from zero, and restricts the residual to ``coarse``. ``ascent`` adds the
    correction that it finds there, and smooths again.
    """

    def __init__(self, operator: Operator, basis: dict[Offset, Floats]) -> None:
        self.layout = layout = operator.layout
        plan = _plan(layout, tuple(operator.steps))
        buffer, diagonal = np.zeros(plan.size, np.float32), operator.diagonal
        buffer[: plan.inverse.start] = operator.conductances
        np.divide(1, diagonal, out=buffer[plan.inverse], where=diagonal > _NEGLIGIBLE)
        buffer[plan.half] = 0.5  # since products come in twos
        for point, place in plan.shares.items():
            buffer[place] = basis[point]
        self.rhs, self.x, self.coarse = buffer[plan.rhs], buffer[plan.x], buffer[plan.coarse]
        self.descent = partial(plan.descent.run, buffer)
        self.ascent = partial(plan.ascent.run, buffer)


class _Plan(NamedTuple):
    """Where a level's arrays lie in its buffer, after the conductances, and its two passes."""

    size: int
    inverse: slice
    rhs: slice
    x: slice
    coarse: slice
    half: slice
    shares: dict[Offset, slice]
    descent: Pass
    ascent: Pass


@lru_cache(maxsize=64)
def _plan(layout: Layout, steps: tuple[Offset, ...]) -> _Plan:
    """After smoothing, a point's residual comes only from the neighbours that were updated after
    it. A plane without such neighbours takes no part in either transfer.
    """
    size, order = layout.size, _ORDER

    def rank(point: Offset) -> int:
        return order.index((point[0] % 2, point[1] % 2))

    later = {p: [s for s in steps if rank(moved(p, s)) > rank(p)] for p in order}
    fine = [p for p in order[1:] if later[p]]
    shared = [point for point in SUPPORT if order[rank(point)] in fine]

    lengths = [2 * len(steps) * size, *[4 * size] * 3, *[size] * (2 + len(fine + shared))]
    starts = np.cumsum(lengths).tolist()
    inverse, rhs, x, coarse, half, *rest, total = starts
    residual = dict(zip([order[0], *fine], [coarse, *rest], strict=False))
    share = dict(zip(shared, rest[len(fine) :], strict=True))

    def couplings(point: Offset, chosen: Sequence[Offset]) -> list[tuple[int, int]]:
        return [(layout.coupling(point, s), x + layout.place(moved(point, s))) for s in chosen]

    def relax(point: Offset, chosen: Sequence[Offset]) -> Update:
        place = layout.place(point)
        return Update(x + place, rhs + place, inverse + place, couplings(point, chosen))

    def interpolate(point: Offset) -> Update:
        owners = product(range(point[0] + 1), range(point[1] + 1))
        shifts = {(point[0] - 2 * i, point[1] - 2 * j): layout.shift(i, j) for i, j in owners}
        terms = [(share[offset] + shift, coarse + shift) for offset, shift in shifts.items()]
        return Update(x + layout.place(point), x + layout.place(point), ABSENT, terms)

    restricted = [
        (share[p], residual[order[rank(p)]] + layout.shift(p[0] // 2, p[1] // 2)) for p in shared
    ]
    descent = [relax(p, [s for s in steps if s not in later[p]]) for p in order]
    descent += [Update(residual[p], ABSENT, ABSENT, couplings(p, later[p])) for p in residual]
    descent.append(Update(coarse, coarse, ABSENT, restricted))
    ascent = [Update(x, x, ABSENT, [(half, coarse)] * 2), *map(interpolate, fine)]
    ascent += [relax(p, steps) for p in order[::-1]]
    span = layout.reach, size - layout.reach, layout.reach
    places = [slice(*ends) for ends in pairwise(starts)]
    shares = dict(zip(shared, places[-len(shared) :], strict=True))
    passes = Pass(descent, *span), Pass(ascent, *span)
    return _Plan(total, places[0], places[1], places[2], places[3], places[4], shares, *passes)


def _in_planes(layout: Layout, coarse: Floats) -> Operator:
    below = Layout.of(*layout)
    values = np.zeros((len(coarse), 4 * below.size))
    for planes, lattice in zip(values, coarse, strict=True):
        for plane, part in below.pairs(planes, layout.inside(lattice)):
            plane[...] = part
    return Operator(below, values.ravel())


def _dense_inverse(layout: Layout, coarse: Floats) -> Floats:
    """Return a matrix for each lane."""
    one = layout._replace(lanes=1)
    size, planes = one.size, coarse.reshape(len(coarse), -1, layout.lanes).transpose(0, 2, 1)
    matrix, points, diagonal = np.zeros((layout.lanes, size, size)), np.arange(size), planes[-1]
    matrix[:, points, points] = diagonal / 2
    for step, plane in zip(STEPS, planes, strict=False):
        shift = one.shift(*step)
        matrix[:, points[: size - shift], points[shift:]] -= plane[:, : size - shift]
    is_live = diagonal > _NEGLIGIBLE
    live = np.flatnonzero(is_live.any(axis=0))
    roots = (is_live * np.where(is_live, diagonal, 1) ** -0.5)[:, live]
    scale, block = roots[:, :, None] * roots[:, None], np.s_[:, live[:, None], live]
    inverse, symmetric = np.zeros_like(matrix), matrix + matrix.transpose(0, 2, 1)
    inverse[block] = scale * np.linalg.pinv(scale * symmetric[block], 1e-12, hermitian=True)
    return inverse

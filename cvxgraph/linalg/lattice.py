"""A multigrid V-cycle for L x = rhs on a 2-D lattice, in single precision.

Each level is smoothed by Gauss-Seidel, one of its four planes after another, on the way down and
in the reverse order on the way up. So the cycle is a symmetric operator B, and the eigenvalues of
BL lie in [0, 1]. ``coarsening`` builds the levels, and ``planes`` runs the arithmetic.
"""

from itertools import product

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.linalg.coarsening import STEPS, SUPPORT, Layout, Offset, Operator, coarsen, moved
from cvxgraph.linalg.planes import ABSENT, Pass, Update

_COARSEST = 64  # points
_NEGLIGIBLE = 1e-11  # a point with so small a diagonal is left out of the cycle
_ORDER = (0, 0), (0, 1), (1, 0), (1, 1)


class Lattice:
    """The hierarchy of one lattice. ``cycle`` writes B @ ``rhs`` to ``x``; each is four planes."""

    def __init__(self, operator: Operator) -> None:
        self._levels: list[_Level] = []
        while True:
            layout, (basis, coarse) = operator.layout, coarsen(operator)
            self._levels.append(_Level(operator, basis))
            if layout.rows * layout.columns <= _COARSEST:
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
            level.descent.run()
            for plane, part in pairs:
                plane[...] = part
        last.descent.run()
        last.coarse[:] = np.einsum("ij,j->i", self._inverse, last.coarse)
        last.ascent.run()
        for level, pairs in zip(upper[::-1], self._up[::-1], strict=True):
            for plane, part in pairs:
                part[...] = plane
            level.ascent.run()


class _Level:
    """``descent`` smooths from zero, and restricts the residual to ``coarse``. ``ascent`` adds the
    correction that it finds there, and smooths again.

    After smoothing, a point's residual comes only from the neighbours that were updated after it.
    A plane without such neighbours takes no part in either transfer.
    """

    def __init__(self, operator: Operator, basis: dict[Offset, Floats]) -> None:
        self.layout = layout = operator.layout
        size, steps, order = layout.size, operator.steps, _ORDER

        def rank(point: Offset) -> int:
            return order.index((point[0] % 2, point[1] % 2))

        later = {p: [s for s in steps if rank(moved(p, s)) > rank(p)] for p in order}
        fine = [p for p in order[1:] if later[p]]
        shared = [point for point in SUPPORT if order[rank(point)] in fine]

        # Where each array starts. The conductances come first, as ``Layout.coupling`` has them.
        lengths = [operator.conductances.size, *[4 * size] * 3, *[size] * (2 + len(fine + shared))]
        inverse, rhs, x, coarse, half, *rest, total = np.cumsum(lengths).tolist()
        residual = dict(zip([order[0], *fine], [coarse, *rest], strict=False))
        share = dict(zip(shared, rest[len(fine) :], strict=True))
        buffer = np.zeros(total, np.float32)
        buffer[:inverse] = operator.conductances
        diagonal = operator.diagonal
        np.divide(1, diagonal, out=buffer[inverse:rhs], where=diagonal > _NEGLIGIBLE)
        buffer[half : half + size] = 0.5  # since products come in twos
        for point, start in share.items():
            buffer[start : start + size] = basis[point]
        self.rhs, self.x, self.coarse = buffer[rhs:x], buffer[x:coarse], buffer[coarse:][:size]

        def pulls(point: Offset, chosen: list[Offset]) -> list[tuple[int, int]]:
            return [(layout.coupling(point, s), x + layout.place(moved(point, s))) for s in chosen]

        def relax(point: Offset, chosen: list[Offset]) -> Update:
            place = layout.place(point)
            return Update(x + place, rhs + place, inverse + place, pulls(point, chosen))

        def interpolate(point: Offset) -> Update:
            owners = product(range(point[0] + 1), range(point[1] + 1))
            shifts = {(point[0] - 2 * i, point[1] - 2 * j): layout.shift(i, j) for i, j in owners}
            terms = [(share[offset] + shift, coarse + shift) for offset, shift in shifts.items()]
            return Update(x + layout.place(point), x + layout.place(point), ABSENT, terms)

        restricted = [
            (share[p], residual[order[rank(p)]] + layout.shift(p[0] // 2, p[1] // 2))
            for p in shared
        ]
        descent = [relax(p, [s for s in steps if s not in later[p]]) for p in order]
        descent += [Update(residual[p], ABSENT, ABSENT, pulls(p, later[p])) for p in residual]
        descent.append(Update(coarse, coarse, ABSENT, restricted))
        ascent = [Update(x, x, ABSENT, [(half, coarse)] * 2), *map(interpolate, fine)]
        ascent += [relax(p, steps) for p in order[::-1]]
        span = layout.reach, size - layout.reach, layout.reach
        self.descent, self.ascent = Pass(buffer, descent, *span), Pass(buffer, ascent, *span)


def _in_planes(layout: Layout, coarse: Floats) -> Operator:
    below = Layout.of(*layout)
    values = np.zeros((len(coarse), 4 * below.size))
    for planes, lattice in zip(values, coarse, strict=True):
        for plane, part in below.pairs(planes, layout.inside(lattice)):
            plane[...] = part
    return Operator(below, values.ravel())


def _dense_inverse(layout: Layout, coarse: Floats) -> Floats:
    size, diagonal = layout.size, coarse[-1]
    matrix = np.diag(diagonal / 2)
    for step, plane in zip(STEPS, coarse, strict=False):
        shift = layout.shift(*step)
        matrix -= np.diag(plane[: size - shift], shift)
    live = np.flatnonzero(diagonal > _NEGLIGIBLE)
    scale = np.outer(*[diagonal[live] ** -0.5] * 2)
    inverse, block = np.zeros((size, size)), np.ix_(live, live)
    inverse[block] = scale * np.linalg.pinv(
        scale * (matrix + matrix.T)[block], 1e-12, hermitian=True
    )
    return inverse

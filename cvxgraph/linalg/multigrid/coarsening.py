"""One level of black box multigrid on a 2-D lattice: the interpolation P, and the operator P' L P.

A point between two coarse ones follows each by its total conductance to that side. A point between
four satisfies its own equation. This is Dendy's method (J. Comput. Phys. 48, 1982).

A level is stored as four planes, one for each parity of row and column. The even-even plane holds
the coarse points, and any neighbour of those is a plane with a shift, so all arithmetic runs over
contiguous arrays. Each plane has a border of zeros.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.runtime import bands
from cvxgraph.runtime.jit import lean

Offset = tuple[int, int]  # in rows and columns of the fine lattice

STEPS = (1, 0), (0, 1), (1, 1), (1, -1)  # the directions in which a point stores its conductances
SUPPORT = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1)]  # of a basis function
_FAINT = 1e-7
_BAND, _CHUNK = 2**14, 512


class Layout(NamedTuple):
    """The shape of the coarse lattice, which with its border is that of a plane.

    Each point has ``lanes`` consecutive entries, one for each of as many independent lattices.
    """

    rows: int
    columns: int
    lanes: int = 1

    @classmethod
    def of(cls, rows: int, columns: int, lanes: int = 1) -> "Layout":
        """Return the layout of a fine lattice of this shape."""
        return cls((rows + 1) // 2, (columns + 1) // 2, lanes)

    @property
    def size(self) -> int:
        return (self.rows + 2) * (self.columns + 2) * self.lanes

    @property
    def reach(self) -> int:
        """The shift to the south-east. It is also where the first point lies."""
        return self.shift(1, 1)

    def shift(self, down: int, right: int) -> int:
        return (down * (self.columns + 2) + right) * self.lanes

    def place(self, point: Offset) -> int:
        """Return where, in four planes, the fine point at this offset from a coarse one lies."""
        down, right = point
        return (down % 2 * 2 + right % 2) * self.size + self.shift(down // 2, right // 2)

    def coupling(self, point: Offset, step: Offset) -> int:
        """Return where, among the conductances, that from a point to its neighbour lies."""
        if step not in STEPS:
            point, step = moved(point, step), (-step[0], -step[1])
        return 4 * self.size * STEPS.index(step) + self.place(point)

    def pairs(self, planes: Floats, lattice: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield matching views of four planes, and of a fine lattice without a border."""
        insides = planes.reshape(4, *self._shape)[:, 1:-1, 1:-1]
        for inside, (down, right) in zip(insides, product((0, 1), repeat=2), strict=True):
            part = lattice[down::2, right::2]
            yield inside[: part.shape[0], : part.shape[1]], part

    def inside(self, plane: Floats) -> Floats:
        return plane.reshape(self._shape)[1:-1, 1:-1]

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.rows + 2, self.columns + 2, self.lanes)[: 2 + (self.lanes > 1)]


class Operator(NamedTuple):
    """A grounded Laplacian: four planes of conductances for each of two or four STEPS, and then
    four of the diagonal.
    """

    layout: Layout
    values: Floats

    @property
    def conductances(self) -> Floats:
        return self.values[: -4 * self.layout.size]

    @property
    def diagonal(self) -> Floats:
        return self.values[-4 * self.layout.size :]

    @property
    def steps(self) -> list[Offset]:
        """The directions in which a point has neighbours, with opposite ones side by side."""
        stored = STEPS[: self.conductances.size // self.diagonal.size]
        return [(sign * down, sign * right) for down, right in stored for sign in (1, -1)]


def moved(point: Offset, step: Offset) -> Offset:
    return point[0] + step[0], point[1] + step[1]


def coarsen(operator: Operator) -> tuple[dict[Offset, Floats], Floats]:
    """Return each coarse point's share in the fine points of its SUPPORT, and the coarse operator
    as five planes: the conductances by STEPS, then the diagonal.
    """
    layout = operator.layout
    shares = np.zeros((len(SUPPORT), layout.size), np.float32)
    basis = dict(zip(SUPPORT, shares, strict=True))
    basis[0, 0][:] = operator.diagonal[: layout.size] > 0
    coarse = np.zeros((5, layout.size))
    parts = bands.cut(layout.reach, layout.size - layout.reach, _BAND)
    inside = np.zeros(layout.size, bool)
    layout.inside(inside)[:] = True
    views = [(_Band(operator, basis, inside, *part),) for part in parts]
    bands.run(_Band.interpolate_sides, views)
    bands.run(_Band.interpolate_centres, views)
    shared = _galerkin_terms(layout, tuple(operator.steps)), operator.values, shares.ravel(), coarse
    bands.run(lambda first, last: _add_products(*shared, first, last), parts)
    return basis, coarse


class _Band:
    """Some consecutive coarse points, each with the fine points around it."""

    def __init__(
        self, operator: Operator, basis: dict[Offset, Floats], inside: Bools, first: int, last: int
    ) -> None:
        self._operator, self._layout, self._steps = operator, operator.layout, operator.steps
        self._basis, self._inside, self._first, self._last = basis, inside, first, last

    def interpolate_sides(self) -> None:
        for axis, point in enumerate(STEPS[:2]):
            diagonal = self._diagonal(point)
            before, across, after = (
                self._total([self._coupling(point, s) for s in self._steps if s[axis] == side])
                for side in (-1, 0, 1)
            )
            leak = np.maximum(diagonal - before - across - after, 1e-300)
            # Between two walls a point still takes the mean, or a constant would not interpolate.
            # A masked coarse point can carry that value; one on the border cannot.
            least = _FAINT * diagonal
            before = np.maximum(before, least * self._view(self._inside, 0))
            after = np.maximum(after, least * self._view(self._inside, self._layout.shift(*point)))
            scale = 1 / (before + after + leak)
            self._share((0, 0), point)[:] = before * scale
            self._share(point, point)[:] = after * scale

    def interpolate_centres(self) -> None:
        centre = 1, 1
        couplings = {step: self._coupling(centre, step) for step in self._steps}
        leak = np.maximum(self._diagonal(centre) - self._total(list(couplings.values())), 1e-300)
        couplings = {step: np.maximum(c, 0) for step, c in couplings.items()}  # shares stay under 1
        scale = 1 / self._total([leak, *couplings.values()])
        for owner in product((0, 1), (0, 1)):
            down, right = 2 * owner[0] - 1, 2 * owner[1] - 1
            terms = [
                couplings[step] * self._share(owner, moved(centre, step))
                for step in ((down, 0), (0, right))
            ]
            terms += [couplings[down, right]] if (down, right) in couplings else []
            self._share(owner, centre)[:] = self._total(terms) * scale

    def _view(self, values: Floats, shift: int) -> Floats:
        return values[self._first + shift : self._last + shift]

    def _diagonal(self, point: Offset) -> Floats:
        return self._view(self._operator.diagonal, self._layout.place(point))

    def _coupling(self, point: Offset, step: Offset) -> Floats:
        return self._view(self._operator.conductances, self._layout.coupling(point, step))

    def _share(self, owner: Offset, point: Offset) -> Floats:
        """Return a fine point's share of the coarse point that is ``owner`` coarse steps away."""
        offset = point[0] - 2 * owner[0], point[1] - 2 * owner[1]
        return self._view(self._basis[offset], self._layout.shift(*owner))

    @staticmethod
    def _total(terms: list[Floats]) -> Floats:
        return sum(terms[1:], terms[0])


@lru_cache(maxsize=64)
def _galerkin_terms(layout: Layout, steps: tuple[Offset, ...]) -> Ints:
    """List the triple products of P' L P: the coarse plane, the sign, and each factor's place.

    A conductance is the negative of L's entry, on both levels.
    """
    terms, diagonal = [], 2 * len(steps) * layout.size
    for plane, owner in enumerate((*STEPS, (0, 0))):
        for own, step in product(SUPPORT, ((0, 0), *steps)):
            down, right = moved(own, step)
            if (other := (down - 2 * owner[0], right - 2 * owner[1])) in SUPPORT:
                entry = layout.coupling(own, step) if any(step) else diagonal + layout.place(own)
                left, far = (layout.size * SUPPORT.index(point) for point in (own, other))
                sign = 1 if any(step) == any(owner) else -1
                terms.append((plane, sign, left, entry, far + layout.shift(*owner)))
    return np.array(terms, np.int64)


@lean
def _add_products(
    terms: Ints, values: Floats, basis: Floats, coarse: Floats, first: int, last: int
) -> None:
    unsigned = np.uint64
    for front in range(first, last, _CHUNK):
        count, start = unsigned(min(_CHUNK, last - front)), unsigned(front)
        for k in range(len(terms)):
            plane, sign, left = terms[k, 0], float(terms[k, 1]), unsigned(terms[k, 2] + front)
            entry, far = unsigned(terms[k, 3] + front), unsigned(terms[k, 4] + front)
            for j in range(count):
                coarse[plane, start + j] += (
                    sign * values[entry + j] * basis[left + j] * basis[far + j]
                )

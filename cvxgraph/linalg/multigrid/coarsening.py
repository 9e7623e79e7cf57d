"""One level of black box multigrid on a 2-D lattice: the interpolation P, and the operator P' L P.

A point between two coarse ones follows each by its total conductance to that side. A point between
four satisfies its own equation. This is Dendy's method (J. Comput. Phys. 48, 1982).

A level is stored as four planes, one for each parity of row and column. The even-even plane holds
the coarse points, and any neighbour of those is a plane with a shift, so all arithmetic runs over
contiguous arrays. Each plane has a border of zeros.
"""

from collections.abc import Iterator
from functools import lru_cache, partial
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
    steps, arrays = tuple(operator.steps), (operator.values, shares.ravel())

    def sides(first: int, last: int) -> None:
        _share_sides(
            *_side_places(layout, steps), *arrays, inside, np.empty((3, _CHUNK)), first, last
        )

    def centres(first: int, last: int) -> None:
        _share_centres(*_centre_places(layout, steps), *arrays, np.empty((2, _CHUNK)), first, last)

    for work in (
        sides,
        centres,
        partial(_add_products, _galerkin_terms(layout, steps), *arrays, coarse),
    ):
        bands.run(work, parts)
    return basis, coarse


def _diagonal(layout: Layout, steps: tuple[Offset, ...], point: Offset) -> int:
    return 2 * len(steps) * layout.size + layout.place(point)


def _share(layout: Layout, owner: Offset, point: Offset) -> int:
    """Return where a fine point's share of the coarse point ``owner`` coarse steps away lies."""
    offset = point[0] - 2 * owner[0], point[1] - 2 * owner[1]
    return layout.size * SUPPORT.index(offset) + layout.shift(*owner)


@lru_cache(maxsize=64)
def _side_places(layout: Layout, steps: tuple[Offset, ...]) -> tuple[Ints, Ints]:
    """For the point along each axis: its diagonal, its two shares and the shift to the second
    owner. Then its couplings, each with its side: before, across or after.
    """
    points, origin = STEPS[:2], (0, 0)
    own = [
        (
            _diagonal(layout, steps, p),
            _share(layout, origin, p),
            _share(layout, p, p),
            layout.shift(*p),
        )
        for p in points
    ]
    couplings = [
        [(layout.coupling(p, s), 1 + s[axis]) for s in steps] for axis, p in enumerate(points)
    ]
    return np.array(own, np.int64), np.array(couplings, np.int64)


@lean
def _share_sides(
    own: Ints,
    couplings: Ints,
    values: Floats,
    shares: Floats,
    inside: Bools,
    totals: Floats,
    first: int,
    last: int,
) -> None:
    unsigned = np.uint64
    for front in range(first, last, _CHUNK):
        count, start = unsigned(min(_CHUNK, last - front)), unsigned(front)
        for axis in range(2):
            for side in range(3):
                for j in range(count):
                    totals[side, j] = 0
            for k in range(couplings.shape[1]):
                place, side = unsigned(couplings[axis, k, 0] + front), couplings[axis, k, 1]
                for j in range(count):
                    totals[side, j] += values[place + j]
            entry, near = unsigned(own[axis, 0] + front), unsigned(own[axis, 1] + front)
            far, beyond = unsigned(own[axis, 2] + front), unsigned(own[axis, 3] + front)
            for j in range(count):
                diagonal, before, after = values[entry + j], totals[0, j], totals[2, j]
                leak = max(diagonal - before - totals[1, j] - after, 1e-300)
                # Between two walls a point still takes the mean, or a constant would not
                # interpolate. A masked coarse point can carry that value; one on the border cannot.
                before = max(before, _FAINT * diagonal * inside[start + j])
                after = max(after, _FAINT * diagonal * inside[beyond + j])
                scale = 1 / (before + after + leak)
                shares[near + j], shares[far + j] = before * scale, after * scale


@lru_cache(maxsize=64)
def _centre_places(layout: Layout, steps: tuple[Offset, ...]) -> tuple[Ints, Ints]:
    """For the point between four: its diagonal and its couplings. Then for each owner: the share,
    and the coupling and the share of each neighbour through which it reaches that owner.
    """
    centre, owners = (1, 1), []
    for owner in product((0, 1), (0, 1)):
        down, right = 2 * owner[0] - 1, 2 * owner[1] - 1
        owners.append([_share(layout, owner, centre)])
        for step in ((down, 0), (0, right)):
            owners[-1] += layout.coupling(centre, step), _share(layout, owner, moved(centre, step))
        owners[-1] += [layout.coupling(centre, (down, right))] if (down, right) in steps else []
    entries = [_diagonal(layout, steps, centre), *(layout.coupling(centre, s) for s in steps)]
    return np.array(entries, np.int64), np.array(owners, np.int64)


@lean
def _share_centres(
    entries: Ints, owners: Ints, values: Floats, shares: Floats, work: Floats, first: int, last: int
) -> None:
    """Negative couplings count as none, so that the shares stay under 1."""
    unsigned, has_corners = np.uint64, owners.shape[1] > 5
    for front in range(first, last, _CHUNK):
        count, diagonal = unsigned(min(_CHUNK, last - front)), unsigned(entries[0] + front)
        for j in range(count):
            work[0, j], work[1, j] = values[diagonal + j], 0
        for k in range(1, entries.size):
            place = unsigned(entries[k] + front)
            for j in range(count):
                work[0, j] -= values[place + j]
                work[1, j] += max(values[place + j], 0.0)
        for j in range(count):
            work[0, j] = 1 / (max(work[0, j], 1e-300) + work[1, j])
        for k in range(4):
            out, corner = unsigned(owners[k, 0] + front), unsigned(owners[k, -1] + front)
            for j in range(count):
                work[1, j] = max(values[corner + j], 0.0) if has_corners else 0.0
            for column in (1, 3):
                place = unsigned(owners[k, column] + front)
                share = unsigned(owners[k, column + 1] + front)
                for j in range(count):
                    work[1, j] += max(values[place + j], 0.0) * shares[share + j]
            for j in range(count):
                shares[out + j] = work[0, j] * work[1, j]


@lru_cache(maxsize=64)
def _galerkin_terms(layout: Layout, steps: tuple[Offset, ...]) -> Ints:
    """List the triple products of P' L P: the coarse plane, the sign, and each factor's place.

    A conductance is the negative of L's entry, on both levels.
    """
    terms = []
    for plane, owner in enumerate((*STEPS, (0, 0))):
        for own, step in product(SUPPORT, ((0, 0), *steps)):
            down, right = moved(own, step)
            if (other := (down - 2 * owner[0], right - 2 * owner[1])) in SUPPORT:
                entry = layout.coupling(own, step) if any(step) else _diagonal(layout, steps, own)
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

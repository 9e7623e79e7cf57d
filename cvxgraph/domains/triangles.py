"""The stencil of a grid with diagonals, and the cost of a move under wind.

A cell's eight neighbours make eight triangles around it. Each triangle has two arcs into the cell:
one along an axis, and one along the diagonal beside it. Flows on the two add up to a vector v in
the sector between them, which costs

    weight * (radius * |v| - drift @ v),      radius = 1 / (1 - e),   drift = e * radius * heading,

where e is the eccentricity of the front. A triangle's own frame has x along its axial move, and y
towards its diagonal one.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.domains.stencil import Lattice, Stencil

TRIANGLES, ARCS = 8, 16  # of a cell; triangle t has the arcs 2t and 2t + 1
_AXES = np.eye(2, dtype=np.int64)
_FRAMES = np.array(
    [(i * _AXES[axis], j * _AXES[1 - axis]) for axis, i, j in product((0, 1), (-1, 1), (-1, 1))]
)
MOVES = np.cumsum(_FRAMES, axis=1).reshape(ARCS, 2)
_PIECE = 2048  # cells whose temporaries stay in the cache
_ROUNDING = 8 * float(np.finfo(float).eps)


class Legs(NamedTuple):
    """The steps along x and along y of each triangle, which are numbered like its arcs."""

    axis: Ints
    sign: Ints


LEGS = Legs(np.abs(_FRAMES[..., 1]).ravel(), _FRAMES.sum(axis=2).ravel())


class Frames(NamedTuple):
    """Of each triangle: its x and y in the grid's axes, a cell's sides along those, and the cosine
    and sine of its sector.
    """

    axes: Floats
    sides: Floats
    edge: Floats


class Cones(NamedTuple):
    """Weights w allow the slopes s if some p has ``s[arcs] <= by_weight @ w + by_vector @ p``,
    and the norm of each pair of entries of p is at most its entry of ``radius @ w``.
    """

    arcs: Ints
    by_weight: Sparse
    by_vector: Sparse
    radius: Sparse


def wind_of(heading: Floats, elongation: Floats) -> Floats:
    """Return three rows: each cell's radius, and its drift along the two axes."""
    angle, square = np.radians(heading).ravel(), elongation.ravel() ** 2
    eccentricity = np.sqrt(1 - 1 / square)
    radius = (1 + eccentricity) * square
    drift = eccentricity * radius
    return np.array([radius, -drift * np.cos(angle), drift * np.sin(angle)])


def flow_across_faces(per_arc: Floats, spacing: tuple[float, ...]) -> Floats:
    """Return the flow from each cell to the next along each axis, given rows by columns by arcs.

    A diagonal move goes by way of its triangle's axial corner, so the result is conserved too.
    """
    rows, columns, _ = per_arc.shape
    total = np.zeros((rows + 2, columns + 2, 2))
    for t, frame in enumerate(_FRAMES):
        axial, diagonal = (
            per_arc[..., k] / np.hypot(*MOVES[k] * spacing) for k in (2 * t, 2 * t + 1)
        )
        for step, tail, mass in zip(
            frame, -MOVES[2 * t :], (axial + diagonal, diagonal), strict=False
        ):
            i, j = 1 + np.minimum(tail, tail + step)
            total[i : i + rows, j : j + columns, abs(step[1])] += step.sum() * mass
    return total[1:-1, 1:-1].copy()


@dataclass(frozen=True)
class Triangles(Stencil):
    """``usable`` marks the arcs that exist. One between merged cells still shapes its triangle.

    After ``gathered``, each cell has one more arc, its exit, which is free.
    """

    lattice: Lattice = field(kw_only=True)
    spacing: tuple[float, ...] = field(kw_only=True)
    wind: Floats = field(kw_only=True)
    usable: Bools = field(kw_only=True)

    @classmethod
    def of(
        cls, is_open: Bools, spacing: tuple[float, ...], wind: Floats | None = None
    ) -> "Triangles":
        """A triangle needs its axial neighbour. Without that, the next one has its diagonal."""
        (rows, columns), size, padded = is_open.shape, is_open.size, np.pad(is_open, 1)
        usable = np.array(
            [padded[1 - i : 1 - i + rows, 1 - j : 1 - j + columns] & is_open for i, j in MOVES]
        )
        usable[1::2] &= usable[::2]
        usable = usable.reshape(ARCS, size).T.copy()
        cells = np.arange(size, dtype=np.uint32)
        lattice = Lattice(cells.reshape(rows, columns), tuple(map(tuple, (-MOVES).tolist())))
        tail = usable * lattice.steps.astype(np.uint32)  # a negative step wraps around, and back
        tail += cells[:, None]
        return cls(
            size,
            tail.ravel(),
            np.repeat(cells, ARCS),
            tuple((1 / np.hypot(*(MOVES * spacing).T)).tolist()),
            one_sided=True,
            lattice=lattice,
            spacing=spacing,
            wind=np.repeat([[1.0], [0.0], [0.0]], size, axis=1) if wind is None else wind,
            usable=usable,
        )

    @cached_property
    def frames(self) -> Frames:
        sides = np.abs(_FRAMES) @ np.array(self.spacing)
        return Frames(_FRAMES.astype(float), sides, sides / np.hypot(*sides.T)[:, None])

    @cached_property
    def later_ends(self) -> Ints:
        """How far from its cell each leg's later end is, in C order. It stands for the edge."""
        tails = self.lattice.steps
        return np.maximum(tails, np.c_[np.zeros(TRIANGLES, tails.dtype), tails[::2]].ravel())

    @cached_property
    def anisotropy(self) -> float:
        return float((self.wind[0] + np.hypot(*self.wind[1:])).max())

    @property
    def rounding(self) -> float:
        """The share by which a computed cost may be off, since the drift cancels the radius."""
        return _ROUNDING * self.anisotropy if self.anisotropy > 1 else 0.0

    @cached_property
    def exits(self) -> Ints:
        """The arcs that lead to the node that ``gathered`` added."""
        width = len(self.scale)
        leaves = self.tail[ARCS::width] != self.head[ARCS::width] if width > ARCS else []
        return np.flatnonzero(leaves) * width + ARCS

    def sharing(self, other: Stencil) -> Stencil:
        if isinstance(other, Triangles) and np.array_equal(self.usable, other.usable):
            return Stencil.sharing(replace(self, usable=other.usable), other)
        return self

    def gathered(self, nodes: Ints) -> tuple[Stencil, Ints]:
        """Under wind a time can rest on a later one, so holding the nodes level would change it."""
        return (self, nodes) if self.anisotropy == 1 or nodes.size == 1 else self.with_exits(nodes)

    def with_exits(self, cells: Ints) -> tuple["Triangles", Ints]:
        """Add a node that is reached as soon as one of these cells is. Return it too."""
        own = self.lattice.nodes.ravel()
        tail, head = (np.c_[ends.reshape(-1, ARCS), own] for ends in (self.tail, self.head))
        head[cells, ARCS] = self.num_nodes
        stencil = replace(
            self,
            num_nodes=self.num_nodes + 1,
            tail=tail.ravel(),
            head=head.ravel(),
            scale=(*self.scale, max(self.scale)),
        )
        return stencil, np.array([self.num_nodes])

    def coarsened(self, is_open: Bools, side: int, parent: Ints, counts: Bools) -> "Triangles":
        """Return the stencil of larger cells, each with the mean wind of its cells that count."""
        shares = counts + 1e-9  # so that a closed cell has a valid wind too
        wind = np.array([np.bincount(parent, shares * row) for row in self.wind])
        spacing = tuple(side * h for h in self.spacing)
        coarse = Triangles.of(is_open, spacing, wind / np.bincount(parent, shares))
        if len(self.scale) == ARCS:
            return coarse
        return coarse.with_exits(parent[self.exits // len(self.scale)])[0]

    def without(self, groups: Bools) -> "Triangles":
        tail = np.where(self.spread(groups), self.head, self.tail)
        return replace(self, tail=tail, usable=self.usable & ~groups[:, None])

    def reversed(self) -> Stencil:
        label = np.arange(self.num_nodes)
        label[self.tail[self.exits]] = self.head[self.exits]
        return replace(self, wind=self.wind * [[1], [-1], [-1]]).merged(label, label.size)

    def is_sweepable(self, slope_norm: float) -> bool:
        return True

    def fingerprint(self) -> tuple[int, ...]:
        return *super().fingerprint(), zlib.crc32(self.wind.data), hash(self.spacing)

    def pieces(self, first: int = 0, last: int | None = None) -> Iterator[slice]:
        last = self.num_groups if last is None else last
        return (slice(start, min(start + _PIECE, last)) for start in range(first, last, _PIECE))

    def vectors(self, flow: Floats) -> Floats:
        """Turn flows, cells by arcs, into vectors: 2 by triangles by cells."""
        arcs, (cos, sin) = flow.T[:ARCS].copy(), self.frames.edge.T[..., None]
        return np.array([arcs[::2] + cos * arcs[1::2], sin * arcs[1::2]])

    def on_arcs(self, x: Floats, y: Floats, flow: Floats) -> None:
        """Undo ``vectors``, and add the result to ``flow``."""
        cos, sin = self.frames.edge.T[..., None]
        arcs = np.empty((ARCS, len(flow)))
        np.divide(y, sin, out=arcs[1::2])
        np.subtract(x, cos * arcs[1::2], out=arcs[::2])
        flow[:, :ARCS] += arcs.T

    def costs(self, x: Floats, y: Floats, cells: slice) -> Floats:
        """Return what each triangle's vector costs for each unit of the weight."""
        length = np.sqrt(x * x + y * y)
        if self.anisotropy == 1:
            return length
        along, across = self._drifts(cells)
        return self.wind[0, cells] * length - along * x - across * y

    def flow_norms(self, flow: Floats, p: float) -> Floats:
        raise NotImplementedError("the gauge measures a flow under wind")

    def slope_norms(self, potential: Floats, p: float) -> Floats:
        """Return the least weight under which each cell allows the potential."""
        return np.concatenate([self._steepest(potential, cells)[0] for cells in self.pieces()])

    def norm_rates(self, potential: Floats, p: float) -> Floats:
        flow = np.zeros((self.num_groups, len(self.scale)))
        for cells in self.pieces():
            x, y = self._steepest(potential, cells)[1]
            self.on_arcs(x, y, flow[cells])
        return flow.ravel()

    def cones(self) -> Cones:
        """A slope may not exceed that of a vector p in the disc, less the drift's part."""
        count, width = self.num_groups, len(self.scale)
        cell, slot = np.nonzero(self.usable)
        is_wide, rows = self.usable[cell, slot | 1], np.arange(cell.size)
        directions = MOVES * self.spacing * np.array(self.scale)[:ARCS, None]
        rates = -(directions[slot] * self.wind[1:, cell].T).sum(axis=1)
        rates += self.wind[0, cell] * ~is_wide  # a lone arc needs no disc
        arcs = np.r_[cell * width + slot, self.exits]
        by_weight = sp.csr_array((rates, (rows, cell)), shape=(arcs.size, count))
        pairs = rows[is_wide]
        columns = (np.arange(pairs.size) & ~1)[:, None] + np.arange(2)
        entries = directions[slot[pairs]].ravel(), (np.repeat(pairs, 2), columns.ravel())
        by_vector = sp.csr_array(entries, shape=(arcs.size, pairs.size))
        radius = sp.diags_array(self.wind[0], format="csr")[cell[pairs[::2]]]
        for matrix in (by_weight, by_vector):
            matrix.eliminate_zeros()
        return Cones(arcs, by_weight, by_vector, radius)

    @property
    def _is_large_grid(self) -> bool:
        return False  # its pieces are no stencils, because of the data of each cell

    def _drifts(self, cells: slice) -> Floats:
        return self.frames.axes.swapaxes(0, 1) @ self.wind[1:, cells]

    def _steepest(self, potential: Floats, cells: slice) -> tuple[Floats, Floats]:
        """Return each cell's largest rise along a vector of unit cost, and that vector."""
        tail, head = (
            ends.reshape(self.num_groups, -1)[cells, :ARCS].T for ends in (self.tail, self.head)
        )
        slopes = (potential[head] - potential[tail]) * np.array(self.scale)[:ARCS, None]
        (cos, sin), usable = self.frames.edge.T[..., None], self.usable[cells].T
        x, y = slopes[::2], (slopes[1::2] - cos * slopes[::2]) / sin
        # The best vector lies on an edge of the sector, or else |slope + w drift| = w radius.
        (along, across), radius = self._drifts(cells), self.wind[0, cells]
        room, lean = radius**2 - along**2 - across**2, x * along + y * across
        w = (lean + np.sqrt(lean**2 + room * (x * x + y * y))) / room
        u, v, one = x + w * along, y + w * across, np.ones(x.shape)
        is_inside = usable[1::2] & (v > 0) & (v * cos < u * sin)
        tried = np.array([[one, 0 * one], [cos * one, sin * one], np.where(is_inside, [u, v], 1)])
        tried /= self.costs(tried[:, 0], tried[:, 1], cells)[:, None]
        rises = (tried[:, 0] * x + tried[:, 1] * y) * [usable[::2], usable[1::2], is_inside]
        rises = rises.reshape(3 * TRIANGLES, -1)
        norms = np.maximum(rises.max(axis=0), 0)
        is_best = (np.arange(len(rises))[:, None] == rises.argmax(axis=0)) & (norms > 0)
        return norms, (tried * is_best.reshape(3, 1, TRIANGLES, -1)).sum(axis=0)

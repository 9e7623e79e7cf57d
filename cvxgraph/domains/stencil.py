"""The difference operator of a domain, in the one form that every solver reads."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse

_PIECE = 3 * 2**13  # arcs: whole cells of any grid, whose temporaries stay in the cache


Offsets = tuple[tuple[int, ...], ...]


def axial_offsets(ndim: int, scheme: str) -> Offsets:
    """Return the next cell along each axis, and for the upwind scheme, first the one before."""
    steps = (-1, 1) if scheme == "upwind" else (1,)
    return tuple(
        tuple(step * (k == axis) for k in range(ndim)) for axis in range(ndim) for step in steps
    )


@dataclass(frozen=True)
class Lattice:
    """A grid's cells, each a group. Arc k of a cell joins it to the cell ``offsets[k]`` away.

    ``nodes`` has the grid's shape, and holds each cell's node.
    """

    nodes: Ints
    offsets: Offsets

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @cached_property
    def scheme(self) -> str | None:
        """The axial scheme with these offsets, or None. Code that assumes one must ask for it."""
        known = {axial_offsets(len(self.shape), name): name for name in ("forward", "upwind")}
        return known.get(self.offsets)

    @property
    def steps(self) -> Ints:
        """The offsets among the cells in C order."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return np.array(self.offsets) @ np.array(strides)


@dataclass(frozen=True)
class Stencil:
    """Arcs in consecutive groups. A group has one weight, which limits its arcs' slopes together.

    The slope of an arc is ``scale * (phi[head] - phi[tail])``. An arc that is absent, at a border
    or a mask, stays in its place as a self-loop.

    Attributes
    ----------
    tail, head : uint32 arrays, one entry per arc
    scale : one factor for each arc of a group
    start : where each group begins, if their sizes differ; ``scale`` is then ``(1.0,)``
    one_sided : only a rise along an arc counts
    lattice : on a grid, its shape and offsets
    """

    num_nodes: int
    tail: Ints
    head: Ints
    scale: tuple[float, ...] = (1.0,)
    start: Ints | None = None
    one_sided: bool = False
    lattice: Lattice | None = None

    @property
    def num_arcs(self) -> int:
        return self.tail.size

    @property
    def num_groups(self) -> int:
        return self.num_arcs // len(self.scale) if self.start is None else self.start.size - 1

    @property
    def paired(self) -> bool:
        """The arcs come in opposite pairs, one for each axis, of which only the steeper counts."""
        return self.lattice is not None and self.lattice.scheme == "upwind"

    @property
    def enters_cells(self) -> bool:
        """Each group is a cell, and its arcs lead into that cell from neighbours on all sides."""
        return self.lattice is not None and self.one_sided

    @cached_property
    def widest(self) -> int:
        """The number of arcs in the largest group."""
        return len(self.scale) if self.start is None else int(np.diff(self.start).max())

    @property
    def anisotropy(self) -> float:
        """The most that a unit of length can cost, for each unit of its weight."""
        return 1.0

    @property
    def present(self) -> Bools:
        return self.tail != self.head

    def is_sweepable(self, slope_norm: float) -> bool:
        """Tell whether one sweep gives the exact distance."""
        return self.paired or slope_norm == np.inf or self.widest == 1

    def fingerprint(self) -> tuple[int, ...]:
        return self.num_nodes, self.num_arcs, zlib.crc32(self.tail.data), zlib.crc32(self.head.data)

    def spread(self, per_group: Floats) -> Floats:
        """Give each arc the value of its group."""
        return np.repeat(per_group, len(self.scale) if self.start is None else np.diff(self.start))

    def scaled(self, per_arc: Floats, power: int = 1) -> Floats:
        """Multiply each arc's value by a power of its scale, in place."""
        if len(set(self.scale)) > 1:
            per_arc.reshape(-1, len(self.scale))[...] *= np.array(self.scale) ** power
        elif self.scale[0] != 1:
            per_arc *= np.float64(self.scale[0]) ** power
        return per_arc

    def slopes(self, potential: Floats) -> Floats:
        if self._is_large_grid:
            return self._by_pieces(lambda part, _: part.slopes(potential), self.num_arcs)
        rise = potential.take(self.head)
        rise -= potential.take(self.tail)
        return self.scaled(rise)

    def slope_sizes(self, potential: Floats) -> Floats:
        """Return how much of each arc's slope counts against its weight."""
        slopes = self.slopes(potential)
        return np.maximum(slopes, 0, out=slopes) if self.one_sided else np.abs(slopes, out=slopes)

    def matrix(self) -> Sparse:
        """Return the matrix, arcs by nodes, that takes a potential to its slopes."""
        arcs = np.flatnonzero(self.present)
        scale = self.scaled(np.ones(self.num_arcs))[arcs]
        rows, nodes = np.r_[arcs, arcs], np.r_[self.head[arcs], self.tail[arcs]]
        shape = (self.num_arcs, self.num_nodes)
        return sp.csr_array((np.r_[scale, -scale], (rows, nodes)), shape=shape)

    def adjacency(self) -> Sparse:
        """Return a matrix with an entry at (tail, head) for each arc."""
        ones = np.ones(self.num_arcs, dtype=bool)
        # The searches of SciPy 1.13 need 32-bit indices, and may never end on repeated entries.
        ends = self.tail.astype(np.int32), self.head.astype(np.int32)
        return sp.coo_array((ones, ends), shape=(self.num_nodes,) * 2).tocsr()

    def group_norms(self, per_arc: Floats, p: float, *, overwrite: bool = False) -> Floats:
        """Return the p-norm of each group of nonnegative values, for p = 1, 2 or infinity."""
        combine = np.maximum if p == np.inf else np.add
        values = np.square(per_arc, out=per_arc if overwrite else None) if p == 2 else per_arc
        if self.start is not None:
            total = combine.reduceat(values, self.start[:-1])
        else:
            columns = values.reshape(self.num_groups, -1).T if values.size else values[None]
            total = columns[0].copy()
            for column in columns[1:]:
                combine(total, column, out=total)
        return np.sqrt(total, out=total) if p == 2 else total

    def slope_norms(self, potential: Floats, p: float) -> Floats:
        """Return the p-norm of the gradient in each group."""
        if self._is_large_grid:
            return self._by_pieces(lambda part, _: part.slope_norms(potential, p), self.num_groups)
        sizes = self.slope_sizes(potential)
        sizes = np.maximum(sizes[::2], sizes[1::2]) if self.paired else sizes
        return self.group_norms(sizes, p, overwrite=True)

    def norm_rates(self, potential: Floats, p: float) -> Floats:
        """Return a subgradient of each group's norm, by the slopes of its arcs."""
        slopes = self.slopes(potential)
        sizes = np.maximum(slopes, 0) if self.one_sided else np.abs(slopes)
        if self.paired:
            pairs = sizes.reshape(-1, 2)
            pairs[np.arange(len(pairs)), pairs.argmin(axis=1)] = 0
        norms = self.spread(self.group_norms(sizes, p))
        share = (sizes > 0).astype(float)
        if p == 2:
            share = np.divide(sizes, norms, out=share, where=norms > 0)
        elif p == np.inf:
            share *= sizes == norms
            share /= self.spread(np.maximum(self.group_norms(share, 1), 1))
        return np.sign(slopes) * share

    def flow_norms(self, flow: Floats, p: float) -> Floats:
        """Return the p-norm of the flow in each group. What a pair of arcs carries adds up."""
        if self._is_large_grid:
            return self._by_pieces(
                lambda part, arcs: part.flow_norms(flow[arcs], p), self.num_groups
            )
        sizes = np.abs(flow)
        return self.group_norms(
            sizes[::2] + sizes[1::2] if self.paired else sizes, p, overwrite=True
        )

    @property
    def _is_large_grid(self) -> bool:
        return self.lattice is not None and self.num_arcs > _PIECE

    def _by_pieces(self, work: Callable[["Stencil", slice], Floats], size: int) -> Floats:
        """Join the results for runs of cells, each a stencil of its own with these of the arcs."""
        joined, filled = np.empty(size), 0
        for first in range(0, self.num_arcs, _PIECE):
            arcs = slice(first, first + _PIECE)
            values = work(replace(self, tail=self.tail[arcs], head=self.head[arcs]), arcs)
            joined[filled : filled + values.size] = values
            filled += values.size
        return joined

    def merged(self, label: Ints, count: int) -> "Stencil":
        """Return the stencil in which nodes with one label are one node."""
        label = label.astype(np.uint32, copy=False)
        if count == self.num_nodes and (label == np.arange(count, dtype=np.uint32)).all():
            return self
        lattice = self.lattice and replace(self.lattice, nodes=label[self.lattice.nodes])
        tail, head = label[self.tail], label[self.head]
        return replace(self, num_nodes=count, tail=tail, head=head, lattice=lattice)

    def sharing(self, other: "Stencil") -> "Stencil":
        """Return it on the other's arrays if they hold the same arcs, which saves their memory.

        It does not matter at which node an absent arc loops.
        """
        if (self.num_nodes, self.num_arcs) != (other.num_nodes, other.num_arcs):
            return self
        is_same = (self.tail == other.tail) & (self.head == other.head)
        if not (is_same.all() or (is_same | ~(self.present | other.present)).all()):
            return self
        return replace(self, tail=other.tail, head=other.head)

    def gathered(self, nodes: Ints) -> tuple["Stencil", Ints]:
        """Return a stencil and nodes that, once merged, are reached when the first of these is."""
        return self, nodes

    def reversed(self) -> "Stencil":
        """Return a stencil on which a sweep gives about the time back to its seeds."""
        if self.one_sided and not self.paired:
            return replace(self, tail=self.head, head=self.tail)
        return self

    def without(self, groups: Bools) -> "Stencil":
        """Return the stencil in which the arcs of ``groups`` are absent."""
        if self.paired:
            return replace(self, tail=np.where(self.spread(groups), self.head, self.tail))
        return replace(self, head=np.where(self.spread(groups), self.tail, self.head))


def dual_norm(p: float) -> float:
    """Return the exponent conjugate to 1, 2 or infinity."""
    return {1: np.inf, 2: 2.0}.get(p, 1.0)  # type: ignore[call-overload]

"""Regular grids in two and three dimensions."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.domains.checks import first_entry, is_integer, real_array
from cvxgraph.domains.domain import Domain, frozen
from cvxgraph.domains.memory import TooLargeError, require_memory
from cvxgraph.domains.readers import rasters
from cvxgraph.domains.readers.places import read_cells
from cvxgraph.domains.stencil import Lattice, Stencil, axial_offsets

_MARCHING_BYTES_PER_CELL = 100  # the lightest use of a grid


class Grid(Domain):
    """A regular grid of cells, each with one weight and one value of the potential.

    Parameters
    ----------
    shape : tuple of 2 or 3 ints
        The number of cells along each axis.
    scheme : {"upwind", "forward"}
        How a cell's gradient is measured. ``"upwind"`` takes, along each axis, the larger rise
        into the cell from a neighbour, so distances equal first-order fast marching.
        ``"forward"`` takes the difference to the next cell, which is 0 at the far border.
    spacing : float, or one per axis
        The side of a cell.
    mask : array of this shape, of booleans or of 0 and 1, optional
        True where a cell is impassable. Every difference that touches such a cell is removed,
        and a code for no data there is ignored. In a masked array, a masked entry counts as true.
        If it has labels, as a DataArray does, labelled weights must be laid out like it.

    Raises
    ------
    ValueError
        If an argument has the wrong shape or value.
    MemoryError
        If the grid cannot fit in memory.

    Examples
    --------
    >>> Grid((40, 60), spacing=(2, 1))
    Grid((40, 60), scheme='upwind', spacing=(2.0, 1.0))
    """

    _axes: rasters.Axes | None = None  # a labelled mask's

    def __init__(
        self,
        shape: Sequence[int],
        *,
        scheme: str = "upwind",
        spacing: float | Sequence[float] = 1.0,
        mask: Any = None,
    ) -> None:
        if np.ndim(shape) != 1 or len(shape) not in (2, 3):
            raise ValueError(f"shape must hold 2 or 3 sizes, but it is {shape!r}")
        if not all(is_integer(size) and size > 0 for size in shape):
            raise ValueError(f"shape must hold positive integers, but it is {shape!r}")
        if scheme not in ("upwind", "forward"):
            raise ValueError(f"scheme must be 'upwind' or 'forward', but it is {scheme!r}")
        self._shape = tuple(int(size) for size in shape)
        self._scheme = scheme
        require_memory(self.size * _MARCHING_BYTES_PER_CELL, f"A grid of shape {self._shape}")
        if self.size * 2 * self.ndim >= 2**31:
            raise TooLargeError(f"A grid of shape {self._shape} has too many cells to index")

        sides = real_array("spacing", spacing, (self.ndim,))
        bad = ~(np.isfinite(sides) & (sides > 0))
        if bad.any():
            raise ValueError(f"{first_entry('spacing', sides, bad)}; it must be positive")
        self._spacing = tuple(sides.tolist())
        self._mask = None if mask is None else self._checked_mask(mask)
        if (axes := rasters.axes_of(mask, self._shape)) is not None:
            rasters.check_orientation("mask", axes)
            self._axes = axes

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def ndim(self) -> int:
        return len(self._shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self._shape)

    @property
    def scheme(self) -> str:
        return self._scheme

    @property
    def spacing(self) -> tuple[float, ...]:
        """The side of a cell along each axis."""
        return self._spacing

    @property
    def mask(self) -> Bools | None:
        """The impassable cells, read-only, or None."""
        return self._mask

    def __repr__(self) -> str:
        masked = "" if self._mask is None else f", mask=<{self._mask.sum()} cells>"
        return f"Grid({self._shape}, scheme={self._scheme!r}, spacing={self._spacing}{masked})"

    def _checked_mask(self, mask: Any) -> Bools:
        values = real_array("mask", mask, self._shape)
        if np.ma.is_masked(mask):
            values[mask.mask] = 1
        bad = (values != 0) & (values != 1)
        if bad.any():
            raise ValueError(f"{first_entry('mask', values, bad)}, but a mask must be boolean")
        return frozen(values.astype(bool))

    @property
    def _node_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def _widest(self) -> int:
        return self.ndim

    @property
    def _unused(self) -> Bools | None:
        return self._mask

    @property
    def _surely_connected(self) -> bool:
        return self._mask is None

    def _aligned(self, **arguments: Any) -> list[Any]:
        return rasters.aligned(self._shape, self._axes, arguments)

    def _closed(self, where: Bools) -> Self:
        grid = copy.copy(self)
        grid._mask = frozen(where.copy() if self._mask is None else where | self._mask)
        return grid

    def _metric_shape(self) -> tuple[int, ...]:
        if self._scheme != "forward":
            raise ValueError('a metric field needs Grid(..., scheme="forward"), but this is upwind')
        return (*self._shape, self.ndim, self.ndim)

    def _content(self) -> tuple[Any, ...]:
        mask = None if self._mask is None else np.packbits(self._mask).tobytes()
        return self._shape, self._scheme, self._spacing, mask

    def _stencil(self, scheme: str | None = None) -> Stencil:
        offsets = axial_offsets(self.ndim, scheme or self._scheme)
        cells = np.arange(self.size, dtype=np.uint32).reshape(self._shape)
        own = np.repeat(cells.ravel(), len(offsets))
        neighbour = own.copy()
        for slot, offset in enumerate(offsets):
            here, there = _shifted(offset)
            neighbour.reshape(*self._shape, -1)[..., slot][here] = cells[there]
        if self._mask is not None:
            blocked = self._mask.ravel()
            neighbour = np.where(blocked[own] | blocked[neighbour], own, neighbour)

        scale = tuple(1 / math.hypot(*np.multiply(offset, self._spacing)) for offset in offsets)
        if (lattice := Lattice(cells, offsets)).scheme == "forward":
            return Stencil(self.size, own, neighbour, scale, lattice=lattice)
        return Stencil(self.size, neighbour, own, scale, one_sided=True, lattice=lattice)

    def _edge_flow(self, per_arc: Floats) -> Floats:
        """Entry ``[..., axis]`` is the flow from a cell to the next one along ``axis``."""
        arcs = per_arc.reshape(*self._shape, self.ndim, -1)
        if self._scheme == "forward":
            return arcs[..., 0] / self._spacing
        flow = -arcs[..., 1]
        for axis in range(self.ndim):
            here, there = neighbours(axis, 1)
            flow[..., axis][here] += arcs[..., axis, 0][there]
        return flow / self._spacing

    def _place(self, node: int) -> tuple[int, ...]:
        return tuple(int(i) for i in np.unravel_index(node, self._shape))

    def _places(self, name: str, places: Any) -> Ints:
        return read_cells(name, places, self._shape, self._mask)


def neighbours(axis: int, step: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Index the cells that have a neighbour ``step`` away along ``axis``, and those neighbours."""
    return _shifted((0,) * axis + (step,))


def _shifted(offset: tuple[int, ...]) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Index the cells that have a neighbour at this offset, and those neighbours."""
    return (
        tuple(slice(max(-step, 0), -step if step > 0 else None) for step in offset),
        tuple(slice(max(step, 0), step if step < 0 else None) for step in offset),
    )

"""Regular grids in two and three dimensions."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.domains.checks import first_entry, flag, is_integer, real_array
from cvxgraph.domains.domain import Domain, frozen
from cvxgraph.domains.memory import TooLargeError, require_memory
from cvxgraph.domains.readers import rasters, wind
from cvxgraph.domains.readers.places import read_cells
from cvxgraph.domains.stencil import Lattice, Stencil, axial_offsets
from cvxgraph.domains.triangles import Triangles, flow_across_faces, wind_of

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
    diagonals : bool, optional
        True gives each cell of a 2-D upwind grid eight neighbours, so that a wall whose cells touch
        only at their corners does not hold. A move starts anywhere between two adjacent neighbours.
        It passes a corner unless both cells beside it are masked. False and None give four.
    heading : float or array of this shape, optional
        The direction in which a front runs fastest, in degrees clockwise from up, which is where
        the row index falls. A weight is the cost of a unit length along it. It implies diagonals.
    elongation : float or array of this shape, optional
        The length over the breadth of the front from a point, 1 or more. It implies diagonals.
        Under the mask, neither raster is read. Labelled ones are aligned with a labelled mask.

    Raises
    ------
    ValueError
        If an argument has the wrong shape or value, or a 3-D or forward grid is to have diagonals.
    MemoryError
        If the grid cannot fit in memory.

    Examples
    --------
    >>> Grid((40, 60), spacing=(2, 1))
    Grid((40, 60), scheme='upwind', spacing=(2.0, 1.0))
    """

    _axes: rasters.Axes | None = None  # of the first raster with labels,
    _labelled = "mask"  # which is this one
    _diagonals: bool | None = None
    _wind: tuple[Floats, Floats] | None = None  # the heading and the elongation

    def __init__(
        self,
        shape: Sequence[int],
        *,
        scheme: str = "upwind",
        spacing: float | Sequence[float] = 1.0,
        mask: Any = None,
        diagonals: bool | None = None,
        heading: Any = None,
        elongation: Any = None,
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
        given = {"heading": heading, "elongation": elongation}
        given = {name: value for name, value in given.items() if value is not None}
        self._diagonals = self._checked_diagonals(diagonals, next(iter(given), None))
        for name, value in {"mask": mask, **given}.items():
            if (axes := rasters.axes_of(value, self._shape)) is not None:
                rasters.check_orientation(name, axes)
                self._axes, self._labelled = axes, name
                break
        if given:
            _, heading, elongation = self._aligned(w=None, heading=heading, elongation=elongation)
            self._wind = wind.read(heading, elongation, self._shape, self._mask)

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

    @property
    def diagonals(self) -> bool | None:
        """Whether a cell has eight neighbours. None means four, but that nothing was said."""
        return self._diagonals

    @property
    def heading(self) -> Floats | None:
        """The heading in each cell, read-only, or None if there is no wind."""
        return None if self._wind is None else self._wind[0]

    @property
    def elongation(self) -> Floats | None:
        """The elongation in each cell, read-only, or None if there is no wind."""
        return None if self._wind is None else self._wind[1]

    def __repr__(self) -> str:
        rest = "" if self._mask is None else f", mask=<{self._mask.sum()} cells>"
        rest += "" if self._diagonals is None else f", diagonals={self._diagonals}"
        for name, values in zip(("heading", "elongation"), self._wind or (), strict=False):
            low, high = values.min(), values.max()
            rest += f", {name}={low:g}" if low == high else f", {name}=<{low:g} to {high:g}>"
        return f"Grid({self._shape}, scheme={self._scheme!r}, spacing={self._spacing}{rest})"

    def _checked_diagonals(self, diagonals: Any, implied_by: str | None) -> bool | None:
        if diagonals is None and implied_by is None:
            return None
        if diagonals is not None and not flag("diagonals", diagonals):
            if implied_by is not None:
                raise ValueError(f"{implied_by} implies diagonals, so omit diagonals=False")
            return False
        asked = "diagonals=True" if diagonals else f"{implied_by}, which implies diagonals,"
        if self.ndim != 2:
            raise ValueError(f"{asked} needs a 2-D grid, but this one is 3-D")
        if self._scheme != "upwind":
            raise ValueError(f"{asked} needs scheme='upwind', but this grid is forward")
        return True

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
        return rasters.aligned(self._shape, self._axes, arguments, self._labelled)

    def _closed(self, where: Bools) -> Self:
        grid = copy.copy(self)
        grid._mask = frozen(where.copy() if self._mask is None else where | self._mask)
        return grid

    def _reversed(self) -> Self:
        """Return the grid on which each move costs what the opposite move costs here."""
        if self._wind is None:
            return self
        grid = copy.copy(self)
        grid._wind = frozen((self._wind[0] + 180) % 360), self._wind[1]
        return grid

    def _metric_shape(self) -> tuple[int, ...]:
        if self._diagonals:
            raise ValueError(
                'a metric field needs Grid(..., scheme="forward"), which can have neither '
                "diagonals nor a heading"
            )
        if self._scheme != "forward":
            raise ValueError('a metric field needs Grid(..., scheme="forward"), but this is upwind')
        return (*self._shape, self.ndim, self.ndim)

    def _content(self) -> tuple[Any, ...]:
        mask = None if self._mask is None else np.packbits(self._mask).tobytes()
        plain = self._shape, self._scheme, self._spacing, mask
        if not self._diagonals:
            return plain
        return *plain, tuple(values.tobytes() for values in self._wind or ())

    def _stencil(self, scheme: str | None = None) -> Stencil:
        if self._diagonals:
            is_open = np.ones(self._shape, bool) if self._mask is None else ~self._mask
            return Triangles.of(is_open, self._spacing, self._wind and wind_of(*self._wind))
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
        if self._diagonals:
            return flow_across_faces(per_arc.reshape(*self._shape, -1), self._spacing)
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

"""``local_step`` for a grid with given weights: the same formulas, on bands of plain rows."""

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.engines.admm import grid_kernels as kernels
from cvxgraph.backends.geodesic.engines.admm.local_step import OnArcs
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.domains.stencil import Stencil
from cvxgraph.runtime import bands


class GridStep(OnArcs):
    """Holds z and its ``sizes``. On an upwind grid, ``correct_ridges`` must come before those."""

    def __init__(self, stencil: Stencil) -> None:
        self._stencil, lattice = stencil, stencil.lattice
        assert lattice is not None
        nodes, width = lattice.nodes.ravel(), len(lattice.offsets)
        self._axes = (0,) * len(lattice.shape) if stencil.paired else None
        self._arcs = kernels.Arcs(
            lattice.steps,
            np.array(stencil.scale) * (-1 if stencil.paired else 1),
            stencil.present.reshape(-1, width).T.copy(),
        )
        self._z: Floats = np.zeros((width, nodes.size), np.float32)
        self.sizes = np.zeros(nodes.size)
        self._bands = bands.cut(0, nodes.size, max(TUNING.band, 2 * int(lattice.steps.max())))
        is_plain = stencil.num_nodes == nodes.size and (nodes == np.arange(nodes.size)).all()
        self._nodes = None if is_plain else nodes
        self._cell_potential = np.zeros(0 if is_plain else nodes.size)

    @staticmethod
    def accepts(stencil: Stencil) -> bool:
        """``reflect`` and ``advance`` take any offsets, but the projections know two schemes."""
        return stencil.lattice is not None and stencil.lattice.scheme is not None

    @property
    def variables(self) -> list[Floats]:
        return [self._z]

    def set_precision(self, real: type[np.floating]) -> None:
        self._z = self._z.astype(real, copy=False)

    def assign(self, parent: Ints, slopes: Floats, flow: Floats, inverse: Floats) -> None:
        """Set z from the slopes and the flow of each cell's coarse cell."""
        width = len(self._z)
        rows = slopes.reshape(-1, width).T.copy(), flow.reshape(-1, width).T.copy()

        def assign(first: int, last: int) -> None:
            band = slice(first, last)
            for z, present, slope, carried in zip(self._z, self._arcs.present, *rows, strict=True):
                z[band] = slope[parent[band]] + inverse[band] * carried[parent[band]]
                z[band] *= present[band]

        bands.run(assign, self._bands)

    def flow_within(self, inverse: Floats, weights: Floats) -> Floats:
        flow = np.empty(self._z.shape[::-1])

        def read(first: int, last: int) -> None:
            for column, cuts in zip(
                flow[first:last].T, self._cuts(weights, first, last), strict=False
            ):
                np.divide(cuts, inverse[first:last], out=column)

        bands.run(read, self._bands)
        return flow.ravel()

    def reflect_within(
        self, inverse: Floats, weights: Floats, potential: Floats, residual: Floats
    ) -> None:
        by_cell = residual
        if self._nodes is not None:  # ``advance`` comes next, and writes the sizes anew
            potential, by_cell = self._cell_potential, self.sizes
            by_cell.fill(0)

        def reflect(first: int, last: int) -> None:
            band = self._z, self._cuts(weights, first, last), first
            kernels.reflect(self._arcs, *band, inverse, potential, RELAXATION, by_cell)

        for parity in (0, 1):  # a band adds to its neighbours' residuals
            bands.run(reflect, self._bands[parity::2])
        if self._nodes is not None:
            kernels.add_to_nodes(self._nodes, by_cell, residual)

    def advance(self, potential: Floats, relaxation: float) -> None:
        if self._nodes is not None:
            cells = self._cell_potential
            bands.over(kernels.copy_to_cells, self._nodes, potential, cells, size=cells.size)
            potential = cells
        shared = self._arcs, self._z, potential, relaxation, self.sizes
        bands.run(lambda first, last: kernels.advance(*shared, first, last), self._bands)

    def shift(self, previous: Floats, inverse: Floats, flow: Floats) -> None:
        change = inverse - previous

        def shift(first: int, last: int) -> None:
            for row, column in zip(self._z, flow.reshape(change.size, -1).T, strict=True):
                row[first:last] += change[first:last] * column[first:last]

        bands.run(shift, self._bands)

    def correct_ridges(self, price: Floats, inverse: Floats) -> None:
        def correct(first: int, last: int) -> None:
            force = price[first:last] * inverse[first:last]
            self.sizes[first:last] = self._shares(force, first, 1.0)[2]

        bands.run(correct, self._bands)

    def _cuts(self, weights: Floats, first: int, last: int) -> Floats:
        cuts = np.empty((len(self._z) + 1, last - first), self._z.dtype)
        if self._axes is None:
            kernels.forward_cuts(self._z, weights, first, cuts)
        else:
            kernels.upwind_cuts(
                self._z, self._shares(weights[first:last], first, 0.0)[1], first, cuts
            )
        return cuts

    def _shares(self, wanted: Floats, first: int, of_flow: float) -> Floats:
        assert self._axes is not None
        work = np.empty((6 + len(self._z), wanted.size), self._z.dtype)
        with np.errstate(over="ignore"):  # a weight beyond single precision limits nothing
            work[0] = wanted
        ridges = np.empty(wanted.size, np.uint32)
        kernels.upwind_shares(self._z, self._axes, first, of_flow, work, ridges)
        return work

"""``local_step`` for a grid with diagonals, for both the reduced and the graph form ADMM.

ADMM splits off each triangle's gradient rather than the slopes of its arcs. That gradient is two
differences along the axes, from the diagonal corner to the axial one and on to the cell. So the
projection has a closed form, and the Poisson equation keeps five points.

Flow mostly enters a cell through one triangle, and the other seven would only hold the potential
back. Each therefore has a penalty of its own, as a multiple of the cell's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.engines.admm import triangle_kernels as kernels
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.gauges.balls import Prox
from cvxgraph.backends.network import triangle_flows
from cvxgraph.domains.triangles import ARCS, LEGS, TRIANGLES, Triangles
from cvxgraph.linalg.multigrid.krylov import Edges
from cvxgraph.runtime import bands


class _Floors(NamedTuple):
    """What the penalties add to the length and to the cost of each cell's flow."""

    length: float = 1.0
    cost: float = 1.0

    @classmethod
    def of(cls, flow: Floats, costs: Floats) -> "_Floors":
        floors = (TUNING.flow_floor * float(each.sum()) / costs.size for each in (flow, costs))
        return cls(*floors) if costs.any() else cls()


class TriangleStep:
    """Holds z. ``linearise`` writes ``sizes`` and ``compliance``."""

    def __init__(self, stencil: Triangles, weights: Floats) -> None:
        self._stencil, size, frames = stencil, stencil.num_groups, stencil.frames
        self._nodes, self._columns = stencil.lattice.nodes.ravel(), stencil.lattice.shape[1]
        self._margin = margin = self._columns + 1
        self._rises = np.zeros((2, size + 2 * margin))
        places = LEGS.axis * self._rises.shape[1] + margin + stencil.later_ends
        self._legs = kernels.Legs(places, LEGS.sign / frames.sides.ravel())
        self._cells = kernels.Cells(
            np.zeros((ARCS, size), np.float32),
            np.empty((TRIANGLES, size), np.float32),
            stencil.usable[:, 1::2].T.copy(),
            stencil.wind,
            np.empty(0),
        )
        self._bands = bands.cut(0, size, max(TUNING.band // 2, 2 * margin))
        self._weights, (self.sizes, self.compliance) = weights, np.zeros((2, size))
        self._marginal: Floats | None = None  # only ``project`` needs it
        self._exit_cells = stencil.exits // len(stencil.scale)
        self._exit_ends = stencil.tail[stencil.exits], stencil.head[stencil.exits]
        self._exit_z, self._exit_stiffness = np.zeros((2, stencil.exits.size))
        self._exit_stiffness += TUNING.idle_triangle
        self._each_piece(lambda cells: self._fit(np.zeros((2, TRIANGLES, 1)), cells, _Floors()))
        self.set_precision(np.float64)

    @property
    def variables(self) -> list[Floats]:
        return [self._cells.z, self._exit_z]

    def set_precision(self, real: type[np.floating]) -> None:
        if self._cells.frames.size and self._cells.z.dtype == real:
            return
        frames, self._rises = self._stencil.frames, self._rises.astype(real)
        if ((wind := self._stencil.wind) == wind[:, :1]).all():
            wind = wind[:, : kernels.CHUNK]
        self._cells = self._cells._replace(
            z=self._cells.z.astype(real),
            stiffness=self._cells.stiffness.astype(real),
            wind=np.ascontiguousarray(wind, real),
            frames=np.c_[frames.axes.reshape(TRIANGLES, 4), frames.edge].astype(real),
        )

    # A step.

    def linearise(self, inverse: Floats, weights: Floats, price: Floats) -> None:
        trusted = TUNING.trusted_share if self._stencil.anisotropy > 1 else 0.0
        given = weights, inverse, price
        if not self.sizes.size:
            self.sizes, self.compliance = np.empty((2, weights.size))
        self._run(kernels.linearise, self._bands, given, trusted, (self.sizes, self.compliance))

    def project(
        self, inverse: Floats, prox: Prox, multiplier: float, weights: Floats
    ) -> tuple[Floats, float]:
        """Newton's method finds each weight, from that of the step before."""
        own = self._weights
        if self._marginal is None:
            self._marginal = np.zeros(own.size)
        for _ in range(TUNING.newton_steps):
            self.linearise(inverse, own, self._marginal)
            own = np.maximum(self.sizes - prox.centre, 0)
            own *= prox.inverse_penalty / (prox.inverse_penalty + self.compliance)
            np.clip(own + prox.centre, prox.lower, prox.upper, out=own)
            self._marginal = np.maximum(self.sizes - own, 0) / self.compliance
        weights[:] = self._weights = own
        return self.flow_within(inverse, own), 0.0

    def reflect(self, inverse: Floats, flow: Floats, potential: Floats, residual: Floats) -> None:
        self.reflect_within(inverse, self._weights, potential, residual)

    def flow_within(self, inverse: Floats, weights: Floats) -> Floats:
        flow = np.zeros(self._stencil.num_arcs)
        self._run(kernels.flows, self._bands, weights, inverse, flow.reshape(inverse.size, -1))
        flow[self._stencil.exits] = np.maximum(self._exit_z, 0) * self._exit_penalties(inverse)
        return flow

    def reflect_within(
        self, inverse: Floats, weights: Floats, potential: Floats, residual: Floats
    ) -> None:
        currents = np.zeros_like(self._rises)
        shared = self._legs, (weights, inverse, self._rises.ravel()), RELAXATION, currents.ravel()
        for parity in (0, 1):  # a band adds to its neighbours' edges
            self._run(kernels.reflect, self._bands[parity::2], *shared)
        down, right = currents[:, self._margin :]
        kernels.add_inflow(self._nodes, self._columns, down, right, residual)
        if self._exit_z.size:
            miss = -np.abs(self._exit_z) - self._exit_slopes(potential)
            push = self._stencil.scale[-1] * self._exit_penalties(inverse) * miss
            np.subtract.at(residual, self._exit_ends[0], push)
            residual[self._exit_ends[1][0]] += push.sum()
            self._exit_z -= RELAXATION * np.minimum(self._exit_z, 0)

    def advance(self, potential: Floats, relaxation: float) -> None:
        kernels.take_rises(self._nodes, self._columns, potential, *self._rises[:, self._margin :])
        if relaxation:
            shared = self._cells.z, self._legs, self._rises.ravel(), relaxation
            bands.run(lambda first, last: kernels.advance(*shared, first, last), self._bands)
            self._exit_z += relaxation * self._exit_slopes(potential)

    # New penalties.

    def shift(self, previous: Floats, inverse: Floats, flow: Floats) -> None:
        """Fit the triangles' penalties to the flow. That and l stay as they are."""
        stencil, by_cell = self._stencil, flow.reshape(inverse.size, -1)
        floors = _Floors.of(flow, triangle_flows.costs(stencil, flow))

        def shift(cells: slice) -> None:
            vectors = stencil.vectors(by_cell[cells])
            change = -previous[cells] * self._softness(cells)
            self._fit(vectors, cells, floors)
            change += inverse[cells] * self._softness(cells)
            self._gradients(cells)[...] += change * vectors

        self._each_piece(shift)
        self._exit_z = np.minimum(self._exit_z, 0)
        self._fit_exits(flow[stencil.exits], inverse, floors)

    def assign(self, parent: Ints, slopes: Floats, flow: Floats, inverse: Floats) -> None:
        """Set z from the slopes and the flow of each cell's coarse cell."""
        stencil, (cos, sin) = self._stencil, self._stencil.frames.edge.T[..., None]
        slopes, flow = (values.reshape(-1, len(stencil.scale)) for values in (slopes, flow))
        flow = flow[parent]
        floors = _Floors.of(flow, triangle_flows.costs(stencil, flow))

        def assign(cells: slice) -> None:
            vectors, own = stencil.vectors(flow[cells]), slopes[parent[cells], :ARCS].T
            self._fit(vectors, cells, floors)
            gradients = own[::2], (own[1::2] - cos * own[::2]) / sin
            self._gradients(cells)[...] = (
                gradients + inverse[cells] * self._softness(cells) * vectors
            )

        self._each_piece(assign)
        self._exit_z = np.minimum(slopes[parent[self._exit_cells], -1], 0)
        self._fit_exits(flow[self._exit_cells, -1], inverse, floors)

    # The Poisson equation.

    def edges(self, conductance: Floats) -> Edges:
        total, columns = self._summed(conductance), self._columns
        down, right = (np.flatnonzero(row) for row in total)
        of_exits = conductance[self._exit_cells] * self._exit_stiffness
        of_exits = (of_exits * self._stencil.scale[-1] ** 2).astype(np.float32)
        return Edges(
            np.r_[self._nodes[down - columns], self._nodes[right - 1], self._exit_ends[0]],
            np.r_[self._nodes[down], self._nodes[right], self._exit_ends[1]],
            np.r_[total[0, down], total[1, right], of_exits],
        )

    def add_current(self, inverse: Floats, potential: Floats, flow: Floats) -> None:
        current = self._summed(1 / inverse)
        current *= self._rises_of(potential)[:, self._margin : -self._margin]
        triangle_flows.add_current(self._stencil, current, flow)
        flow[self._stencil.exits] += self._exit_penalties(inverse) * self._exit_slopes(potential)

    def squares(self, potential: Floats, flow: Floats) -> tuple[Floats, Floats]:
        rises, by_cell = self._rises_of(potential).ravel(), flow.reshape(self._nodes.size, -1)
        (of_slopes, of_flow), (places, rates) = np.empty((2, self._nodes.size)), self._legs

        def measure(cells: slice) -> None:
            stiffness, (x, y) = (
                self._cells.stiffness[:, cells],
                self._stencil.vectors(by_cell[cells]),
            )
            legs = sliding_window_view(rises, x.shape[1])[places + cells.start] * rates[:, None]
            squares = legs[::2] ** 2 + legs[1::2] ** 2 * self._cells.wide[:, cells]
            of_slopes[cells] = (squares * stiffness).sum(axis=0)
            of_flow[cells] = ((x * x + y * y) * self._softness(cells)).sum(axis=0)

        self._each_piece(measure)
        return of_slopes, of_flow

    def _summed(self, conductance: Floats) -> Floats:
        """Return the conductance of the edge into each cell along each axis: that of its legs."""
        cells, (places, rates) = self._cells, self._legs
        total = np.zeros(self._rises.shape, conductance.dtype)
        for leg, (start, rate) in enumerate(zip(places, rates.tolist(), strict=True)):
            own = cells.stiffness[leg >> 1] * conductance
            own *= rate**2 * cells.wide[leg >> 1] if leg & 1 else rate**2
            total.ravel()[start : start + own.size] += own
        return total[:, self._margin : -self._margin].copy()

    def _rises_of(self, potential: Floats) -> Floats:
        rises = np.zeros(self._rises.shape)
        kernels.take_rises(self._nodes, self._columns, potential, *rises[:, self._margin :])
        return rises

    def _fit(self, vectors: Floats, cells: slice, floors: _Floors) -> None:
        """A cell's penalty is the cost of its flow over its weight. A triangle's should be the
        length of its own flow over the size of its gradient. For each unit of the weight, that
        gradient reaches as far as the flow's rate, on a circle of the cell's radius, so the mean
        of the two stands for its size.
        """
        stencil, (cos, sin) = self._stencil, self._stencil.frames.edge.T[..., None]
        lengths = np.sqrt(vectors[0] ** 2 + vectors[1] ** 2)
        idle = TUNING.idle_triangle * floors.length + TUNING.beside_flow * lengths.sum(axis=0)
        costs, sizes = lengths, 1.0
        if stencil.anisotropy > 1:
            costs, radius = stencil.costs(vectors[0], vectors[1], cells), stencil.wind[0, cells]
            norm = np.hypot(1 + cos, sin)
            middle = stencil.costs((1 + cos) / norm, sin / norm, cells)
            idle = idle * np.sqrt(middle / radius)
            sizes = np.sqrt(radius * (costs + idle * middle) / (lengths + idle))
        share = (
            TUNING.triangle_ratio * (lengths + idle) / (sizes * (costs.sum(axis=0) + floors.cost))
        )
        self._cells.stiffness[:, cells] = share * stencil.usable[cells, ::2].T

    def _fit_exits(self, flow: Floats, inverse: Floats, floors: _Floors) -> None:
        self._exit_stiffness = (flow + TUNING.idle_triangle * floors.length) / (flow + floors.cost)
        self._exit_z += flow / self._exit_penalties(inverse)

    def _softness(self, cells: slice) -> Floats:
        """Return the inverse of the stiffness, or 0 for an absent triangle."""
        stiffness = self._cells.stiffness[:, cells]
        return 1 / np.where(stiffness > 0, stiffness, np.inf)

    def _gradients(self, cells: slice) -> Floats:
        """Return a view of z: 2 by triangles by cells."""
        return self._cells.z.reshape(TRIANGLES, 2, -1)[..., cells].swapaxes(0, 1)

    def _exit_slopes(self, potential: Floats) -> Floats:
        tail, head = self._exit_ends
        return self._stencil.scale[-1] * (potential[head] - potential[tail])

    def _exit_penalties(self, inverse: Floats) -> Floats:
        return self._exit_stiffness / inverse[self._exit_cells]

    def _run(self, kernel: Callable[..., None], parts: list[bands.Band], *shared: Any) -> None:
        cells = self._cells
        bands.run(
            lambda *band: kernel(cells, *shared, np.empty(kernels.WORK, cells.z.dtype), *band),
            parts,
        )

    def _each_piece(self, work: Callable[[slice], None]) -> None:
        bands.run(lambda *band: list(map(work, self._stencil.pieces(*band))), self._bands)

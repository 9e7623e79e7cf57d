"""The Poisson equations of several scenarios on one 2-D grid, each in a lane of the same arrays.

Entry ``cell * lanes + lane`` belongs to one scenario, so a neighbour is still a constant offset
away, and the kernels and the multigrid cycle of one grid serve them all. The lattice holds each
lane's source and target at zero. The target then moves along its ``harmonic`` extension.
"""

import math

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.engines.admm import grid_kernels as kernels
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.linalg.multigrid.coarsening import Layout, Operator
from cvxgraph.linalg.multigrid.lattice import Lattice
from cvxgraph.runtime.jit import lean

_HARMONIC_ACCURACY = 3e-2  # of its own flow
_MOST_CYCLES = 12
_QUICK, _INNER = 0.5, 0.25  # beyond the first rate, a step takes cycles until it gains the second


class LanePoisson:
    """``rate`` is the factor by which a cycle shrinks the residual."""

    def __init__(self, blocks: list[PotentialBlock]) -> None:
        stencil, self.lanes = blocks[0].stencil, len(blocks)
        assert stencil.lattice is not None
        self._shape, self._scale = stencil.lattice.shape, stencil.scale
        present = np.stack([b.stencil.present.reshape(-1, 4).T for b in blocks], -1).reshape(4, -1)
        steps, rates = stencil.lattice.steps * self.lanes, -np.array(stencil.scale)
        self.arcs = kernels.Arcs(steps, rates, np.ascontiguousarray(present))
        self.size, self.rate = present.shape[1], 0.0
        is_target = interleaved([cell_nodes(b) == b.target for b in blocks], bool)
        self.is_free = ~is_target & interleaved([cell_nodes(b) != b.ground for b in blocks], bool)
        self.harmonic = is_target.astype(np.float32)
        self._layout = (one := Layout.of(*self._shape))._replace(lanes=self.lanes)
        self._places = np.empty(math.prod(self._shape), np.uint32)
        planes = np.arange(4 * one.size) * self.lanes
        for plane, part in one.pairs(planes, self._places.reshape(self._shape)):
            part[...] = plane
        self._lattice: Lattice | None = None

    def refit(self, inverse: Floats, typical: Floats) -> None:
        """Take the inverse penalty of each entry, and a typical one for each lane."""
        self._inverse, self._unit = inverse, typical / max(self._scale) ** 2
        self._lattice = None

    def release(self) -> None:
        self._lattice = None

    def improve(self, residual: Floats, supply: Floats, penalty: Floats, potential: Floats) -> None:
        """Add a step's correction. Each target has this ``supply``, and this ``penalty``."""
        if self._lattice is None:
            self._prepare()
        rise = (self._by_lane(residual, self.harmonic) + supply) / (self._conductance + penalty)
        if self.rate > _QUICK:
            for _ in range(math.ceil(math.log(_INNER) / math.log(min(self.rate, 0.8))) - 1):
                self._cycle(residual, np.zeros(self.lanes), correction := np.zeros(self.size))
                self._add_current(correction, residual)
                potential += correction
        self._cycle(residual, rise, potential)

    def conserve(self, cuts: Floats, accuracy: float) -> None:
        """Change the flow ``cuts / inverse``, so that it leaks only this share of its amount."""
        if self._lattice is None:
            self._prepare()
        surplus = self.inflow(cuts, np.zeros(self.size))
        amounts = np.abs(self._by_lane(surplus, self.harmonic))
        self.add_slopes(self._solve(-surplus, accuracy * amounts)[0], 1.0, cuts)

    def inflow(self, slopes: Floats, potential: Floats) -> Floats:
        """Return what each entry receives of the flow ``(slopes - the potential's) / inverse``."""
        total, current = np.zeros(self.size), np.empty(self.size, np.float32)
        _add_current(self.arcs, self._inverse, slopes, potential, current, total)
        return total

    def add_slopes(self, potential: Floats, multiple: float, z: Floats) -> None:
        _add_slopes(self.arcs, potential, multiple, z)

    def probe(self) -> float:
        self._prepare()
        return self.rate

    def _prepare(self) -> None:
        self._lattice = Lattice(self._operator())
        harmonic = self.harmonic.astype(float)
        self._add_current(harmonic, residual := np.zeros(self.size))
        wanted = _HARMONIC_ACCURACY * np.abs(self._by_lane(residual, self.harmonic))
        correction, residual, rate = self._solve(residual, wanted, fewest=2)
        self.harmonic, self.rate = (harmonic + correction).astype(np.float32), rate
        self._conductance = -self._by_lane(residual, self.harmonic)

    def _operator(self) -> Operator:
        shape = (*self._shape, self.lanes)
        is_free, values = self.is_free.reshape(shape), np.zeros((3, *shape), np.float32)
        own = (self._unit.astype(np.float32) / self._inverse.reshape(-1, self.lanes)).reshape(shape)
        for axis in range(2):
            before, after = (arcs.reshape(shape) for arcs in self.arcs.present[2 * axis :][:2])
            low, high = ((slice(None),) * axis + (end,) for end in (slice(-1), slice(1, None)))
            edges = (own[low] * after[low] + own[high] * before[high]) * self._scale[2 * axis] ** 2
            values[axis][low] = edges * (is_free[low] & is_free[high])
            values[2][low] += edges
            values[2][high] += edges
        values[2] *= is_free
        planes = np.zeros((3, 4 * self._layout.size))
        for source, plane in zip(values, planes, strict=True):
            _scatter(source.ravel().astype(float), self._places, self.lanes, plane)
        # The rounded diagonal must not fall short of the conductances that it sums.
        planes[2] *= 1 + 4 * np.finfo(np.float32).eps
        return Operator(self._layout, planes.ravel())

    def _solve(
        self, rhs: Floats, tolerance: Floats, fewest: int = 0
    ) -> tuple[Floats, Floats, float]:
        """Return a solution with the ends held, its residual, and the rate of the last cycle."""
        solution, residual, rate = np.zeros(self.size), rhs, 0.0
        leak = self._by_lane(np.abs(rhs), self.is_free)
        for cycle in range(_MOST_CYCLES):
            if cycle >= fewest and (leak <= tolerance).all():
                break
            self._cycle(residual, np.zeros(self.lanes), solution)
            self._add_current(solution, residual := rhs.copy())
            before, leak = leak, self._by_lane(np.abs(residual), self.is_free)
            rate = float(np.max(leak / (before + 1e-2 * tolerance + 1e-300)))
        return solution, residual, rate

    def _cycle(self, residual: Floats, rise: Floats, potential: Floats) -> None:
        assert self._lattice is not None
        _scatter(residual, self._places, self.lanes, self._lattice.rhs)
        self._lattice.cycle()
        _gather(self._lattice.x, self._places, self._unit, self.harmonic, rise, potential)

    def _add_current(self, potential: Floats, total: Floats) -> None:
        """Add what each entry receives of the current that runs down the potential."""
        _add_current(self.arcs, self._inverse, None, potential, np.empty(self.size, "f4"), total)

    def _by_lane(self, values: Floats, factors: Floats) -> Floats:
        _add_by_lane(values, factors, sums := np.zeros(64 * self.lanes))
        return sums.reshape(64, -1).sum(axis=0)


def cell_nodes(block: PotentialBlock) -> Ints:
    assert block.stencil.lattice is not None
    return block.stencil.lattice.nodes.ravel()


def interleaved(lanes: list[Floats], kind: type = np.float32) -> Floats:
    entries: Floats = np.empty((lanes[0].size, len(lanes)), kind)
    for column, values in zip(entries.T, lanes, strict=True):
        column[:] = values
    return entries.ravel()


@lean
def _add_slopes(arcs: kernels.Arcs, potential: Floats, multiple: float, z: Floats) -> None:
    offset, rates, present = arcs
    for row in range(4):
        low, rate = max(-offset[row], 0), multiple * rates[row]
        own, other = np.uint64(low), np.uint64(low + offset[row])
        for j in range(np.uint64(max(potential.size - abs(offset[row]), 0))):
            slope = np.float32(rate * (potential[other + j] - potential[own + j]))
            z[row, own + j] += slope if present[row, own + j] else np.float32(0)


@lean
def _add_current(
    arcs: kernels.Arcs,
    inverse: Floats,
    slopes: Floats | None,
    potential: Floats,
    current: Floats,
    total: Floats,
) -> None:
    offset, rates, present = arcs
    zero = np.float32(0)
    for row in range(1, 4, 2):
        step, scale = np.uint64(offset[row]), np.float32(-rates[row])
        count = np.uint64(max(total.size - offset[row], 0))
        for j in range(count):
            onward = back = scale * np.float32(potential[step + j] - potential[j])
            if slopes is not None:
                onward, back = onward + slopes[row, j], back - slopes[row - 1, step + j]
            onward, back = onward / inverse[j], back / inverse[step + j]
            current[j] = scale * (
                (onward if present[row, j] else zero)
                + (back if present[row - 1, step + j] else zero)
            )
        for j in range(count):
            total[j] += current[j]
        for j in range(count):
            total[step + j] -= current[j]


@lean
def _add_by_lane(values: Floats, factors: Floats, sums: Floats) -> None:
    for first in range(0, values.size, sums.size):
        start = np.uint64(first)
        for j in range(np.uint64(min(sums.size, values.size - first))):
            sums[j] += values[start + j] * factors[start + j]


@lean
def _scatter(values: Floats, places: Ints, lanes: int, planes: Floats) -> None:
    for cell in range(np.uint64(places.size)):
        place, start = np.uint64(places[cell]), cell * np.uint64(lanes)
        for lane in range(np.uint64(lanes)):
            planes[place + lane] = values[start + lane]


@lean
def _gather(
    planes: Floats, places: Ints, unit: Floats, harmonic: Floats, rise: Floats, total: Floats
) -> None:
    for cell in range(np.uint64(places.size)):
        place, start = np.uint64(places[cell]), cell * np.uint64(unit.size)
        for lane in range(np.uint64(unit.size)):
            own = unit[lane] * planes[place + lane] + rise[lane] * harmonic[start + lane]
            total[start + lane] += own

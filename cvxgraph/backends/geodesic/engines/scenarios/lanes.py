"""A batch of Euclidean distances on one upwind 2-D grid, with a vector lane for each.

It takes the steps of ``Single``, in single precision. Only the choice of the weights differs: where
both arcs of a pair rise, it uses the last step's share of z, which settles long before z does.
"""

import math
from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.engines.splitting import RELAXATION
from cvxgraph.backends.geodesic.engines.admm import grid_kernels as kernels
from cvxgraph.backends.geodesic.engines.admm.penalties import Penalties
from cvxgraph.backends.geodesic.engines.admm.tuning import TUNING
from cvxgraph.backends.geodesic.engines.scenarios.batch import (
    SLACK_SHARE,
    STIFFNESS,
    first_potential,
    no_offset,
    reach,
)
from cvxgraph.backends.geodesic.engines.scenarios.coarse import Guide
from cvxgraph.backends.geodesic.engines.scenarios.lane_poisson import (
    LanePoisson,
    cell_nodes,
    interleaved,
)
from cvxgraph.backends.geodesic.engines.scenarios.restarts import Anchor, stretches
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.runtime import bands
from cvxgraph.runtime.jit import lean, summing

_STRETCH = 0.5  # of the usual inverse penalties; a worst case needs potentials that keep up with x
_LANES = 8  # scenarios in a batch: one vector of single precision
_ENTRIES = 40_000  # a small grid takes more, since a step of a batch has a fixed cost
_BAND = 2**14  # entries whose temporaries stay in the cache
_SLOW = 0.9  # a rate of the multigrid cycle: it has met a maze, or cells far from square


class Lanes:
    """Each starts from its guide, or else from the arrival times at x, with about its amount of
    flow.
    """

    suits_a_thread = True

    def __init__(
        self,
        instance: GeodesicInstance,
        members: list[int],
        x: Floats,
        amounts: Floats,
        guides: list[Guide | None],
    ) -> None:
        self.members, self._size = members, x.size
        self._inverse: Floats
        self._own_inverse: Floats
        self._epoch: tuple[Anchor, Floats, Floats] | None = None  # with its shares and epigraphs
        self.renew(instance, 0.0)
        blocks, weights = self._blocks, [block.weights_at(x) for block in self._blocks]
        self._poisson = poisson = LanePoisson(blocks)
        self._penalties = [
            Penalties(block, reach(own), amount, 1.0)
            for block, own, amount in zip(blocks, weights, amounts, strict=True)
        ]
        for penalties in self._penalties:
            penalties.stretch = _STRETCH
        self._centre = interleaved(weights)
        self._copy, self._share = self._centre.copy(), np.ones(poisson.size, np.float32)
        potentials = [
            first_potential(block, x) if guide is None else guide.interpolated(block)
            for block, guide in zip(blocks, guides, strict=True)
        ]
        potentials = [own[cell_nodes(b)] for b, own in zip(blocks, potentials, strict=True)]
        self._potential, self._z = interleaved(potentials, float), np.zeros((4, poisson.size), "f4")
        poisson.add_slopes(self._potential, 1.0, self._z)
        cells = [np.argmax(cell_nodes(block) == block.target) for block in blocks]
        self._targets = np.array(cells) * len(blocks) + np.arange(len(blocks))
        self._own_centre, self._own_z = self._potential[[self._targets] * 2]
        if any(guides):
            self._carry(guides, amounts)
        else:
            self._take_penalties()

    @staticmethod
    def accepts(instance: GeodesicInstance, members: list[int], x: Floats, amounts: Floats) -> bool:
        """Tell whether they share a grid and its columns, and their data suit single precision."""
        blocks = [instance.blocks[k] for k in members]
        if not all(map(is_plain, blocks)) or len({grid_of(block) for block in blocks}) > 1:
            return False
        columns = np.array([_read(block)[0] for block in blocks])
        weights = [float(block.weights_at(x).mean()) for block in blocks]
        sizes = np.r_[weights, amounts, blocks[0].stencil.scale]
        fits = sizes.min() > TUNING.single_range**-0.6 and sizes.max() < TUNING.single_range**0.6
        return bool(fits and ((columns == columns.max(axis=0)) | (columns < 0)).all())

    def _carry(self, guides: list[Guide | None], amounts: Floats) -> None:
        """Before the first step, take up the flows of those members that have a guide."""
        lanes, carried = len(self.members), np.zeros_like(self._z)
        for lane, guide in enumerate(guides):
            if guide is not None:
                carried[:, lane::lanes] = (
                    guide.flow.unpacked().reshape(-1, 4).take(guide.parent, 0).T
                )
        carried *= self._poisson.arcs.present & (carried > 0) & (self._z > 0)
        sizes = _norms(carried)
        self._amounts = amounts * self._is_epigraph
        least = SLACK_SHARE * _STRETCH * sizes.mean() * lanes
        self._fit(sizes, least * self._is_epigraph, diffuse=False)
        self._z += self._inverse * carried
        self._centre -= self._inverse * sizes / STIFFNESS
        self._own_z -= self._own_inverse * self._amounts
        self._own_centre += self._own_inverse * self._amounts

    def is_quick(self) -> bool:
        return self._poisson.probe() <= _SLOW

    def renew(self, instance: GeodesicInstance, tol: float) -> None:
        self._blocks = blocks = [instance.blocks[k] for k in self.members]
        columns, factors = zip(*map(_read, blocks), strict=True)
        self._columns = np.max(columns, axis=0, initial=0)
        self._first_column = self._columns[0] if (np.diff(self._columns) == 1).all() else None
        self._factor = interleaved(list(factors))
        offsets = [block.weights.offset for block in blocks]
        has_offset, size = any(offset.any() for offset in offsets), self._factor.size
        self._offset = interleaved(offsets) if has_offset else no_offset(size, np.float32)
        box = instance.polytope.lower, instance.polytope.implied_upper
        self._box = np.clip(np.array(box)[:, self._columns], -1e25, 1e25).astype(np.float32)
        self._supply = np.array([block.supply.sum() for block in blocks])
        self._is_epigraph = np.array([block.has_epigraph for block in blocks])
        self._epigraphs = np.concatenate([block.epigraph_columns for block in blocks])

    def curvatures(self) -> Floats:
        by_cell = (self._factor**2 / self._inverse).reshape(self._columns.size, -1).sum(1, float)
        return self._by_column(STIFFNESS * by_cell, 1 / self._own_inverse)

    def project(self) -> Floats:
        lanes, sums = len(self.members), np.empty((2, self._columns.size))
        _choose(self._z, self._share, self._centre, self._copy, 1 / (1 + STIFFNESS))
        _clip(self._factor, self._offset, self._box, lanes, self._copy)
        self._find_shares()
        _sum(self._factor, self._offset, self._inverse, self._copy, self._centre, sums)
        shortfall = (self._own_centre - self._own_z) * self._is_epigraph
        self._own_copy, self._amounts = (
            self._own_centre - shortfall / 2,
            shortfall / 2 / self._own_inverse,
        )
        own = np.array([self._own_copy, self._own_centre]) / self._own_inverse
        return np.array(
            [self._by_column(*pair) for pair in zip(STIFFNESS * sums, own, strict=True)]
        )

    def advance(self, x: Floats, pull: float) -> None:
        poisson, potential, inverse = self._poisson, self._potential, self._own_inverse
        design = x[self._columns].astype(np.float32)
        _follow(self._factor, self._offset, design, self._copy, self._centre)
        own = self._is_epigraph
        self._own_centre[own] += RELAXATION * (x[self._epigraphs] - self._own_copy[own])
        _reflect(self._z, self._share, reflected := np.empty_like(self._z))
        residual = poisson.inflow(reflected, potential)
        kept = self._own_z + inverse * self._amounts
        supply = self._supply + own * (kept - potential[self._targets]) / inverse + self._amounts
        poisson.improve(residual, supply, own / inverse, potential)
        poisson.add_slopes(potential, RELAXATION, self._z)
        self._own_z += RELAXATION * (potential[self._targets] - kept)
        if pull and self._epoch is not None:
            self._epoch[0].pull(self._variables(), pull)

    def fit_penalties(self, force: Floats, *, diffuse: bool) -> float:
        lanes, before, own_before = len(self.members), self._inverse, self._own_inverse
        cuts, self._epoch = self._cuts(), None
        least = SLACK_SHARE * _STRETCH * force[self._columns] * self._factor.reshape(-1, lanes).T
        units = (self._factor**2).reshape(-1, lanes).sum(axis=0, dtype=float)
        least = self._is_epigraph * np.abs(least).sum(axis=1) / np.where(units > 0, units, np.inf)
        move = self._fit(_norms(cuts) / before, least, diffuse=diffuse)
        self._keep_multipliers(cuts, before, own_before)
        return move

    def restart(self, force: Floats) -> None:
        own = np.array([self._own_copy, self._amounts])
        if self._epoch is None:
            self.fit_penalties(force, diffuse=False)
        else:
            (anchor, share, own_earlier), cuts = self._epoch, self._cuts()
            before, own_before, z = self._inverse, self._own_inverse, anchor.values[0]
            # The changes of the cuts, and then of the slopes l = z - cuts and of the flow.
            kernels.upwind_cuts(z, share, 0, change := np.empty_like(z))
            change -= cuts
            z -= self._z + change
            change /= before
            of_slopes, of_flow = (np.einsum("ij,ij->j", each, each) for each in (z, change))
            of_copies, of_amounts = (own - own_earlier) ** 2
            factors, own_factors = stretches(
                (of_slopes, of_flow, before), (of_copies, of_amounts, own_before)
            )
            typical = np.array([each.typical for each in self._penalties])
            limits = np.outer([1 / TUNING.contrast, TUNING.contrast], typical).astype(np.float32)
            self._inverse = np.clip((before * factors).reshape(-1, typical.size), *limits).ravel()
            own_limits = limits / max(self._blocks[0].stencil.scale) ** 2
            stretched = np.clip(own_before * own_factors, *own_limits)
            self._own_inverse = np.where(self._is_epigraph, stretched, own_before)
            self._poisson.refit(self._inverse, typical)
            self._keep_multipliers(cuts, before, own_before)
        self._epoch = Anchor(self._variables()), self._share.copy(), own

    def flows(self, accuracy: float) -> Iterator[Floats]:
        cuts, lanes = self._cuts(), len(self.members)
        if accuracy < np.inf:
            self._poisson.conserve(cuts, accuracy)
        cuts /= self._inverse
        for lane in range(lanes):
            yield cuts[:, lane::lanes].T.astype(float, order="C").ravel()

    def potentials(self) -> Iterator[Floats]:
        for lane, block in enumerate(self._blocks):
            potential = np.zeros(block.stencil.num_nodes)
            potential[cell_nodes(block)] = self._potential[lane :: len(self.members)]
            yield potential

    def release(self) -> None:
        self._poisson.release()
        self._epoch = None

    def _variables(self) -> list[Floats]:
        return [self._z, self._potential, self._centre, self._own_centre, self._own_z]

    def _keep_multipliers(self, cuts: Floats, before: Floats, own_before: Floats) -> None:
        change = self._inverse / before - 1
        cuts *= change
        self._z += cuts
        self._centre += change * (self._centre - self._copy)
        self._own_z -= (self._own_inverse - own_before) * self._amounts
        self._own_centre += (self._own_inverse - own_before) * self._amounts
        self._find_shares()

    def _find_shares(self) -> None:
        """Find the share of z that each weight's copy allows."""
        for first, last in bands.cut(0, self._copy.size, _BAND):
            work, ridges = np.empty((10, last - first), np.float32), np.empty(last - first, "u4")
            work[0] = self._copy[first:last]
            kernels.upwind_shares(self._z, (0, 0), first, 0.0, work, ridges)
            self._share[first:last] = work[1]

    def _fit(self, sizes: Floats, least: Floats, *, diffuse: bool) -> float:
        lanes, moves = len(self.members), []
        for k, (block, penalties) in enumerate(zip(self._blocks, self._penalties, strict=True)):
            weights, flow = (values[k::lanes].astype(float) for values in (self._copy, sizes))
            moves.append(penalties.fit_groups(block, reach(weights), flow, 1.0, least[k], diffuse))
            amount = self._amounts[k : k + 1][: block.epigraph_nodes.size]
            penalties.fit_epigraphs(block, self._potential[k::lanes], amount)
        self._take_penalties()
        return max(moves)

    def _take_penalties(self) -> None:
        self._inverse = interleaved([each.of_groups for each in self._penalties])
        self._own_inverse = np.array([each.of_epigraphs.sum() or 1.0 for each in self._penalties])
        self._poisson.refit(self._inverse, np.array([each.typical for each in self._penalties]))
        for each in self._penalties:
            each.of_groups = each.of_weights = np.empty(0)  # the next fit does not read them

    def _cuts(self) -> Floats:
        kernels.upwind_cuts(self._z, self._share, 0, cuts := np.empty_like(self._z))
        return cuts

    def _by_column(self, by_cell: Floats, by_lane: Floats) -> Floats:
        if (first := self._first_column) is None:
            total: Floats = np.bincount(self._columns, by_cell, self._size)
        else:
            total = np.zeros(self._size)
            total[first : first + by_cell.size] = by_cell
        total[self._epigraphs] += by_lane[self._is_epigraph]
        return total


def is_plain(block: PotentialBlock) -> bool:
    """Tell whether it suits a lane: no node but its ends stands for several cells."""
    stencil = block.stencil
    if not (block.gauge.is_euclidean and stencil.paired and len(stencil.scale) == 4):
        return False
    cells = np.bincount(cell_nodes(block), minlength=stencil.num_nodes)
    cells[block.ground] = cells[block.target] = 1
    return bool((cells == 1).all())


def width(block: PotentialBlock) -> int:
    """Return the most scenarios like this one that form a batch."""
    return max(_ENTRIES // block.stencil.num_groups, _LANES)


def grid_of(block: PotentialBlock) -> tuple[object, ...]:
    lattice = block.stencil.lattice
    return () if lattice is None else (lattice.shape, lattice.offsets, block.stencil.scale)


def _norms(flow: Floats) -> Floats:
    along, across = flow[0] + flow[1], flow[2] + flow[3]
    return np.sqrt(along * along + across * across)


def _read(block: PotentialBlock) -> tuple[Ints, Floats]:
    """Return the column that each weight reads, or -1, and its factor."""
    matrix = block.weights.sparse
    columns, factors = np.full(block.weights.size, -1), np.zeros(block.weights.size)
    reads = np.diff(matrix.indptr) > 0
    columns[reads], factors[reads] = matrix.indices, matrix.data
    return columns, factors


@lean
def _choose(z: Floats, share: Floats, centre: Floats, copy: Floats, part: float) -> None:
    """Move each weight from its centre towards the size of z, if that is larger."""
    zero, one, pace = np.float32(0), np.float32(1), np.float32(part)
    for j in range(np.uint64(copy.size)):
        square, shrink = zero, one / (one + share[j])
        for axis in range(2):
            a, b = z[2 * axis, j], z[2 * axis + 1, j]
            a, b = (a if a > zero else zero), (b if b > zero else zero)
            larger, both = (a if a > b else b), (a + b) * shrink
            square += larger * larger if larger > both else both * both
        excess = math.sqrt(square) - centre[j]
        copy[j] = centre[j] + (pace * excess if excess > zero else zero)


@lean
def _reflect(z: Floats, share: Floats, reflected: Floats) -> None:
    """With l the projection of z, write 2l - z, and take a multiple of l off z."""
    zero, one, pace = np.float32(0), np.float32(1), np.float32(RELAXATION)
    for row in range(0, 4, 2):
        for j in range(np.uint64(share.size)):
            a, b = z[row, j], z[row + 1, j]
            larger, both = (a if a > b else b), (a + b) / (one + share[j])
            most = share[j] * (larger if larger > both else both)
            most = most if most > zero else zero
            kept_a, kept_b = (a if a < most else most), (b if b < most else most)
            reflected[row, j], reflected[row + 1, j] = kept_a + kept_a - a, kept_b + kept_b - b
            z[row, j], z[row + 1, j] = a - pace * kept_a, b - pace * kept_b


@lean
def _clip(factor: Floats, offset: Floats, box: Floats, lanes: int, copy: Floats) -> None:
    zero = np.float32(0)
    for cell in range(np.uint64(box.shape[1])):
        lower, upper, start = box[0, cell], box[1, cell], cell * np.uint64(lanes)
        for j in range(start, start + np.uint64(lanes)):
            a, b, weight = factor[j] * lower + offset[j], factor[j] * upper + offset[j], copy[j]
            least, most = (a if a < b else b), (b if a < b else a)
            weight = weight if weight > least else least
            weight = weight if weight < most else most
            copy[j] = weight if weight > zero else zero


@summing
def _sum(
    factor: Floats, offset: Floats, inverse: Floats, copy: Floats, centre: Floats, sums: Floats
) -> None:
    lanes = np.uint64(factor.size // sums.shape[1])
    for cell in range(np.uint64(sums.shape[1])):
        of_copies = of_centres = np.float32(0)
        for j in range(cell * lanes, cell * lanes + lanes):
            force = factor[j] / inverse[j]
            of_copies += force * (copy[j] - offset[j])
            of_centres += force * (centre[j] - offset[j])
        sums[0, cell], sums[1, cell] = of_copies, of_centres


@lean
def _follow(factor: Floats, offset: Floats, design: Floats, copy: Floats, centre: Floats) -> None:
    lanes = np.uint64(factor.size // design.size)
    for cell in range(np.uint64(design.size)):
        value = design[cell]
        for j in range(cell * lanes, cell * lanes + lanes):
            centre[j] += np.float32(RELAXATION) * (factor[j] * value + offset[j] - copy[j])

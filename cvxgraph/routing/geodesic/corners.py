"""The warning that a design on a grid without diagonals would lose its gain to diagonal moves.

Such a grid takes a wall for closed whose cells touch only at their corners, and an optimiser
exploits that. The gain is what the design adds to the least weights that the bounds allow.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.atoms.geodesic import Route
from cvxgraph.backends.geodesic import distance
from cvxgraph.backends.geodesic.bounds import lower
from cvxgraph.backends.geodesic.gauges.base import Gauge
from cvxgraph.backends.geodesic.gauges.elliptic import Elliptic
from cvxgraph.backends.geodesic.gauges.norm import Norm
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Dual, Point
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.memory import fits
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.vectors import dot
from cvxgraph.routing.geodesic.model import Binding, GeodesicModel

_KEPT = 0.8  # of the gain
_SMOOTH = 0.36  # of the gain, in mixed differences; a corner leaks a third to a half of its own
_SCREENED_CELLS = 40_000  # at least, in the sweep that estimates the gain; more cost time
_BARE_TOL, _BARE_STEPS = 1e-2, 60  # for the distance on a forward grid under the least weights
_SECONDS_PER_CELL = 2e-5  # of a solve that is out of time; the sweeps add about a tenth to that
_BYTES_PER_CELL = 600  # of the solve and the sweeps together


class _Design(NamedTuple):
    """The weights of one block of the instance, with those that it would have anyway."""

    number: int
    binding: Binding
    grid: Grid
    weights: Floats
    least: Floats


def leak(
    model: GeodesicModel, point: Point, columns: Floats, dual: Dual | None, monitor: Monitor
) -> str | None:
    """Return the warning, if one is due. ``columns`` are the user's, at this point."""
    designs = list(_designs(model, columns))
    if not designs or (dual is not None and _is_smooth(designs, point, dual)):
        return None
    cells = sum(design.grid.size for design in designs)
    if monitor.is_interrupted or (monitor.is_hurried and monitor.spent < _SECONDS_PER_CELL * cells):
        return None
    if not fits(_BYTES_PER_CELL * max(design.grid.size for design in designs)):
        return None  # a warning must not cost the user a solve that fits
    claimed, kept = _gains(model, point, designs, monitor)
    if not kept < _KEPT * claimed:
        return None
    is_forward = any(design.grid.scheme == "forward" for design in designs)
    cure = 'scheme="upwind", diagonals=True' if is_forward else "diagonals=True"
    return (
        f"this design would lose about {min(1 - kept / claimed, 1):.0%} of its gain if routes "
        "could also move diagonally, as between the cells of a wall that touch only at their "
        f"corners. Use Grid(..., {cure}) for a design that holds against such moves. If there are "
        "none, say diagonals=False"
    )


def _designs(model: GeodesicModel, columns: Floats) -> Iterator[_Design]:
    for index, binding in enumerate(model.active_bindings):
        grid = binding.spec.domain
        if not isinstance(grid, Grid) or grid.diagonals is not None or grid.ndim != 2:
            continue
        if binding.spec.gauge.is_euclidean and min(grid.shape) > 1:
            least = binding.weights.range(model.problem.lower, model.problem.upper)[0]
            weights, least = np.maximum(binding.weights(columns), 0), np.maximum(least, 0)
            if grid.mask is not None:
                weights[grid.mask.ravel()] = least[grid.mask.ravel()] = 0
            if not np.array_equal(weights, least):
                yield _Design(index, binding, grid, weights, least)


def _is_smooth(designs: list[_Design], point: Point, dual: Dual) -> bool:
    """Tell, with little work, that neither the worst corner nor those along the flow can matter.

    A diagonal move avoids the two cells beside it, which pays only where the weights of those four
    cells have a mixed difference. What the design adds to the flow's cost is at most its gain. On
    rough ground it is far less, since the least weights have routes of their own.
    """
    costs, gains, along, worst = [], [], 0.0, 0.0
    for index, _, grid, weights, least in designs:
        flow = dual.gains.weights[index]
        cost, span = dot(flow, weights), float(np.ptp(point.potentials[index]))
        mixed = np.diff(np.diff(weights.reshape(grid.shape), axis=0), axis=1)
        np.abs(mixed, out=mixed)
        if (mask := grid.mask) is not None:
            mixed[mask[1:, 1:] | mask[1:, :-1] | mask[:-1, 1:] | mask[:-1, :-1]] = 0
        costs.append(cost)
        gains.append(cost - dot(flow, least))
        for corner in (np.s_[1:, 1:], np.s_[:-1, :-1]):
            along += np.einsum("ij,ij", mixed, flow.reshape(grid.shape)[corner]) / 2
        worst += mixed.max() * max(grid.spacing) * cost / span if span else 0.0
    if (leak := max(along, worst)) < _SMOOTH * sum(gains):
        return True
    if leak >= _SMOOTH * sum(costs):
        return False
    by_routes = [
        cost * _share_gained(each, point) for cost, each in zip(costs, designs, strict=True)
    ]
    return leak < _SMOOTH * sum(map(max, gains, by_routes))


def _share_gained(design: _Design, point: Point) -> float:
    """Return about the share of a distance that the design adds, by a sweep on larger cells.

    Averaging hides the quickest routes under the least weights, so this errs towards zero.
    """
    grid, route = design.grid, design.binding.spec.commodity
    if not isinstance(route, Route):
        return 0.0
    side = min(math.isqrt(grid.size // _SCREENED_CELLS) or 1, *grid.shape)
    shape = [length // side for length in grid.shape]
    least = design.least if grid.mask is None else np.where(grid.mask.ravel(), np.inf, design.least)
    blocks = least.reshape(grid.shape)[: side * shape[0], : side * shape[1]]
    means = blocks.reshape(shape[0], side, -1).mean(axis=1).reshape(-1, side).mean(axis=1)
    places = (np.divmod(ends, grid.shape[1]) for ends in (route.sources, route.targets))
    sources, targets = (
        np.minimum(row // side, shape[0] - 1) * shape[1] + np.minimum(column // side, shape[1] - 1)
        for row, column in places
    )
    coarse = Grid(shape, spacing=[side * step for step in grid.spacing])._stencil()
    times = Norm().sweep(coarse, means, sources, np.zeros(sources.size)).time
    # The larger cells at the two ends are crossed for nothing, or not at all.
    ends = side * sum(grid.spacing) * (means[sources].max() + means[targets].max()) * (side > 1)
    potential, node = point.potentials[design.number], design.binding.placed.node
    claimed = potential[node[route.targets[0]]] - potential[node[route.sources[0]]]
    return max(1 - (times[targets].min() + ends) / claimed, 0.0) if claimed > 0 else 0.0


def _gains(
    model: GeodesicModel, point: Point, designs: list[_Design], monitor: Monitor
) -> tuple[float, float]:
    """Return the gain on the user's grids, and with diagonals.

    No sweep gives a distance on a forward grid. So under the least weights, that with diagonals
    stands in for it, and it is solved for only to confirm a loss.
    """
    instance, forward = model.instance, []
    claimed, bare, leaky, leaky_bare = cases = [point.potentials.copy() for _ in range(4)]
    for k, binding, grid, weights, least in designs:
        eight = Grid(grid.shape, spacing=grid.spacing, mask=grid.mask, diagonals=True)
        sweep = _Sweep(binding, block := instance.blocks[k], claimed[k])
        leaky[k], leaky_bare[k] = sweep(eight._stencil(), Elliptic(), weights, least)
        if grid.scheme == "upwind":
            (bare[k],) = sweep(grid._stencil(), block.gauge, least)
        else:
            bare[k] = leaky_bare[k]
            forward += [k] * bool(block.target is not None and bare[k][block.target] > 0)

    def gains() -> tuple[float, float]:
        """They are the objective's, or if only constraints read the times, those of their sum."""
        times = np.concatenate([instance.blocks[each.number].epigraph_columns for each in designs])
        with np.errstate(all="ignore"):
            ends = [lower.proven_by(instance, point.x.copy(), [(p, 0) for p in c]) for c in cases]
        for worth in ([each.value for each in ends], [each.x[times].sum() for each in ends]):
            if monitor.options.tol * abs(worth[0]) < (gain := worth[0] - worth[1]) < math.inf:
                return gain, worth[2] - worth[3]
        return 0.0, 0.0

    gain, kept = gains()
    if not forward or kept >= _KEPT * gain:
        return gain, kept
    for k in forward:
        block, polytope = instance.blocks[k], instance.polytope
        least = np.maximum(block.weights.range(polytope.lower, polytope.upper)[0], 0)
        _, length, _ = distance.by_admm(block, least, _BARE_TOL, _BARE_STEPS, monitor)
        bare[k] = bare[k] * (length / bare[k][block.target] if length < math.inf else 1.0)
    return gains()


class _Sweep(NamedTuple):
    """Sweeps on the cells of a grid. Flow that starts elsewhere than at the ground, as that of a
    transport cost, leaves at its time in ``potential``.
    """

    binding: Binding
    block: PotentialBlock
    potential: Floats

    def __call__(self, stencil: Stencil, gauge: Gauge, *weights: Floats) -> Iterator[Floats]:
        """Yield the block's potential under each of the weights."""
        node, own, spec = self.binding.placed.node, self.block.as_reward, self.binding.spec
        starts = [np.array([own.ground]), own.supply_nodes[own.supply < 0]]
        starts += [] if own.is_arrival else [own.epigraph_nodes]
        seeds = np.flatnonzero(np.isin(node, np.concatenate(starts)))
        if isinstance(spec.commodity, Route):  # its ground also holds what huge weights enclose
            seeds = spec.commodity.sources
        for each in weights:
            times = gauge.sweep(stencil, each, seeds, self.potential[node[seeds]]).time
            least = np.full(self.potential.size, np.inf)
            np.minimum.at(least, node, times)
            yield np.where(np.isinf(least), self.potential, least)

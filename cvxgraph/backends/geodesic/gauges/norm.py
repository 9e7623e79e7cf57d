"""The cost w |f|, for the 1-norm, the 2-norm or the infinity norm of the flow in a group."""

from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.cones.program import Affine, constant, stack
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.geodesic.gauges import balls
from cvxgraph.backends.geodesic.gauges.base import Gauge, Slopes
from cvxgraph.backends.network import flows, marching
from cvxgraph.backends.network.marching import Front
from cvxgraph.backends.network.potential import EPS, Potential
from cvxgraph.domains.stencil import Stencil, dual_norm

_EVEN_SHARE = 1e-9  # of a weight, so that a flat guess splits it evenly
_SUMMED = 4 * EPS  # of the flows at a node: the error of their balance


@dataclass(frozen=True)
class Norm(Gauge):
    order: float = 2

    @property
    def is_euclidean(self) -> bool:
        return self.is_norm and self.order == 2

    def is_polyhedral(self, stencil: Stencil) -> bool:
        return self.is_norm and (self.order != 2 or stencil.widest == 1)

    def is_additive(self, stencil: Stencil) -> bool:
        return self.is_norm and (self.order == 1 or stencil.widest == 1)

    def flow_norms(self, stencil: Stencil, flow: Floats) -> Floats:
        return stencil.flow_norms(flow, self.order)

    def slope_norms(self, stencil: Stencil, potential: Floats) -> Floats:
        return stencil.slope_norms(potential, dual_norm(self.order))

    def project(
        self, stencil: Stencil, slopes: Slopes, prox: balls.Prox, multiplier: float, weights: Floats
    ) -> tuple[Floats, float]:
        (z, _, inverse), groups, flow = slopes, balls.Groups.of(stencil), np.empty(slopes.z.size)
        if self.is_norm and stencil.start is None and (self.order == 2 or stencil.widest == 1):
            left = np.empty(inverse.size * stencil.paired, np.uint32)
            left = left[: balls.project_euclidean(groups, *slopes, prox, weights, flow, left)]
        else:
            left = np.arange(inverse.size, dtype=np.uint32)
        if not left.size:
            return flow, 0.0
        ball = balls.Ball(float(dual_norm(self.order)), float(self.power), float(multiplier))
        pairs = np.empty((stencil.widest, 2))
        return flow, balls.project(groups, left, ball, z, inverse, prox, weights, flow, pairs)

    def linearise(
        self, block: Potential, flow: Floats, scale: float, x: Floats, gains: Floats | None
    ) -> tuple[Floats, None]:
        slope = self.flow_norms(block.stencil, flow)
        slope *= scale
        if block.target is None and not block.pins_nodes:
            slope += _unrouted(block, flow, slope > 0)
        return slope, None

    def feasible_potential(
        self, block: Potential, weights: Floats, guess: Floats
    ) -> tuple[Floats, float]:
        return grounded(block, self.sweep_near(block, weights, guess).time), 0.0

    def add_cones(
        self, cones: Lifting, stencil: Stencil, slopes: Affine, weights: Affine
    ) -> Affine:
        _limit_norms(cones, stencil, dual_norm(self.order), slopes, weights)
        return constant(np.zeros(1))

    def sweeps(self, stencil: Stencil) -> bool:
        return self.is_norm and stencil.is_sweepable(dual_norm(self.order))

    def sweep(self, stencil: Stencil, weights: Floats, seeds: Ints, times: Floats) -> Front:
        return marching.sweep(stencil, weights, dual_norm(self.order), seeds, times)

    def sweep_near(self, block: Potential, weights: Floats, guess: Floats) -> Front:
        """Where one sweep is exact and the block is a distance, this gives the arrival time."""
        stencil, seeds = block.stencil, np.array([block.ground])
        if block.target is None:
            # A node that gains from being high is left to rise as far as the others let it.
            own = block.as_reward
            seeds = np.r_[seeds, own.supply_nodes[own.supply < 0], own.epigraph_nodes]
        times = guess[seeds] - guess[block.ground]
        if self.sweeps(stencil):
            return self.sweep(stencil, weights, seeds, times)
        return marching.shortest_paths(
            stencil, self._lengths(stencil, weights, guess), seeds, times
        )

    def _lengths(self, stencil: Stencil, weights: Floats, guess: Floats) -> Floats:
        """Share each group's weight among its arcs in the proportions of the guess.

        Shortest paths then give the highest potential that keeps to those shares, so only errors
        along the best route count. Scaling the whole guess down would let the worst cell decide.
        """
        sizes = stencil.slope_sizes(guess)
        sizes += stencil.spread(_EVEN_SHARE * weights)
        sizes *= stencil.present
        norms = stencil.group_norms(sizes, dual_norm(self.order))
        sizes *= stencil.spread(np.divide(weights, norms, out=norms, where=norms > 0))
        return stencil.scaled(sizes, -1)


def grounded(block: Potential, time: Floats) -> Floats:
    if (unreached := np.isinf(time)).any():  # no arc leads there, so the top is safe
        time[unreached] = time[~unreached].max()
    time -= time[block.ground]
    return time


def _unrouted(block: Potential, flow: Floats, is_used: Bools) -> Floats:
    """Return the flow in each group that suffices to carry what conservation has left as noise.

    A tiny leak can be costly, where it must cross a huge weight. Whatever the sums at its own node
    do not explain may have to go anywhere. Their rounding can be carried where the flow already
    goes.
    """
    stencil, sizes = block.stencil, block.stencil.scaled(np.abs(flow))
    rounding = sum(
        np.bincount(end, sizes, stencil.num_nodes) for end in (stencil.tail, stencil.head)
    )
    leak = np.maximum(np.abs(flows.imbalance(block, flow)) - _SUMMED * rounding, 0).sum()
    # From a single source, each rounding is small beside the cost of the flow that it belongs to.
    hidden = _SUMMED * block.amount * bool((block.supply < 0).any())
    return (leak + hidden * is_used) * (stencil.anisotropy * stencil.widest / min(stencil.scale))


def _limit_norms(
    lifting: Lifting, stencil: Stencil, p: float, slopes: Affine, bound: Affine
) -> None:
    group = stencil.spread(np.arange(stencil.num_groups))
    is_each = p == np.inf or stencil.widest == 1
    if p == 2 and not (is_each or stencil.one_sided):
        lifting.norms_at_most(slopes, group, bound)
        return
    if is_each:
        sizes, owner = bound, group
    else:  # a pair of arcs shares one size
        owner, group = np.arange(stencil.num_arcs) >> stencil.paired, group[:: 1 + stencil.paired]
        sizes = lifting.unknown(lifting.sizes(bound)[group])
        if p == 1:
            lifting.nonnegative(bound - sizes.sums(group, bound.size))
        else:
            lifting.norms_at_most(sizes, group, bound)
    arcs = np.flatnonzero(stencil.present)
    lifting.nonnegative(stack([sizes, sizes[owner[arcs]] - slopes[arcs]]))
    if not stencil.one_sided:
        lifting.nonnegative(sizes[owner[arcs]] + slopes[arcs])

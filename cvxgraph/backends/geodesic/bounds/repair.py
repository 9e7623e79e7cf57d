"""Turning a nearly feasible potential into one that the weights allow exactly.

Scaling the whole potential down would let the worst cell decide. Instead each group shares its
weight among its arcs in the proportions of the guess, and shortest paths under those lengths give
the highest potential that keeps to them. Only errors along the best route then count.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.gauges import metric
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.network import marching

_EVEN_SHARE = 1e-9  # of a weight, so that a flat guess splits it evenly


def feasible_potential(
    block: PotentialBlock, weights: Floats, guess: Floats
) -> tuple[Floats, float]:
    """Return a potential near ``guess``, which is 0 at the ground, and its congestion.

    Where one sweep is exact and the block is a distance, this is the arrival time.
    """
    if block.is_metric:
        return metric.feasible_potential(block, weights, guess), 0.0
    if block.power == 1:
        return _grounded(block, sweep_near(block, weights, guess).time), 0.0
    potential = (
        guess - guess[block.ground] if weights.all() else sweep_near(block, weights, guess).time
    )
    return _best_multiple(block, weights, _grounded(block, potential))


def sweep_near(block: PotentialBlock, weights: Floats, guess: Floats) -> marching.Front:
    stencil = block.stencil
    seeds = np.array([block.ground])
    if block.target is None:
        # A node that gains from being high is left to rise as far as the others let it.
        own = block.as_reward
        seeds = np.r_[seeds, own.supply_nodes[own.supply < 0], own.epigraph_nodes]
    times = guess[seeds] - guess[block.ground]
    if block.power > 1:  # any slope is allowed, except where the weight is zero
        lengths = np.abs(guess[stencil.head] - guess[stencil.tail])
        lengths[stencil.spread(weights == 0)] = 0
    elif stencil.is_sweepable(block.slope_norm):
        return marching.sweep(stencil, weights, block.slope_norm, seeds, times)
    else:
        lengths = _shares(block, weights, guess)
    return marching.shortest_paths(stencil, lengths, seeds, times)


def _shares(block: PotentialBlock, weights: Floats, guess: Floats) -> Floats:
    stencil = block.stencil
    sizes = stencil.slope_sizes(guess)
    sizes += stencil.spread(_EVEN_SHARE * weights)
    sizes *= stencil.present
    norms = stencil.group_norms(sizes, block.slope_norm)
    sizes *= stencil.spread(np.divide(weights, norms, out=norms, where=norms > 0))
    return stencil.scaled(sizes, -1)


def _grounded(block: PotentialBlock, time: Floats) -> Floats:
    if (unreached := np.isinf(time)).any():  # no arc leads there, so the top is safe
        time[unreached] = time[~unreached].max()
    time -= time[block.ground]
    return time


def congestion(block: PotentialBlock, weights: Floats, potential: Floats) -> float:
    q = block.power
    norms = block.stencil.slope_norms(potential, block.slope_norm)
    marginal = np.divide(norms, q * weights, out=np.zeros(norms.size), where=weights > 0)
    with np.errstate(over="ignore"):
        return float(block.coefficient * (q - 1) * (weights * marginal ** (q / (q - 1))).sum())


def _best_multiple(
    block: PotentialBlock, weights: Floats, potential: Floats
) -> tuple[Floats, float]:
    q = block.power
    p, cost = q / (q - 1), congestion(block, weights, potential)
    if block.pins_nodes:
        return potential, cost
    if not np.isfinite(cost):
        return np.zeros(potential.size), 0.0
    rise = block.as_reward.reward(potential)
    factor = (max(rise, 0) / (p * cost)) ** (q - 1) if cost else 1.0
    return factor * potential, factor**p * cost

"""The two bounds of an anisotropic block, whose flow costs sqrt(f' W f) in each group."""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.gauges import ellipsoids
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.terms import Assessment
from cvxgraph.linalg import jacobi
from cvxgraph.linalg.symmetric import diagonal_slots, pack, unpack

_SWEEPS = 24
_SINGULAR = 1e-4  # of the mean eigenvalue


def feasible_potential(block: PotentialBlock, metric: Floats, guess: Floats) -> Floats:
    """Spread the guess's worst excesses over their neighbours, and scale away what is left.

    No scale can mend a group whose metric is singular, so ``assess`` must judge the result.
    """
    stencil, side = block.stencil, block.side
    values, vectors = jacobi.decompose(metric, side)
    floor = _SINGULAR * max(values.mean(), 1e-300)
    regular = (values.min(axis=1) > floor) | (values.min() > 0)
    inverse = unpack(
        jacobi.compose(1 / np.where(regular[:, None], values, np.maximum(values, floor)), vectors),
        side,
    )

    stiffness = np.ones(stencil.num_nodes)
    # These are what the objective reads, so the others give way to them.
    stiffness[np.r_[block.ground, block.supply_nodes, block.epigraph_nodes]] = 1e3
    potential, scale = guess.copy(), np.resize(stencil.scale, side)
    ellipsoids.relax(
        stencil.tail,
        stencil.head,
        scale,
        inverse,
        stiffness,
        1.0,
        _SWEEPS,
        np.empty((2, side)),
        potential,
    )
    potential -= potential[block.ground]
    slopes = stencil.slopes(potential).reshape(-1, side)
    squares = np.einsum("gi,gij,gj->g", slopes, inverse, slopes)
    return potential / max(squares[regular].max(initial=0), 1) ** 0.5


def assess(block: PotentialBlock, metric: Floats, potential: Floats) -> Assessment:
    slopes = block.stencil.slopes(potential).reshape(-1, block.side)
    squares = pack(slopes[:, :, None] * slopes[:, None, :])
    excess = jacobi.decompose(squares.ravel() - metric, block.side)[0].max(axis=1)
    return Assessment(0.0, excess, np.abs(traces(block, metric)))


def traces(block: PotentialBlock, packed: Floats) -> Floats:
    return packed.reshape(block.stencil.num_groups, -1)[:, diagonal_slots(block.side)].sum(axis=1)


def linearise(
    block: PotentialBlock, flow: Floats, metric: Floats, pushed: Floats
) -> tuple[Floats, Floats]:
    """Bound each group's cost by ``gain @ W + constant``, for every positive semidefinite W.

    For any t > 0, sqrt(f' W f) <= f' W f / 2t + t / 2, which is tight where t is the cost itself.
    ``pushed`` is ADMM's own estimate of the gain. It keeps t from vanishing where W is singular.
    """
    arcs = flow.reshape(-1, block.side)
    outer = pack(arcs[:, :, None] * arcs[:, None, :])
    costs = np.sqrt(np.maximum((outer * metric.reshape(outer.shape)).sum(axis=1), 0))
    most = np.abs(traces(block, pushed))
    most = 2 * np.maximum(most, most.mean())
    least = np.divide(traces(block, outer), 2 * most, out=np.zeros(most.size), where=most > 0)
    t = np.maximum(np.maximum(costs, least), 1e-150)
    return (outer / (2 * t[:, None])).ravel(), t / 2


def sign_dual(block: PotentialBlock, gain: Floats, metric: Floats, pushed: Floats) -> Floats:
    """Where W is singular, return the part of ``pushed`` that keeps it positive semidefinite."""
    values = jacobi.decompose(metric, block.side)[0]
    singular = values.min(axis=1) <= _SINGULAR * values.mean()
    extra = jacobi.clip(pushed - gain, block.side, 0, np.inf)
    return extra * np.repeat(singular, gain.size // singular.size)

"""Cutting planes, for a graph with several blocks of which one sweep each gives the value:

    maximise  sum over blocks of v   subject to  v <= gain(f) @ x + constant(f)  for each tree f

A shortest-path tree is a flow whatever the weights, so its cost bounds its block from above, and
the master problem needs no potential. Each round adds the trees at a point halfway between the
master's answer and the best design so far (Ben-Ameur and Neto, 2007), one for each block. A tree
differs from its block's first in a few branches, so a cut is written as that sparse difference.
The master's multipliers mix the trees into the flows that prove the upper bound.

The simplex method slows as the cuts pile up, so a large network also gets the proximal master of
``path_based``, which has a cut for each path.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.certificates.incumbent import Incumbent
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart, require_finite
from cvxgraph.backends.geodesic.bounds import lower, upper
from cvxgraph.backends.geodesic.engines import conic
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate
from cvxgraph.backends.mip.master import Master, Proposal
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.projections.polytope import Polytope


@dataclass(frozen=True)
class Tuning:
    patience: int = 10  # rounds in which the gap must halve; fewer hand over to ADMM sooner
    proof_gain: float = 0.05  # of the proven gap, at which to prove again; a proof costs a round
    growth: float = 4.0  # of the box that stands in for an infinite bound; more is less stable
    typical_saving: float = 0.1  # of a block's value, by leaving its first tree; scales the master


TUNING = Tuning()


def accepts(instance: GeodesicInstance) -> bool:
    """On a grid, or for one block, an optimal flow mixes too many trees."""
    is_plain = len(instance.blocks) > 1 and instance.polytope.blocks is None
    return is_plain and all(
        block.stencil.lattice is None
        and block.is_swept
        and not block.may_be_negative(instance.polytope).size
        for block in instance.blocks
    )


def stage(instance: GeodesicInstance, loop: Loop, start: WarmStart) -> Stage:
    """Curved terms end the stage at once."""
    tracker, incumbent, polytope = loop.tracker, loop.tracker.incumbent, instance.polytope
    x = guess.design(polytope) if start.given is None else start.given
    bundle, sizes = _Bundle(instance, first := _sweep(instance, x)), conic.magnitudes(instance)
    if not (master := Master(instance, bundle.reward, np.r_[sizes, bundle.sizes])).is_linear:
        return
    master.add(*bundle.first_cuts)
    _offer(instance, incumbent, first)
    is_weight, gaps, is_exact = instance.columns_of_blocks(), [1.0], False
    is_weight[np.concatenate([block.epigraph_columns for block in instance.blocks])] = False

    recent, tol = TUNING.patience, loop.monitor.options.tol
    level, unproven = math.inf, None  # the bound is about level - cost
    while len(gaps) <= recent or min(gaps[-recent:]) < min(gaps[:-recent]) / 2:
        box = _box(polytope, is_weight, TUNING.growth * sizes)
        if (found := master.solve(*box, lambda: loop.monitor.is_hurried)) is None:
            break
        is_last = loop.count()
        if tracker.may_be_infeasible:
            tracker.offer_ray(upper.farkas(instance, bundle.iterate(x, found)))
        if found.z is None:  # perhaps only within the box
            sizes *= TUNING.growth
            gaps.append(math.inf)
            yield
            continue
        require_finite(found.z)
        x = proposed = guess.nearest(polytope, found.z[: instance.size])
        if incumbent.best is not None and not is_exact:
            x = (x + incumbent.best.x) / 2
        _offer(instance, incumbent, forest := _sweep(instance, x))
        gap, unproven = abs(tracker.measure(tracker.lower, level - found.cost)), (proposed, found)
        is_due = not max(tol, TUNING.proof_gain * tracker.gap) < gap < math.inf
        if is_due or is_last or loop.is_watched:
            dual = tracker.offer(upper.lagrangian(instance, bundle.iterate(*unproven)))
            level, gap, unproven = dual.bound + found.cost, tracker.estimated_gap, None
        gaps.append(gap)
        yield
        master.add(*(cuts := bundle.cuts(forest, found.z)))
        is_exact = not cuts[1].size  # nothing speaks against the master's answer, so try it
        sizes = sizes if incumbent.best is None else np.maximum(sizes, np.abs(incumbent.best.x))
    if unproven is not None:
        tracker.offer(upper.lagrangian(instance, bundle.iterate(*unproven)))
        yield


def _box(polytope: Polytope, is_weight: Bools, reach: Floats) -> tuple[Floats, Floats]:
    """Limit the weights that nothing else does, since a few cuts would let them run away."""
    below, above = (is_weight & np.isinf(end) for end in (polytope.lower, polytope.implied_upper))
    return (
        np.where(below, np.minimum(polytope.upper, 0) - reach, polytope.lower),
        np.where(above, np.maximum(polytope.lower, 0) + reach, polytope.upper),
    )


class _Tree(NamedTuple):
    """A flow of block number ``owner``, on the ``arcs`` that it uses."""

    owner: int
    arcs: Ints
    flow: Floats


class _Forest(NamedTuple):
    """Each block's shortest-path tree at x, its arrival times, and its cost as an affine map."""

    x: Floats
    trees: list[_Tree]
    times: list[Floats]
    gains: Sparse
    constants: Floats


def _sweep(instance: GeodesicInstance, x: Floats) -> _Forest:
    trees, times, count = [], [], len(instance.blocks)
    gains, constants = np.empty((count, x.size)), np.empty(count)
    for index, block in enumerate(block.as_reward for block in instance.blocks):
        front = block.sweep(block.weights_at(x))
        times.append(np.minimum(front.time, front.time[front.order[-1]]))  # where no route leads
        flow = front.unit_flow(block.supply_nodes, block.supply)
        trees.append(_Tree(index, arcs := np.flatnonzero(flow), flow[arcs]))
        slope = block.gauge.flow_norms(block.stencil, flow)
        gains[index], constants[index] = block.weights.adjoint(slope), slope @ block.weights.offset
    return _Forest(x, trees, times, sp.csr_array(gains), constants)


def _offer(instance: GeodesicInstance, incumbent: Incumbent, forest: _Forest) -> None:
    """The trees have measured their design. Only one that needs repair is swept again."""
    point = lower.proven_by(instance, forest.x.copy(), [(time, 0.0) for time in forest.times])
    if not incumbent.take(point):
        incumbent.offer(point.x, forest.times)


class _Bundle:
    """The trees so far. The master has a further column for each block: how far its value lies
    above the cost of its first tree. Its first cuts tie the epigraph variables to those columns.
    """

    def __init__(self, instance: GeodesicInstance, first: _Forest) -> None:
        x, self._trees, _, self._gains, self._constants = first
        self._blocks = blocks = instance.blocks
        count = len(blocks)
        self._own = sp.eye_array(count, format="csr")
        self._has_epigraph = has_epigraph = np.array([block.has_epigraph for block in blocks])

        values = np.abs(self._gains @ x + self._constants)
        self.sizes = TUNING.typical_saving * np.where(values > 0, values, values.mean() or 1.0)
        self.reward = np.r_[~has_epigraph @ self._gains, ~has_epigraph]
        columns = np.concatenate([block.epigraph_columns for block in blocks])
        epigraphs = sp.eye_array(instance.size, format="csr")[columns]
        rows = [
            [epigraphs - self._gains[has_epigraph], -self._own[has_epigraph]],
            [None, self._own],
        ]
        limits = np.r_[self._constants[has_epigraph], np.zeros(count)]
        self.first_cuts = sp.block_array(rows, format="csr"), limits

    def cuts(self, forest: _Forest, proposal: Floats) -> tuple[Sparse, Floats]:
        """Keep the trees that cut off the master's proposal, and return their cuts."""
        _, trees, _, gains, constants = forest
        change = self._gains - gains
        change = change.multiply(abs(change) > ROUNDING * abs(gains))  # sums in another order
        rows = sp.hstack([change, self._own], format="csr")
        limits = constants - self._constants
        kept = np.flatnonzero(rows @ proposal - limits > ROUNDING * self.sizes)
        self._trees += [trees[index] for index in kept]
        return rows[kept], limits[kept]

    def iterate(self, x: Floats, found: Proposal) -> Iterate:
        """Mix each block's trees in the proportions of their multipliers."""
        shares = found.of_cuts[self._has_epigraph.sum() :].copy()
        totals = np.bincount([tree.owner for tree in self._trees[: shares.size]], shares)
        shares[: totals.size][totals == 0] = 1  # the first tree of a slack epigraph variable
        flows = [np.zeros(block.stencil.num_arcs) for block in self._blocks]
        for index in np.flatnonzero(shares):
            owner, arcs, flow = self._trees[index]
            flows[owner][arcs] += shares[index] / (totals[owner] or 1.0) * flow
        epigraphs = [
            np.full(int(n), -total) for n, total in zip(self._has_epigraph, totals, strict=True)
        ]
        prices, duals = found.multipliers
        return Iterate(x, prices, [], flows, epigraphs, [None] * totals.size, duals)

"""Cutting planes, for a graph with several fields of which one sweep each gives the value:

    maximise  sum over fields of v   subject to  v <= gain(f) @ x + constant(f)  for each tree f

A shortest-path tree is a flow whatever the weights, so its cost bounds its field from above, and
the master problem needs no potential. Each round adds the trees at a point halfway between the
master's answer and the best design so far (Ben-Ameur and Neto, 2007), one for each field. A tree
differs from its field's first in a few branches, so a cut is written as that sparse difference.
The master's multipliers mix the trees into the flows that prove the upper bound.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.certificates.incumbent import Incumbent
from cvxgraph.backends.engines.loop import Loop, Stage, require_finite
from cvxgraph.backends.engines.lp import Master, Proposal
from cvxgraph.backends.geodesic import distance
from cvxgraph.backends.geodesic.bounds import lower, upper
from cvxgraph.backends.geodesic.engines import conic
from cvxgraph.backends.geodesic.model.instance import FieldInstance, Iterate
from cvxgraph.backends.problem import guess
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.projections.polytope import Polytope

_PATIENCE = 10  # rounds in which the gap must halve, or ADMM takes over
_GROWTH = 4.0  # of the box that stands in for an infinite bound
_TYPICAL_SAVING = 0.1  # of a field's value, by leaving its first tree


def suits(instance: FieldInstance) -> bool:
    """On a grid, or for one field, an optimal flow mixes too many trees."""
    is_plain = len(instance.fields) > 1 and instance.polytope.blocks is None
    return is_plain and all(
        field.stencil.cells is None
        and distance.is_exact(field)
        and not field.may_be_negative(instance.polytope).size
        for field in instance.fields
    )


def stage(instance: FieldInstance, loop: Loop, given: Floats | None) -> Stage:
    """``given`` is a design to start from. Curved terms end the stage at once: they suit ADMM."""
    tracker, incumbent, polytope = loop.tracker, loop.tracker.incumbent, instance.polytope
    x = guess.design(polytope) if given is None else given
    bundle, sizes = _Bundle(instance, first := _sweep(instance, x)), conic.magnitudes(instance)
    if not (master := Master(instance, bundle.reward, np.r_[sizes, bundle.sizes])).is_linear:
        return
    master.add(*bundle.first_cuts)
    _offer(instance, incumbent, first)
    is_weight, gaps, is_exact = instance.columns_of_fields(), [1.0], False
    is_weight[np.concatenate([field.link_columns for field in instance.fields])] = False

    while len(gaps) <= _PATIENCE or min(gaps[-_PATIENCE:]) < min(gaps[:-_PATIENCE]) / 2:
        box = _box(polytope, is_weight, _GROWTH * sizes)
        if (found := master.solve(*box, lambda: loop.monitor.is_hurried)) is None:
            return
        loop.count()
        if tracker.may_be_infeasible:
            tracker.offer_ray(upper.farkas(instance, bundle.iterate(x, found)))
        if found.z is None:  # perhaps only within the box
            sizes *= _GROWTH
            gaps.append(math.inf)
            yield
            continue
        require_finite(found.z)
        x = guess.nearest(polytope, found.z[: instance.size])
        tracker.offer(upper.lagrangian(instance, bundle.iterate(x, found)))
        if incumbent.best is not None and not is_exact:
            x = (x + incumbent.best.x) / 2
        _offer(instance, incumbent, forest := _sweep(instance, x))
        gaps.append(tracker.estimated_gap)
        yield
        master.add(*(cuts := bundle.cuts(forest, found.z)))
        is_exact = not cuts[1].size  # nothing speaks against the master's answer, so try it
        sizes = sizes if incumbent.best is None else np.maximum(sizes, np.abs(incumbent.best.x))


def _box(polytope: Polytope, is_weight: Bools, reach: Floats) -> tuple[Floats, Floats]:
    """Limit the weights that nothing else does, since a few cuts would let them run away."""
    below, above = (is_weight & np.isinf(end) for end in (polytope.lower, polytope.implied_upper))
    return (
        np.where(below, np.minimum(polytope.upper, 0) - reach, polytope.lower),
        np.where(above, np.maximum(polytope.lower, 0) + reach, polytope.upper),
    )


class _Tree(NamedTuple):
    """A flow of field number ``owner``, on the ``arcs`` that it uses."""

    owner: int
    arcs: Ints
    flow: Floats


class _Forest(NamedTuple):
    """Each field's shortest-path tree at x, its arrival times, and its cost as an affine map."""

    x: Floats
    trees: list[_Tree]
    times: list[Floats]
    gains: Sparse
    constants: Floats


def _sweep(instance: FieldInstance, x: Floats) -> _Forest:
    trees, times, count = [], [], len(instance.fields)
    gains, constants = np.empty((count, x.size)), np.empty(count)
    for index, field in enumerate(field.unlinked for field in instance.fields):
        front = distance.sweep(field, field.weights_at(x))
        times.append(np.minimum(front.time, front.time[front.order[-1]]))  # where no route leads
        flow = front.unit_flow(field.supply_nodes, field.supply)
        trees.append(_Tree(index, arcs := np.flatnonzero(flow), flow[arcs]))
        slope = field.stencil.flow_norms(flow, field.flow_norm)
        gains[index], constants[index] = field.weights.adjoint(slope), slope @ field.weights.offset
    return _Forest(x, trees, times, sp.csr_array(gains), constants)


def _offer(instance: FieldInstance, incumbent: Incumbent, forest: _Forest) -> None:
    """The trees have measured their design. Only one that needs mending is swept again."""
    point = lower.proven_by(instance, forest.x.copy(), [(time, 0.0) for time in forest.times])
    if not incumbent.take(point):
        incumbent.offer(point.x, forest.times)


class _Bundle:
    """The trees so far. The master has a further column for each field: how far its value lies
    above the cost of its first tree. Its first cuts tie the links to those columns.
    """

    def __init__(self, instance: FieldInstance, first: _Forest) -> None:
        x, self._trees, _, self._gains, self._constants = first
        self._fields = fields = instance.fields
        count = len(fields)
        self._own = sp.eye_array(count, format="csr")
        self._is_linked = is_linked = np.array([field.links_distance for field in fields])

        values = np.abs(self._gains @ x + self._constants)
        self.sizes = _TYPICAL_SAVING * np.where(values > 0, values, values.mean() or 1.0)
        self.reward = np.r_[~is_linked @ self._gains, ~is_linked]
        columns = np.concatenate([field.link_columns for field in fields])
        links = sp.eye_array(instance.size, format="csr")[columns]
        blocks = [[links - self._gains[is_linked], -self._own[is_linked]], [None, self._own]]
        limits = np.r_[self._constants[is_linked], np.zeros(count)]
        self.first_cuts = sp.block_array(blocks, format="csr"), limits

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
        """Mix each field's trees in the proportions of their multipliers."""
        shares = found.of_cuts[self._is_linked.sum() :].copy()
        totals = np.bincount([tree.owner for tree in self._trees], shares)
        shares[: totals.size][totals == 0] = 1  # the first tree of a slack link
        flows = [np.zeros(field.stencil.num_arcs) for field in self._fields]
        for index in np.flatnonzero(shares):
            owner, arcs, flow = self._trees[index]
            flows[owner][arcs] += shares[index] / (totals[owner] or 1.0) * flow
        links = [np.full(int(n), -total) for n, total in zip(self._is_linked, totals, strict=True)]
        prices, duals = found.multipliers
        return Iterate(x, prices, [], flows, links, [None] * totals.size, duals)

"""Trip tables on a graph, by the proximal point method over a path-based traffic assignment.

With a proximal term around the last design, the best x for given flows is a projection, in which
each weight rises with its traffic. The dual of that step is therefore a traffic equilibrium. Each
step adds every trip's shortest path, and shifts flow between the paths of one trip at a time, as in
the gradient projection method of Jayakrishnan, Tsai, Prashker and Rajadhyaksha (1994). Further
terms get the dual steps of Chambolle and Pock (2011).
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.duality import Lagrangian, Majorant
from cvxgraph.backends.certificates.repair import Multipliers, ReducedCosts
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart, require_finite
from cvxgraph.backends.geodesic.bounds import lower, upper
from cvxgraph.backends.geodesic.engines import conic
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.network import path_flows
from cvxgraph.backends.network.path_flows import Lengths, Paths, Response
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.linalg.vectors import ROUNDING, dot
from cvxgraph.runtime import deadline


@dataclass(frozen=True)
class Tuning:
    fewest_arcs: int = 10_000  # of all blocks; with fewer, the simplex master is quick, and exact
    first_step: float = 0.5  # the relative change of a weight under a typical traffic
    rescale: float = 1.3  # the most that the step changes at a time; more can make it swing
    # Passes over all paths in a step. With too few, the iterates circle the optimum, so it adds
    # one whenever three steps have brought no better gap.
    first_passes: int = 4
    most_passes: int = 32
    patience: int = 60  # steps in which the gap must halve; fewer hand over sooner
    entries_per_arc: int = 100  # of one block's paths, beyond which its flows need too much memory


TUNING = Tuning()


def accepts(instance: GeodesicInstance) -> bool:
    """Of the instances that suit cutting planes, it takes the large ones without epigraph
    variables, if no weight depends on several columns.
    """
    return (
        sum(block.stencil.num_arcs for block in instance.blocks) >= TUNING.fewest_arcs
        and bool((instance.polytope.lower < instance.polytope.upper).any())
        and not any(block.has_epigraph for block in instance.blocks)
        and all(np.diff(block.weights.sparse.indptr).max() <= 1 for block in instance.blocks)
    )


def stage(instance: GeodesicInstance, loop: Loop, start: WarmStart) -> Stage:
    tracker, incumbent = loop.tracker, loop.tracker.incumbent
    x = guess.design(instance.polytope) if start.given is None else start.given
    origins, method = [_Origin(block) for block in instance.blocks], None
    gaps, recent, passes, is_stalled = [1.0], TUNING.patience, TUNING.first_passes, False
    while not is_stalled:
        times = [time for origin in origins if (time := origin.add_paths(x)) is not None]
        if len(times) < len(origins):
            return
        point = lower.proven_by(instance, x.copy(), [(time, 0.0) for time in times])
        if not incumbent.take(point):
            incumbent.offer(point.x, times)
        method = method or _Assignment(instance, origins, x)
        x = method.step(point, passes)
        gaps.append(tracker.measure(tracker.lower, method.bound))
        passes = min(
            passes + (min(gaps[-3:]) >= min(gaps[:-3], default=math.inf)), TUNING.most_passes
        )
        is_stalled = len(gaps) > recent and not min(gaps[-recent:]) < min(gaps[:-recent]) / 2
        # A proof from the arcs' flows costs about a step, so most steps only estimate it.
        is_due = gaps[-1] <= tracker.tol or is_stalled or (len(gaps) - 1).bit_count() == 1
        if loop.count() or is_due or loop.is_watched:
            tracker.offer(upper.lagrangian(instance, method.iterate()))
            yield


class _Origin:
    """The paths of one block."""

    def __init__(self, block: PotentialBlock) -> None:
        self.block, stencil, matrix = block, block.stencil, block.weights.sparse
        self.paths, self._ends = Paths.none(block.supply.size), (stencil.tail, stencil.head)
        self._nodes = block.supply_nodes.astype(np.int64)
        column, rate = np.zeros(block.weights.size, np.uint32), np.zeros(block.weights.size)
        is_moving = np.diff(matrix.indptr) > 0
        column[is_moving], rate[is_moving] = matrix.indices, matrix.data
        parts = (stencil.scaled(stencil.spread(each), -1) for each in (rate, block.weights.offset))
        self.lengths = Lengths(stencil.spread(column), *parts)

    def add_paths(self, x: Floats) -> Floats | None:
        """Add the shortest paths at x. Return the arrival times, or None if there is no room."""
        deadline.check()
        (column, rate, offset), paths, nodes = self.lengths, self.paths, self._nodes
        front = self.block.sweep(self.block.weights_at(x))
        is_new = path_flows.improvable(paths, nodes, front.time, offset + rate * x[column])
        added = path_flows.depths(self._ends, front.via, front.order)[nodes[is_new]].sum()
        if (size := paths.arcs.size + added) > TUNING.entries_per_arc * column.size:
            return None
        self.paths = Paths(*path_flows.extended(paths, nodes, self._ends, front.via, is_new, size))
        if not paths.flow.size:
            self.paths.flow[:] = self.block.supply
        return np.minimum(front.time, front.time[front.order[-1]])  # where no route leads

    def flow(self) -> Floats:
        return path_flows.arc_flows(self.paths, self._nodes, self._ends)


class _Assignment:
    """The paths' flows cost ``gain @ x + constant``, which gives an estimate of the ``bound``."""

    def __init__(self, instance: GeodesicInstance, origins: list[_Origin], x: Floats) -> None:
        self._instance, self._origins, self._x, self.bound = instance, origins, x, math.inf
        self._gain, self._constant, rates = np.zeros(x.size), 0.0, np.zeros(x.size)
        for origin in origins:
            (column, rate, offset), traffic = origin.lengths, np.abs(origin.flow())
            self._gain += np.bincount(column, rate * traffic, x.size)
            self._constant += dot(offset, traffic)
            np.maximum.at(rates, column, np.abs(rate))
        # Equal traffic should move all weights equally far, whatever the units of their columns.
        sizes, feeds = conic.magnitudes(instance), rates > 0
        if feeds.any():
            sizes[feeds] = np.median((rates * sizes)[feeds]) / rates[feeds]
        self._step = TUNING.first_step * sizes**2 / (np.abs(self._gain * sizes).mean() or 1.0)
        self._prices = np.zeros(instance.polytope.limits.size)
        self._duals = [term.nearest_dual(np.zeros(term.rows.size)) for term in instance.terms]
        self._penalties = _penalties(instance, self._step)

    def step(self, point: Point, passes: int) -> Floats:
        """``point`` is the last design, with its true value. Return the next."""
        self._rescale(point)
        instance, polytope, step = self._instance, self._instance.polytope, self._step
        centre = self._x + step * ReducedCosts.before_prices(instance, self._duals)
        x = np.empty(centre.size)
        polytope.project(centre + step * self._gain, step, self._prices, x, ROUNDING)
        for _ in range(passes):
            level = centre + step * (self._gain - polytope.charges(self._prices))
            response = Response(level, step, polytope.lower, polytope.upper)
            for each in self._origins:
                self._constant += path_flows.equilibrate(
                    each.paths, each.lengths, response, self._gain
                )
            polytope.project(centre + step * self._gain, step, self._prices, x, ROUNDING)
        for index, (term, penalty) in enumerate(zip(instance.terms, self._penalties, strict=True)):
            shifted = term.rows(2 * x - self._x) + self._duals[index] / penalty
            self._duals[index] = penalty * (shifted - term.prox(shifted, penalty))
        require_finite(x, *self._duals)
        multipliers = Multipliers(self._prices.copy(), self._duals)
        cut = Majorant(self._gain, self._constant)
        self._x, self.bound = x, Lagrangian(instance, x, multipliers, [cut]).estimate().bound
        return x

    def iterate(self) -> Iterate:
        flows = [each.block.stencil.scaled(each.flow(), -1) for each in self._origins]
        epigraphs, count, prices = [np.empty(0)] * len(flows), len(flows), self._prices.copy()
        return Iterate(self._x, prices, [], flows, epigraphs, [None] * count, list(self._duals))

    def _rescale(self, point: Point) -> None:
        """Balance the two parts of the gap, as ADMM balances its residuals.

        Flows on detours and the terms' multipliers lag behind x if the step is long. If it is
        short, x lags behind its best reply to them.
        """
        instance, x = self._instance, self._x
        detours, of_terms = dot(self._gain, x) + self._constant - point.reward, 0.0
        for term, dual in zip(instance.terms, self._duals, strict=True):
            of_terms += term.assess(x).cost + term.conjugate(dual) - dot(dual, term.rows(x))
        regret = self.bound - point.value - detours - of_terms
        if math.isfinite(regret):
            ratio = max(regret, 0.0) / max(detours + abs(of_terms), 1e-300)
            factor = min(max(ratio**0.25, 1 / TUNING.rescale), TUNING.rescale)
            self._step *= factor
            self._penalties = [each / factor for each in self._penalties]


def _penalties(instance: GeodesicInstance, step: Floats) -> list[Floats]:
    """Return each term's dual steps, by the diagonal rule of Pock and Chambolle (2011)."""
    uses = sum(np.bincount(t.rows.sparse.indices, minlength=step.size) for t in instance.terms)
    penalties = []
    for term in instance.terms:
        inverse = term.rows.sparse.power(2) @ (step * uses)
        if term.blocks is not None:
            most = np.zeros(term.blocks.max() + 1)
            np.maximum.at(most, term.blocks, inverse)
            inverse = most[term.blocks]
        penalties.append(1 / np.where(inverse > 0, inverse, inverse.max() or 1.0))
    return penalties

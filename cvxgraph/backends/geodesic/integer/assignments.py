"""The assignments of a geodesic design: what each one is worth, and the incumbent.

If an assignment leaves only distances, and one sweep gives each, its value takes no iteration.
Otherwise the simplex method or ADMM solves for the continuous columns.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse
from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.geodesic.bounds import lower
from cvxgraph.backends.geodesic.integer.relaxations import Continuous, LinearRelaxation, within
from cvxgraph.backends.geodesic.integer.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip.objective_step import ObjectiveStep
from cvxgraph.backends.mip.propagation import Box, Rows, inequalities
from cvxgraph.backends.mip.search import Assignments, Trial
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.backends.terms import Cones, LinearRows, Term


class GeodesicMIP(Assignments):
    """``box`` has integer bounds on the ``integer`` columns.

    ``way`` is -1 where less of a column adds weight, and 1 elsewhere. ``continuous`` marks the
    columns that an assignment leaves open, other than the distances themselves.
    """

    def __init__(self, instance: GeodesicInstance, rows: Rows, box: Box, monitor: Monitor) -> None:
        self.instance, self.rows, self.box = within(instance, box), rows, box
        self.integer = integer = rows.integer
        self.is_small = (
            sum(block.stencil.num_arcs for block in instance.blocks) <= TUNING.simplex_arcs
        )
        self.are_swept = all(block.is_swept for block in instance.blocks)
        self.continuous = ~integer & (box.lower < box.upper)
        effect = np.zeros(instance.size)
        for block in instance.blocks:
            if block.has_epigraph or block.is_arrival:
                columns = block.epigraph_columns
                self.continuous[columns] = np.isfinite(box.upper[columns])
            effect += block.weights.adjoint(np.ones(block.weights.size))
        self.way = np.where(effect < 0, -1.0, 1.0)
        are_known = all(block.is_swept or block.is_arrival for block in instance.blocks)
        self.is_direct = are_known and not self.continuous.any()
        self._rest = Continuous(self.instance, monitor, TUNING.completion_steps)
        super().__init__(monitor, self._objective_step(), TUNING.remembered)
        if not self.are_swept:  # a sweep finds a zero exactly
            monitor.zero = FEASIBLE * self._least_term()

    @cached_property
    def linear(self) -> LinearRelaxation | None:
        is_flat = all(f.gauge.is_polyhedral(f.stencil) for f in self.instance.blocks)
        linear = LinearRelaxation(self.instance, self.integer, self.monitor) if is_flat else None
        return linear if linear is not None and linear.applies else None

    def _objective_step(self) -> ObjectiveStep:
        """A distance on a graph is a sum of weights, so it moves in steps if they do."""
        instance, (low, high), rewards = self.instance, self.box, []
        is_free = ~self.integer & (low < high)
        rest = np.where(self.integer | is_free, 0.0, low)
        for block in (block for block in instance.blocks if block.supply.size):
            matrix, stencil = block.weights.sparse, block.stencil
            is_path = self.are_swept and stencil.widest <= 1 and block.target is not None
            if not is_path or matrix[:, is_free].nnz:
                return ObjectiveStep()
            factor = block.supply[0] / stencil.scale[0]
            rewards += [factor * matrix[:, self.integer].data, factor * block.weights(rest)]
        return ObjectiveStep.of(instance, self.integer, rewards)

    def _least_term(self) -> float:
        """Return the least that one weight or price adds to the objective, or 0 if that is unknown.

        Rounding keeps a bound above an optimum of zero, but by far less than this.
        """
        instance, is_open = self.instance, ~self.integer & (self.box.lower < self.box.upper)
        cost = np.zeros(instance.size) if instance.cost is None else instance.cost
        is_plain = all(term.is_constraint for term in instance.terms) and not cost[is_open].any()
        if not is_plain or instance.compiled is not None:
            return 0.0
        terms, held = [cost], np.where(self.integer | is_open, 0.0, self.box.lower)
        for block in (block for block in instance.blocks if block.supply.any()):
            if (matrix := block.weights.sparse)[:, is_open].nnz:
                return 0.0
            rate = np.abs(block.supply[block.supply != 0]).min() / max(block.stencil.scale)
            terms += [rate * matrix[:, self.integer].data, rate * block.weights(held)]
        sizes = np.abs(np.concatenate(terms))
        return float(sizes[sizes > 0].min()) if sizes.any() else 0.0

    def steps_in(self, x: Floats) -> float:
        """Return how many integer steps x is from the least weight."""
        least = np.where(self.way > 0, *self.box)
        return float(np.abs(x[self.integer] - least[self.integer]).sum())

    def offer(self, x: Floats) -> Trial:
        """Evaluate the assignment nearest to x, and keep it if it is the best."""
        x = np.clip(np.where(self.integer, np.round(x) + 0.0, x), *self.box)
        if self.rows.tightened(box := self.box.fixed(self.integer, x)) is None:
            return Trial(None, -math.inf)
        if self.is_direct:
            flat = [np.zeros(block.stencil.num_nodes) for block in self.instance.blocks]
            point = self._kept(lower.complete(self.instance, x, flat), box)
            return Trial(point, -math.inf if point is None else point.value)
        return self.remembered(x[self.integer].tobytes(), lambda: self._solved(box))

    def _solved(self, box: Box) -> Trial:
        """Solve for the continuous columns."""
        tol, bound = self.monitor.options.tol / 4, math.inf
        if self.is_small and self.linear is not None:
            bound, x, potentials = self.linear.relax(box, tol)
            if bound == -math.inf:
                return Trial(None, bound)
            if x is not None and potentials is not None:
                incumbent = lower.GeodesicIncumbent(within(self.instance, box))
                incumbent.offer(x, potentials)
                point = self._kept(incumbent.best, box)
                if point is not None and bound <= self.cutoff:
                    return Trial(point, bound)
        outcome = self._rest.solve(box, tol)
        return Trial(self._kept(outcome.point, box), min(bound, outcome.upper), outcome.dual)

    def _kept(self, point: Point | None, box: Box) -> Point | None:
        """Return the point if it is feasible."""
        if point is None or point.violation > FEASIBLE:
            return None
        if np.abs(point.x - box.lower)[self.integer].max(initial=0.0) > FEASIBLE:
            return None
        point.x[self.integer] = box.lower[self.integer]
        return self.keep(Trial(point, math.inf)).point


def linear_rows(instance: GeodesicInstance, integer: Bools) -> Rows:
    """Return the budgets, the linear terms, and the rows that keep the weights nonnegative."""
    polytope = instance.polytope
    pieces = [(polytope.budgets, polytope.limits, polytope.equal)]
    pieces += filter(None, map(as_linear, instance.terms))
    for block in instance.blocks:
        if (signed := block.may_be_negative(polytope)).size:
            rows, offset = block.weights.sparse[signed], block.weights.offset[signed]
            pieces.append((-rows, offset, np.zeros(signed.size, dtype=bool)))
    matrices, limits, equal = zip(*pieces, strict=True)
    stacked = sp.csr_array(sp.vstack(matrices)), np.concatenate(limits), np.concatenate(equal)
    return Rows(*inequalities(*stacked), integer)


def as_linear(term: Term) -> tuple[Sparse, Floats, Bools] | None:
    rows = term.rows
    if isinstance(term, LinearRows):
        return rows.sparse, -rows.offset, term.equal
    if isinstance(term, Cones) and term.cones.zero + term.cones.nonneg == rows.size:
        return -rows.sparse, rows.offset, np.arange(rows.size) < term.cones.zero
    return None

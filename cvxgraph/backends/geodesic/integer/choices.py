"""The choices of a geodesic design: what each is truly worth, and the best one so far.

A choice gives every integer column a value. Its worth is the optimum of the continuous problem that
is then left. If only distances are left, and one sweep gives each, that takes no iteration.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.geodesic.bounds import lower
from cvxgraph.backends.geodesic.integer.relaxations import Continuous, LinearRelaxation, within
from cvxgraph.backends.geodesic.integer.rows import Box, Rows
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip import branch_and_bound
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Point

_SMALL = 3000  # arcs; up to here the simplex method is quicker than ADMM even from the start
_DECIMALS = 4
_RECENT = 4  # choices whose solves are remembered
_STEPS = 5000  # of ADMM for one choice


class Weighed(NamedTuple):
    """A feasible point of one choice, if one was found, and a bound on what the choice is worth."""

    point: Point | None
    bound: float


class Choices:
    """``box`` has integer bounds on the ``integer`` columns. ``best`` is feasible.

    ``way`` is -1 where less of a column adds weight, and 1 elsewhere. ``continuous`` marks the
    columns that a choice leaves open, other than the distances themselves.
    """

    def __init__(
        self, instance: GeodesicInstance, integer: Bools, rows: Rows, box: Box, monitor: Monitor
    ) -> None:
        self.instance, self.integer, self.rows, self.box = within(instance, box), integer, rows, box
        self.monitor = monitor
        self.best: Point | None = None
        self.is_small = sum(block.stencil.num_arcs for block in instance.blocks) <= _SMALL
        self.are_swept = all(block.is_swept for block in instance.blocks)
        self.continuous = ~integer & (box.lower < box.upper)
        effect = np.zeros(instance.size)
        for block in instance.blocks:
            if block.has_epigraph:
                self.continuous[block.epigraph_columns] = np.isfinite(
                    box.upper[block.epigraph_columns]
                )
            effect += block.weights.adjoint(np.ones(block.weights.size))
        self.way = np.where(effect < 0, -1.0, 1.0)
        self.is_direct = self.are_swept and not self.continuous.any()
        self._rest = Continuous(self.instance, monitor, _STEPS)
        self._recent: dict[bytes, Weighed] = {}

    @property
    def value(self) -> float:
        return -math.inf if self.best is None else self.best.value

    @property
    def cutoff(self) -> float:
        """A part whose bound is at most this is not worth a search."""
        return branch_and_bound.cutoff(self.value, self.monitor)

    @cached_property
    def linear(self) -> LinearRelaxation | None:
        is_flat = all(f.gauge.is_polyhedral(f.stencil) for f in self.instance.blocks)
        linear = LinearRelaxation(self.instance, self.integer, self.monitor) if is_flat else None
        return linear if linear is not None and linear.applies else None

    @cached_property
    def grain(self) -> float:
        """The objective less its constant is a multiple of this, or it is 0.

        A count, a cost in cents, and a sum of integer lengths have a grain.
        """
        instance, (low, high) = self.instance, self.box
        cost = np.zeros(instance.size) if instance.cost is None else instance.cost
        if instance.compiled is not None or not all(t.is_constraint for t in instance.terms):
            return 0.0
        is_free = ~self.integer & (low < high)
        rest = np.where(self.integer | is_free, 0.0, low)
        if cost[is_free].any():
            return 0.0
        parts = [cost[self.integer], [cost @ rest]]
        for block in (block for block in instance.blocks if block.supply.size):
            matrix, stencil = block.weights.sparse, block.stencil
            if not self.are_swept or stencil.widest > 1 or matrix[:, is_free].nnz:
                return 0.0
            if block.target is None:
                return 0.0
            factor = block.supply[0] / stencil.scale[0]
            parts += [factor * matrix[:, self.integer].data, factor * block.weights(rest)]
        return _common_divisor(np.concatenate(parts))

    def goes_on(self, bound: float) -> bool:
        """Count a step and show the bounds. Tell whether there is a gap, and time to close it."""
        monitor = self.monitor
        step = monitor.history[-1].iteration + 1 if monitor.history else 1
        monitor.record(step, self.value, bound)
        has_gap = monitor.gap(self.value, bound) > monitor.options.tol
        return has_gap and not monitor.must_stop(step, math.inf)

    def floor(self, bound: float) -> float:
        """Round a bound down to what a choice can be worth."""
        return branch_and_bound.floor(bound, self.instance.constant, self.grain)

    def steps_in(self, x: Floats) -> float:
        """Return how many integer steps x is from the least weight."""
        least = np.where(self.way > 0, *self.box)
        return float(np.abs(x[self.integer] - least[self.integer]).sum())

    def offer(self, x: Floats) -> Weighed:
        """Weigh the choice nearest to x, and keep it if it is the best."""
        x = np.clip(np.where(self.integer, np.round(x) + 0.0, x), *self.box)
        if self.rows.tightened(box := self.box.fixed(self.integer, x)) is None:
            return Weighed(None, -math.inf)
        if self.is_direct:
            flat = [np.zeros(block.stencil.num_nodes) for block in self.instance.blocks]
            point = self._kept(lower.complete(self.instance, x, flat), box)
            return Weighed(point, -math.inf if point is None else point.value)
        if (key := x[self.integer].tobytes()) not in self._recent:
            self._recent = dict(list(self._recent.items())[-_RECENT:]) | {key: self._solved(box)}
        return self._recent[key]

    def _solved(self, box: Box) -> Weighed:
        """Solve for the continuous columns."""
        tol, bound = self.monitor.options.tol / 4, math.inf
        if self.is_small and self.linear is not None:
            bound, x, potentials = self.linear.relax(box, tol)
            if bound == -math.inf:
                return Weighed(None, bound)
            if x is not None and potentials is not None:
                incumbent = lower.GeodesicIncumbent(within(self.instance, box))
                incumbent.offer(x, potentials)
                point = self._kept(incumbent.best, box)
                if point is not None and bound <= self.cutoff:
                    return Weighed(point, bound)
        outcome = self._rest.solve(box, tol)
        return Weighed(self._kept(outcome.point, box), min(bound, outcome.upper))

    def _kept(self, point: Point | None, box: Box) -> Point | None:
        """Return the point if it is feasible."""
        if point is None or point.violation > FEASIBLE:
            return None
        if np.abs(point.x - box.lower)[self.integer].max(initial=0.0) > FEASIBLE:
            return None
        point.x[self.integer] = box.lower[self.integer]
        if point.value > self.value:
            self.best = point
        return point


def _common_divisor(values: Floats) -> float:
    """Return the greatest one, if the values are decimals or multiples of the least. Else 0."""
    values = np.unique(np.abs(values[values != 0]))
    for unit in [*values[:1], 10.0**-_DECIMALS] if values.size else ():
        counts = values / unit
        if counts[-1] < 1e12 and (np.abs(counts - np.round(counts)) <= 1e-14 * counts).all():
            return float(unit * np.gcd.reduce(np.round(counts).astype(np.int64)))
    return 0.0

"""The continuous problem over a narrower box: a point to round, and a proven bound."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.duality import is_empty
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.geodesic import solve
from cvxgraph.backends.geodesic.engines import conic
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.mip.lp import ScaledLP
from cvxgraph.backends.mip.propagation import Box
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome


class Relaxed(NamedTuple):
    """``bound`` is -inf if the box has no feasible point. ``x`` need not be quite feasible."""

    bound: float
    x: Floats | None = None
    potentials: list[Floats] | None = None


class Relaxation(Protocol):
    def relax(self, box: Box, tol: float) -> Relaxed: ...


def within(instance: GeodesicInstance, box: Box) -> GeodesicInstance:
    return replace(instance, polytope=replace(instance.polytope, lower=box.lower, upper=box.upper))


class Continuous:
    """The continuous methods, which take any instance. Each solve starts where the last ended."""

    def __init__(self, instance: GeodesicInstance, monitor: Monitor, steps: int | None) -> None:
        self.instance, self._monitor, self.steps = instance, monitor, steps
        self._state: Any = None

    @property
    def is_flow(self) -> bool:
        return solve.MIN_COST_FLOW.accepts(self.instance)

    def relax(self, box: Box, tol: float) -> Relaxed:
        outcome = self.solve(box, tol)
        if (point := outcome.point) is None:
            return Relaxed(outcome.upper)
        return Relaxed(outcome.upper, point.x, point.potentials)

    def solve(self, box: Box, tol: float) -> Outcome:
        instance, side = within(self.instance, box), self._monitor.quiet()
        side.options = replace(side.options, tol=tol, max_iters=self.steps)
        if is_empty(instance.polytope):
            return Outcome.infeasible("no point within the bounds meets the budgets")
        if solve.MIN_COST_FLOW.accepts(instance):
            return solve.solve(instance, side, only=solve.MIN_COST_FLOW)
        outcome = solve.solve(instance, side, self._state)
        self._state = outcome.state
        return outcome


class _Statement(Lifting):
    @property
    def constant_reward(self) -> float:
        return float(self.value(self._reward, np.zeros(self._linear.shape[1]))[0])


class LinearRelaxation:
    """The simplex method, for an instance whose conic form has only linear rows.

    It ends on a vertex, which is exact and has few fractions, and it needs few pivots after a
    small change of the box.
    """

    def __init__(self, instance: GeodesicInstance, integer: Bools, monitor: Monitor) -> None:
        self._monitor, self._statement = monitor, _Statement(instance, conic.magnitudes(instance))
        statement, polytope = self._statement, instance.polytope
        self._potentials = [conic.add_block(statement, f).potential for f in instance.blocks]
        program = statement.program()
        self.applies = all(isinstance(cone, barriers.Orthant) for cone, _ in program.cones)
        if not self.applies:
            return
        self._moving = np.flatnonzero(polytope.lower < polytope.upper)  # the first unknowns
        sizes = np.where(program.sizes > 0, program.sizes, 1.0)
        sizes[: self._moving.size][integer[self._moving]] = 1.0
        unit = float(np.abs(program.cost * sizes).max(initial=0.0)) or 1.0
        self._constant, self._rest = instance.constant + statement.constant_reward, polytope.lower
        self._lp, rows = ScaledLP(program.cost, sizes, unit), sp.csr_array(program.rows, copy=True)
        rows.eliminate_zeros()
        counts, is_equation = np.diff(rows.indptr), np.arange(program.offset.size) < program.zeros
        is_bound, least = (counts == 1) & ~is_equation, -program.offset
        self._box = Box(np.full(sizes.size, -math.inf), np.full(sizes.size, math.inf))
        lone = rows[is_bound]
        ends, rises = least[is_bound] / lone.data, lone.data > 0
        np.maximum.at(self._box.lower, lone.indices[rises], ends[rises])
        np.minimum.at(self._box.upper, lone.indices[~rises], ends[~rises])
        # Of a row of fixed columns only rounding may be left, which would count as a violation.
        kept = ~is_bound & (counts > 0)
        self._lp.add_rows(rows[kept], np.where(is_equation, least, math.inf)[kept], least[kept])

    def relax(self, box: Box, tol: float) -> Relaxed:
        moving, count, (lower, upper) = self._moving, self._moving.size, self._box.copy()
        lower[:count] = np.maximum(lower[:count], box.lower[moving])
        upper[:count] = np.minimum(upper[:count], box.upper[moving])
        vertex = self._lp.solve(lower, upper, lambda: self._monitor.is_hurried)
        bound, x = self._constant - vertex.bound, self._rest.copy()
        if vertex.x is None:
            return Relaxed(bound)
        x[moving] = vertex.x[:count]
        potentials = [self._statement.value(each, vertex.x) for each in self._potentials]
        return Relaxed(bound, np.clip(x, *box), potentials)

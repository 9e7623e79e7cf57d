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
from cvxgraph.backends.geodesic.integer.rows import Box
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.runtime.highs import LinearProgram
from cvxgraph.runtime.simplex import Simplex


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
        self._sizes = np.where(program.sizes > 0, program.sizes, 1.0)
        self._sizes[: self._moving.size][integer[self._moving]] = 1.0
        cost = program.cost * self._sizes
        self._unit = float(np.abs(cost).max(initial=0.0)) or 1.0
        self._constant, self._rest = instance.constant + statement.constant_reward, polytope.lower
        rows = sp.csr_array(program.rows @ sp.diags_array(self._sizes))
        is_equation = np.arange(program.offset.size) < program.zeros
        self._program = _scaled(cost / self._unit, rows, program.offset, is_equation)
        self._simplex = Simplex(self._program)

    def relax(self, box: Box, tol: float) -> Relaxed:
        moving, count = self._moving, self._moving.size
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        lower[:count] = np.maximum(lower[:count], box.lower[moving] / self._sizes[:count])
        upper[:count] = np.minimum(upper[:count], box.upper[moving] / self._sizes[:count])
        vertex = self._simplex.solve(lower, upper, lambda: self._monitor.is_hurried)
        bound = self._constant - self._unit * vertex.bound
        if vertex.x is None:
            return Relaxed(bound)
        point, x = vertex.x * self._sizes, self._rest.copy()
        x[moving] = point[:count]
        potentials = [self._statement.value(each, point) for each in self._potentials]
        return Relaxed(bound, np.clip(x, *box), potentials)


def _scaled(cost: Floats, rows: Any, offset: Floats, is_equation: Bools) -> LinearProgram:
    """Restate ``rows @ x + offset >= 0`` with rows of size one, and lone entries as bounds."""
    rows.eliminate_zeros()
    is_bound = (np.diff(rows.indptr) == 1) & ~is_equation
    lone, lower, upper = rows[is_bound], np.full(cost.size, -math.inf), np.full(cost.size, math.inf)
    ends, rises = -offset[is_bound] / lone.data, lone.data > 0
    np.maximum.at(lower, lone.indices[rises], ends[rises])
    np.minimum.at(upper, lone.indices[~rises], ends[~rises])
    # Of a row of fixed columns only rounding may be left, which scaling would make a violation.
    is_kept = ~is_bound & (np.diff(rows.indptr) > 0)
    rows, offset = rows[is_kept], offset[is_kept]
    sizes = np.zeros(offset.size)
    np.maximum.at(sizes, rows.tocoo().row, np.abs(rows.data))
    least = -offset / sizes
    most = np.where(is_equation[is_kept], least, math.inf)
    rows = sp.csr_array(sp.diags_array(1 / sizes) @ rows)
    return LinearProgram(cost, rows, least, most, lower, upper, np.zeros(cost.size, dtype=bool))

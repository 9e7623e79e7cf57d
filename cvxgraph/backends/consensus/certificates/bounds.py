"""Proven bounds on the least total cost, in the form and the terms of ``stacked``.

    upper:  the cost at a point z that meets all the constraints
    lower:  constant - b'y - sum_j w_j h_j*(y_j / w_j),    for y in the dual of K with c + A'y = 0

The agents' mean and their multipliers nearly qualify, and the descent of ``violation`` repairs
both. For y it finds the move u at which ``y = proj(y0 + A u)`` solves the equations, so y never
leaves its cones. Each condition must then hold to ``_ERROR`` of its own terms, and each bound is
widened by what so small a change of the data can do.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.certificates.stacked import Stack, stacks, uniform
from cvxgraph.backends.consensus.certificates.violation import ConicSystem, Deadline, without_small
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.prox.composite import INDICATOR, Functions
from cvxgraph.backends.consensus.prox.local import LocalFailure
from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State
from cvxgraph.backends.consensus.tuning import CERTIFICATES
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.problem.outcome import Outcome
from cvxgraph.backends.status import Reason
from cvxgraph.backends.terms import curves
from cvxgraph.runtime.ranks import Communicator

_ERROR = 1e-10  # leaves room for rounding where the agents' costs lie decades apart
_NEGLIGIBLE = 1e-13  # beside the largest entry; what tends to zero is tried at zero


class GapCheck:
    """Bounds the optimum once the residuals are small. A gap just above tol earns more rounds."""

    def __init__(self, state: State, monitor: Monitor) -> None:
        self._state, self._monitor = state, monitor
        self.bounds = -math.inf, math.inf
        self._target, self._last_round = math.inf, math.inf

    def is_final(self, number: int, found: Residuals, *, must_stop: bool) -> bool:
        residual, monitor = max(found.primal, found.dual), self._monitor
        is_last = must_stop or number >= self._last_round
        if residual > self._target and not is_last:
            return False
        lower, upper = enclose(self._state, found, lambda: monitor.is_hurried)
        self.bounds = max(lower, self.bounds[0]), min(upper, self.bounds[1])
        excess = monitor.gap(*self.bounds) / monitor.options.tol
        if is_last or not 1 < excess < CERTIFICATES.curable_gap:
            return True
        self._target, self._last_round = residual / excess, min(self._last_round, 2 * number)
        return False

    def outcome(self, reason: Reason, message: str) -> Outcome:
        """An outcome's bounds are those of a maximum, which is minus the least cost."""
        return Outcome(reason, message, -self.bounds[1], -self.bounds[0])

    def converged(self) -> Outcome:
        (lower, upper), gap = self.bounds, max(self._monitor.gap(*self.bounds), 0)
        proof = "stand in for a proven gap"
        if gap <= self._monitor.options.tol:
            proof = f"the proven gap is {gap:.1e}"
        elif gap < math.inf:
            proof = f"the proven bounds are {upper - lower:.1e} apart"
        message = f"optimal: both residuals are within tol, and {proof}"
        return self.outcome(Reason.CONVERGED, message)


def enclose(state: State, found: Residuals, is_late: Deadline) -> tuple[float, float]:
    """Return a lower and an upper bound. One that is not proved is infinite."""
    agents, comm, parts = state.agents, state.network.comm, None
    with comm.together(), contextlib.suppress(LocalFailure):
        parts = list(stacks(agents.problems, agents.solutions(), state.coupling.common))
    if not comm.all(parts is not None):
        return -math.inf, math.inf
    bounds = _Bounds(parts or [], state.coupling, found, comm, is_late)
    return bounds.lower(), bounds.upper()


class _Bounds:
    """Points, rows and multipliers are scaled as the system is, except inside a function h."""

    def __init__(
        self,
        parts: Sequence[Stack],
        coupling: Coupling,
        found: Residuals,
        comm: Communicator,
        is_late: Deadline,
    ) -> None:
        def rows(field: str) -> Floats:
            return np.concatenate([np.zeros(0), *(getattr(part, field) for part in parts)])

        problems = [part.problem for part in parts]
        self._system = system = ConicSystem(problems, coupling, comm, is_late, rows("follows"))
        self._comm, order = comm, system.order
        functions = [
            *(part.functions for part in parts),
            uniform(found.prices.size, INDICATOR, 0.0),
        ]
        self._h = Functions(*(array[order] for array in Functions.joined(functions)))
        self._values = np.r_[rows("values"), 0 * found.prices][order]
        self._duals = np.r_[rows("duals"), found.prices][order]
        self._constant = sum(problem.constant for problem in problems)
        cost = np.zeros(system.units.size)
        for problem, columns in zip(problems, system.columns, strict=True):
            cost[columns] += problem.cost
        self._point = system.assemble([part.point for part in parts], found.mean)
        self._cost = cost * system.units

    def upper(self) -> float:
        system, h, z = self._system, self._h, self._point
        is_constraint, has_domain = h.code == INDICATOR, h.code >= curves.POWER
        low = np.select([is_constraint, has_domain], [h.low, -math.inf], 0.0)
        system.box = low, np.where(is_constraint, h.high, 0.0)
        is_boxed = np.arange(low.size) < system.cones.zero
        least = _NEGLIGIBLE * system.largest(z)
        for _ in range(CERTIFICATES.passes):
            z = z + system.descend(system.slack(z), CERTIFICATES.bound_steps)[0]
            for point in (z, without_small(z, least)):
                slack, terms = system.slack(point), self._terms(point)
                checked = np.where(is_boxed, np.clip(-slack, *system.box), slack)
                if self._comm.all(system.cones.contains(checked, _ERROR * terms)):
                    v = -slack / system.scales
                    slopes = np.where(is_constraint, self._duals, h.derivative(v, 1))
                    value = h.derivative(v, 0).sum()
                    return self._widened(value, point, slopes / system.scales, 1)
        return math.inf

    def lower(self) -> float:
        system, h = self._system, self._h
        system.box = h.low / system.scales, h.high / system.scales
        is_constant = np.diff(system.rows.indptr) == 0
        is_smooth = (h.code > curves.POS) | (is_constant & (h.code != INDICATOR))
        y = np.where(is_smooth, h.derivative(self._values, 1), self._duals) / system.scales
        # A row that is off its kink starts beyond its bound, so that small moves leave it there.
        apart = np.where(is_smooth, 0.0, self._values * system.scales)
        size, length = system.largest(y), system.largest(self._terms(self._point))
        slack = -y - apart * (size / length if length else 0.0)
        for left in reversed(range(CERTIFICATES.passes)):
            move, repaired = system.descend(slack, CERTIFICATES.bound_steps, cost=self._cost)
            fractions = 0.0, _NEGLIGIBLE, *(() if left else CERTIFICATES.last_roundings)
            for y in (without_small(repaired, fraction * size) for fraction in fractions):
                residual = system.summed(self._cost + system.rows.T @ y)
                sizes = self._pooled(np.abs(y))
                terms = system.summed(np.abs(self._cost) + system.magnitudes.T @ sizes)
                is_inside = system.cones.contains(y, _ERROR * sizes, dual=True)
                if self._comm.all(is_inside and (np.abs(residual) <= _ERROR * terms).all()):
                    value = -y @ system.slack(self._point) - h.conjugate(y * system.scales).sum()
                    return self._widened(value, self._point, y, -1)
            slack = slack - system.rows @ move
        return -math.inf

    def _terms(self, point: Floats) -> Floats:
        return self._pooled(self._system.terms(point))

    def _pooled(self, values: Floats) -> Floats:
        """Rounding spreads through a cone, so each of its rows takes their mean."""
        sizes = self._system.cones.sizes
        return np.repeat(self._system.cone_sums(values) / sizes, sizes)

    def _widened(self, value: float, point: Floats, y: Floats, side: int) -> float:
        """Add the linear cost and the margin, and sum over the ranks."""
        terms = np.abs(y) @ self._terms(point) + np.abs(self._cost) @ np.abs(point)
        margin = _ERROR * (terms + abs(value) + abs(self._constant))
        (total,) = self._comm.total([value + self._cost @ point + self._constant + side * margin])
        return float(total) if math.isfinite(total) else side * math.inf

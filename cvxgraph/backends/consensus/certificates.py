"""Evidence that agents who can each solve their own problem have no common solution."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.local import LocalFailure, LocalProblem
from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State
from cvxgraph.backends.report import Status

_FIRST_LOOK = 64
_STALLED = 0.9
_REACH = 1e5  # times the size of the iterate: how far a common point is ruled out
_ACCURACY = 1e-9


class Stall:
    """Looks for a certificate at rounds 64, 128, ..., if a residual has stopped falling."""

    def __init__(self, state: State, tol: float) -> None:
        self._state, self._tol = state, tol
        self._earlier: Residuals | None = None

    def verdict(self, number: int, found: Residuals) -> Status | None:
        if number & (number - 1):
            return None
        earlier, self._earlier = self._earlier, found
        if earlier is None or number < _FIRST_LOOK:
            return None
        if found.primal > max(self._tol, _STALLED * earlier.primal) and self._separates(found):
            return Status.INFEASIBLE
        drifts = found.dual > max(self._tol, _STALLED * earlier.dual) and found.primal <= self._tol
        if drifts and self._descends(found.mean - earlier.mean):
            return Status.UNBOUNDED
        return None

    def _separates(self, found: Residuals) -> bool:
        """The rows d of L x sum to zero, so at a common point z the ``d @ (z - mean)`` do too.

        There is no such point if the least values that the agents' constraints allow sum to more.
        """
        state, team = self._state, self._state.network.team
        directions = state.disagreement
        length = math.sqrt(team.total([np.vdot(directions, directions)])[0]) or 1.0
        radius = _REACH * max(found.size, 1.0)
        with team.together():
            pairs = zip(state.agents.problems, directions / length, strict=True)
            least = sum(_lowest(problem, d, found.mean, radius) for problem, d in pairs)
            reached = np.vdot(directions / length, state.x - found.mean)
        least, reached = team.total([least, reached])
        return bool(least > max(reached / 2, self._tol * found.size))

    def _descends(self, direction: Floats) -> bool:
        """Tell whether every agent can follow a direction for ever, at a falling total cost."""
        team, length = self._state.network.team, np.abs(direction).max()
        if not length:
            return False
        with team.together():
            slopes = [_slope(p, direction / length) for p in self._state.agents.problems]
        slope, scale = team.total([sum(slopes), sum(map(abs, slopes))])
        return bool(slope < -1e-4 * scale)


def _lowest(problem: LocalProblem, direction: Floats, centre: Floats, radius: float) -> float:
    """Return the least ``direction @ (x - centre)`` that the constraints allow near the centre."""
    boxed = problem.within(problem.selection, centre, radius)
    try:
        found = boxed.lowest(problem.selection.T @ direction, _ACCURACY)
    except LocalFailure:
        return -math.inf
    if found.error > 10 * _ACCURACY:
        return -math.inf
    return float(direction @ (found.point[problem.shared] - centre))


def _slope(problem: LocalProblem, direction: Floats) -> float:
    """Return the cost's final slope along a ray: infinite if it curves up, or meets a bound."""
    flat = sp.csr_array(problem.quadratic)
    flat = flat[np.flatnonzero(np.diff(flat.indptr))]
    # Rows of unit size make the solver's tolerance mean the same for data of any scale.
    rays = replace(
        problem,
        rows=sp.vstack([problem.selection, _unit(flat), problem.rows], format="csc"),
        offset=np.r_[direction, np.zeros(flat.shape[0] + problem.offset.size)],
        cones=replace(problem.cones, zero=problem.cones.zero + direction.size + flat.shape[0]),
    )
    try:
        found = rays.lowest(problem.cost, _ACCURACY)
    except LocalFailure:
        return math.inf
    slope = float(problem.cost @ found.point)
    if found.error > 10 * _ACCURACY:
        return math.inf
    return slope if abs(slope) > 1e-6 * np.abs(problem.cost).max() else 0.0


def _unit(rows: sp.csr_array) -> sp.csr_array:
    sizes = abs(rows).sum(axis=1)
    return sp.csr_array(rows.multiply(1 / np.where(sizes > 0, sizes, 1)[:, None]))

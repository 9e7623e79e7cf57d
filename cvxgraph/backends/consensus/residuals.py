"""How far the agents are from optimal: they must agree, and their subgradients must cancel."""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.local import LocalFailure
from cvxgraph.backends.consensus.state import State

_SMALLEST_SIZE = 1e-3  # an optimum at zero has no size of its own to be measured against
_LOOSENING = 1e-4


class Residuals(NamedTuple):
    """Sizes are root mean squares over the agents.

    ``primal`` is the size of x - mean(x) over that of x. ``dual`` is the norm of the mean
    subgradient over the size of the subgradients.
    """

    primal: float
    dual: float
    size: float
    step: float  # the move that the mean subgradient causes in a round, relative to ``size``
    mean: Floats
    mean_subgradient: Floats


class Gauge:
    """Measures the residuals with one global sum of ``2 * width + 6`` numbers."""

    def __init__(self, state: State, tol: float, *, is_exact: bool) -> None:
        self._state, self._tol, self._is_exact = state, tol, is_exact
        self._mean = np.zeros(state.agents.width)
        self._peak = 0.0
        self._next_trial = 0

    def measure(self, number: int) -> Residuals | None:
        """Return None if some rank has a fault."""
        state, width = self._state, self._mean.size
        x, g = state.x, state.subgradients
        shifted = x - self._mean  # about the last mean, so that the variance does not cancel
        noise = float(np.sum(state.q[:, 0] * state.agents.errors())) * state.rho
        squares = [np.vdot(a, a) for a in (shifted, x, g)]
        scalars = [*squares, noise, state.q.sum() * state.rho, state.fault is not None]
        sums = state.network.team.total(np.concatenate([shifted.sum(0), g.sum(0), scalars]))
        means = sums / state.network.num_agents
        spread, x_square, g_square, noise, stiffness, faults = means[2 * width :].tolist()
        if faults:
            return None

        shift, g_mean = means[:width], means[width : 2 * width]
        self._mean = self._mean + shift
        size = self._size(math.sqrt(x_square))
        primal = math.sqrt(max(spread - shift @ shift, 0)) / size
        # Subgradients that are no larger than the local solvers' errors prove nothing.
        imbalance = math.sqrt(g_mean @ g_mean)
        dual = min((imbalance + noise * size) / math.sqrt(g_square), 1.0) if g_square else 1.0
        found = Residuals(primal, dual, size, imbalance / stiffness / size, self._mean, g_mean)
        if max(primal, found.step) <= self._tol < dual and self._is_trial_due(number, found):
            return found._replace(dual=min(dual, self._trial(found)))
        return found

    def _size(self, size: float) -> float:
        self._peak = max(self._peak, size)
        # Closed forms are accurate at any scale, but a conic solver's tolerance is absolute.
        unit = min(self._peak, 1.0) if self._is_exact and self._peak else 1.0
        return max(size, _SMALLEST_SIZE * unit)

    def _is_trial_due(self, number: int, found: Residuals) -> bool:
        # A trial costs a set-up, so it is kept for a dual residual that lags far behind.
        if number < self._next_trial or found.dual < 100 * self._tol:
            return False
        self._next_trial = number + number // 4
        return True

    def _trial(self, found: Residuals) -> float:
        """Return how far the agents move, at balanced prices, once the penalty all but lets go.

        It stands in for the dual residual where the subgradients themselves vanish, as when each
        agent's own optimum is the common one.
        """
        state, team = self._state, self._state.network.team
        stiffness = _LOOSENING * state.stiffness
        centres = state.x + (state.subgradients - found.mean_subgradient) / stiffness
        with team.together():
            try:
                moved = np.sum((state.agents.trial(np.ravel(stiffness), centres) - state.x) ** 2)
            except LocalFailure:
                moved = math.inf
        return math.sqrt(team.total([moved])[0] / state.network.num_agents) / found.size

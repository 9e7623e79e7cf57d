"""How far the agents are from optimal: they must agree, and their subgradients must cancel."""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.local import LocalFailure
from cvxgraph.backends.consensus.state import State

_SMALLEST_SIZE = 1e-2  # an optimum at zero has no size of its own to be measured against
_LONGEST_PULL = 10
_LOOSENING = 1e-4


class Residuals(NamedTuple):
    """Sizes are root mean squares over the agents.

    ``dual`` is the norm of the mean subgradient over the size of the subgradients. ``primal`` is
    the size of x - mean(x) over that of x, or if it is less, over ten times the distance that the
    subgradients pull x in a round: an optimum far from the origin must not excuse disagreement.
    """

    primal: float
    dual: float
    size: float
    mean: Floats
    mean_subgradient: Floats


class Gauge:
    """Measures the residuals with one global sum of ``2 * width + 6`` numbers."""

    def __init__(self, state: State, tol: float, *, is_exact: bool) -> None:
        self._state, self._tol, self._is_exact = state, tol, is_exact
        self._mean = np.zeros(state.agents.width)
        self._peak = 0.0
        self._next_trial = math.inf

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
        spread, pull = math.sqrt(max(spread - shift @ shift, 0)), math.sqrt(g_square)
        imbalance = math.sqrt(g_mean @ g_mean)
        primal = spread / (min(size, _LONGEST_PULL * pull / stiffness) or size)
        # Subgradients that are no larger than the local solvers' errors prove nothing.
        dual = min((imbalance + noise * size) / pull, 1.0) if pull else 1.0
        found = Residuals(primal, dual, size, self._mean, g_mean)

        is_still = max(spread, imbalance / stiffness) <= self._tol * size
        is_due = self._is_trial_due(number, is_still) and max(primal, dual) > self._tol
        if is_due and (moved := self._trial(found)) <= self._tol:
            return found._replace(primal=spread / size, dual=moved)
        return found

    def _size(self, size: float) -> float:
        self._peak = max(self._peak, size)
        # Closed forms are accurate at any scale, but a conic solver's tolerance is absolute.
        unit = min(self._peak, 1.0) if self._is_exact and self._peak else 1.0
        return max(size, _SMALLEST_SIZE * unit)

    def _is_trial_due(self, number: int, is_still: bool) -> bool:
        """Let the stricter test have as many rounds again as it took x to come to rest."""
        if not is_still:
            self._next_trial = math.inf
        elif number >= self._next_trial:
            self._next_trial = 1.25 * number
            return True
        elif self._next_trial == math.inf:
            self._next_trial = 2 * number
        return False

    def _trial(self, found: Residuals) -> float:
        """Return how far the agents move, at balanced prices, once the penalty all but lets go.

        It stands in for the residuals where the subgradients themselves vanish, as when each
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

"""The stopping criterion, for subgradients g_i at x_i, and root mean squares over the agents.

    primal = rms(x - mean x) / min(rms x, 10 rms(g / (rho q))),    dual = |mean g| / rms g

The second divisor keeps an optimum far from the origin from excusing disagreement. ``dual`` is at
least a tenth of the same ratio for any one entry. Once both are small, ``primal`` is at least the
relative change of the objective that agreeing would cause.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.consensus.prox.conic import RESOLUTION
from cvxgraph.backends.consensus.prox.local import LocalFailure
from cvxgraph.backends.consensus.state import State

_SMALLEST_SIZE = 1e-2  # an optimum at zero has no size of its own to be measured against
_SMALLEST_SHARE = 1e-3  # likewise for an entry whose subgradients all vanish
_LONGEST_PULL = 10
_ENTRY_SLACK = 10
_LOOSENING = 1e-4
_NOISY = 1e3


class Residuals(NamedTuple):
    """``lagging`` marks the entries that dominate a residual.

    ``is_noisy`` says that the subgradients are hardly larger than the local solvers' errors.
    """

    primal: float
    dual: float
    size: float
    mean: Floats
    mean_subgradient: Floats
    lagging: Bools
    is_noisy: bool


class StoppingCriterion:
    """Measures the residuals with one global sum of ``4 * width + 4`` numbers."""

    def __init__(self, state: State, tol: float, *, is_exact: bool) -> None:
        self._state, self._tol, self._comm = state, tol, state.network.comm
        self._resolution = 0.0 if is_exact else RESOLUTION
        self._mean = np.zeros(state.agents.width)
        self._peak = 0.0
        self._next_trial = math.inf

    def measure(self, number: int) -> Residuals | None:
        """Return None if some rank has a fault, or the iterates overflowed."""
        state, q = self._state, self._state.q[:, 0]
        x, g = state.x, state.subgradients
        shifted = x - self._mean  # about the last mean, so that the variance does not cancel
        columns = np.concatenate([shifted, shifted**2, g, g**2], axis=1).sum(axis=0)
        scalars = np.vdot(x, x), (q * state.agents.errors()).sum(), q.sum(), state.fault is not None
        means = self._average(np.concatenate([columns, scalars]))
        x_square, error, mean_q, faults = means[-4:].tolist()
        if faults or not np.isfinite(means).all():
            return None

        shift, variance, g_mean, g_square = means[:-4].reshape(4, -1)
        self._mean, variance = self._mean + shift, np.maximum(variance - shift**2, 0)
        size, stiffness = self._size(math.sqrt(x_square)), mean_q * state.rho
        spread, reach = math.sqrt(variance.sum()), math.sqrt(g_square @ stiffness**-2)
        primal = spread / (min(size, _LONGEST_PULL * reach) or size)
        dual, shares = 1.0, np.zeros(g_mean.size)
        pull, noise = math.sqrt(g_square.sum()), error * size * state.mean_rho
        if pull:  # subgradients that are no larger than the local solvers' errors prove nothing
            scales = _ENTRY_SLACK * (np.sqrt(g_square) + _SMALLEST_SHARE * pull)
            shares = (np.abs(g_mean) - noise * state.rho / state.mean_rho) / scales
            dual = min(max((math.sqrt(g_mean @ g_mean) + noise) / pull, shares.max()), 1.0)
        lagging = (variance >= 0.01 * variance.max()) | (shares >= 0.1 * shares.max())
        is_noisy = pull <= _NOISY * noise
        found = Residuals(primal, dual, size, self._mean, g_mean, lagging, is_noisy)

        step = float(np.linalg.norm(g_mean / stiffness))
        is_due = self._is_trial_due(number, max(spread, step) <= self._tol * size)
        if is_due and max(primal, dual) > self._tol and (moved := self._trial(found)) <= self._tol:
            found = found._replace(primal=spread / size, dual=moved)
        if max(found.primal, found.dual) <= self._tol:
            noise = pull * size * min(error / mean_q, 1e-3 * self._tol)
            found = found._replace(primal=max(self._objective_error(noise), found.primal))
        return found

    def _average(self, sums: Any) -> Floats:
        return self._comm.total(sums) / self._state.network.num_agents

    def _size(self, size: float) -> float:
        self._peak = max(self._peak, size)
        unit = min(self._peak, 1.0) if self._peak > self._resolution else 1.0
        floor = _SMALLEST_SIZE * unit
        return size if size > max(min(100 * self._tol, 1) * floor, self._resolution) else floor

    def _objective_error(self, noise: float) -> float:
        """Return the share of the objective that agreeing would change, to first order.

        Where large subgradients cancel, a slight disagreement makes the value far too good.
        ``noise`` is about what the local solvers' errors change.
        """
        state = self._state
        with self._comm.together():
            sums = [np.vdot(state.subgradients, state.x - self._mean), state.agents.values().sum()]
        change, value = np.abs(self._average(sums))
        return 0.0 if change <= noise else float(change / max(value, noise / self._tol))

    def _is_trial_due(self, number: int, is_still: bool) -> bool:
        """Once x is at rest, wait as many rounds again before a ``_trial``."""
        if not is_still:
            self._next_trial = math.inf
        elif number >= self._next_trial:
            self._next_trial = 1.25 * number
            return True
        elif self._next_trial == math.inf:
            self._next_trial = 2 * number
        return False

    def _trial(self, found: Residuals) -> float:
        """Return how far x moves under a far smaller penalty, at balanced multipliers.

        It replaces the residuals where the subgradients themselves vanish, as when each
        agent's own optimum is the common one. Zero multipliers, free of noise, are tried too.
        """
        state, moves = self._state, [math.inf, math.inf]
        stiffness = _LOOSENING * self._cost_to_penalty(found.size) * state.stiffness
        with self._comm.together():
            loose = state.agents.trial(stiffness)
            for k, force in enumerate((state.subgradients - found.mean_subgradient, 0.0)):
                with contextlib.suppress(LocalFailure):
                    moves[k] = np.sum((loose.prox(state.x + force / stiffness) - state.x) ** 2)
        return math.sqrt(self._average(moves).min()) / found.size

    def _cost_to_penalty(self, size: float) -> float:
        """Return the costs' change over a step of this size, as a share of the penalty's, up to 1.

        A penalty that is far too large holds x still, optimal or not.
        """
        state, change = self._state, 0.0
        step = np.random.default_rng(0).standard_normal(self._mean.size)
        step *= size / np.linalg.norm(step)
        with self._comm.together(), contextlib.suppress(LocalFailure):
            probe, before = state.agents.trial(state.stiffness), state.agents.values()
            for sign in (1, -1):
                probe.prox(state.centres + sign * step)
                change += np.abs(probe.values() - before).sum()
        penalties = state.stiffness @ step**2
        likely = sum(p.slope * size + p.curvatures @ step**2 for p in state.agents.problems)
        sums = [change, likely, penalties.sum(), penalties @ state.agents.value_errors()]
        change, likely, penalty, noise = self._comm.total(sums)
        floor = _NOISY * noise if self._resolution else 0.0
        # Under a vast penalty the solvers' errors swamp the change, but the data still bound it.
        change = min(max(change, floor), _NOISY * likely or math.inf) if change else likely
        return float(min(100 * change / penalty, 1)) or 1.0

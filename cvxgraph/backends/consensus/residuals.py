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
from cvxgraph.backends.consensus.tuning import ADMM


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
        self._next_test = math.inf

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
        size, penalty = self._size(math.sqrt(x_square)), mean_q * state.rho
        spread, step_size = math.sqrt(variance.sum()), math.sqrt(g_square @ penalty**-2)
        primal = spread / (min(size, ADMM.longest_step * step_size) or size)
        dual, by_entry = 1.0, np.zeros(g_mean.size)
        g_norm, noise = math.sqrt(g_square.sum()), error * size * state.mean_rho
        if g_norm:  # subgradients that are no larger than the local solvers' errors prove nothing
            scales = ADMM.entry_slack * (np.sqrt(g_square) + ADMM.least_fraction * g_norm)
            by_entry = (np.abs(g_mean) - noise * state.rho / state.mean_rho) / scales
            dual = min(max((math.sqrt(g_mean @ g_mean) + noise) / g_norm, by_entry.max()), 1.0)
        lagging = (variance >= 0.01 * variance.max()) | (by_entry >= 0.1 * by_entry.max())
        is_noisy = g_norm <= ADMM.noise_margin * noise
        found = Residuals(primal, dual, size, self._mean, g_mean, lagging, is_noisy)

        step = float(np.linalg.norm(g_mean / penalty))
        is_due = self._is_test_due(number, max(spread, step) <= self._tol * size)
        if is_due and max(primal, dual) > self._tol:
            moved = self._fixed_point_residual(found)
            if moved <= self._tol:
                found = found._replace(primal=spread / size, dual=moved)
        if max(found.primal, found.dual) <= self._tol:
            noise = g_norm * size * min(error / mean_q, 1e-3 * self._tol)
            found = found._replace(primal=max(self._objective_error(noise), found.primal))
        return found

    def _average(self, sums: Any) -> Floats:
        return self._comm.total(sums) / self._state.network.num_agents

    def _size(self, size: float) -> float:
        self._peak = max(self._peak, size)
        unit = min(self._peak, 1.0) if self._peak > self._resolution else 1.0
        floor = ADMM.least_size * unit
        return size if size > max(min(100 * self._tol, 1) * floor, self._resolution) else floor

    def _objective_error(self, noise: float) -> float:
        """Return the relative change of the objective that agreeing would cause, to first order.

        Where large subgradients cancel, a slight disagreement makes the value far too good.
        ``noise`` is about what the local solvers' errors change.
        """
        state = self._state
        with self._comm.together():
            sums = [np.vdot(state.subgradients, state.x - self._mean), state.agents.values().sum()]
        change, value = np.abs(self._average(sums))
        return 0.0 if change <= noise else float(change / max(value, noise / self._tol))

    def _is_test_due(self, number: int, is_at_rest: bool) -> bool:
        """Once x is at rest, wait as many rounds again before the fixed point test."""
        if not is_at_rest:
            self._next_test = math.inf
        elif number >= self._next_test:
            self._next_test = 1.25 * number
            return True
        elif self._next_test == math.inf:
            self._next_test = 2 * number
        return False

    def _fixed_point_residual(self, found: Residuals) -> float:
        """Return how far x moves under a far smaller penalty, with multipliers that sum to zero.

        It replaces the residuals where the subgradients themselves vanish, as when each
        agent's own optimum is the common one. Zero multipliers, free of noise, are tried too.
        """
        state, moves = self._state, [math.inf, math.inf]
        penalty = ADMM.relaxation * self._cost_to_penalty(found.size) * state.penalty
        with self._comm.together():
            relaxed = state.agents.trial(penalty)
            for k, multipliers in enumerate((state.subgradients - found.mean_subgradient, 0.0)):
                with contextlib.suppress(LocalFailure):
                    x = relaxed.prox(state.x + multipliers / penalty)
                    moves[k] = np.sum((x - state.x) ** 2)
        return math.sqrt(self._average(moves).min()) / found.size

    def _cost_to_penalty(self, size: float) -> float:
        """Return the costs' change over a step of this size, relative to the proximal term's.

        The result is at most 1. A penalty that is far too large holds x still, optimal or not.
        """
        state, change = self._state, 0.0
        step = np.random.default_rng(0).standard_normal(self._mean.size)
        step *= size / np.linalg.norm(step)
        with self._comm.together(), contextlib.suppress(LocalFailure):
            probe, before = state.agents.trial(state.penalty), state.agents.values()
            for sign in (1, -1):
                probe.prox(state.centres + sign * step)
                change += np.abs(probe.values() - before).sum()
        terms = state.penalty @ step**2
        estimate = sum(p.slope * size + p.curvatures @ step**2 for p in state.agents.problems)
        sums = [change, estimate, terms.sum(), terms @ state.agents.value_errors()]
        change, estimate, proximal, noise = self._comm.total(sums)
        floor = ADMM.noise_margin * noise if self._resolution else 0.0
        # Under a vast penalty the solvers' errors swamp the change, but the data still bound it.
        ceiling = ADMM.noise_margin * estimate or math.inf
        change = min(max(change, floor), ceiling) if change else estimate
        return float(min(100 * change / proximal, 1)) or 1.0

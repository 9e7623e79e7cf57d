"""The stopping criterion, for subgradients g_i at x_i, and root mean squares over the agents.

    primal = rms(x - mean x) / min(rms x, 10 rms(g / (rho q))),    dual = |mean g| / rms g

The second divisor keeps an optimum far from the origin from excusing disagreement. ``dual`` is at
least a tenth of the same ratio for any one entry. Once both are small, ``primal`` is at least the
relative change of the objective that agreeing would cause.

For each entry of a shared limit b, with allocations t_i, prices p_i and curvature h,

    primal = |mean t - b / n| / min(rms t, rms p / h),    dual = rms(p - mean p) / rms p

The second divisor bounds the error of the price. A price that is zero is measured against a small
fraction of what the other prices and the subgradients are worth.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.consensus.prox.conic import RESOLUTION
from cvxgraph.backends.consensus.prox.local import LocalFailure
from cvxgraph.backends.consensus.state import State, geometric_mean
from cvxgraph.backends.consensus.tuning import ADMM


class Block(NamedTuple):
    """The residuals of the common entries, or of one limit.

    ``lagging`` marks the entries that dominate a residual. ``is_noisy`` says that the subgradients
    are hardly larger than the local solvers' errors. ``infeasibility`` and ``step`` are the
    distance from the coupling and the length of the next step, both relative to the entries' size.
    """

    columns: slice
    primal: float
    dual: float
    lagging: Bools
    is_noisy: bool
    infeasibility: float
    step: float


class Residuals(NamedTuple):
    """``mean`` is that of the common entries, and ``prices`` is that of the limits' prices."""

    blocks: list[Block]
    mean: Floats
    prices: Floats

    @property
    def primal(self) -> float:
        return max(block.primal for block in self.blocks)

    @property
    def dual(self) -> float:
        return max(block.dual for block in self.blocks)


class _Moments(NamedTuple):
    """Means over the agents, entry by entry.

    ``variance`` is that of the copies. ``imbalance`` is the mean of what must sum to zero: the
    subgradient of a common entry, or the excess of an allocation. ``square`` is the mean square of
    that subgradient or allocation. ``error`` is the local solvers' relative error, weighted by q.
    """

    variance: Floats
    imbalance: Floats
    square: Floats
    error: float
    q: float


class StoppingCriterion:
    """Measures the residuals with one global sum of ``4 * width + 4`` numbers."""

    def __init__(self, state: State, tol: float, condition: float, *, is_exact: bool) -> None:
        self._state, self._tol, self._comm = state, tol, state.network.comm
        self._condition, self._resolution = condition, 0.0 if is_exact else RESOLUTION
        self._mean, self._peak, self._sizes = np.zeros((3, state.agents.width))
        self._next_test = math.inf

    def measure(self, number: int) -> Residuals | None:
        """Return None if some rank has a fault, or the iterates overflowed."""
        state, q, d = self._state, self._state.q[:, 0], self._state.coupling.common
        x, summands = state.x[:, :d], state.subgradients
        summands[:, d:] = state.x[:, d:]
        shifted = state.copies - self._mean  # about the last mean, or the variance would cancel
        columns = np.concatenate([shifted, shifted**2, summands, summands**2], axis=1).sum(axis=0)
        scalars = np.vdot(x, x), (q * state.agents.errors()).sum(), q.sum(), state.fault is not None
        means = self._average(np.concatenate([columns, scalars]))
        x_square, error, mean_q, faults = means[-4:].tolist()
        if faults or not np.isfinite(means).all():
            return None

        shift, variance, imbalance, square = means[:-4].reshape(4, -1)
        self._mean, variance = self._mean + shift, np.maximum(variance - shift**2, 0)
        imbalance[d:] -= state.even_share
        self._set_sizes(np.sqrt(np.r_[np.full(d, x_square), square[d:]]))
        moments = _Moments(variance, imbalance, square, error, mean_q)
        # What a change of the shared entries by their own size would cost, to first order.
        slopes = np.sqrt(np.r_[square[:d], variance[d:] + self._mean[d:] ** 2])
        worth = float(np.linalg.norm(slopes * self._sizes))
        blocks = [self._of_common(moments)] if d else []
        blocks += [self._of_limit(c, moments, slopes, worth) for c in state.coupling.limit_columns]
        found = Residuals(blocks, self._mean[:d], self._mean[d:])

        is_at_rest = all(max(block.infeasibility, block.step) <= self._tol for block in blocks)
        if self._is_test_due(number, is_at_rest) and max(found.primal, found.dual) > self._tol:
            moved = self._fixed_point_residual(imbalance)
            if moved <= self._tol:
                blocks[:] = [b._replace(primal=b.infeasibility, dual=moved) for b in blocks]
        if max(found.primal, found.dual) <= self._tol:
            change = self._objective_error(imbalance, worth * min(error / mean_q, 1e-3 * self._tol))
            blocks[:] = [block._replace(primal=max(change, block.primal)) for block in blocks]
        return found

    def _of_common(self, moments: _Moments) -> Block:
        columns, size = slice(self._state.coupling.common), float(self._sizes[0])
        variance, g_mean, g_square = (array[columns] for array in moments[:3])
        rho = self._state.rho[columns]
        penalty, mean_rho = moments.q * rho, geometric_mean(rho)
        spread, step_size = math.sqrt(variance.sum()), math.sqrt(g_square @ penalty**-2)
        primal = spread / (min(size, ADMM.longest_step * step_size) or size)
        dual, by_entry = 1.0, np.zeros(g_mean.size)
        g_norm, noise = math.sqrt(g_square.sum()), moments.error * size * mean_rho
        if g_norm:  # subgradients that are no larger than the local solvers' errors prove nothing
            scales = ADMM.entry_slack * (np.sqrt(g_square) + ADMM.least_fraction * g_norm)
            by_entry = (np.abs(g_mean) - noise * rho / mean_rho) / scales
            dual = min(max((math.sqrt(g_mean @ g_mean) + noise) / g_norm, by_entry.max()), 1.0)
        lagging = (variance >= 0.01 * variance.max()) | (by_entry >= 0.1 * by_entry.max())
        is_noisy, step = g_norm <= ADMM.noise_margin * noise, np.linalg.norm(g_mean / penalty)
        return Block(columns, primal, dual, lagging, is_noisy, spread / size, float(step / size))

    def _of_limit(self, columns: slice, moments: _Moments, slopes: Floats, worth: float) -> Block:
        sizes, prices = self._sizes[columns], slopes[columns]
        spread, excess = np.sqrt(moments.variance[columns]), np.abs(moments.imbalance[columns])
        penalty = self._state.rho[columns] / moments.q
        noise = moments.error / moments.q * sizes * penalty
        scales = np.maximum(prices.max(), ADMM.least_fraction * worth / sizes) + 1e-300
        scales /= ADMM.price_margin
        curvature = penalty * math.sqrt(self._condition)
        primal = np.minimum(np.maximum(excess / sizes, excess * curvature / scales), 1)
        dual = np.minimum((spread + noise) / scales, 1)
        lagging = (primal >= 0.1 * primal.max()) | (dual >= 0.1 * dual.max())
        is_noisy = bool((prices <= ADMM.noise_margin * noise).all())
        relative = (excess / sizes).max(), (spread / penalty / sizes).max()
        return Block(columns, float(primal.max()), float(dual.max()), lagging, is_noisy, *relative)

    def _average(self, sums: Any) -> Floats:
        return self._comm.total(sums) / self._state.network.num_agents

    def _set_sizes(self, sizes: Floats) -> None:
        """An entry at zero has no size of its own, so it gets a fraction of its largest so far."""
        self._peak = np.maximum(self._peak, sizes)
        unit = np.where(self._peak > self._resolution, np.minimum(self._peak, 1.0), 1.0)
        floor = ADMM.least_size * unit
        least = np.maximum(min(100 * self._tol, 1) * floor, self._resolution)
        self._sizes = np.where(sizes > least, sizes, floor)

    def _objective_error(self, imbalance: Floats, noise: float) -> float:
        """Return the relative change of the objective that agreeing would cause, to first order.

        Where large subgradients cancel, a slight disagreement makes the value far too good.
        ``noise`` is about what the local solvers' errors change.
        """
        state, d = self._state, self._state.coupling.common
        offsets = state.x - self._mean
        offsets[:, d:] = imbalance[d:]
        with self._comm.together():
            sums = [np.vdot(state.subgradients, offsets), state.agents.values().sum()]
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

    def _fixed_point_residual(self, imbalance: Floats) -> float:
        """Return how far x moves under a far smaller penalty, with dual feasible multipliers.

        It replaces the residuals where the subgradients themselves vanish, as when each
        agent's own optimum is the common one. Zero multipliers, free of noise, are tried too.
        A large penalty can hold private variables back, so the Lagrangian must not fall either.
        """
        state, sums = self._state, np.full((2, 3), [math.inf, 0.0, 0.0])
        penalty = ADMM.relaxation * self._cost_to_penalty() * state.penalty
        feasible, d = state.subgradients - imbalance, state.coupling.common
        feasible[:, d:] = -self._mean[d:]
        with self._comm.together():
            relaxed, values = state.agents.trial(penalty), state.agents.values()
            scale = np.abs(values).sum() + np.sum(penalty * self._sizes**2)
            for k, multipliers in enumerate((feasible, np.zeros_like(feasible))):
                with contextlib.suppress(LocalFailure):
                    move = relaxed.prox(state.x + multipliers / penalty) - state.x
                    fall = np.sum(values - relaxed.values()) + np.sum(multipliers * move)
                    sums[k] = np.sum((move / self._sizes) ** 2), fall, scale
        moves, falls, scales = self._average(sums).T
        return float(np.fmax(np.sqrt(moves), falls / scales).min())

    def _cost_to_penalty(self) -> float:
        """Return the costs' change over a step of x's size, relative to the proximal term's.

        The result is at most 1. A penalty that is far too large holds x still, optimal or not.
        """
        state, size, change = self._state, self._sizes.max(), 0.0
        step = np.random.default_rng(0).standard_normal(self._mean.size)
        step *= self._sizes / np.linalg.norm(step)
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

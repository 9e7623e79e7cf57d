"""The automatic choice of rho."""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State

_LAST_JUMP = 4  # until this round rho may change by any factor, to find the scale of the data
_LAST_CHANGE = 4096  # the proof of convergence needs rho to settle
_LEVELS = 4  # per doubling


def rounded(rho: float) -> float:
    """Snap to a grid, so that the order in which ranks add their sums does not change rho."""
    return float(2 ** (round(math.log2(rho) * _LEVELS) / _LEVELS))


class Tuner:
    """Revises rho at rounds 2, 4, 8, ...

    With curvature h, the agents' mean settles at a rate h / (rho mean(q)), and their disagreement
    at a rate rho lambda_2 / h. The two meet near h / (2 sqrt(lambda_2 mean(q))). Quadratic costs
    take that value. Other costs have no one curvature, so they go half way to it, and also lean
    towards equal residuals.
    """

    def __init__(
        self, state: State, connectivity: float, mean_q: float, *, is_quadratic: bool
    ) -> None:
        self._state, self._is_quadratic = state, is_quadratic
        # Measured: on a well connected graph the best rho is up to three times that estimate.
        boost = 1 + 2 * connectivity / mean_q if is_quadratic else 1 + connectivity / mean_q
        self._per_curvature = boost / (2 * math.sqrt(connectivity * mean_q))
        self._anchor: tuple[Floats, Floats, Floats] | None = None

    def update(self, number: int, found: Residuals) -> None:
        state = self._state
        if number & (number - 1) or number > _LAST_CHANGE:
            return
        anchor, self._anchor = self._anchor, (state.x, state.subgradients, found.mean)
        if anchor is None:
            return
        moves = (new - old for new, old in zip(self._anchor, anchor, strict=True))
        factor = self._curvature(*moves) * self._per_curvature / state.rho
        imbalance = float(np.clip(found.primal / max(found.dual, 1e-300), 1e-2, 1e2))
        if not 0 < factor < math.inf:  # nothing moved, or nothing curved
            factor = math.sqrt(imbalance)
        elif number <= _LAST_JUMP:
            factor = float(np.clip(factor, 1e-6, 1e6))
        elif self._is_quadratic:
            factor = float(np.clip(factor, 0.1, 10))
        else:
            factor = float(np.clip(factor**0.5 * imbalance**0.25, 0.1, 10))
        if (rho := rounded(factor * state.rho)) != state.rho:
            state.set_rho(rho)

    def _curvature(self, move: Floats, turn: Floats, mean_move: Floats) -> float:
        """Return the change of the subgradients per change of x, since the last revision.

        Agents with few data move where their own costs are flat, which hides the curvature. So it
        is taken to be at least that of the quadratic agents along the move of the mean.
        """
        along = self._state.agents.curvature(mean_move)
        sums = self._state.network.team.total([np.vdot(turn, turn), np.vdot(move, move), *along])
        secant, common = (top / bottom if bottom else 0.0 for top, bottom in sums.reshape(2, 2))
        return float(max(math.sqrt(secant), common))

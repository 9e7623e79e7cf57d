"""The automatic choice of rho."""

import math
import os

import numpy as np

from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State

_LAST_CHANGE = 4096  # the proof of convergence needs rho to settle
_LEVELS = 4  # per doubling


def rounded(rho: float) -> float:
    """Snap to a grid, so that the order in which ranks add their sums does not change rho."""
    return 2 ** (round(math.log2(rho) * _LEVELS) / _LEVELS)


class Tuner:
    def __init__(self, state: State, connectivity: float, mean_q: float, *, is_quadratic: bool):
        self._state, self._is_quadratic = state, is_quadratic
        self._graph_scale = 2 * math.sqrt(connectivity * mean_q)
        self._anchor = None

    def update(self, number: int, found: Residuals) -> None:
        state = self._state
        if number & (number - 1) or number > _LAST_CHANGE:
            return
        anchor, self._anchor = self._anchor, (state.x, state.subgradients)
        if anchor is None:
            return
        dx, dg = state.x - anchor[0], state.subgradients - anchor[1]
        xx, xg, gg = state.network.team.total([np.vdot(dx, dx), np.vdot(dx, dg), np.vdot(dg, dg)])
        rule = os.environ.get("RULE", "secant")
        if rule == "secant":
            target = xg / xx / self._graph_scale if xx and xg > 0 else state.rho
        elif rule == "ratio":
            target = math.sqrt(gg / xx) / self._graph_scale if xx and gg else state.rho
        elif rule == "smooth":
            target = math.sqrt(state.rho * math.sqrt(gg / xx) / self._graph_scale) if xx and gg else state.rho
        else:
            target = state.rho * np.clip(math.sqrt((found.primal + 1e-30) / found.dual), 0.1, 10)
        if (rho := rounded(target)) != state.rho:
            state.set_rho(rho)

"""The automatic choice of rho."""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.agents import Agents
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State
from cvxgraph.backends.consensus.team import Team

_LAST_JUMP = 4  # until this round rho may change by any factor, to find the scale of the data
_FIRST_STRAY = 32  # from this round on, an entry that lags gets a rho of its own
_LAST_CHANGE = 4096  # the proof of convergence needs rho to settle
_LEVELS = 4  # per doubling
_ALIKE = 16  # entries whose curvatures lie within this factor share one rho
_STRAY = 30
_WIDEST = 1e8  # how far an entry's rho may be from the mean


class Tuner:
    """Guesses rho from the data, and revises it at rounds 4, 8, 16, ...

    With curvature h, the agents' mean settles at a rate h / (rho mean(q)), and their disagreement
    at a rate rho lambda_2 / h. The two meet near h / (2 sqrt(lambda_2 mean(q))). Quadratic costs
    take that value. Other costs have no one curvature, so they go half way to it, and also lean
    towards equal residuals.
    """

    def __init__(self, design: ConsensusDesign, team: Team, *, is_quadratic: bool) -> None:
        self._team, self._count, self._is_quadratic = team, design.graph.num_nodes, is_quadratic
        mean_q = design._diagonal.mean()
        connectivity = design.connectivity or mean_q
        # On a well connected graph the best rho is up to three times that estimate.
        boost = 1 + (2 if is_quadratic else 1) * connectivity / mean_q
        self._per_curvature = boost / (2 * math.sqrt(connectivity * mean_q))
        self._anchor: tuple[Floats, Floats, Floats] | None = None

    def first(self, agents: Agents) -> Floats:
        """Return a rho for each entry that follows the units of the data."""
        sums = np.zeros((2, agents.width))
        for problem in agents.problems:
            sums += problem.curvatures, np.full(agents.width, np.abs(problem.cost).max())
        curvatures, slopes = self._team.total(sums) / self._count
        known = curvatures[curvatures > 0]
        if not known.size:
            curvatures[:] = slopes[0] or 1.0
        elif known.max() <= _ALIKE * known.min():
            curvatures[:] = known.mean()
        else:
            middle = np.exp(np.log(known).mean())
            curvatures[curvatures <= 0] = middle
            curvatures = np.clip(curvatures, middle / _WIDEST, middle * _WIDEST)
        return curvatures * self._per_curvature

    def update(self, state: State, number: int, found: Residuals) -> None:
        if number & (number - 1) or not 2 <= number <= _LAST_CHANGE:
            return
        anchor, self._anchor = self._anchor, (state.x, state.subgradients, found.mean)
        if anchor is None or (found.is_faint and number > _LAST_JUMP):
            return
        moves = (new - old for new, old in zip(self._anchor, anchor, strict=True))
        curvature, by_entry = self._curvatures(state, *moves)
        factor = curvature * self._per_curvature / state.mean_rho
        imbalance = float(np.clip(found.primal / max(found.dual, 1e-300), 1e-2, 1e2))
        if not 0 < factor < math.inf:  # nothing moved, or nothing curved
            factor = math.sqrt(imbalance)
        elif number <= _LAST_JUMP:
            factor = float(np.clip(factor, 1e-6, 1e6))
        elif self._is_quadratic:
            factor = float(np.clip(factor, 0.1, 10))
        else:
            factor = float(np.clip(factor**0.5 * imbalance**0.25, 0.1, 10))

        factors = np.full(by_entry.size, factor)
        if number >= _FIRST_STRAY and not self._is_quadratic:
            ratios = by_entry * self._per_curvature / (factor * state.rho)
            strays = found.lagging & ((ratios > _STRAY) | (ratios < 1 / _STRAY))
            factors[strays] *= np.clip(ratios[strays], 1 / _STRAY, _STRAY)
        # On a grid, the order in which the ranks add their sums does not change rho.
        factors = 2 ** (np.round(np.log2(factors) * _LEVELS) / _LEVELS)
        if (factors != 1).any():
            state.set_rho(factors * state.rho)

    def _curvatures(
        self, state: State, move: Floats, turn: Floats, mean_move: Floats
    ) -> tuple[float, Floats]:
        """Return the change of the subgradients per change of x: in all, and entry by entry.

        Agents with few data move where their own costs are flat, which hides the curvature. So it
        is taken to be at least that of the quadratic agents along the move of the mean.
        """
        metric = state.rho / state.mean_rho
        along = state.agents.curvature(mean_move, metric)
        sums = self._team.total(np.r_[(turn**2).sum(axis=0), (move**2).sum(axis=0), along])
        turns, moves = sums[:-2].reshape(2, -1)
        pairs = ((turns / metric).sum(), moves @ metric), sums[-2:]
        secant, common = (top / bottom if bottom else 0.0 for top, bottom in pairs)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(max(math.sqrt(secant), common)), np.sqrt(turns / moves)

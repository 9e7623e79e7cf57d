"""The automatic penalty, for costs of curvature h.

    rho = h / (2 sqrt(lambda_2 mean(q)))

The agents' mean settles at a rate h / (rho mean(q)), and their disagreement at rho lambda_2 / h.
The two meet near this value. h is read from the data, and from secants at rounds 4, 8, 16, ...
Costs that are not quadratic have no one h, so they go half way, and also balance the residuals.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State
from cvxgraph.runtime.ranks import Communicator

_LAST_JUMP = 4  # until this round rho may change by any factor, to find the scale of the data
_FIRST_OUTLIER = 32  # from this round on, an entry that lags gets a rho of its own
_LAST_CHANGE = 4096  # the proof of convergence needs rho to settle
_LEVELS = 4  # per doubling
_ALIKE = 16  # entries whose curvatures lie within this factor share one rho
_OUTLIER = 30
_WIDEST = 1e8  # how far an entry's rho may be from the mean


class PenaltyRule:
    def __init__(self, design: ConsensusDesign, comm: Communicator, *, is_quadratic: bool) -> None:
        self._comm, self._count, self._is_quadratic = comm, design.graph.num_nodes, is_quadratic
        mean_q = design._diagonal.mean()
        connectivity = design.connectivity or mean_q
        # On a well connected graph the best rho is up to three times that estimate.
        boost = 1 + (2 if is_quadratic else 1) * connectivity / mean_q
        self._per_curvature = boost / (2 * math.sqrt(connectivity * mean_q))
        self._previous: tuple[Floats, Floats, Floats] | None = None

    def first(self, agents: Agents) -> Floats:
        """Return a rho for each entry that follows the units of the data."""
        sums = np.zeros((2, agents.width))
        for problem in agents.problems:
            sums += problem.curvatures, np.full(agents.width, problem.slope)
        curvatures, slopes = self._comm.total(sums) / self._count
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
        previous, self._previous = self._previous, (state.x, state.subgradients, found.mean)
        if previous is None or (found.is_noisy and number > _LAST_JUMP):
            return
        moves = (new - old for new, old in zip(self._previous, previous, strict=True))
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
        if number >= _FIRST_OUTLIER and not self._is_quadratic:
            ratios = by_entry * self._per_curvature / (factor * state.rho)
            outliers = found.lagging & ((ratios > _OUTLIER) | (ratios < 1 / _OUTLIER))
            factors[outliers] *= np.clip(ratios[outliers], 1 / _OUTLIER, _OUTLIER)
        # Rounding to levels keeps rho independent of the order in which the ranks add.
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
        sums = self._comm.total(np.r_[(turn**2).sum(axis=0), (move**2).sum(axis=0), along])
        turns, moves = sums[:-2].reshape(2, -1)
        pairs = ((turns / metric).sum(), moves @ metric), sums[-2:]
        secant, common = (top / bottom if bottom else 0.0 for top, bottom in pairs)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(max(math.sqrt(secant), common)), np.sqrt(turns / moves)

"""The automatic penalty, for costs of curvature h.

    rho = h / (2 sqrt(lambda_2 mean(q)))

The agents' mean converges at a rate h / (rho mean(q)), and their disagreement at rho lambda_2 / h.
This rho makes the two about equal. h is first read from the data, and then estimated from secants
at rounds 4, 8, 16, ... Costs that are not quadratic have no single h, so for them the estimate is
combined with residual balancing.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.backends.consensus.residuals import Residuals
from cvxgraph.backends.consensus.state import State
from cvxgraph.backends.consensus.tuning import ADMM
from cvxgraph.runtime.ranks import Communicator


class PenaltyRule:
    def __init__(self, design: ConsensusDesign, comm: Communicator, *, is_quadratic: bool) -> None:
        self._comm, self._count, self._is_quadratic = comm, design.graph.num_nodes, is_quadratic
        mean_q = design._diagonal.mean()
        connectivity = design.connectivity or mean_q
        # On a well connected graph the best rho is up to three times that estimate.
        boost = 1 + (2 if is_quadratic else 1) * connectivity / mean_q
        self._per_curvature = boost / (2 * math.sqrt(connectivity * mean_q))
        self._previous: tuple[Floats, Floats, Floats] | None = None

    def initial(self, agents: Agents) -> Floats:
        """Return a rho for each entry that follows the units of the data."""
        sums = np.zeros((2, agents.width))
        for problem in agents.problems:
            sums += problem.curvatures, np.full(agents.width, problem.slope)
        curvatures, slopes = self._comm.total(sums) / self._count
        known = curvatures[curvatures > 0]
        if not known.size:
            curvatures[:] = slopes[0] or 1.0
        elif known.max() <= ADMM.alike * known.min():
            curvatures[:] = known.mean()
        else:
            middle = np.exp(np.log(known).mean())
            curvatures[curvatures <= 0] = middle
            curvatures = np.clip(curvatures, middle / ADMM.rho_range, middle * ADMM.rho_range)
        return curvatures * self._per_curvature

    def update(self, state: State, number: int, residuals: Residuals) -> None:
        if number & (number - 1) or not 2 <= number <= ADMM.last_change:
            return
        previous, self._previous = self._previous, (state.x, state.subgradients, residuals.mean)
        if previous is None or (residuals.is_noisy and number > ADMM.last_jump):
            return
        moves = (new - old for new, old in zip(self._previous, previous, strict=True))
        curvature, by_entry = self._curvatures(state, *moves)
        factor = curvature * self._per_curvature / state.mean_rho
        imbalance = float(np.clip(residuals.primal / max(residuals.dual, 1e-300), 1e-2, 1e2))
        if not 0 < factor < math.inf:  # x did not move, or the costs are linear
            factor = math.sqrt(imbalance)
        elif number <= ADMM.last_jump:
            factor = float(np.clip(factor, 1e-6, 1e6))
        elif self._is_quadratic:
            factor = float(np.clip(factor, 0.1, 10))
        else:
            factor = float(np.clip(factor**0.5 * imbalance**0.25, 0.1, 10))

        factors = np.full(by_entry.size, factor)
        if number >= ADMM.first_outlier and not self._is_quadratic:
            ratios = by_entry * self._per_curvature / (factor * state.rho)
            outliers = residuals.lagging & ((ratios > ADMM.outlier) | (ratios < 1 / ADMM.outlier))
            factors[outliers] *= np.clip(ratios[outliers], 1 / ADMM.outlier, ADMM.outlier)
        # Rounding to levels keeps rho independent of the order in which the ranks add.
        factors = 2 ** (np.round(np.log2(factors) * ADMM.levels) / ADMM.levels)
        if (factors != 1).any():
            state.set_rho(factors * state.rho)

    def _curvatures(
        self, state: State, move: Floats, change: Floats, mean_move: Floats
    ) -> tuple[float, Floats]:
        """Return the change of the subgradients per change of x: in all, and entry by entry.

        Agents with few data move where their own costs are flat, which hides the curvature. So it
        is taken to be at least that of the quadratic agents along the move of the mean.
        """
        metric = state.rho / state.mean_rho
        along = state.agents.curvature(mean_move, metric)
        sums = self._comm.total(np.r_[(change**2).sum(axis=0), (move**2).sum(axis=0), along])
        changes, moves = sums[:-2].reshape(2, -1)
        pairs = ((changes / metric).sum(), moves @ metric), sums[-2:]
        secant, common = (top / bottom if bottom else 0.0 for top, bottom in pairs)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(max(math.sqrt(secant), common)), np.sqrt(changes / moves)

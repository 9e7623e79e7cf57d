"""The automatic penalty, for costs of curvature h.

    rho = h / (2 sqrt(lambda_2 mean(q)))

The agents' mean converges at a rate h / (rho mean(q)), and their disagreement at rho lambda_2 / h.
This rho makes the two about equal. h is first read from the data, and then estimated from secants
at rounds 4, 8, 16, ... Costs that are not quadratic have no single h, so for them the estimate is
combined with residual balancing.

Each shared limit has its own rho. The agents agree on its price, in which their dual functions have
the curvature 1 / h. So the formula with 1 / h gives 1 / rho.
"""

import math
from typing import Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.backends.consensus.residuals import Block, Residuals
from cvxgraph.backends.consensus.state import State, geometric_mean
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

    def initial(self, agents: Agents, coupling: Coupling) -> Floats:
        """Return a rho for each entry that follows the units of the data."""
        sums = np.zeros((2, agents.width))
        for problem in agents.problems:
            sums += problem.curvatures, np.full(agents.width, problem.slope)
        curvatures, slopes = self._comm.total(sums) / self._count
        curvatures, slope = curvatures[: coupling.common], slopes[0] or 1.0
        rho = np.empty(agents.width)
        rho[: coupling.common] = _pooled(curvatures, slope) * self._per_curvature
        if coupling.limits:
            of_limits = np.r_[curvatures, self._along_shares(agents, coupling, slope)]
            for columns in coupling.limit_columns:
                rho[columns] = _pooled(of_limits[columns], slope) / self._per_curvature
        return rho

    def _along_shares(self, agents: Agents, coupling: Coupling, slope: float) -> Floats:
        """Estimate the curvature in each allocation. A linear cost turns within the even share."""
        sums = np.zeros((2, coupling.totals.size))
        for problem in agents.problems:
            squares, curvatures = problem.share_coefficients(coupling.common)
            sums += squares.sum(axis=1), squares @ curvatures
        squares, weighted = self._comm.total(sums) / self._count
        norms, even_share = np.sqrt(squares), np.abs(coupling.totals) / self._count
        linear = slope / (norms * np.where(even_share > 0, even_share, norms))
        return np.where(squares > 0, np.where(weighted > 0, weighted / squares**2, linear), 0)

    def update(self, state: State, number: int, residuals: Residuals) -> None:
        if number & (number - 1) or not 2 <= number <= ADMM.last_change:
            return
        previous, self._previous = self._previous, (state.x, state.subgradients, residuals.mean)
        if previous is None:
            return
        move, change, mean_move = (
            new - old for new, old in zip(self._previous, previous, strict=True)
        )
        factors = np.ones(state.rho.size)
        for block in residuals.blocks:
            own, is_limit = block.columns, block.columns in state.coupling.limit_columns
            if block.is_noisy and (is_limit or number > ADMM.last_jump):
                continue
            metric = state.rho[own] / geometric_mean(state.rho[own])
            along = (0.0, 0.0) if is_limit else state.agents.curvature(mean_move, metric)
            curvatures = self._curvatures(move[:, own], change[:, own], metric, along)
            per_curvature = 1 / self._per_curvature if is_limit else self._per_curvature
            wanted = (curvature * per_curvature for curvature in curvatures)
            factors[own] = self._factors(number, block, state.rho[own], *wanted)
        # Rounding to levels keeps rho independent of the order in which the ranks add.
        factors = 2 ** (np.round(np.log2(factors) * ADMM.levels) / ADMM.levels)
        if (factors != 1).any():
            state.set_rho(factors * state.rho)

    def _factors(
        self, number: int, block: Block, rho: Floats, wanted: Any, by_entry: Any
    ) -> Floats:
        """Return the change of a block's rho, given what its curvatures ask for."""
        factor = wanted / geometric_mean(rho)
        imbalance = float(np.clip(block.primal / max(block.dual, 1e-300), 1e-2, 1e2))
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
            ratios = by_entry / (factor * rho)
            outliers = block.lagging & ((ratios > ADMM.outlier) | (ratios < 1 / ADMM.outlier))
            factors[outliers] *= np.clip(ratios[outliers], 1 / ADMM.outlier, ADMM.outlier)
        return factors

    def _curvatures(
        self, move: Floats, change: Floats, metric: Floats, along: tuple[float, float]
    ) -> tuple[float, Floats]:
        """Return the change of the subgradients per change of x: in all, and entry by entry.

        Agents with few data move where their own costs are flat, which hides the curvature. So it
        is taken to be at least that of the quadratic agents ``along`` the move of the mean.
        """
        sums = self._comm.total(np.r_[(change**2).sum(axis=0), (move**2).sum(axis=0), along])
        changes, moves = sums[:-2].reshape(2, -1)
        pairs = ((changes / metric).sum(), moves @ metric), sums[-2:]
        secant, common = (top / bottom if bottom else 0.0 for top, bottom in pairs)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(max(math.sqrt(secant), common)), np.sqrt(changes / moves)


def _pooled(curvatures: Floats, default: float) -> Floats:
    """Give entries of similar curvature one value, and fill in those that have none."""
    known = curvatures[curvatures > 0]
    if not known.size:
        return np.full(curvatures.size, default)
    if known.max() <= ADMM.alike * known.min():
        return np.full(curvatures.size, known.mean())
    middle = np.exp(np.log(known).mean())
    filled = np.where(curvatures > 0, curvatures, middle)
    return np.clip(filled, middle / ADMM.rho_range, middle * ADMM.rho_range)

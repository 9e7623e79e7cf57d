"""The penalties of the rows that no potential block owns.

The potential blocks know a natural penalty for the variables that feed them. A row inherits one
from its variables, and passes it on to variables that have none. A learned factor then adjusts it:
up where the row binds, so that only its dual moves, and down where it is slack.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.linalg.vectors import dot


@dataclass(frozen=True)
class Tuning:
    largest_move: float = 10.0  # of a learned factor in one refit; more adapts sooner, but swings
    reach: float = 1e4  # of a learned factor, either way; more would ruin the normal equations
    memory: float = 0.9  # the exponent that returns a factor towards 1; less forgets sooner
    noise: float = 0.01  # of a row's usual energy; more leaves quiet rows alone
    passes: int = 6  # that hand penalties on; rows further from the blocks get the median


TUNING = Tuning()


class RowPenalties:
    """``parts`` are the rows of x's own copy and of each term, and ``blocks`` label the rows
    of each part that must share one penalty.
    """

    def __init__(self, parts: list[slice], blocks: list[Ints | None], copies: Floats) -> None:
        self._parts, self._blocks = parts, blocks
        self._factors = np.ones(copies.size)
        self._copies, self._duals = copies.copy(), np.zeros(copies.size)

    def fit(self, matrix: Sparse, of_potentials: Floats) -> Floats:
        """Return every row's penalty, given those of the blocks' rows, which come first."""
        own = self._parts[0]
        squares = matrix.power(2)
        penalty = np.zeros(matrix.shape[0])
        penalty[: own.start] = of_potentials
        natural = squares.T @ penalty
        for _ in range(TUNING.passes):
            softness = squares @ np.divide(
                1, natural, out=np.zeros(natural.size), where=natural > 0
            )
            fresh = (penalty == 0) & (softness > 0)
            penalty[fresh] = 1 / softness[fresh]
            self._level(penalty)
            if penalty.all():
                break
            natural = np.where(natural > 0, natural, squares.T @ penalty)
        penalty[penalty == 0] = np.median(penalty[penalty > 0]) if penalty.any() else 1.0

        return penalty * self._factors

    def learn(self, copies: Floats, duals: Floats, penalty: Floats) -> float:
        """Balance how far each block's copies and duals moved. Return the typical change.

        The penalty weighs both moves as energies. Those far below the usual one are noise.
        """
        primal = penalty * (copies - self._copies) ** 2
        dual = (duals - self._duals) ** 2 / penalty
        self._copies, self._duals = copies.copy(), duals.copy()
        own = self._parts[0]
        usual = TUNING.noise * (primal + dual)[: own.start or own.stop].mean()
        usual = max(usual, 1e-6 * (primal + dual).mean(), 1e-300)
        move = 1.0
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            ends = dual[rows] + usual, primal[rows] + usual
            if blocks is not None:
                ends = np.bincount(blocks, ends[0])[blocks], np.bincount(blocks, ends[1])[blocks]
            change = np.clip(
                np.sqrt(ends[0] / ends[1]), 1 / TUNING.largest_move, TUNING.largest_move
            )
            before = self._factors[rows].copy()
            self._factors[rows] = np.clip(
                before**TUNING.memory * change, 1 / TUNING.reach, TUNING.reach
            )
            energy = ends[0] + ends[1]
            shift = np.abs(np.log(self._factors[rows] / before))
            move = max(move, math.exp(dot(energy, shift) / energy.sum()))
        return move

    def _level(self, penalty: Floats) -> None:
        """Give the rows of each block the geometric mean of the penalties known in it."""
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            if blocks is not None:
                known = penalty[rows] > 0
                count = np.bincount(blocks, known)
                total = np.bincount(blocks, np.log(np.where(known, penalty[rows], 1)))
                penalty[rows] = np.where(count > 0, np.exp(total / np.maximum(count, 1)), 0)[blocks]

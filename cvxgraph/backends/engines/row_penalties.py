"""The penalties of the rows that no potential block owns.

The potential blocks know a natural penalty for the variables that feed them. A row inherits one
from its variables, and passes it on to variables that have none. A learned factor then adjusts it:
up where the row binds, so that only its dual moves, and down where it is slack.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.stack import Stack


@dataclass(frozen=True)
class Tuning:
    largest_move: float = 10.0  # of a learned factor in one refit; more adapts sooner, but swings
    reach: float = 1e4  # of a learned factor, either way; more would ruin the normal equations
    memory: float = 0.9  # the exponent that returns a factor towards 1; less forgets sooner
    noise: float = 0.01  # of a row's usual energy; more leaves quiet rows alone
    passes: int = 6  # that hand penalties on; rows further from the blocks get the median

    # Differences on a grid.
    stiff: float = 30.0  # their first factor; more suits those that bind, and delays the others
    contrast: float = 10.0  # of a factor to those around it; more defeats the multigrid


TUNING = Tuning()


class RowPenalties:
    """``parts`` are the rows of x's own copy and of each term, and ``blocks`` label the rows
    of each part that must share one penalty.
    """

    def __init__(self, parts: list[slice], blocks: list[Ints | None], copies: Floats) -> None:
        self._parts = parts
        self._blocks = [None if b is None or b.max(initial=-1) + 1 == b.size else b for b in blocks]
        self._logs = np.zeros(copies.size, np.float32)  # of the factors
        self._copies, self._duals = copies.copy(), np.zeros_like(copies)

    def fit(self, stack: Stack, of_potentials: Floats) -> Floats:
        """Return every row's penalty, given those of the blocks' rows, which come first."""
        squares, penalty = stack.entrywise(np.square), np.zeros(stack.size)
        penalty[: of_potentials.size] = of_potentials
        natural = squares.adjoint(penalty)
        for _ in range(TUNING.passes):
            inverse = np.divide(1, natural, out=np.zeros(natural.size), where=natural > 0)
            for part, rows in squares:
                softness, own = part.linear(inverse), penalty[rows]
                np.divide(1, softness, out=own, where=(own == 0) & (softness > 0))
            self._level(penalty)
            if penalty.all():
                break
            natural = np.where(natural > 0, natural, squares.adjoint(penalty))
        else:
            penalty[penalty == 0] = np.median(penalty[penalty > 0]) if penalty.any() else 1.0
        penalty *= np.exp(self._logs)
        return penalty

    def stiffen(self, rows: Bools) -> None:
        """Start these rows as if they were binding."""
        self._logs[rows] = math.log(TUNING.stiff)
        self._level_factors()

    def even_out(self, around: Callable[[Floats], Floats]) -> None:
        """Keep each factor near the geometric mean of those ``around`` it."""
        most = around(self._logs)
        most += math.log(TUNING.contrast)
        np.minimum(self._logs, most, out=self._logs)
        self._level_factors()

    def learn(self, copies: Floats, duals: Floats, penalty: Floats) -> float:
        """Balance how far each block's copies and duals moved. Return the typical change.

        The penalty weighs both moves as energies. Those far below the usual one are noise.
        """
        primal, dual, own = self._copies, self._duals, self._parts[0]
        for energy, now, weigh in ((primal, copies, np.multiply), (dual, duals, np.divide)):
            energy -= now
            energy *= energy
            weigh(energy, penalty, out=energy)
        first = slice(own.start or own.stop)
        usual = TUNING.noise * (primal[first].mean() + dual[first].mean())
        usual = max(usual, 1e-6 * (primal.mean() + dual.mean()), 1e-300)
        move, largest, reach = 1.0, math.log(TUNING.largest_move), math.log(TUNING.reach)
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            ends = [(part[rows] / usual + 1).astype(np.float32) for part in (dual, primal)]
            if blocks is not None:
                ends = [np.bincount(blocks, end).astype(np.float32)[blocks] for end in ends]
            logs, energy = self._logs[rows], ends[0] + ends[1]
            change = np.clip(np.log(ends[0] / ends[1]) / 2, -largest, largest)
            change = np.clip(TUNING.memory * logs + change, -reach, reach)
            move = max(move, math.exp((energy * np.abs(change - logs)).sum() / energy.sum()))
            logs[:] = change
        self._copies[:], self._duals[:] = copies, duals
        return move

    def _level(self, penalty: Floats) -> None:
        """Give the rows of each block the geometric mean of the penalties known in it."""
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            if blocks is not None:
                known = penalty[rows] > 0
                count = np.bincount(blocks, known)
                total = np.bincount(blocks, np.log(np.where(known, penalty[rows], 1)))
                penalty[rows] = np.where(count > 0, np.exp(total / np.maximum(count, 1)), 0)[blocks]

    def _level_factors(self) -> None:
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            if blocks is not None:
                counts = np.maximum(np.bincount(blocks), 1)
                self._logs[rows] = (np.bincount(blocks, self._logs[rows]) / counts)[blocks]

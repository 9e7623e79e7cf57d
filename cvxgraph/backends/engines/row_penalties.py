"""The penalties of the rows that no potential block owns.

The potential blocks know a natural penalty for the variables that feed them. A row inherits one
from its variables, and passes it on to variables that have none. A learned factor then adjusts it:
up where the row binds, so that only its dual moves, and down where it is slack.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.affine import Stack


@dataclass(frozen=True)
class Tuning:
    largest_move: float = 10.0  # of a learned factor in one refit; more adapts sooner, but swings
    reach: float = 1e4  # of a learned factor, either way; more would ruin the normal equations
    memory: float = 0.9  # the exponent that returns a factor towards 1; less forgets sooner
    noise: float = 0.01  # of a row's usual energy; more leaves quiet rows alone
    stiff: float = 30.0  # the first factor of a difference; more delays those that are slack
    passes: int = 6  # that hand penalties on; rows further from the blocks get the median

    # The copies and duals of the last refit.
    many: int = 2**20  # rows, from which single precision keeps them; fewer saves memory sooner
    single_range: float = 1e9  # of their sizes, so that their energies fit it


TUNING = Tuning()


class RowPenalties:
    """``parts`` are the rows of x's own copy and of each term, and ``blocks`` label the rows
    of each part that must share one penalty.
    """

    def __init__(self, parts: list[slice], blocks: list[Ints | None], copies: Floats) -> None:
        self._parts = parts
        self._blocks = [None if b is None or b.max(initial=-1) + 1 == b.size else b for b in blocks]
        self._logs = np.zeros(copies.size, np.float32)  # of the factors
        self._copies = copies.astype(_precision(copies))
        self._duals = np.zeros_like(self._copies)

    def fit(self, stack: Stack, of_potentials: Floats) -> Floats:
        """Return every row's penalty, given those of the blocks' rows, which come first."""
        penalty = np.zeros(stack.size)
        penalty[: of_potentials.size] = of_potentials
        natural = stack.adjoint(penalty, np.square)
        for _ in range(TUNING.passes):
            inverse = np.divide(1, natural, out=np.zeros(natural.size), where=natural > 0)
            for part, rows in stack:
                softness, own = part.linear(inverse, np.square), penalty[rows]
                np.divide(1, softness, out=own, where=(own == 0) & (softness > 0))
            self._level(penalty)
            if penalty.all():
                break
            natural = np.where(natural > 0, natural, stack.adjoint(penalty, np.square))
        else:
            penalty[penalty == 0] = np.median(penalty[penalty > 0]) if penalty.any() else 1.0
        penalty *= np.exp(self._logs)
        return penalty

    def stiffen(self, chosen: Bools) -> None:
        """Start these rows, and their blocks, as if they were binding."""
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            own = chosen[rows] if blocks is None else np.bincount(blocks, chosen[rows])[blocks] > 0
            self._logs[rows][own] = math.log(TUNING.stiff)

    def learn(self, copies: Floats, duals: Floats, penalty: Floats) -> float:
        """Balance how far each block's copies and duals moved. Return the typical change.

        The penalty weighs both moves as energies. Those far below the usual one are noise.
        """
        real, own = _precision(copies, duals), self._parts[0]
        primal, dual = (last.astype(real, copy=False) for last in (self._copies, self._duals))
        for energy, now, weigh in ((primal, copies, np.multiply), (dual, duals, np.divide)):
            energy -= now
            energy *= energy
            weigh(energy, penalty, out=energy)
        first = slice(own.start or own.stop)
        usual = TUNING.noise * (float(primal[first].mean()) + float(dual[first].mean()))
        usual = max(usual, 1e-6 * float(primal.mean() + dual.mean()), float(np.finfo(real).tiny))
        move, largest, reach = 1.0, math.log(TUNING.largest_move), math.log(TUNING.reach)
        for energy in (primal, dual):
            energy /= usual
            energy += 1
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            ends = [part[rows].astype(np.float32, copy=False) for part in (dual, primal)]
            if blocks is not None:
                ends = [np.bincount(blocks, end).astype(np.float32)[blocks] for end in ends]
            logs, energy = self._logs[rows], ends[0] + ends[1]
            change = np.clip(np.log(ends[0] / ends[1]) / 2, -largest, largest, out=ends[0])
            np.clip(TUNING.memory * logs + change, -reach, reach, out=change)
            moved = np.abs(change - logs, out=ends[1])
            move = max(move, math.exp((energy * moved).sum() / energy.sum()))
            logs[:] = change
        primal[:], dual[:] = copies, duals
        self._copies, self._duals = primal, dual
        return move

    def _level(self, penalty: Floats) -> None:
        """Give the rows of each block the geometric mean of the penalties known in it."""
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            if blocks is not None:
                known = penalty[rows] > 0
                count = np.bincount(blocks, known)
                total = np.bincount(blocks, np.log(np.where(known, penalty[rows], 1)))
                penalty[rows] = np.where(count > 0, np.exp(total / np.maximum(count, 1)), 0)[blocks]


def _precision(*vectors: Floats) -> type[np.floating]:
    sizes = (max(vector.max(), -vector.min()) for vector in vectors)
    fits = (1 / TUNING.single_range < size < TUNING.single_range for size in sizes)
    return np.float32 if vectors[0].size >= TUNING.many and all(fits) else np.float64

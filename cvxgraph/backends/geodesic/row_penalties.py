"""The penalties of the rows that no field owns.

The fields know a natural penalty for the variables that feed them. A row inherits one from its
variables, and passes it on to variables that have none. Two learned factors then adjust it: one
for the whole term, and one for whether the row binds.
"""

import math

import numpy as np

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.linalg.polytope import dot

_BINDING = 5.0
_SLACK = 0.2
_LARGEST_MOVE = 10.0
_RANGE = (1e-3, 1e3)  # of a term's factor
_PASSES = 6
_SHORT = 8  # entries
_MEMORY = 0.0


class RowPenalties:
    """``parts`` are the rows of x's own copy and of each term, and ``blocks`` their blocks."""

    def __init__(self, parts: list[slice], blocks: list[Ints | None], copies: Floats) -> None:
        self._parts, self._blocks = parts, blocks
        self._factors = np.ones(len(parts))
        self._activity = np.ones(copies.size)
        self._copies, self._duals = copies.copy(), np.zeros(copies.size)

    def fit(self, matrix: Sparse, of_fields: Floats) -> Floats:
        """Return every row's penalty, given those of the fields' rows, which come first."""
        own = self._parts[0]
        squares = matrix.power(2)
        penalty = np.zeros(matrix.shape[0])
        penalty[: own.start] = of_fields
        natural = squares.T @ penalty
        for _ in range(_PASSES):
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

        penalty *= self._activity
        # Most variables of a long row sit at bounds, so it must pull as hard as a short one.
        lengths, uses = np.diff(matrix.indptr), np.bincount(matrix.indices)
        penalty *= np.where(self._activity >= 1, np.maximum(lengths / _SHORT, 1), 1)
        # And a variable in many rows needs no anchor of its own, unless a bound holds it.
        penalty[own] /= np.where(self._activity[own] <= 1, np.maximum(uses / _SHORT, 1), 1)
        self._level(penalty)
        for rows, factor in zip(self._parts, self._factors, strict=True):
            penalty[rows] *= factor
        return penalty

    def learn(self, copies: Floats, duals: Floats, penalty: Floats) -> float:
        """Balance how far each term's copies and duals moved. Return the largest change."""
        before = self._factors.copy()
        for index, rows in enumerate(self._parts):
            primal = dot(penalty[rows], (copies[rows] - self._copies[rows]) ** 2)
            dual = dot(1 / penalty[rows], (duals[rows] - self._duals[rows]) ** 2)
            if index and (primal or dual):
                ratio = (dual / primal) ** 0.25 if primal else math.inf
                self._factors[index] *= min(max(ratio, 1 / _LARGEST_MOVE), _LARGEST_MOVE)
            # A row binds if its copy moved less than its dual did, as the penalty measures them.
            moved = penalty[rows] * np.abs(copies[rows] - self._copies[rows])
            binds = moved <= np.abs(duals[rows] - self._duals[rows])
            change = np.where(binds & (duals[rows] != 0), _BINDING, _SLACK)
            self._activity[rows] = change * self._activity[rows] ** _MEMORY
        np.clip(self._factors, *_RANGE, out=self._factors)
        self._copies, self._duals = copies.copy(), duals.copy()
        return float(np.exp(np.abs(np.log(self._factors / before)).max()))

    def _level(self, penalty: Floats) -> None:
        """Give the rows of each block the geometric mean of the penalties known in it."""
        for rows, blocks in zip(self._parts, self._blocks, strict=True):
            if blocks is not None:
                known = penalty[rows] > 0
                count = np.bincount(blocks, known)
                total = np.bincount(blocks, np.log(np.where(known, penalty[rows], 1)))
                penalty[rows] = np.where(count > 0, np.exp(total / np.maximum(count, 1)), 0)[blocks]

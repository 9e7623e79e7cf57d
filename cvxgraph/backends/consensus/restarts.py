"""Restarts from the mean of the last n iterates z = (x, y), once they go round in circles.

    restart if  |z_n - z_0| / n  <  |z_n - z_(n-1)| / 4

On piecewise linear costs a round is nearly a rotation about the solution, which the mean cancels.
The left side is then the step that a round would take from the mean. Iterates that converge
steadily, or drift, never pass the test. The mean is no further from a solution than z_0 was.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.state import State

_FIRST_ROUND = 64
_GAIN = 4
_LONGEST_SHARE = 0.5  # of all rounds: an older window remembers iterates that are long obsolete


class Restarts:
    def __init__(self, state: State) -> None:
        self._state = state
        self._open()

    def _iterate(self) -> Floats:
        state = self._state
        return np.array([state.x, state.multipliers, state.potential, state.disagreement])

    def _open(self) -> None:
        self._first = self._last = self._before = self._iterate()
        self._sum, self._count, self._rho = np.zeros_like(self._first), 0, self._state.rho

    def record(self, number: int) -> None:
        if number <= _FIRST_ROUND or self._rho is not self._state.rho:
            if number >= _FIRST_ROUND:
                self._open()
            return
        self._before, self._last = self._last, self._iterate()
        self._sum += self._last
        self._count += 1

    def consider(self, number: int) -> None:
        state, count = self._state, self._count
        if not count:
            return
        moves = (self._last - self._first) / count, self._last - self._before
        squares = [np.sum(state.stiffness * x**2 + y**2 / state.stiffness) for x, y, _, _ in moves]
        of_mean, of_last = state.network.comm.total(squares)
        if _GAIN**2 * of_mean < of_last:
            state.x, state.multipliers, state.potential, state.disagreement = self._sum / count
            self._open()
        elif count > _LONGEST_SHARE * number:
            self._open()

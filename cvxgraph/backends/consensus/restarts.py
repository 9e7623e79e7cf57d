"""Restarts from the mean of the last n iterates z = (x, y), once they circle the solution.

    restart if  |z_n - z_0| / n  <  |z_n - z_(n-1)| / 4

On piecewise linear costs a round is nearly a rotation about the solution, which the mean cancels.
The left side is then the step that a round would take from the mean. Iterates that converge
steadily, or drift, never pass the test. The mean is no further from a solution than z_0 was.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus.state import State
from cvxgraph.backends.consensus.tuning import ADMM


class Restarts:
    def __init__(self, state: State) -> None:
        self._state = state
        self._new_window()

    def _iterate(self) -> Floats:
        state = self._state
        return np.array([state.copies, state.multipliers, state.potential, state.disagreement])

    def _new_window(self) -> None:
        self._first = self._last = self._before = self._iterate()
        self._sum, self._count, self._rho = np.zeros_like(self._first), 0, self._state.rho

    def record(self, number: int) -> None:
        if number <= ADMM.first_restart or self._rho is not self._state.rho:
            if number >= ADMM.first_restart:
                self._new_window()
            return
        self._before, self._last = self._last, self._iterate()
        self._sum += self._last
        self._count += 1

    def consider(self, number: int) -> None:
        state, count = self._state, self._count
        if not count:
            return
        moves = (self._last - self._first) / count, self._last - self._before
        weights = state.copy_rho * state.q
        squares = [np.sum(weights * x**2 + y**2 / weights) for x, y, _, _ in moves]
        of_mean, of_last = state.network.comm.total(squares)
        if ADMM.restart_gain**2 * of_mean < of_last:
            mean = self._sum / count
            state.copies, state.multipliers, state.potential, state.disagreement = mean
            self._new_window()
        elif count > ADMM.longest_window * number:
            self._new_window()

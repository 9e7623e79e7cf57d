"""When ADMM refits its penalties, and when it stops to prove bounds.

Each costs as much as several steps, so both grow rarer. The schedule never reads the clock: the
same call must give the same answer.
"""

import math

_FIRST_REBALANCE, _REBALANCE_GROWTH = 4, 2.5
_UNSETTLED = 4.0  # penalties that moved by this factor are refitted soon
_FIRST_CHECK, _LEAST_WAIT = 20, 8


class Schedule:
    def __init__(self, tol: float, *, warm: bool) -> None:
        self._tol = tol
        self.next_rebalance = _FIRST_REBALANCE
        self.next_check = _FIRST_CHECK
        self.expected_gap = max(tol, 1e-2)
        self._hurried = 0

    def rebalanced(self, iteration: int, move: float) -> None:
        self.next_rebalance = math.ceil(_REBALANCE_GROWTH * iteration)
        if move >= _UNSETTLED and self._hurried < 40:
            self._hurried += 1
            self.next_rebalance = min(self.next_rebalance, iteration + 10 + 2 * self._hurried)

    def checked(self, iteration: int, gap: float) -> None:
        """Aim for the step at which the gap, which falls about as 1 / steps^2, meets tol."""
        growth = 1.05 * math.sqrt(max(gap, 0) / self._tol) if gap < math.inf else 2.0
        growth = min(max(growth, 1.1), 3.5 if iteration <= _FIRST_CHECK else 1.5)
        self.next_check = max(math.ceil(growth * iteration), iteration + _LEAST_WAIT)
        self.expected_gap = max(self._tol, min(gap, 1e-2) / growth**2)

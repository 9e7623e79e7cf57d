"""What every ADMM shares: its loop, and when it refits its penalties and proves bounds.

A refit or a proof costs as much as five to ten steps, so both grow rarer. The schedule never reads
the clock: the same call must give the same answer.
"""

import itertools
import math
from collections.abc import Callable
from typing import Protocol

from cvxgraph.backends.engines.loop import Loop, Stage

RELAXATION = 1.8  # over-relaxation: near 2 is faster, at 2 convergence is lost
LATE = 70  # steps; before them the changes show the start, not the optimum
_LATE_SPACING = 1.25  # the ratio of one late refit's step to the last one's
BUDGET_ACCURACY = 1e-3  # of tol: how well a single step meets the budgets
_UNSETTLED = 4.0  # penalties that moved by this factor are refitted soon
_MOST_HURRIED = 40  # ADMM converges only if the penalties stop changing
_LEAST_WAIT = 6
_WARM_REFIT = 8


class Schedule:
    """``spacing`` is the ratio of one refit's step to the last one's.

    If the solve is ``watched`` through a callback, checks come at least every 20% of the steps.
    With ``refits_late``, refits come more often once ``LATE`` steps have passed.
    """

    def __init__(
        self, tol: float, spacing: float, *, warm: bool, watched: bool, refits_late: bool = False
    ) -> None:
        self._tol, self._spacing, self._watched = tol, spacing, watched
        self.next_rebalance = _WARM_REFIT if warm else 4
        self.next_check = 5 if watched else min(22 if warm else 40, math.ceil(1.5 / math.sqrt(tol)))
        self.expected_gap = min(3 * tol, 1e-2)
        self._hurried, self._refits_late = 0, refits_late

    def after_coarse_start(self) -> None:
        """The penalties are as good as warm ones, but the details still have to settle."""
        self.next_rebalance = _WARM_REFIT

    def accelerate(self) -> None:
        """With a good point in hand, only the dual bound has to arrive, which it does sooner."""
        self.next_check = math.ceil(0.75 * self.next_check)

    def decelerate(self, factor: float) -> None:
        """Put off the first check of a method that is known to take more steps."""
        if not self._watched:
            self.next_check = math.ceil(factor * self.next_check)

    def rebalanced(self, iteration: int, move: float) -> None:
        is_late = self._refits_late and iteration >= LATE
        self.next_rebalance = math.ceil((_LATE_SPACING if is_late else self._spacing) * iteration)
        if move >= _UNSETTLED and self._hurried < _MOST_HURRIED:
            self._hurried += 1
            self.next_rebalance = min(self.next_rebalance, iteration + 10 + 2 * self._hurried)

    def checked(self, iteration: int, gap: float) -> None:
        """Aim for the step at which the gap meets tol. It falls a bit faster than 1 / steps^2."""
        growth = 1.06 * (max(gap, 0) / self._tol) ** 0.45 if gap < math.inf else 2.0
        growth = min(max(growth, 1.15), 1.2 if self._watched else 2.2 if iteration <= 40 else 1.5)
        self.next_check = max(math.ceil(growth * iteration), iteration + _LEAST_WAIT)
        self.expected_gap = max(self._tol, min(gap, 1e-2) / growth**2)


class Splitting(Protocol):
    def step(self) -> None: ...

    def rebalance(self) -> float:
        """Refit the penalties, and return the factor by which they moved."""


def run(method: Splitting, schedule: Schedule, loop: Loop, certify: Callable[[int], None]) -> Stage:
    """Step without end. ``certify`` is given the step's number, and offers its bounds."""
    for step in itertools.count(1):
        method.step()
        if loop.count() or step >= schedule.next_check:
            certify(step)
            yield
            # A proof lags behind the residuals, by no more than a digit as a rule.
            schedule.checked(step, min(loop.tracker.gap, 10 * loop.tracker.estimated_gap))
        if step >= schedule.next_rebalance:
            schedule.rebalanced(step, method.rebalance())

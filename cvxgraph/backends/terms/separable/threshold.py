"""The threshold t of a sum of largest entries, ``slope * t + sum(weights * pos(rows - t))``.

At any t this is separable, and lies above the sum. At the best t, the duals of the rows add up to
the slope, times the price of the term.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.terms.roots import falling_root
from cvxgraph.backends.terms.separable.summands import Summands
from cvxgraph.linalg.vectors import dot


@dataclass
class Prices:
    """Of the budgets, then the limits, then any norm's squares, and last a 1 for the costs.

    ``level`` is the threshold, and ``stride`` how far that has moved of late.
    """

    values: Floats
    level: float = np.nan
    stride: float = np.inf

    def copy(self) -> "Prices":
        return replace(self, values=self.values.copy())


class Trial(NamedTuple):
    """A solution at one threshold, where the duals add up to ``surplus`` too much."""

    surplus: float
    prices: Prices
    x: Floats


class Threshold(NamedTuple):
    """Of the term numbered ``term``. Its rows are at least ``least``, and it at most ``most``."""

    term: int
    slope: float
    rows: Summands
    least: Floats
    most: float

    @property
    def payer(self) -> int:
        return int(self.rows.payer[0])

    def search(
        self, solve: Callable[[], float | None], prices: Prices, x: Floats, tolerance: float
    ) -> list[Trial]:
        """Move ``prices.level``. ``solve`` sets the prices and x, and gives the duals' sum or None.

        That sum may jump at the best level, so this returns the last trial on either side of it,
        the latest last. It returns none if no level has a solution.
        """
        weights, rows = self.rows.weights, self.rows.arguments(x)
        trials: list[Trial] = []

        def surplus(level: Floats) -> Floats:
            prices.level = float(level[0])
            least = self.slope * prices.level + dot(weights, np.maximum(self.least - level, 0))
            if least > self.most or (total := solve()) is None:
                held = self.least if least > self.most else self.rows.arguments(x)
                return np.array([1.0 if dot(weights, held > level) > self.slope else -1.0])
            wanted = self.slope * prices.values[self.payer]
            trials[:] = [t for t in trials if (t.surplus > 0) != (total > wanted)]
            trials.append(Trial(total - wanted, prices.copy(), x.copy()))
            return np.array([total / wanted - 1 if wanted else 0.0])

        if not np.isfinite(start := prices.level):
            rank = max(rows.size - int(np.ceil(self.slope / weights[0])), 0)
            start = np.partition(rows, rank)[rank]
        size = float(np.abs(rows).max()) or 1.0
        width = size * tolerance**2 + 1e-10 * size
        stride = min(max(prices.stride, 4 * width), 0.05 * size)
        falling_root(surplus, np.array([start]), stride, (-np.inf, np.inf), tolerance, width)
        prices.stride = max(abs(prices.level - start), stride / 2)
        if trials:
            _, last, x[:] = trials[-1]
            prices.values[:], prices.level = last.values, last.level
        return trials

"""Tabu search over integer steps: plug the worst hole, and pay with the step that is missed least.

A step that was just moved stays put for a while, so a stretch of barrier can shift cell by cell.
After a run of moves without a gain the search goes back to its best choice, and spares the steps
whose loss led nowhere.

Glover (1989).
"""

import math
from collections.abc import Callable

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.geodesic.integer.crossings import NEAR, Crossings
from cvxgraph.backends.geodesic.integer.demands import Demands, Route
from cvxgraph.backends.geodesic.integer.rows import SLACK

_TENURE, _RUN = 3, 12  # moves
_MOST_MENDS = 50


class Exchange:
    """``best`` is the best y so far, and ``worth`` its level. ``seen`` gets each move's routes."""

    def __init__(
        self,
        demands: Demands,
        y: Floats,
        rng: np.random.Generator,
        seen: Callable[[list[Route], Floats], None] | None = None,
    ) -> None:
        self.demands, self._rng, self._seen = demands, rng, seen
        self._crossings = list(map(Crossings, demands.blocks, demands.transposed_weights))
        self._is_plain = ~demands.rates.any(axis=1)
        self._prices = demands.prices + 1e-3 * (demands.prices.mean() or 1.0)
        self._y, self.best, self.worth = y.copy(), y.copy(), -math.inf
        self._moved, self._spared = np.full(y.size, -math.inf), np.zeros(y.size)
        self._routes: list[Route] = []
        self.moves = self.last_gain = self._last_start = 0

    def move(self) -> None:
        demands, self.moves = self.demands, self.moves + 1
        surplus = demands.surplus(self._y, routes := demands.routes(self._y))
        if self._seen is not None:
            self._seen(routes, surplus <= max(self.worth, -1e100) * demands.levels)
        if (worth := demands.worth(self._y, surplus)) > self.worth + SLACK * abs(worth):
            self.best, self.worth, self._routes = self._y.copy(), worth, routes
            self.last_gain = self._last_start = self.moves
            self._spared /= 2
        elif self._routes and self.moves > self._last_start + _RUN:
            self._spared[self._y < self.best] += 1
            self._y, routes, self._last_start = self.best.copy(), self._routes, self.moves
            surplus = demands.surplus(self._y, routes)
        for crossings, route in zip(self._crossings, routes, strict=True):
            crossings.look(route)

        level = max(self.worth, -1e100)
        surplus -= (level + 1e-6 * abs(level)) * demands.levels
        rates = demands.rates[demands.routed]
        sizes = rates @ [route.length for route in routes]
        sizes[sizes == 0] = 1.0
        lack = -surplus[demands.routed] / sizes
        if lack.size and lack.max() > 0:
            self._add(
                int(np.argmax(lack)), surplus, lambda columns: self._harm(columns, lack, sizes)
            )
        self._mend(surplus, lambda columns: self._harm(columns, lack, sizes))

    def _add(self, number: int, surplus: Floats, harm: Callable[[Ints], Floats]) -> None:
        """Take a step for the row with a distance that lacks most."""
        demands, rng = self.demands, self._rng
        own, rates = demands.routed_gains[number], demands.rates[demands.routed[number]]
        # Where the row charges for steps, fewer may do better.
        taken = np.flatnonzero((self._y > 0) & self._is_loose & (own < 0))
        if taken.size and rng.random() < 0.5:
            return self._step(taken[np.argmin(harm(taken))], -1, surplus)
        by_gaps = not own.any() and rng.random() < 0.7
        pairs = zip(rates, self._crossings, strict=True)
        gains = own + sum(rate * each.gains(by_gaps=by_gaps) for rate, each in pairs if rate)
        open_ = np.flatnonzero((gains > own) | (gains > 0))
        if (open_ := open_[(self._y < demands.span)[open_] & self._is_loose[open_]]).size:
            scores = gains[open_] / self._prices[open_] * rng.uniform(0.5, 1, open_.size)
            self._step(open_[np.argmax(scores)], 1, surplus)

    def _mend(self, surplus: Floats, harm: Callable[[Ints], Floats]) -> None:
        """Meet the rows without a distance again, by the steps that do the least harm."""
        demands = self.demands
        gains, slack = demands.gains, SLACK * (np.abs(demands.needs) + 1e-3 * np.abs(surplus).max())
        for _ in range(_MOST_MENDS):
            if not (broken := np.flatnonzero(self._is_plain & (surplus < -slack))).size:
                return
            row = broken[np.argmin(np.diff(gains.indptr)[broken])]
            entries = slice(gains.indptr[row], gains.indptr[row + 1])
            columns, values = gains.indices[entries], gains.data[entries]
            can_move = np.where(values > 0, (self._y < demands.span)[columns], self._y[columns] > 0)
            can_move &= self._moved[columns] < self.moves
            if (can_move & self._is_loose[columns]).any():
                can_move &= self._is_loose[columns]
            if not can_move.any():
                break
            columns, values = columns[can_move], values[can_move]
            harms = self._rng.uniform(0, NEAR / 2, columns.size)
            harms[values < 0] += harm(columns[values < 0])
            helps = np.minimum(np.abs(values), -surplus[row])
            chosen = np.argmin((harms - min(harms.min(), 0) + NEAR / 2) / helps)
            self._step(columns[chosen], np.sign(values[chosen]), surplus)
        self._last_start = -_RUN

    def _harm(self, columns: Ints, lack: Floats, sizes: Floats) -> Floats:
        """Estimate how much more the worst row with a distance would lack without each step."""
        demands, harm = self.demands, NEAR * self._spared[columns]
        if not lack.size:
            return harm
        losses = demands.rates[demands.routed] @ [each.losses(columns) for each in self._crossings]
        losses += demands.routed_gains[:, columns]
        return harm + (lack[:, None] + losses / sizes[:, None]).max(axis=0) - lack.max()

    @property
    def _is_loose(self) -> Bools:
        return self._moved < self.moves - _TENURE

    def _step(self, column: int, way: float, surplus: Floats) -> None:
        self._y[column] += way
        self._moved[column] = self.moves
        table = self.demands.gains_by_column
        entries = slice(table.indptr[column], table.indptr[column + 1])
        surplus[table.indices[entries]] += way * table.data[entries]

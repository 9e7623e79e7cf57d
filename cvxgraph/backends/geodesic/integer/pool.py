"""The rows that a search over routes has written down.

Any route's length is linear in y and is at least the distance. So a choice that is worth a level T
meets one row for each route, and only the rows that some choice has broken are ever needed
(Israeli and Wood, 2002).
"""

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.geodesic.integer import covering
from cvxgraph.backends.geodesic.integer.demands import Demands, Route
from cvxgraph.backends.geodesic.integer.rows import SLACK

_ROUTE_ENTRIES = 200_000


class Pool:
    """Rows ``table @ y >= needs + T * levels``. The routes' rows give way when it is full."""

    def __init__(self, demands: Demands) -> None:
        self.demands, size = demands, demands.span.size
        plain = np.setdiff1d(np.arange(demands.needs.size), demands.routed)
        gains = demands.gains[plain]
        room = max(_ROUTE_ENTRIES, 2 * size)  # so that any row fits into the half that is freed
        entries, rows = gains.nnz + room, plain.size + room // 8 + 4
        self.table = covering.Table.empty(rows, entries)
        self.scratch = covering.Scratch.empty(rows, size, entries + 1)
        self._vectors = np.zeros((4, rows))
        self._needs, self._levels, self._sizes, self.duals = self._vectors
        self.count = self._kept = plain.size
        self.thinnings = 0
        self.table.start[: plain.size + 1] = gains.indptr
        self.table.indices[: gains.nnz], self.table.data[: gains.nnz] = gains.indices, gains.data
        needs = demands.needs[plain]
        self._vectors[:3, : plain.size] = needs, demands.levels[plain], np.abs(needs)
        self._shares, self._known = demands.budget_shares[plain], set[object]()

    def needs(self, level: float) -> Floats:
        """Return what each row must reach, less what rounding could explain."""
        own = level * self._levels[: self.count]
        return self._needs[: self.count] + own - SLACK * (self._sizes[: self.count] + np.abs(own))

    def budget(self, needs: Floats) -> float:
        """Return the most that a choice can spend at the demands' prices."""
        total = -float(self._shares @ needs[: self._kept])
        return total + 2 * SLACK * abs(total)

    def add_routes(self, routes: list[Route], rows: Bools) -> None:
        """Add these of the rows with a distance, with each route's length in its place."""
        demands = self.demands
        gains = [m @ r.slope for m, r in zip(demands.transposed_weights, routes, strict=True)]
        bases = [r.slope @ f.weights.offset for f, r in zip(demands.blocks, routes, strict=True)]
        for number in np.flatnonzero(rows[demands.routed]):
            row = demands.routed[number]
            base, need = demands.rates[row] @ bases, demands.needs[row]
            values = demands.routed_gains[number] + demands.rates[row] @ gains
            self.add(values, need - base, demands.levels[row], abs(need) + abs(base))

    def add(self, values: Floats, need: float, level: float, size: float) -> None:
        columns, (start, index, value) = np.flatnonzero(values), self.table
        key = columns.tobytes(), values[columns].tobytes(), need, level
        if key in self._known:
            return
        if self.count == self._needs.size or start[self.count] + columns.size > index.size:
            self._thin()
        self._known.add(key)
        first = start[self.count]
        start[self.count + 1] = end = first + columns.size
        index[first:end], value[first:end] = columns, values[columns]
        self._vectors[:, self.count] = need, level, size, 0.0
        self.count += 1

    def is_met(self, y: Floats, level: float) -> bool:
        start, index, value = self.table
        lengths, end = np.diff(start[: self.count + 1]), start[self.count]
        terms = y[index[:end]] * (value[:end] + 2 * SLACK * np.abs(value[:end]))
        totals = np.bincount(np.repeat(np.arange(self.count), lengths), terms, self.count)
        return bool((totals >= self.needs(level)).all())

    def _thin(self) -> None:
        """Keep half of the routes' entries: those of rows with a multiplier, then the newest."""
        (start, index, value), first = self.table, self._kept
        lengths = np.diff(start[: self.count + 1]).astype(int)
        order = first + np.argsort(self.duals[first : self.count] > 0, kind="stable")[::-1]
        is_kept = np.arange(self.count) < first
        fits = 2 * np.cumsum(lengths[order]) <= lengths[order].sum()
        is_kept[order[fits][: order.size // 2]] = True
        entries = np.flatnonzero(np.repeat(is_kept, lengths))
        index[: entries.size], value[: entries.size] = index[entries], value[entries]
        self.count = int(is_kept.sum())
        start[1 : self.count + 1] = np.cumsum(lengths[is_kept])
        self._vectors[:, : self.count] = self._vectors[:, np.flatnonzero(is_kept)]
        self._known.clear()
        self.thinnings += 1

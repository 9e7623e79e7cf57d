"""The tree for 0/1 choices against distances that one sweep gives.

Any route's length is linear in y and is at least the distance. So a choice that is worth a level T
meets one row for each route, and only the rows that some choice has broken are ever written down
(Israeli and Wood, 2002). ``covering`` searches them at a level just above the best choice.

That search proves nothing until it ends. So a second one, with a small share of the work, tries
levels halfway up to the bound, and lowers the bound whenever it finds no choice.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.integer import covering
from cvxgraph.backends.geodesic.integer.choices import Choices
from cvxgraph.backends.geodesic.integer.demands import Demands, Route
from cvxgraph.backends.geodesic.integer.rows import SLACK
from cvxgraph.backends.search.branch_and_bound import Expansion, Node

_SLICE = 1_000_000  # entries read in one expansion, which takes some milliseconds
_SWEEP, _PER_ARC = 100_000, 20  # the same measure, for weighing a choice
_PROBE_EVERY = 6  # expansions
_ROUTE_ENTRIES = 200_000


class Pool:
    """Rows ``table @ y >= needs + T * levels``. The routes' rows give way when it is full."""

    def __init__(self, demands: Demands) -> None:
        self.demands, size = demands, demands.span.size
        plain = np.setdiff1d(np.arange(demands.needs.size), demands.routed)
        gains = demands.gains[plain]
        entries = gains.nnz + _ROUTE_ENTRIES + 8 * size * (demands.routed.size + 1)
        rows = plain.size + entries // 8
        self.table = covering.Table.empty(rows, entries)
        self.scratch = covering.Scratch.empty(rows, size, entries + 1)
        self._vectors = np.zeros((4, rows))
        self._needs, self._levels, self._sizes, self.duals = self._vectors
        self.count = self._kept = plain.size
        self.thinnings = 0
        self.table.start[: plain.size + 1] = gains.indptr
        self.table.index[: gains.nnz], self.table.value[: gains.nnz] = gains.indices, gains.data
        self._needs[: plain.size], self._levels[: plain.size] = (
            demands.needs[plain],
            demands.levels[plain],
        )
        self._sizes[: plain.size] = np.abs(demands.needs[plain])
        self._shares, self._known = demands.budget_shares[plain], set[int]()

    def needs(self, level: float) -> Floats:
        """Return what each row must reach, less what rounding could explain."""
        own = level * self._levels[: self.count]
        return self._needs[: self.count] + own - SLACK * (self._sizes[: self.count] + np.abs(own))

    @property
    def level_size(self) -> float:
        """The size of the terms that a level is made of, against which rounding is judged."""
        has_level = self._levels[: self.count] > 0
        sizes = self._sizes[: self.count][has_level] / self._levels[: self.count][has_level]
        return float(sizes.max(initial=0.0))

    def budget(self, needs: Floats) -> float:
        total = -float(self._shares @ needs[: self._kept])
        return total + 2 * SLACK * abs(total)

    def add_routes(self, routes: list[Route], rows: Floats) -> None:
        """Add these of the rows with a distance, with each route's length in its place."""
        demands = self.demands
        gains = [m @ r.slope for m, r in zip(demands.transposed_weights, routes, strict=True)]
        bases = [r.slope @ f.weights.offset for f, r in zip(demands.fields, routes, strict=True)]
        for number in np.flatnonzero(rows[demands.routed]):
            row = demands.routed[number]
            base, need = demands.rates[row] @ bases, demands.needs[row]
            values = demands.routed_gains[number] + demands.rates[row] @ gains
            self.add(values, need - base, demands.levels[row], abs(need) + abs(base))

    def add(self, values: Floats, need: float, level: float, size: float) -> None:
        columns, (start, index, value) = np.flatnonzero(values), self.table
        if (
            key := hash((columns.tobytes(), values[columns].tobytes(), need, level))
        ) in self._known:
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


class RouteTree:
    """It has one node, whose bound falls."""

    node_bytes = 1
    root = None

    def __init__(self, choices: Choices, pool: Pool) -> None:
        demands = pool.demands
        self._choices, self._demands, self._pool, self.expansions = choices, demands, pool, 0
        self._main, self._probe = (covering.Trail.empty(demands.span.size) for _ in range(2))
        self._probed = -math.inf
        arcs = sum(field.stencil.num_arcs for field in demands.fields)
        self._weighing = _SWEEP * len(demands.fields) + _PER_ARC * arcs

    @property
    def value(self) -> float:
        return self._choices.value

    def expand(self, node: Node, cutoff: float) -> Expansion:
        self.expansions += 1
        if self.expansions % _PROBE_EVERY or math.isinf(node.bound - cutoff):
            if self._is_exhausted(self._main, -math.inf):
                return Expansion(closed=self._choices.floor(self._choices.cutoff))
            return Expansion([node])
        if not cutoff < self._probed < node.bound:
            self._probe, self._probed = (
                covering.Trail.empty(self._demands.span.size),
                (cutoff + node.bound) / 2,
            )
        if self._is_exhausted(self._probe, self._probed):
            return Expansion(
                [Node(self._choices.floor(max(self._probed, self._choices.cutoff)), None)]
            )
        return Expansion([node])

    def _is_exhausted(self, trail: covering.Trail, floor: float) -> bool:
        """Search for a while. Tell if no choice is left that beats the cutoff and ``floor``."""
        pool, work = self._pool, _SLICE
        while work > 0:
            needs = pool.needs(level := self._level(floor))
            rows = pool.table, needs, pool.duals, self._demands.prices, pool.budget(needs)
            ending, work = covering.run(*rows, trail, pool.scratch, work)
            if ending == covering.EXHAUSTED:
                return True
            if ending == covering.COVERED:
                self._weigh((trail.state == covering.PICKED) * 1.0, floor, level)
                work -= self._weighing
        return False

    def _level(self, floor: float) -> float:
        """Return the least that a choice must be worth to beat the cutoff and ``floor``."""
        choices = self._choices
        if (beaten := max(choices.cutoff, floor)) == -math.inf:
            return -1e100
        if choices.grain:
            return choices.floor(beaten) + choices.grain
        return beaten if beaten > choices.value else beaten + 4 * SLACK * self._pool.level_size

    def _weigh(self, y: Floats, floor: float, level: float) -> None:
        """Keep y if it is the best so far, and add rows that it does not meet."""
        demands, pool = self._demands, self._pool
        surplus = demands.surplus(y, routes := demands.routes(y))
        if demands.worth(y, surplus) > self.value:
            self._choices.offer(demands.design(y))
        level, thinnings = self._level(floor), pool.thinnings
        pool.add_routes(routes, surplus < level * demands.levels)
        if pool.is_met(y, level):  # it fails by no more than rounding, so rule out just this y
            pool.add(1 - 2 * y, 1 - y.sum(), 0.0, 0.0)
        for trail in (self._main, self._probe) * (pool.thinnings > thinnings):
            trail.depth[1] = trail.depth[0]

"""The covering search, for binary columns against distances that one sweep gives.

Any route's length is linear in y and is at least the distance. So an assignment that is worth a
level T meets one row for each route, and only the rows that some assignment has violated are ever
needed (Israeli and Wood, 2002). They are kept in a pool.

Three depth-first searches take turns on that pool. The *proof* looks for any assignment that beats
the incumbent, and settles the problem when it ends. Until then it shows nothing, so a *probe* tries
levels halfway up to the bound, and lowers the bound whenever it finds no assignment. A search of a
*neighbourhood* keeps most of the incumbent, and so finds better ones long before the proof would.
"""

import math

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.geodesic.integer import covering
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP
from cvxgraph.backends.geodesic.integer.level_form import LevelForm, Route
from cvxgraph.backends.geodesic.integer.tuning import TUNING
from cvxgraph.backends.mip.branch_and_bound import Expansion, Node
from cvxgraph.backends.mip.propagation import SLACK


class Pool:
    """Rows ``table @ y >= needs + T * levels``. The routes' rows give way when it is full."""

    def __init__(self, form: LevelForm) -> None:
        self.form, size = form, form.span.size
        plain = np.setdiff1d(np.arange(form.needs.size), form.routed)
        gains = form.gains[plain]
        room = max(
            TUNING.route_entries, 2 * size
        )  # so that any row fits into the half that is freed
        entries, rows = gains.nnz + room, plain.size + room // 8 + 4
        self.table = covering.Table.empty(rows, entries)
        self.scratch = covering.Scratch.empty(rows, size, entries + 1)
        self._vectors = np.zeros((4, rows))
        self._needs, self._levels, self._sizes, self.duals = self._vectors
        self.count = self._kept = plain.size
        self.thinnings = 0
        self.table.start[: plain.size + 1] = gains.indptr
        self.table.indices[: gains.nnz], self.table.data[: gains.nnz] = gains.indices, gains.data
        needs = form.needs[plain]
        self._vectors[:3, : plain.size] = needs, form.levels[plain], np.abs(needs)
        self._budget_weights, self._known = form.budget_weights[plain], set[object]()

    def needs(self, level: float) -> Floats:
        """Return what each row must reach, less what rounding could explain."""
        own = level * self._levels[: self.count]
        return self._needs[: self.count] + own - SLACK * (self._sizes[: self.count] + np.abs(own))

    def budget(self, needs: Floats) -> float:
        """Return the most that an assignment can spend at the level form's prices."""
        total = -float(self._budget_weights @ needs[: self._kept])
        return total + 2 * SLACK * abs(total)

    def add_routes(self, routes: list[Route], rows: Bools) -> None:
        """Add these of the rows with a distance, with each route's length in its place."""
        form = self.form
        gains = [m @ r.slope for m, r in zip(form.transposed_weights, routes, strict=True)]
        bases = [r.slope @ f.weights.offset for f, r in zip(form.blocks, routes, strict=True)]
        for number in np.flatnonzero(rows[form.routed]):
            row = form.routed[number]
            base, need = form.rates[row] @ bases, form.needs[row]
            values = form.routed_gains[number] + form.rates[row] @ gains
            self.add(values, need - base, form.levels[row], abs(need) + abs(base))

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


class RouteTree:
    """It has one node, whose bound falls."""

    node_bytes = 1
    root = None

    def __init__(self, mip: GeodesicMIP, pool: Pool, seed: int) -> None:
        self._mip, self._form, self._pool = mip, pool.form, pool
        self._rng, self._size = np.random.default_rng(seed), pool.form.span.size
        self._proof, self._probe, self._near = (covering.Trail.empty(self._size) for _ in range(3))
        self._probed, self._freed, self._turns_left = -math.inf, 2.0 * TUNING.fewest_freed, 0
        arcs = sum(block.stencil.num_arcs for block in pool.form.blocks)
        self._evaluation = TUNING.sweep_work * len(pool.form.blocks) + TUNING.arc_work * arcs
        self._tie = math.nan, math.nan  # a value, and the least that counts as more
        self.expansions = self._last_gain = self._work = 0

    @property
    def value(self) -> float:
        return self._mip.value

    def expand(self, node: Node, cutoff: float) -> Expansion:
        mip, self._work = self._mip, TUNING.expansion_work
        self.expansions += 1
        period = 2 + (self.expansions - self._last_gain) // TUNING.neighbourhood_patience
        is_probe = (self.expansions + 1) % TUNING.probe_every == 0
        if is_probe and math.isfinite(node.bound - cutoff):
            if not cutoff < self._probed < node.bound:
                self._probe = covering.Trail.empty(self._size)
                self._probed = (cutoff + node.bound) / 2
            if self._is_exhausted(self._probe, self._probed):
                node = Node(mip.step.floor(max(self._probed, mip.cutoff)), None)
        elif self.expansions % period == 0 and mip.best is not None:
            self._search_nearby()
        elif self._is_exhausted(self._proof):
            return Expansion(closed=mip.step.floor(mip.cutoff))
        return Expansion([node])

    def _search_nearby(self) -> None:
        """Free more columns after a search that ended, and fewer after one that did not."""
        while self._work > 0 and (best := self._mip.best) is not None:
            if not self._turns_left:
                taken = self._rng.permutation(np.flatnonzero(self._form.steps(best.x)))
                self._near, self._turns_left = (
                    covering.Trail.empty(self._size),
                    TUNING.neighbourhood_turns,
                )
                self._freed = min(self._freed, max(taken.size - 1, 1))
                self._near.state[taken[int(self._freed) :]] = covering.PICKED
                self._work -= self._evaluation
            self._turns_left -= 1
            if self._is_exhausted(self._near):
                self._freed, self._turns_left = self._freed + 0.25, 0
            elif not self._turns_left:
                self._freed = max(self._freed - 1, TUNING.fewest_freed)

    def _is_exhausted(self, trail: covering.Trail, floor: float = -math.inf) -> bool:
        """Search for a while. Tell if no assignment is left that beats the cutoff and ``floor``."""
        pool = self._pool
        while self._work > 0:
            needs = pool.needs(self._level(floor))
            rows = pool.table, needs, pool.duals, self._form.prices, pool.budget(needs)
            ending, self._work = covering.run(*rows, trail, pool.scratch, self._work)
            if ending == covering.EXHAUSTED:
                return True
            if ending == covering.COVERED:
                self._evaluate((trail.state == covering.PICKED) * 1.0, floor)
                self._work -= self._evaluation
        return False

    def _level(self, floor: float) -> float:
        """Return the least that an assignment must be worth to beat the cutoff and ``floor``."""
        mip = self._mip
        if (beaten := max(mip.cutoff, floor)) == -math.inf:
            return -1e100
        if mip.step.size:
            return mip.step.floor(beaten) + mip.step.size
        if beaten > mip.value or mip.best is None:
            return beaten
        # At a value of zero there is no gap to use, and every tie would be visited.
        if self._tie[0] != beaten:
            size = self._form.size_of_value(self._form.steps(mip.best.x))
            self._tie = beaten, beaten + 4 * SLACK * size
        return self._tie[1]

    def _evaluate(self, y: Floats, floor: float) -> None:
        """Keep y if it is the best so far, and add rows that it does not meet."""
        form, pool = self._form, self._pool
        surplus = form.surplus(y, routes := form.routes(y))
        if form.value(y, surplus) > self.value:
            self._mip.offer(form.design(y))
            self._last_gain = self.expansions
        level, thinnings = self._level(floor), pool.thinnings
        pool.add_routes(routes, surplus < level * form.levels)
        if pool.is_met(y, level):  # it fails by no more than rounding, so rule out just this y
            pool.add(1 - 2 * y, 1 - y.sum(), 0.0, 0.0)
        if pool.thinnings > thinnings:
            for trail in (self._proof, self._probe, self._near):
                trail.depth[1] = trail.depth[0]

"""Tabu search (Glover, 1989): plug the worst hole, and pay with the step that is missed least.

A sweep from each end gives the length of the best route through every cell. That tells what a
route would gain from the loss of any one step, and where the shortest route passes a narrow gap.

A step that was just moved is tabu for a while, so a stretch of barrier can shift cell by cell.
After a run of moves without a gain, the search restarts at its best assignment, and spares the
steps whose loss led nowhere.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.geodesic.integer.assignments import GeodesicMIP
from cvxgraph.backends.geodesic.integer.level_form import LevelForm, Route
from cvxgraph.backends.geodesic.integer.route_tree import Pool
from cvxgraph.backends.geodesic.integer.tuning import TUNING
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.mip.propagation import SLACK

_MOST_REPAIRS = 50
_BINS = 200  # of the arrival time


def search(mip: GeodesicMIP, starts: list[Floats], seed: int, pool: Pool | None) -> Iterator[None]:
    """Give each start a short trial, and the best one the rest. Yields after every few moves.

    The ``pool`` gets the routes that were met on the way.
    """
    rng, searches = np.random.default_rng(seed), []
    seen = None if pool is None else pool.add_routes
    moves = TUNING.tabu_arcs / move_cost(mip)
    if moves < 8 * TUNING.moves_per_report and mip.best is not None:
        starts = [mip.best.x]
    for x in starts:
        if (form := LevelForm.of(mip, x) if pool is None else pool.form) is not None:
            searches.append(TabuSearch(form, form.steps(x), rng, seen))
    if not searches:
        return
    patience = TUNING.moves_per_report + 3 * mip.steps_in(starts[0])
    for each in searches if len(searches) > 1 else ():
        yield from _run(mip, each, min(moves / 8, patience), patience)
    left = moves - sum(each.moves for each in searches)
    best = max(searches, key=lambda each: each.value)
    yield from _run(mip, best, best.moves + left, patience)


def move_cost(mip: GeodesicMIP) -> int:
    arcs = sum(block.stencil.num_arcs + TUNING.arcs_per_move for block in mip.instance.blocks)
    return max(arcs, TUNING.arcs_per_move)


class TabuSearch:
    """``best`` is the best y so far, and ``value`` its level. ``seen`` gets each move's routes."""

    def __init__(
        self,
        form: LevelForm,
        y: Floats,
        rng: np.random.Generator,
        seen: Callable[[list[Route], Floats], None] | None = None,
    ) -> None:
        self.form, self._rng, self._seen = form, rng, seen
        self._detours = list(map(Detours, form.blocks, form.transposed_weights))
        self._is_plain = ~form.rates.any(axis=1)
        self._prices = form.prices + 1e-3 * (form.prices.mean() or 1.0)
        self._y, self.best, self.value = y.copy(), y.copy(), -math.inf
        self._moved, self._spared = np.full(y.size, -math.inf), np.zeros(y.size)
        self._routes: list[Route] = []
        self.moves = self.last_gain = self._last_start = 0

    def move(self) -> None:
        form, self.moves = self.form, self.moves + 1
        surplus = form.surplus(self._y, routes := form.routes(self._y))
        if self._seen is not None:
            self._seen(routes, surplus <= max(self.value, -1e100) * form.levels)
        if (value := form.value(self._y, surplus)) > self.value + SLACK * abs(value):
            self.best, self.value, self._routes = self._y.copy(), value, routes
            self.last_gain = self._last_start = self.moves
            self._spared /= 2
        elif self._routes and self.moves > self._last_start + TUNING.restart_after:
            self._spared[self._y < self.best] += 1
            self._y, routes, self._last_start = self.best.copy(), self._routes, self.moves
            surplus = form.surplus(self._y, routes)
        for detours, route in zip(self._detours, routes, strict=True):
            detours.look(route)

        level = max(self.value, -1e100)
        surplus -= (level + 1e-6 * abs(level)) * form.levels
        rates = form.rates[form.routed]
        sizes = rates @ [route.length for route in routes]
        sizes[sizes == 0] = 1.0
        lack = -surplus[form.routed] / sizes
        harm = partial(self._harm, lack=lack, sizes=sizes)
        if lack.size and lack.max() > 0:
            self._add(int(np.argmax(lack)), surplus, harm)
        self._repair(surplus, harm)

    def _add(self, number: int, surplus: Floats, harm: Callable[[Ints], Floats]) -> None:
        """Take a step for the row with a distance that lacks most."""
        form, rng = self.form, self._rng
        own, rates = form.routed_gains[number], form.rates[form.routed[number]]
        # Where the row charges for steps, fewer may do better.
        taken = np.flatnonzero((self._y > 0) & self._is_allowed & (own < 0))
        if taken.size and rng.random() < 0.5:
            return self._step(taken[np.argmin(harm(taken))], -1, surplus)
        by_gaps = not own.any() and rng.random() < 0.7
        pairs = zip(rates, self._detours, strict=True)
        gains = own + sum(rate * each.gains(by_gaps=by_gaps) for rate, each in pairs if rate)
        open_ = np.flatnonzero((gains > own) | (gains > 0))
        if (open_ := open_[(self._y < form.span)[open_] & self._is_allowed[open_]]).size:
            scores = gains[open_] / self._prices[open_] * rng.uniform(0.5, 1, open_.size)
            self._step(open_[np.argmax(scores)], 1, surplus)

    def _repair(self, surplus: Floats, harm: Callable[[Ints], Floats]) -> None:
        """Meet the rows without a distance again, by the steps that do the least harm."""
        form = self.form
        gains, slack = form.gains, SLACK * (np.abs(form.needs) + 1e-3 * np.abs(surplus).max())
        for _ in range(_MOST_REPAIRS):
            if not (broken := np.flatnonzero(self._is_plain & (surplus < -slack))).size:
                return
            row = broken[np.argmin(np.diff(gains.indptr)[broken])]
            entries = slice(gains.indptr[row], gains.indptr[row + 1])
            columns, values = gains.indices[entries], gains.data[entries]
            can_move = np.where(values > 0, (self._y < form.span)[columns], self._y[columns] > 0)
            can_move &= self._moved[columns] < self.moves
            if (can_move & self._is_allowed[columns]).any():
                can_move &= self._is_allowed[columns]
            if not can_move.any():
                break
            columns, values = columns[can_move], values[can_move]
            harms = self._rng.uniform(0, TUNING.near / 2, columns.size)
            harms[values < 0] += harm(columns[values < 0])
            helps = np.minimum(np.abs(values), -surplus[row])
            chosen = np.argmin((harms - min(harms.min(), 0) + TUNING.near / 2) / helps)
            self._step(columns[chosen], np.sign(values[chosen]), surplus)
        self._last_start = -TUNING.restart_after

    def _harm(self, columns: Ints, lack: Floats, sizes: Floats) -> Floats:
        """Estimate how much more the worst row with a distance would lack without each step."""
        form, harm = self.form, TUNING.near * self._spared[columns]
        if not lack.size:
            return harm
        losses = form.rates[form.routed] @ [each.losses(columns) for each in self._detours]
        losses += form.routed_gains[:, columns]
        return harm + (lack[:, None] + losses / sizes[:, None]).max(axis=0) - lack.max()

    @property
    def _is_allowed(self) -> Bools:
        return self._moved < self.moves - TUNING.tenure

    def _step(self, column: int, way: float, surplus: Floats) -> None:
        self._y[column] += way
        self._moved[column] = self.moves
        table = self.form.gains_by_column
        entries = slice(table.indptr[column], table.indptr[column + 1])
        surplus[table.indices[entries]] += way * table.data[entries]


def _run(mip: GeodesicMIP, tabu: TabuSearch, moves: float, patience: float) -> Iterator[None]:
    offered = tabu.value
    while tabu.moves < min(moves, tabu.last_gain + patience):
        for _ in range(TUNING.moves_per_report):
            if not mip.monitor.is_hurried:
                tabu.move()
        is_over = tabu.moves >= min(moves, tabu.last_gain + patience)
        is_due = mip.is_direct or is_over or mip.monitor.is_hurried
        if is_due and tabu.value > offered:
            offered = tabu.value
            mip.offer(tabu.form.design(tabu.best))
        yield


class Detours:
    """``steps`` holds what each step adds to each weight. ``look`` comes before the estimates."""

    def __init__(self, block: PotentialBlock, steps: Sparse) -> None:
        stencil, self._block, self._steps = block.stencil, block, steps
        self._reverse = stencil.reversed()
        absent, self._side = np.uint32(stencil.num_nodes), 1 / max(stencil.scale)
        width = len(stencil.scale)
        self._tail, self._head = (
            np.where(stencil.present, end, absent).astype(np.intp).reshape(-1, width).T.copy()
            for end in (stencil.tail, stencil.head)
        )

    def look(self, route: Route) -> None:
        block, stencil = self._block, self._block.stencil
        ends = np.array([block.target]), np.zeros(1)
        back = block.gauge.sweep(self._reverse, route.weights, *ends).time
        before, after = np.append(route.time, np.inf), np.append(back, np.inf)
        entry = before[self._tail]
        if stencil.enters_cells:  # a cell is entered from one neighbour and left for another
            entry = entry.min(axis=0)
            around = entry + after[self._tail].min(axis=0)
        else:
            around = entry + after[self._head]
            if not stencil.one_sided:
                around = np.minimum(around, before[self._head] + after[self._tail])
                entry = np.minimum(entry, before[self._head])
            entry, around = entry.min(axis=0), around.min(axis=0)
            if stencil.start is not None:
                entry, around = (
                    np.minimum.reduceat(v, stencil.start[:-1]) for v in (entry, around)
                )
        self._route, self._entry, self._own = route, entry, self._side * route.weights
        self._detour = around + self._own
        self._detour -= self._detour.min()

    def gains(self, *, by_gaps: bool) -> Floats:
        """Estimate what each step adds to the distance, on a scale of its own.

        ``by_gaps`` favours the places that few other near-shortest routes pass at the same time.
        """
        route = self._route
        if not by_gaps or not route.length:
            return self._steps @ route.slope**2
        near = np.flatnonzero(self._detour < 8 * TUNING.near * route.length)
        times = np.stack([self._entry[near], self._entry[near] + self._own[near]]) / route.length
        first, last = np.minimum(_BINS * times, _BINS).astype(np.intp)
        traffic = np.exp(-self._detour[near] / (TUNING.near * route.length))
        traffic *= (times[1] - times[0]) * _BINS / (last - first + 1)
        changes = np.bincount(first, traffic, _BINS + 2) - np.bincount(last + 1, traffic, _BINS + 2)
        share = np.zeros(route.slope.size)
        share[near] = route.slope[near] / (np.cumsum(changes)[(first + last) // 2] + 1e-3)
        useful = TUNING.detour * route.length / self._side
        return np.minimum(self._steps @ share, useful * (self._steps.sign() @ share))

    def losses(self, columns: Ints) -> Floats:
        """Estimate what the distance loses with each step. One that is spare loses less than 0."""
        start, losses = self._steps.indptr, np.full(columns.size, -self._route.length)
        counts = start[columns + 1] - start[columns]
        if (used := counts > 0).any():
            counts, firsts = counts[used], start[columns][used]
            offsets = np.cumsum(counts) - counts
            entries = np.arange(counts.sum()) + np.repeat(firsts - offsets, counts)
            # A route crosses a stand of n cells in about the root of n of them.
            lost = self._steps.data[entries] * self._side * np.repeat(np.sqrt(counts), counts)
            detour = np.minimum(self._detour[self._steps.indices[entries]], 2 * self._route.length)
            losses[used] = np.maximum.reduceat(lost - detour, offsets)
        return np.maximum(losses, 0.01 * losses)

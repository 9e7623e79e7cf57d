"""Depth-first search for a binary vector y that meets a growing pool of rows  a @ y >= need.

A node has picked some columns and barred others. If the picked ones alone meet every row, the
search pauses there, so that its caller can add the rows of the routes that y leaves open.
Otherwise it branches on a column of the unmet row that has the fewest left.

At each node a row's entries are cut down to what the row still lacks, and rounded to fractions of
it (Chvatal, 1973). That is far stronger than the relaxation, in which a tenth of a long delay
is as good as a whole short one. Subgradient steps on the Lagrangian of

    minimise  prices @ y   subject to  fractions @ y >= 1,  0 <= y <= 1

then bound what the rest must cost, and its reduced costs bar columns, as in set covering
(Caprara, Fischetti and Toth, 1999). Any multipliers give a true bound. Once a column has failed,
so have all that do no more in any row, such as the lesser arcs of a stretch that no route leaves.
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.mip.propagation import SLACK
from cvxgraph.runtime.jit import inline, lean

EXHAUSTED, COVERED, PAUSED = 0, 1, 2
FREE, PICKED, BARRED = 0, 1, 2
_ITERATIONS, _PARTS = 40, 3


class Table(NamedTuple):
    """Sparse rows. Row r has the entries from ``start[r]`` up to ``start[r + 1]``."""

    start: Ints
    indices: Ints
    data: Floats

    @classmethod
    def empty(cls, rows: int, entries: int) -> "Table":
        return cls(np.zeros(rows + 2, np.uint32), np.empty(entries, np.uint32), np.empty(entries))


class Trail(NamedTuple):
    """The columns that were decided, in order. Backtracking bars the last one that was picked.

    ``depth`` holds their number, and how many were decided before the pool last lost a row.
    """

    state: Ints
    order: Ints
    depth: Ints

    @classmethod
    def empty(cls, size: int) -> "Trail":
        return cls(np.zeros(size, np.uint8), np.empty(size, np.int64), np.zeros(2, np.int64))


class Scratch(NamedTuple):
    """The unmet rows of a node, also by column, and the vectors of the subgradient steps."""

    rows: Table
    columns: Table
    origin: Ints
    live: Ints
    by_row: Floats
    by_column: Floats

    @classmethod
    def empty(cls, rows: int, size: int, entries: int) -> "Scratch":
        tables = Table.empty(rows, entries), Table.empty(size, entries)
        indices = np.empty(rows, np.uint32), np.empty(size, np.uint32)
        return cls(*tables, *indices, np.empty((3, rows)), np.empty((2, size)))


@lean
def run(
    pool: Table,
    needs: Floats,
    duals: Floats,
    prices: Floats,
    budget: float,
    trail: Trail,
    scratch: Scratch,
    work: int,
) -> tuple[int, int]:
    """Go on from the trail's node for about so much ``work``. Return how it ended, and the rest.

    Every solution has ``prices @ y <= budget``. ``duals`` keep each row's last multiplier.
    """
    state, order, depth = trail
    while work > 0:
        work -= pool.start[needs.size] + state.size
        count = _unmet(pool, needs, trail, scratch)
        if count == 0:
            return COVERED, work
        column = -1
        if count > 0:
            room = budget
            for other in range(state.size):
                room -= prices[other] * (state[other] == PICKED)
            work -= 4 * scratch.rows.start[count]
            spare = room - _bound(count, duals, prices, room, scratch)
            if spare >= 0:
                column = _branch(count, spare, trail, scratch)
        if column >= 0:
            state[column], order[depth[0]] = PICKED, column
            depth[0] += 1
            continue
        while depth[0] and state[order[depth[0] - 1]] == BARRED:
            depth[0] -= 1
            state[order[depth[0]]] = FREE
        if depth[0] == 0:
            return EXHAUSTED, work
        column = order[depth[0] - 1]
        state[column] = BARRED
        if depth[0] > depth[1]:
            work -= pool.start[needs.size]
            _bar_dominated(column, pool, needs, trail, scratch.by_column[0])
        depth[1] = min(depth[1], depth[0])
    return PAUSED, work


@lean
def _bar_dominated(failed: int, pool: Table, needs: Floats, trail: Trail, rank: Floats) -> None:
    """No solution has the ``failed`` column, so none has one that it could replace in every row."""
    state, order, depth = trail
    for column in range(state.size):
        rank[column] = 0.0
    charges = 0
    for row in range(needs.size):
        lack, own = needs[row], 0.0
        for entry in range(pool.start[row], pool.start[row + 1]):
            column, value = pool.indices[entry], pool.data[entry]
            if column == failed:
                own = value
            if state[column] == PICKED or (
                value < 0 and (state[column] == FREE or column == failed)
            ):
                lack -= value
        if own >= lack and own >= 0:
            continue
        charges += own < 0
        for entry in range(pool.start[row], pool.start[row + 1]):
            rank[pool.indices[entry]] += -np.inf if pool.data[entry] > own else own < 0
    for column in range(state.size):
        if state[column] == FREE and rank[column] == charges:
            state[column], order[depth[0]] = BARRED, column
            depth[0] += 1


@lean
def _unmet(pool: Table, needs: Floats, trail: Trail, scratch: Scratch) -> int:
    """List the rows that the picked columns leave unmet, as fractions of what each lacks.

    Returns their number, or -1 if one cannot be met. Bars the columns that would break a row.
    """
    state, order, depth = trail
    start, index, fraction = scratch.rows
    count = end = 0
    for row in range(needs.size):
        lack, most, worst, first = needs[row], 0.0, 0.0, end
        for entry in range(pool.start[row], pool.start[row + 1]):
            column, value = pool.indices[entry], pool.data[entry]
            if state[column] == PICKED:
                lack -= value + SLACK * abs(value)
            elif state[column] == FREE:
                index[end], fraction[end] = column, value
                end += value > 0
                most, worst = most + max(value, 0.0), min(worst, value)
        most *= 1 + SLACK
        if most < lack:
            return -1
        if most + worst < lack:
            for entry in range(pool.start[row], pool.start[row + 1]):
                column = pool.indices[entry]
                if state[column] == FREE and most + pool.data[entry] * (1 - SLACK) < lack:
                    state[column], order[depth[0]] = BARRED, column
                    depth[0] += 1
        if lack <= 0:
            end = first
            continue
        _round(fraction, first, end, (1 + SLACK) / lack)
        scratch.origin[count], start[count + 1] = row, end
        count += 1
    return count


@inline
def _round(fraction: Floats, first: int, end: int, scale: float) -> None:
    """Fractions f below 1 that sum to 1 still do as ``(floor(k f) + 1) / (k + 1)``, for any k."""
    least, best = 0.0, 0
    for entry in range(first, end):
        fraction[entry] = min(fraction[entry] * scale, 1.0)
        least += fraction[entry]
    for parts in range(1, _PARTS + 1):
        total = 0.0
        for entry in range(first, end):
            total += np.floor(parts * fraction[entry]) + 1
        if total < least * (parts + 1):
            least, best = total / (parts + 1), parts
    for entry in range(first, end if best else first):
        fraction[entry] = (np.floor(best * fraction[entry]) + 1) / (best + 1)


@lean
def _bound(count: int, duals: Floats, prices: Floats, room: float, scratch: Scratch) -> float:
    """Return a bound on what meeting the rows costs, and leave its reduced costs in the scratch."""
    rows, columns, origin, live = scratch.rows, scratch.columns, scratch.origin, scratch.live
    dual, lack, way = scratch.by_row[0], scratch.by_row[1], scratch.by_row[2]
    reduced, best_reduced = scratch.by_column[0], scratch.by_column[1]
    width = _transpose(count, prices.size, scratch)
    for row in range(count):
        dual[row], way[row] = duals[origin[row]], 0.0
    best, pace = -np.inf, 1.0
    for _ in range(_ITERATIONS):
        bound = 0.0
        for k in range(width):
            reduced[live[k]] = prices[live[k]]
        for row in range(count):
            lack[row] = 1.0
            if dual[row] > 0:
                bound += dual[row] * (1 - SLACK)
                for entry in range(rows.start[row], rows.start[row + 1]):
                    reduced[rows.indices[entry]] -= dual[row] * rows.data[entry]
        for k in range(width):
            column = live[k]
            if reduced[column] < 0:
                bound += reduced[column]
                for entry in range(columns.start[column], columns.start[column + 1]):
                    lack[columns.indices[entry]] -= columns.data[entry]
        if bound > best:
            best = bound
            for k in range(width):
                best_reduced[live[k]] = reduced[live[k]]
            for row in range(count):
                duals[origin[row]] = dual[row]
            if best > room:
                break
        else:
            pace *= 0.87
        norm = 0.0
        for row in range(count):
            way[row] = 0.7 * way[row] + 0.3 * lack[row]
            if dual[row] > 0 or way[row] > 0:
                norm += way[row] ** 2
        if norm == 0:
            break
        step = 0.3 * pace * (min(room, best + 1) + 0.1 - bound) / norm
        for row in range(count):
            dual[row] = max(dual[row] + step * way[row], 0.0)
    return best


@lean
def _transpose(count: int, size: int, scratch: Scratch) -> int:
    """Fill the table by columns, list the columns that it has, and return their number."""
    rows, (start, index, value), width = scratch.rows, scratch.columns, 0
    for column in range(size + 2):
        start[column] = 0
    for entry in range(rows.start[count]):
        start[rows.indices[entry] + 2] += 1
    for column in range(size):
        scratch.live[width] = column
        width += start[column + 2] > 0
        start[column + 2] += start[column + 1]
    for row in range(count):
        for entry in range(rows.start[row], rows.start[row + 1]):
            place = start[rows.indices[entry] + 1]
            index[place], value[place] = row, rows.data[entry]
            start[rows.indices[entry] + 1] += 1
    return width


@lean
def _branch(count: int, spare: float, trail: Trail, scratch: Scratch) -> int:
    """Bar what costs more than is spare, and return the column to pick, or -1 if a row has none."""
    (state, order, depth), rows, reduced = trail, scratch.rows, scratch.by_column[1]
    fewest, chosen = np.inf, -1
    for row in range(count):
        total, promise, best = 0.0, 0.0, -1
        for entry in range(rows.start[row], rows.start[row + 1]):
            column = rows.indices[entry]
            if state[column] == FREE and reduced[column] > spare:
                state[column], order[depth[0]] = BARRED, column
                depth[0] += 1
            if state[column] == FREE:
                total += rows.data[entry]
                promise += rows.data[entry] * (1 - max(reduced[column], 0.0) / (spare + SLACK))
                if best < 0 or reduced[column] < reduced[best]:
                    best = column
        if total < 1 - SLACK:
            return -1
        if promise < fewest:
            fewest, chosen = promise, best
    return chosen

"""The best of all single swaps: one column leaves, one enters, or both.

Where each column is one edge, a formula values every swap. Otherwise each is tried, unless the
gradient shows that it cannot be the best.
"""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.integer import swap_kernels as kernels
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.integer.swap_kernels import Goal
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import Connectivity, LogTrees, Resistance
from cvxgraph.backends.spectral.oracles import pricing
from cvxgraph.backends.spectral.oracles.oracle import Oracle
from cvxgraph.backends.spectral.oracles.smoothing import Smoothing
from cvxgraph.backends.spectral.oracles.table import oracle_of
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.laplacian import Factor

_BLOCK = 32  # right-hand sides in one solve
_EXACT = 1e-9  # relative
# Work, in about nanoseconds: of any step, of ordering a node, of a pair, and of a column.
_STEP, _ORDERING, _PAIR, _COLUMN = 5e5, 2000, 20, 5
_KINDS: dict[type, int] = {
    LogTrees: kernels.TREES,
    Resistance: kernels.RESISTANCE,
    Connectivity: kernels.CONNECTIVITY,
}
_SMOOTH, _EIGEN = 3, 15  # an evaluation's, in factorisations


class Position(NamedTuple):
    """The ``chosen`` columns, with the term's value. ``vectors`` are low eigenvectors by nodes."""

    chosen: Ints
    value: float
    spent: float
    factor: Factor
    vectors: Floats | None

    def solve(self, rhs: Floats) -> Floats:
        """Apply the pseudo-inverse, in the order of the term's nodes."""
        rank, ordered = self.factor.pattern.rank, np.empty(rhs.shape)
        ordered[rank] = rhs
        return self.factor.solve(ordered)[rank]


def _work(oracle: Oracle) -> float:
    return _STEP + oracle.pattern.work * (_SMOOTH if oracle.smoothing is None else _EIGEN)


class Swaps:
    """``work`` counts all that was done, up to ``most_work``.

    A move never makes a broken linear row worse."""

    def __init__(self, selection: Selection, oracle: Oracle | None) -> None:
        self.term, self.region, self.cost, self.required = selection
        self.work, self.most_work, self._oracle = 0.0, math.inf, oracle

    @staticmethod
    def of(selection: Selection, oracle: Oracle | None) -> "Swaps":
        return (EdgeSwaps if EdgeSwaps.suits(selection) else Swaps)(selection, oracle)

    def x(self, chosen: Ints) -> Floats:
        x = self.region.nothing
        x[chosen] = 1
        return x

    def at(self, chosen: Ints, near: Position | None = None) -> Position | None:
        """Return None if the graph is not connected. Eigenvectors start from those ``near``."""
        oracle, weights = self._graph(chosen)
        pattern, spent = oracle.pattern, float(self.cost[chosen].sum())
        self.work += _work(oracle)
        if (factor := oracle.factor(weights)) is None:
            return None
        if oracle.smoothing is None:
            return Position(chosen, oracle.value(factor), spent, factor, None)
        pairs = oracle.smoothing.pairs
        if near is not None and near.vectors is not None and pattern.sparse:
            pairs.vectors = near.vectors[np.argsort(pattern.rank)]
            pairs.values = np.array([near.value])  # or it would add a whole random block
            pairs.widen(2)
        oracle.value(factor)
        low = pairs.vectors[pattern.rank, : TUNING.ritz_vectors if pattern.sparse else None]
        return Position(chosen, float(pairs.values[0]), spent, factor, low)

    def _graph(self, chosen: Ints) -> tuple[Oracle, Floats]:
        assert self._oracle is not None
        oracle = copy.copy(self._oracle)
        oracle.smoothing = oracle.smoothing and Smoothing(oracle.pattern)
        return oracle, self.term.weights_at(self.x(chosen))

    def merit(self, here: Position, there: Position, goal: Goal) -> float:
        gain = there.value - here.value
        earned = goal.amount * gain + goal.penalty * min(gain - goal.shortfall, 0.0)
        return earned - there.spent + here.spent

    def best(self, here: Position, goal: Goal, leaving: Ints, tabu: Ints) -> Position | None:
        """Return the best move that meets the goal, in which one of ``leaving`` leaves.

        The column after the last is empty, and stands for none.
        """
        region, size, found = self.region, self.cost.size, None
        oracle, weights = self._graph(here.chosen)
        slope = oracle.at(weights, gradient=True)[1]
        assert slope is not None
        most = np.r_[goal.amount * self.term.weights.adjoint(slope) - self.cost, 0.0]
        entering = np.setdiff1d(np.r_[np.flatnonzero(region.free), size], here.chosen)
        entering = entering[np.argsort(-most[entering], kind="stable")]
        limits = np.maximum(region.limits, region.rows @ self.x(here.chosen))
        for out in sorted(leaving, key=lambda column: most[column]):
            for into in entering[entering != out]:
                if most[into] - most[out] <= goal.floor or self.is_spent:
                    break
                chosen, self.work = self._moved(here, out, into), self.work + _STEP / 10
                fits = (region.rows @ self.x(chosen) <= limits).all()
                if not fits or (there := self.at(chosen, here)) is None:
                    continue
                merit, meets = self.merit(here, there, goal), there.value >= self.required
                is_allowed = (out not in tabu and into not in tabu) or (
                    meets and merit > goal.record
                )
                if is_allowed and merit > goal.floor:
                    found, goal = there, goal._replace(floor=merit)
        return found

    @property
    def is_spent(self) -> bool:
        return self.work >= self.most_work or self.region.monitor.is_stopped

    def _moved(self, here: Position, out: int, into: int) -> Ints:
        chosen = here.chosen[here.chosen != out]
        return np.append(chosen, into) if into < self.cost.size else chosen


class EdgeSwaps(Swaps):
    """Candidates can fill a factor that the chosen edges leave sparse. Then, or without an oracle,
    only the edges that are present are factored, and the candidates' resistances are updated.
    """

    def __init__(self, selection: Selection, oracle: Oracle | None) -> None:
        term, size = selection.term, selection.cost.size
        super().__init__(selection, oracle)
        matrix = term.weights.sparse
        self._base = np.flatnonzero(term.weights.offset > 0)
        tail, head, weight = (np.zeros(size + 1, kind) for kind in (np.uint32, np.uint32, float))
        is_set = np.diff(matrix.indptr) > 0
        tail[matrix.indices], head[matrix.indices] = term.tail[is_set], term.head[is_set]
        weight[matrix.indices], resistance = matrix.data, np.zeros(size + 1)
        self._kind = _KINDS[type(term.function)]
        slope = resistance if self._kind == kernels.TREES else np.zeros(size + 1)
        self._is_free = not self.cost.any()
        cost = np.zeros(size + 1) if self._is_free else np.append(self.cost, 0.0)
        state = np.zeros(size + 1, np.uint8)
        self._columns = kernels.Columns(tail, head, weight, cost, resistance, slope, state)
        self._measured: Position | None = None
        self._is_whole = oracle is not None and _work(oracle) <= 4 * _STEP
        if oracle is not None and not self._is_whole:
            least = _work(self._graph(self._base[:0])[0]) + _ORDERING * term.size
            self._is_whole = _work(oracle) <= 2 * least

    @staticmethod
    def suits(selection: Selection) -> bool:
        """Each column adds weight to at most one edge, which is its own."""
        if type(selection.term.function) not in _KINDS:
            return False
        weights = selection.term.weights
        matrix, is_used = weights.sparse, np.zeros(selection.cost.size, bool)
        is_used[matrix.indices] = True
        is_single = is_used.sum() == matrix.nnz and np.diff(matrix.indptr).max() <= 1
        return bool(is_single and matrix.data.min(initial=0) >= 0 and weights.offset.min() >= 0)

    def between_ends(self, chosen: Ints) -> Ints:
        """Return these columns, and an even sample of the others that join two of their ends."""
        columns, is_end = self._columns, np.zeros(self.term.size, bool)
        is_end[columns.tail[chosen]] = is_end[columns.head[chosen]] = True
        found = np.flatnonzero((is_end[columns.tail] & is_end[columns.head])[:-1])
        return np.union1d(chosen, found[:: 1 + found.size // TUNING.most_between])

    def _graph(self, chosen: Ints) -> tuple[Oracle, Floats]:
        if self._is_whole:
            return super()._graph(chosen)
        term, base, columns = self.term, self._base, self._columns
        tail = np.r_[term.tail[base], columns.tail[chosen]]
        head = np.r_[term.head[base], columns.head[chosen]]
        weights = AffineMap(None, np.r_[term.weights.offset[base], columns.weight[chosen]])
        self.work += _ORDERING * term.size
        return oracle_of(replace(term, tail=tail, head=head, weights=weights), None), weights.offset

    def best(self, here: Position, goal: Goal, leaving: Ints, tabu: Ints) -> Position | None:
        state, found, vectors = self._columns.state, None, here.vectors
        state[:-1], state[-1], state[here.chosen] = self.region.free, kernels.OPEN, 0
        state[tabu] |= kernels.TABU
        self._measure(here)
        tried = {(-1, -1)}  # one comes up again only if no other is better than rounding
        while len(tried) == 1 or not self.is_spent:
            out, into, promise = self._scan(here, goal, leaving, vectors)
            if (out, into) in tried or not (there := self.at(self._moved(here, out, into), here)):
                break
            tried.add((out, into))
            if (merit := self.merit(here, there, goal)) > goal.floor:
                found, goal = there, goal._replace(floor=merit)
            doubt = _EXACT * (goal.amount + goal.penalty) * here.value
            if (
                vectors is None
                or there.vectors is None
                or merit >= promise - doubt
                or vectors.shape[1] >= self.term.size - 1
            ):
                break
            # With the new eigenvectors, the bound is exact for this swap and tight for its likes.
            vectors = np.c_[vectors, there.vectors[:, :2]]
            goal = goal._replace(floor=goal.floor + doubt)
        return found

    def _scan(
        self, here: Position, goal: Goal, leaving: Ints, vectors: Floats | None
    ) -> tuple[int, int, float]:
        columns, ritz = self._columns, self._ritz(here, goal, vectors)
        loss = (
            goal.amount * columns.weight[leaving] * columns.slope[leaving] - columns.cost[leaving]
        )
        order, move = np.argsort(loss, kind="stable"), (-1, -1)
        room = np.maximum(self.region.limits - self._loads(here.chosen).sum(axis=0), 0)
        for first in range(0, order.size, _BLOCK):
            block = order[first : first + _BLOCK]
            table = self._leaving(here, leaving[block], loss[block], room, ritz)
            out, into, merit, count = kernels.best_swap(
                self._kind, columns, table, ritz, self.region.columns, goal
            )
            self.work += _PAIR * count + _COLUMN * self.cost.size + here.factor.pattern.work
            if out >= 0:
                move, goal = (out, into), goal._replace(floor=merit)
            if not count or self.is_spent:  # the later ones lose more
                break
        return *move, goal.floor

    def _ritz(self, here: Position, goal: Goal, span: Floats | None) -> kernels.Ritz:
        """Take the Ritz vectors in a span, and set the connectivity's slopes by the first."""
        columns, masses, scales = self._columns, self.term.nodes, np.empty(0)
        if span is None:
            return kernels.Ritz(np.empty((0, 0)), scales, scales)
        basis = span if span is here.vectors else masses.deflated(np.linalg.qr(span)[0])
        images = here.solve(basis := masses.weighted(basis))
        inverses, turn = np.linalg.eigh(basis.T @ images)
        images, inverses = images @ turn[:, ::-1], inverses[::-1].copy()
        columns.slope[:], fiedler = 0, images[:, :1] / inverses[0]
        kernels.add_products(columns.tail, columns.head, fiedler, fiedler, columns.slope)
        needed = goal.floor / goal.amount
        if needed * inverses[0] > _EXACT / 2 and self._is_free:
            scales = 1 / (1 / (1 / inverses[0] + needed) - inverses)
        return kernels.Ritz(images, inverses, scales)

    def _leaving(
        self, here: Position, own: Ints, loss: Floats, room: Floats, ritz: kernels.Ritz
    ) -> kernels.Leaving:
        columns, rooms = self._columns, room + self._loads(own)
        paired = voltages = here.solve(currents := self._currents(own))
        k_rr = m_rr = columns.weight[own] * columns.resistance[own] - 1
        if self._kind == kernels.RESISTANCE:
            paired = self._second(here, voltages)
        elif ritz.scales.size:
            rises = ritz.images.T @ currents
            paired = voltages + ritz.images @ (ritz.scales[:, None] * rises)
            k_rr = m_rr + ritz.scales @ rises**2
        lost, broken = columns.weight[own] * columns.slope[own], (rooms < 0).sum(axis=1)
        return kernels.Leaving(
            own, loss, lost, columns.cost[own], m_rr, rooms, broken, voltages, paired, k_rr
        )

    def _second(self, here: Position, voltages: Floats) -> Floats:
        """Turn Z a into Y a, for the resistance's gradient Y."""
        return self.term.size * here.solve(self.term.nodes.finite[:, None] * voltages)

    def _loads(self, own: Ints) -> Floats:
        """Return what each of these columns takes from each row."""
        (start, row, value), loads = (
            self.region.columns,
            np.zeros((own.size, self.region.limits.size)),
        )
        for index, column in enumerate(own.tolist()):
            if column < self.cost.size:
                entries = slice(start[column], start[column + 1])
                loads[index, row[entries]] = value[entries]
        return loads

    def _currents(self, own: Ints) -> Floats:
        """Return each column's edge as a vector on the nodes, times the root of its weight."""
        columns, currents = self._columns, np.zeros((self.term.size, own.size))
        roots, index = np.sqrt(columns.weight[own]), np.arange(own.size)
        currents[columns.tail[own], index] = roots
        currents[columns.head[own], index] -= roots
        return currents

    def _measure(self, here: Position) -> None:
        """Set every column's resistance, and the slope of a smooth term."""
        columns, before, self._measured = self._columns, self._measured, here
        size, has_slope = self.term.size, self._kind == kernels.RESISTANCE
        factor = here.factor if self._is_whole else None
        if factor is None and before is None and self._oracle is not None:
            factor = self._oracle.factor(self.term.weights_at(self.x(here.chosen)))
        if factor is not None:
            matrix = self.term.weights.sparse
            is_set = np.diff(matrix.indptr) > 0
            columns.resistance[matrix.indices] = factor.resistances[is_set]
            if has_slope:
                columns.slope[matrix.indices] = size * factor.squared_distances()[is_set]
            return
        if before is None:
            pattern, weights, ends = here.factor.pattern, here.factor.weights, columns[:2]
            columns.resistance[:] = pricing.of_gradient(LogTrees(), pattern, weights)(*ends)
            if has_slope:
                columns.slope[:] = pricing.of_gradient(Resistance(), pattern, weights)(*ends)
            self.work += pattern.work * size / _BLOCK
            return
        # By the resolvent identity, Z changes by -Z (L_new - L) Z_new.
        changed = np.setxor1d(before.chosen, here.chosen)
        for first in range(0, changed.size, _BLOCK):
            currents = self._currents(own := changed[first : first + _BLOCK])
            old = before.solve(currents * np.where(np.isin(own, here.chosen), -1.0, 1.0))
            new, ends = here.solve(currents), (columns.tail, columns.head)
            kernels.add_products(*ends, old, new, columns.resistance)
            if has_slope:
                left, right = (
                    np.c_[old, self._second(before, old)],
                    np.c_[self._second(here, new), new],
                )
                kernels.add_products(*ends, left, right, columns.slope)
            self.work += _COLUMN * own.size * self.cost.size

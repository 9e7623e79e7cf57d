"""Cutting the parsed stack of several agents into a composite problem for each."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.consensus.prox.composite import INDICATOR, CompositeProblem, Functions, takes
from cvxgraph.backends.terms import Elementwise, Term, curves
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.consensus.stacking import Unreadable, check_dense


class Tables:
    """The stack's rows, each over the columns of the one agent that owns it."""

    def __init__(self, sizes: Sequence[int], count: int) -> None:
        self._count, self._size = count, sum(sizes)
        firsts = np.cumsum([0, *sizes])
        self._agent = np.concatenate([np.repeat(np.arange(count), size) for size in sizes])
        self._column = np.concatenate(
            [np.tile(np.arange(*ends), count) for ends in itertools.pairwise(firsts)]
        )
        self._costs, self._constant = np.zeros((count, self._size)), 0.0
        none, table = np.zeros(0, dtype=np.int64), np.zeros((0, self._size + 1))
        self._squares: list[tuple[Any, ...]] = [(none, table)]
        self._rows: list[tuple[Any, ...]] = [(none, table, none, none, *np.zeros((4, 0)))]

    def _table(self, rows: AffineMap) -> tuple[Ints, Floats]:
        """Return each row's owner and [A, b]. A constant row goes to the first agent."""
        entries = sp.coo_array(rows.sparse)
        check_dense(rows.size * self._size, entries.nnz, self._count)
        owner, table = np.zeros(rows.size, dtype=int), np.zeros((rows.size, self._size + 1))
        owner[entries.row] = self._agent[entries.col]
        table[entries.row, self._column[entries.col]], table[:, -1] = entries.data, rows.offset
        if (owner[entries.row] != self._agent[entries.col]).any():
            raise Unreadable
        return owner, table

    def add_linear(self, row: AffineMap) -> None:
        self._costs[self._agent, self._column] += row.sparse.toarray().ravel()
        self._constant += row.offset.item()

    def add_cost(self, term: Term) -> None:
        separated = None if term.is_constraint else term.separated()
        if separated is None or separated.threshold is not None or separated.is_rooted:
            raise Unreadable
        (owner, table), start = self._table(term.rows), 0
        for part in separated.parts:
            own = slice(start, start := start + part.size)
            self._add_sum(part, owner[own], table[own])

    def _add_sum(self, part: Elementwise, owner: Ints, table: Floats) -> None:
        scalar, weights = part.scalar, part.weights
        if not (takes(scalar) and np.isfinite(table).all() and np.isfinite(weights).all()):
            raise Unreadable
        if scalar.code == curves.SQUARE:
            self._squares.append((owner, np.sqrt(weights)[:, None] * table))
            return
        code, p = np.full(part.size, scalar.code), np.full(part.size, float(scalar.p))
        slopes = (slope * weights for slope in scalar.slopes)
        self._rows.append((owner, table, np.full(part.size, -1), code, p, weights, *slopes))

    def add_constraint(self, rows: AffineMap, equal: bool, origin: Ints) -> None:
        (owner, table), offset = self._table(rows), rows.offset
        is_constant = ~table[:, :-1].any(axis=1) | np.isinf(offset)
        if (is_constant & (offset != 0 if equal else offset > 0)).any():
            raise Unreadable
        kept, zeros = ~is_constant, np.zeros(rows.size - is_constant.sum())
        code, low = np.full(zeros.size, INDICATOR), zeros - (np.inf if equal else 0)
        functions = code, zeros, zeros, low, zeros + np.inf
        self._rows.append((owner[kept], table[kept], origin[kept], *functions))

    def cut(
        self, width: int, constants: Sequence[float]
    ) -> Iterator[tuple[CompositeProblem, Ints]]:
        """Yield each agent's problem and the origins of its rows.

        The stack's constant goes to the first agent, since only the sum of the costs counts.
        """
        pieces = zip(self._by_owner(self._squares), self._by_owner(self._rows), strict=True)
        for i, ((squares,), (rows, origin, *functions)) in enumerate(pieces):
            objective = squares, self._costs[i], constants[i] + self._constant * (i == 0)
            yield CompositeProblem(*objective, rows, Functions(*functions), width), origin

    def _by_owner(self, blocks: list[tuple[Any, ...]]) -> Iterator[list[Any]]:
        owner, *arrays = map(np.concatenate, zip(*blocks, strict=True))
        order = np.argsort(owner, kind="stable")
        ends, arrays = (
            np.searchsorted(owner[order], range(self._count + 1)),
            [a[order] for a in arrays],
        )
        for start, stop in itertools.pairwise(ends.tolist()):
            yield [array[start:stop] for array in arrays]

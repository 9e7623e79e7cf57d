"""The best spanning tree of a small graph, by dynamic programming over the subsets of its nodes.

    forest[S, p]  =  min over T in S of  branch[T, p] + forest[S - T, p]
    branch[T, p]  =  min over c in T of  what the edge (c, p) makes of forest[T - c, c]

A tree's resistance and its logarithm of weights are sums over its edges. For the connectivity at a
given level, the entries are the masses of ``annealing``, of which less is always better. Some tree
is above the level if, and only if, some edge of weight w joins two masses with
level < w (1 / m + 1 / m'). Each such tree raises the level, until there is none.

It takes 3^n n steps, as does the algorithm of Dreyfus and Wagner (1971) for Steiner trees.
"""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.spectral.integer.selection import (
    Selection,
    complemented,
    complemented_box,
)
from cvxgraph.backends.spectral.integer.trees import backbone
from cvxgraph.backends.spectral.model.functions import Connectivity, LogTrees, Resistance
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.runtime.jit import lean

_MOST_NODES, _FEW_NODES = 18, 11  # these take 80 MB, and those only milliseconds
_SLICE = 2048  # subsets between two looks at the clock
_ABOVE = 1e-9  # relative: how far above a value a bound must be, to hold despite rounding


class TreeOptimiser:
    """Finds the best tree in a box, whatever the other rows say.

    The ``selection`` allows only trees, and its ``flipped`` columns stand for their complements.
    """

    def __init__(self, selection: Selection, flipped: Bools) -> None:
        self._selection, self._flipped, self._term = selection, flipped, selection.term
        self._entries = self._term.weights.sparse.tocoo()
        self._sets = np.arange(2**self._term.size)
        self._members = (self._sets[:, None] >> np.arange(self._term.size) & 1).astype(bool)

    @staticmethod
    def suits(term: SpectralTerm, *, exact: bool) -> bool:
        is_known = type(term.function) in (Connectivity, LogTrees, Resistance)
        return is_known and term.size <= (_MOST_NODES if exact else _FEW_NODES)

    def best(self, lower: Floats, upper: Floats, floor: float) -> tuple[float, Floats | None]:
        """Return a bound on the term, and the best tree if that is above ``floor``."""
        flipped, term, entries = self._flipped, self._term, self._entries
        least, most = complemented_box(lower, upper, flipped)
        free = self._selection.region.free
        x = np.where(free, least, 0.0)
        weight, column = backbone.pair_weights(term, entries, x, free & (least < most))
        is_forced = (weight > 0) & (column < 0)
        inside = 1.0 * self._members
        # A subtree may hang from an edge only if no other edge that is forced leaves it.
        leaving = ((inside @ is_forced) * (1 - inside)).sum(axis=1).astype(np.int64)
        empty = (
            np.zeros(inside.shape),
            np.full(inside.shape, np.inf),
            np.zeros(inside.shape, np.int8),
        )
        tables = _Tables(weight, 1 * is_forced, leaving, *empty, np.zeros(len(inside), bool))
        try:
            bound, ends = self._optimum(tables, floor)
        except TimeoutError:
            return math.inf, None
        if ends is None:
            return bound, None
        chosen = column[ends[:, 0], ends[:, 1]]
        x[chosen[chosen >= 0]] = 1
        return bound, np.where(free, complemented(x, flipped), np.clip(0.0, lower, upper))

    def _optimum(self, tables: "_Tables", floor: float) -> tuple[float, Ints | None]:
        function, size, weight = self._term.function, self._term.size, tables.weight
        everything = int(self._sets[-1])
        with np.errstate(divide="ignore"):
            price = -np.log(weight) if isinstance(function, LogTrees) else 1 / weight
        if not isinstance(function, Connectivity):
            counts = self._members.sum(axis=1)
            spans = counts * (size - counts) if isinstance(function, Resistance) else counts**0
            self._fill(tables, price, 1.0 * spans, 0.0)
            if (total := tables.forest[everything - 1, 0]) == math.inf:
                return -math.inf, None
            margin = _ABOVE * (size if isinstance(function, LogTrees) else total)
            return margin - total, np.array(tables.edges(everything - 1, 0))
        # No tree is worse than a path of the lightest edge.
        lightest, best = weight[weight > 0].min(initial=np.inf), None
        level = max(floor * (1 + _ABOVE), lightest / size**2)
        while level < math.inf:
            self._fill(tables, price, np.ones(self._sets.size), level)
            if (ends := self._above(tables, level)) is None:
                return level if best is not None or level > lightest / size**2 else 0.0, best
            best, half = ends, np.zeros((size, size))
            half[ends[:, 0], ends[:, 1]] = -weight[ends[:, 0], ends[:, 1]]
            laplacian = half + half.T - np.diag((half + half.T).sum(axis=1))
            level = max(level, np.linalg.eigvalsh(laplacian)[1]) * (1 + _ABOVE)
        return 0.0, None

    def _fill(self, tables: "_Tables", price: Floats, spans: Floats, level: float) -> None:
        for first in range(1, self._sets.size, _SLICE):
            if self._selection.region.monitor.is_hurried:
                raise TimeoutError
            _fill(first, min(first + _SLICE, self._sets.size), price, spans, level, tables)

    def _above(self, tables: "_Tables", level: float) -> Ints | None:
        """Return the edges of a tree whose connectivity is above the level, if there is one."""
        sets, everything, best, found = self._sets, int(self._sets[-1]), level, None
        for one, other in np.argwhere(np.triu(tables.weight)).tolist():
            side = sets[self._members[:, one] & ~self._members[:, other]]
            side = side[tables.leaving[side] == tables.forced[one, other]]
            below = side ^ (1 << one), everything ^ side ^ (1 << other)
            levels = 1 / (1 + tables.forest[below[0], one]) + 1 / (
                1 + tables.forest[below[1], other]
            )
            levels[np.isinf(tables.forest[below[0], one] + tables.forest[below[1], other])] = 0
            if levels.size and tables.weight[one, other] * levels.max() > best:
                best, at = tables.weight[one, other] * levels.max(), levels.argmax()
                found = one, other, int(below[0][at]), int(below[1][at])
        if found is None:
            return None
        one, other, first, second = found
        return np.array([(one, other), *tables.edges(first, one), *tables.edges(second, other)])


class _Tables(NamedTuple):
    """By subset and by parent. ``top`` is the node from which the best branch hangs."""

    weight: Floats
    forced: Ints
    leaving: Ints
    forest: Floats
    branch: Floats
    top: Ints
    is_usable: Bools

    def edges(self, nodes: int, parent: int) -> list[tuple[int, int]]:
        """Return the best forest that hangs these nodes from a parent."""
        if not nodes:
            return []
        parts = np.flatnonzero(np.arange(nodes + 1) & ~nodes == 0)
        totals = self.branch[parts, parent] + self.forest[nodes ^ parts, parent]
        part = int(parts[np.argmin(totals)])
        top = int(self.top[part, parent])
        return [
            (top, parent),
            *self.edges(part ^ (1 << top), top),
            *self.edges(nodes ^ part, parent),
        ]


@lean
def _fill(
    first: int, last: int, price: Floats, spans: Floats, level: float, tables: _Tables
) -> None:
    """An edge adds its price times the span of its subtree, or at a level, amplifies its mass."""
    size, (_, forced, leaving, forest, branch, top, is_usable) = len(price), tables
    for nodes in range(first, last):
        is_usable[nodes] = False
        for parent in range(size):
            least = np.inf
            for child in range(size * (1 - (nodes >> parent & 1))):
                if nodes >> child & 1 and leaving[nodes] == forced[child, parent]:
                    below = forest[nodes ^ (1 << child), child]
                    total = below + spans[nodes] * price[child, parent]
                    if level > 0:
                        pivot = 1 - level * (1 + below) * price[child, parent]
                        total = (1 + below) / pivot if pivot > 0 else np.inf
                    if total < least:
                        least, top[nodes, parent], is_usable[nodes] = total, child, True
            branch[nodes, parent], forest[nodes, parent] = least, np.inf
        lowest = nodes & -nodes
        part = nodes
        while part > 0:  # each part that holds the lowest node
            if is_usable[part]:
                for parent in range(size):
                    total = branch[part, parent] + forest[nodes ^ part, parent]
                    forest[nodes, parent] = min(forest[nodes, parent], total)
            part = 0 if part == lowest else (part - lowest - 1) & nodes | lowest

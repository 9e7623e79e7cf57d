"""Which columns may stay out of the working set, and which of them enter next."""

import math

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.spectral.model.instance import SpectralInstance
from cvxgraph.linalg import forest


class Candidates:
    """A column ``is_optional`` if it weights an edge, and its lower bound is zero.

    Without a spectral term, the nodes are the rows of the term that sums the most columns.
    """

    def __init__(self, instance: SpectralInstance) -> None:
        self._instance, rest = instance, instance.rest
        self._ends = ends = np.full((2, rest.size), -1, np.int32)
        for term in instance.spectral_terms:
            edges, columns = _entries(term.weights.sparse)
            ends[0, columns], ends[1, columns] = term.tail[edges], term.head[edges]
        if rest.terms and not instance.spectral_terms:
            sums = max((t.rows.sparse for t in rest.terms), key=lambda m: m.nnz - m.shape[0])
            nodes, columns = _entries(sums)
            ends[0, columns], ends[1, columns[::-1]] = nodes, nodes[::-1]
        self.num_nodes = int(ends.max(initial=0)) + 1
        self.is_optional = (ends[0] >= 0) & (rest.polytope.lower == 0)
        epigraphs = [q.epigraph for q in instance.spectral_terms if q.epigraph is not None]
        self.is_optional[epigraphs] = False
        self._rng = np.random.default_rng(0)

    def cheapness(self) -> Floats:
        """Rank the columns before any has a price: by their share of the costs and the budgets."""
        rest = self._instance.rest
        sizes = abs(rest.polytope.budgets).sum(axis=1)
        dearness = rest.polytope.charges(1 / np.where(sizes > 0, sizes, 1))
        if rest.cost is not None:
            dearness += rest.cost / (np.abs(rest.cost[self.is_optional]).sum() or 1.0)
        return np.where(rest.polytope.upper > 0, -dearness, -np.inf)

    def best(self, columns: Ints, scores: Floats, count: int) -> Ints:
        """Return ``count`` of the columns: each node's best, then each node's next best, and so on.

        The best of all would crowd around a few nodes, where one of them does for the rest.
        """
        if columns.size <= count:
            return columns
        ends, scores = self._ends[:, columns], self._without_ties(scores[columns])
        chosen = []
        while count > 0 and (found := _best_of_each(self.num_nodes, ends, scores)).size:
            chosen.append(found[np.argsort(-scores[found])[:count]])
            scores[found], count = -np.inf, count - found.size
        return columns[np.concatenate(chosen)] if chosen else columns[:0]

    def connect(self, is_held: Bools, scores: Floats) -> bool:
        """Hold more columns, by Boruvka's method, until every graph can be connected.

        Tell whether that was possible.
        """
        may_rise = self._instance.rest.polytope.upper != 0
        for term in self._instance.spectral_terms:
            sizes = abs(term.weights.sparse)
            while True:
                present = (sizes @ (is_held & may_rise) > 0) | (term.weights.offset != 0)
                count, part, _ = forest.components(
                    term.size, term.tail[present], term.head[present]
                )
                if count == 1:
                    break
                edges, columns = _entries(sizes)
                ends = part[term.tail[edges]], part[term.head[edges]]
                joins = (ends[0] != ends[1]) & may_rise[columns] & ~is_held[columns]
                own = self._without_ties(scores[columns := columns[joins]])
                found = _best_of_each(count, np.array([each[joins] for each in ends]), own)
                if not found.size:
                    return False
                is_held[columns[found]] = True
        return True

    def _without_ties(self, scores: Floats) -> Floats:
        """Ties go at random, since by their order all would go to one node."""
        size = np.abs(scores[scores > -math.inf]).max(initial=0) or 1.0
        return scores + 1e-9 * size * self._rng.random(scores.size)


def _entries(matrix: Sparse) -> tuple[Ints, Ints]:
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr)), matrix.indices


def _best_of_each(size: int, ends: Ints, scores: Floats) -> Ints:
    """Return the edges that have the highest score at one of their ends."""
    best = np.full(size, -np.finfo(float).max)
    for nodes in ends:
        np.maximum.at(best, nodes, scores)
    return np.flatnonzero((scores == best[ends[0]]) | (scores == best[ends[1]]))

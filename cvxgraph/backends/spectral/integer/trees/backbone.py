"""Spanning trees, for a budget that pays for little more than connecting the graph.

The relaxation then spreads thin weights over all edges, and says little. Good trees have a hub. So
shortest paths from each promising hub, under lengths 1 / weight, give the first trees. For the
connectivity they are annealed, and after each round the better half get twice the moves.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.spectral.integer.exchange import EdgeSearch
from cvxgraph.backends.spectral.integer.selection import Selection
from cvxgraph.backends.spectral.integer.trees.annealing import Edges, anneal
from cvxgraph.backends.spectral.integer.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import Connectivity, SpectralFunction
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.linalg import forest

_MOST_NODES = 1000  # the tables are by pairs of nodes
_FREE = 1e-6  # what the length of an edge of the base counts for


def pair_weights(
    term: SpectralTerm, entries: sp.coo_array, x: Floats, is_open: Bools
) -> tuple[Floats, Ints]:
    """Return, by pairs of nodes, the weight at x and -1, or else the heaviest open column's."""
    size, tail, head = term.size, term.tail, term.head
    weight, column = np.zeros((size, size)), np.full((size, size), -1)
    np.add.at(weight, (tail, head), term.weights_at(x))
    weight += weight.T
    edge = entries.row
    offered = is_open[entries.col] & (entries.data > 0) & (weight[tail[edge], head[edge]] == 0)
    order = np.flatnonzero(offered)[np.argsort(entries.data[offered], kind="stable")]
    ends = np.minimum(tail, head)[edge[order]], np.maximum(tail, head)[edge[order]]
    for pairs in (ends, ends[::-1]):  # the last of parallel edges stays
        weight[pairs], column[pairs] = entries.data[order], entries.col[order]
    np.fill_diagonal(weight, 0)
    return weight, column


def suits(term: SpectralTerm) -> bool:
    """Every formula for a tree takes the nodes to have equal masses."""
    is_small = term.size <= _MOST_NODES
    return is_small and isinstance(term.function, SpectralFunction) and term.masses is None


def allows_only_trees(selection: Selection) -> bool:
    """Tell whether the base is a forest, and a budget cannot pay for more than its connection."""
    term, region = selection.term, selection.region
    if not suits(term):
        return False
    entries = term.weights.sparse.tocoo()
    base = pair_weights(term, entries, region.nothing, np.zeros(region.free.size, bool))[0]
    parts = forest.components(term.size, *np.nonzero(base))[0]
    is_forest = np.count_nonzero(base) == 2 * (term.size - parts)
    return is_forest and _are_edges(entries) and not _can_pay(selection, parts)


def is_annealing_enough(selection: Selection) -> bool:
    """Tell whether annealing covers the selection: trees without a base graph or a cost."""
    term, region, cost, _ = selection
    rows, count = sp.csr_array(region.rows), region.free.sum()
    # A row that treats all edges alike says how many there are.
    is_guide = (rows.minimum(0).sum(axis=1) == 0) | (
        np.isclose(rows.sum(axis=1), count * rows.min(axis=1).toarray().ravel())
    )
    is_bare = not term.weights.offset.any() and not cost.any() and is_guide.all()
    return is_bare and isinstance(term.function, Connectivity) and allows_only_trees(selection)


def ceiling(selection: Selection) -> float:
    """Bound the connectivity of the trees: in each, it is at most 2 / R for any pair of nodes."""
    term, region = selection.term, selection.region
    entries = term.weights.sparse.tocoo()
    weight = pair_weights(term, entries, region.nothing, region.free)[0]
    distances = dijkstra(sp.csr_array(1 / np.where(weight > 0, weight, np.inf)))
    return 2 / distances.max() * (1 + 1e-9)


def cannot_connect(selection: Selection, parts: int) -> bool:
    """Tell whether some budget cannot pay for even the cheapest edges that join so many parts."""
    entries = selection.term.weights.sparse.tocoo()
    return _are_edges(entries) and not _can_pay(selection, parts - 1)


def _are_edges(entries: sp.coo_array) -> bool:
    """Each column adds weight to one edge at most."""
    return bool((entries.data >= 0).all() and np.bincount(entries.col).max(initial=0) <= 1)


def _can_pay(selection: Selection, count: int) -> bool:
    """Tell whether each budget alone could pay for this many edges."""
    region, usable = selection.region, selection.term.weights.sparse.sum(axis=0) > 0
    if count > usable.sum():
        return False
    rows = sp.csr_array(region.rows)
    # A row that leaves that many edges free of charge cannot stop them.
    for index in np.flatnonzero(np.diff(rows.indptr) > usable.sum() - count):
        charges = rows[[index]].toarray().ravel()
        cheapest = np.sort(charges[usable])[:count].sum()
        if charges.min() >= 0 and cheapest > region.limits[index] * (1 + 1e-9):
            return False
    return True


def backbones(search: EdgeSearch, relaxed: Floats) -> Iterator[Floats]:
    """Yield the assignments of a few good trees, the best first, if the instance calls for them."""
    term, region = search.term, search.region
    size = term.size
    if not suits(term):
        return
    parts = search.oracle.pattern.components(term.weights_at(region.nothing))[0]
    if parts < 3 or relaxed[region.free].sum() > TUNING.loose_budget * parts:
        return
    entries = term.weights.sparse.tocoo()
    weight, column = pair_weights(term, entries, region.nothing, region.free)
    lengths = np.where(column < 0, _FREE, 1) / np.where(weight > 0, weight, np.inf)
    distances, parents = dijkstra(sp.csr_array(lengths), return_predecessors=True)
    if np.isinf(distances).any():
        return
    hubs = np.argsort(distances.sum(axis=1), kind="stable")[: TUNING.hubs]
    found = np.maximum(parents[hubs], -1).astype(np.int64)
    if isinstance(term.function, Connectivity):
        found = _annealed(search, weight, column, found)
    for parent in found[: TUNING.finalists]:
        chosen, x = column[np.arange(size), parent][parent >= 0], region.nothing
        x[chosen[chosen >= 0]] = 1
        yield x


def _annealed(search: EdgeSearch, weight: Floats, column: Ints, parents: Ints) -> Ints:
    """Return the trees, improved, and the best first. Only rows that limit edges can guide them."""
    region = search.region
    rows = sp.csr_array(region.rows)
    rows, limits = rows[is_limit := rows.minimum(0).sum(axis=1) == 0], region.limits[is_limit]
    typical = rows.sum(axis=1) / np.diff(rows.indptr)
    loads = sp.csc_array(sp.diags_array(1 / typical) @ rows)
    edges = Edges(
        weight,
        np.where(column < 0, region.free.size, column),  # a last column, without any load
        np.argsort(-weight, axis=1, kind="stable"),
        np.count_nonzero(weight, axis=1),
        np.r_[loads.indptr, loads.nnz].astype(np.int64),
        loads.indices.astype(np.int64),
        loads.data,
    )
    moves, count = (
        min(TUNING.moves_per_pair * int(edges.degree.sum()), TUNING.moves_per_round),
        len(parents),
    )
    while count:
        runs, values = max(2, moves // count // TUNING.moves_per_run), np.zeros(count)
        for index in np.repeat(np.arange(count), runs):
            if search.must_stop():
                break
            length = max(moves // count // runs, 1)
            values[index] = anneal(edges, limits / typical, parents[index], length, search.rng)
        parents[:count], count = parents[np.argsort(-values, kind="stable")], count // 2
    return parents

"""Clique rows: of binary columns that exclude each other in pairs, at most one is 1.

Rows between pairs admit the value 1/2 everywhere, and a clique of k admits only 1/k. The conflicts
are read from the rows as by Atamturk, Nemhauser and Savelsbergh (2000).
"""

from collections import defaultdict
from itertools import combinations, pairwise

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Sparse
from cvxgraph.backends.mip.propagation import Box, Rows

_WIDEST = 32  # entries of a row whose pairs are listed
_MARGIN = 1e-6  # of a row's terms: a pair must break it by far more than rounding


def clique_rows(rows: Rows, box: Box) -> Sparse:
    """Return rows ``matrix @ x <= 1`` that all assignments meet, and that no given row states.

    Each conflict that no clique covers yet grows greedily into a maximal one.
    """
    neighbours, stated = _conflicts(rows, box)
    cliques, covered = [], set[tuple[int, int]]()
    for pair in ((i, j) for i in sorted(neighbours) for j in sorted(neighbours[i]) if i < j):
        if pair in covered:
            continue
        clique, common = list(pair), neighbours[pair[0]] & neighbours[pair[1]]
        while common:
            clique.append(min(common))
            common &= neighbours[clique[-1]]
        covered.update(combinations(members := tuple(sorted(clique)), 2))
        if members not in stated:
            cliques.append(members)
    columns = np.array([column for members in cliques for column in members], int)
    starts = np.cumsum([0, *map(len, cliques)])
    return sp.csr_array((np.ones(columns.size), columns, starts), (len(cliques), box.lower.size))


def _conflicts(rows: Rows, box: Box) -> tuple[dict[int, set[int]], set[tuple[int, ...]]]:
    """Return the columns that each one excludes, and the cliques that are rows already."""
    matrix, is_binary = rows.matrix, rows.integer & (box.lower == 0) & (box.upper == 1)
    neighbours, stated = defaultdict[int, set[int]](set), set[tuple[int, ...]]()
    for limit, (first, last) in zip(rows.limits, pairwise(matrix.indptr), strict=True):
        if last - first > _WIDEST:
            continue
        columns, entries = matrix.indices[first:last], matrix.data[first:last]
        least = entries * np.where(entries > 0, box.lower[columns], box.upper[columns])
        room = limit - least.sum()
        margin = _MARGIN * (abs(limit) + np.abs(least).sum() + np.abs(entries).sum())
        is_used = is_binary[columns] & (entries > 0)
        used = dict(zip(columns[is_used].tolist(), entries[is_used].tolist(), strict=True))
        for i, j in combinations(used, 2):
            if used[i] + used[j] > room + margin:
                neighbours[i].add(j)
                neighbours[j].add(i)
        if all(entry >= room for entry in used.values()):
            stated.add(tuple(sorted(used)))
    return neighbours, stated

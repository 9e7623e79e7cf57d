"""Kernels that eliminate the sparse head of a Laplacian, column by column.

Column j lists the later nodes that j is joined to when its turn comes, and ``share`` holds each
one's part of j's pivot. A pivot is a sum of conductances and of the leak to ground, never a
difference, so weights that span many decades lose no digits.
"""

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.runtime.jit import kernel


@kernel
def walk_rows(start: Ints, earlier: Ints, head: int, cursor: Ints, later: Ints) -> None:
    """Visit the factor's entries row by row, advancing their columns' cursors.

    ``earlier`` lists each node's earlier neighbours. Unless ``later`` is empty, this fills in the
    rows of the first ``head`` columns.
    """
    parent, seen = np.full(cursor.size, -1), np.full(cursor.size, -1)
    for row in range(cursor.size):
        for entry in range(start[row], start[row + 1]):
            column = np.int64(earlier[entry])
            while column < min(row, head) and seen[column] != row:
                seen[column] = row
                if later.size:
                    later[cursor[column]] = row
                cursor[column] += 1
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]


@kernel
def eliminate(
    start: Ints,
    later: Ints,
    rows: tuple[Ints, Ints, Ints],
    share: Floats,
    pivot: Floats,
    leak: Floats,
    work: Floats,
    core: Floats,
) -> None:
    """``share`` and the upper triangle of ``core`` come in as conductances, and gain the fill.

    ``rows`` lists the factor by rows: where each starts, and each entry's column and position.
    """
    head, (row_start, row_column, row_entry) = pivot.size, rows
    for node in range(leak.size):
        for index in range(row_start[node], row_start[node + 1]):
            column, own = row_column[index], row_entry[index]
            leak[node] += share[own] * leak[column]
            conductance = share[own] * pivot[column]
            for entry in range(own + np.uint32(1), start[column + np.uint32(1)]):
                work[later[entry]] += share[entry] * conductance
        if node >= head:
            for other in range(node + 1, leak.size):
                core[node - head, other - head] += work[other]
                work[other] = 0
            continue
        total = leak[node]
        for entry in range(start[node], start[node + 1]):
            share[entry] += work[later[entry]]
            work[later[entry]] = 0
            total += share[entry]
        pivot[node] = total if total != 0 else 1e-300
        inverse = 1 / pivot[node]
        for entry in range(start[node], start[node + 1]):
            share[entry] *= inverse


@kernel
def forward(start: Ints, later: Ints, share: Floats, x: Floats) -> None:
    for node in range(start.size - 1):
        for entry in range(start[node], start[node + 1]):
            other, part = later[entry], share[entry]
            for k in range(x.shape[1]):
                x[other, k] += part * x[node, k]


@kernel
def backward(start: Ints, later: Ints, share: Floats, pivot: Floats, x: Floats) -> None:
    total = np.empty(x.shape[1])
    for step in range(pivot.size):
        node = np.uint64(pivot.size - 1 - step)
        inverse = 1 / pivot[node]
        for k in range(total.size):
            total[k] = x[node, k] * inverse
        for entry in range(start[node], start[node + np.uint64(1)]):
            other, part = later[entry], share[entry]
            for k in range(total.size):
                total[k] += part * x[other, k]
        for k in range(total.size):
            x[node, k] = total[k]


@kernel
def invert(
    start: Ints,
    later: Ints,
    share: Floats,
    pivot: Floats,
    core: Floats,
    own: Floats,
    total: Floats,
    diagonal: Floats,
    entries: Floats,
) -> None:
    """Takahashi's recurrence: extend the ``core``'s inverse to the factor's pattern."""
    head = pivot.size
    for node in range(head - 1, -1, -1):
        first, last = start[node], start[node + 1]
        for entry in range(first, last):
            own[later[entry]], total[later[entry]] = share[entry], 0
        for entry in range(first, last):
            other, part = later[entry], share[entry]
            gathered = part * diagonal[other]
            if other < head:
                for far in range(start[other], start[other + np.uint32(1)]):
                    total[later[far]] += part * entries[far]
                    gathered += own[later[far]] * entries[far]
            else:
                for far in range(entry + np.uint32(1), last):
                    value = core[other - head, later[far] - head]
                    total[later[far]] += part * value
                    gathered += share[far] * value
            total[other] += gathered
        diagonal[node] = 1 / pivot[node]
        for entry in range(first, last):
            entries[entry], own[later[entry]] = total[later[entry]], 0
            diagonal[node] += share[entry] * entries[entry]

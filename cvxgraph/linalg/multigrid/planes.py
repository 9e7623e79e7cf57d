"""Sums of products of shifted arrays, which is all that a cycle on a lattice does:

    out[j]  =  factor[j] * (base[j] + sum over k of a_k[j] * x_k[j]).

Every array is a place in one buffer, so a sequence of such updates is a table of offsets, and one
vectorised kernel runs it. Each update trails the one before by the stencil's reach, so all of them
take a single pass through memory. Threads take bands that shrink by that reach with each update,
and the seams between them come last. The result is that of running the updates one after another.
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.runtime import bands
from cvxgraph.runtime.jit import lean

ABSENT = -1
_CHUNK = 1024
_BAND = 2**15


class Update(NamedTuple):
    """The offsets of one formula's arrays. ``base`` and ``factor`` may be ABSENT."""

    out: int
    base: int
    factor: int
    products: list[tuple[int, int]]


class Pass:
    """Updates over ``first <= j < last``. None reads a result from farther away than ``reach``."""

    def __init__(self, updates: list[Update], first: int, last: int, reach: int) -> None:
        table = np.zeros((len(updates), 4 + 2 * max(len(u.products) for u in updates)), np.int64)
        for row, (*places, products) in zip(table, updates, strict=True):
            row[: 4 + 2 * len(products)] = *places, len(products), *sum(products, ())
        self._shared = table, first, last
        parts = bands.cut(first, last, max(_BAND, 4 * reach * len(updates)))
        seams = [(end, end, -reach) for end in (first, *(end for _, end in parts))]
        self._rounds = [[(*part, reach) for part in parts], seams]
        if len(parts) == 1:
            self._rounds = [[(first, last, -reach)]]

    def run(self, buffer: Floats) -> None:
        def run(start: int, end: int, shrink: int) -> None:
            _run(buffer, *self._shared, start, end, shrink, np.empty(_CHUNK, np.float32))

        for parts in self._rounds:
            bands.run(run, parts)


@lean
def _run(
    buffer: Floats,
    table: Ints,
    first: int,
    last: int,
    start: int,
    end: int,
    shrink: int,
    total: Floats,
) -> None:
    """Run update k on ``start + k * shrink <= j < end - k * shrink``, within first and last."""
    reach, unsigned = abs(shrink), np.uint64
    for front in range(start, end + 2 * reach * len(table), _CHUNK):
        for k in range(len(table)):
            low = max(max(front - k * reach, start + k * shrink), first)
            high = min(min(front + _CHUNK - k * reach, end - k * shrink), last)
            if low >= high:
                continue
            count, products = unsigned(high - low), table[k, 3]
            out, base = unsigned(table[k, 0] + low), unsigned(table[k, 1] + low)
            if table[k, 1] == ABSENT:
                for j in range(count):
                    total[j] = 0
            else:
                for j in range(count):
                    total[j] = buffer[base + j]
            for column in range(4, 4 + 2 * products, 4):  # they come in twos, from opposite sides
                a, x = unsigned(table[k, column] + low), unsigned(table[k, column + 1] + low)
                b, y = unsigned(table[k, column + 2] + low), unsigned(table[k, column + 3] + low)
                for j in range(count):
                    total[j] += buffer[a + j] * buffer[x + j] + buffer[b + j] * buffer[y + j]
            if table[k, 2] == ABSENT:
                for j in range(count):
                    buffer[out + j] = total[j]
            else:
                factor = unsigned(table[k, 2] + low)
                for j in range(count):
                    buffer[out + j] = buffer[factor + j] * total[j]

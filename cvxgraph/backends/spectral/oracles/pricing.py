"""A cut's slope ``a' Y a`` at any pairs of nodes, whether its graph has those edges or not.

The dual matrix Y is never formed whole: it has a low rank, or comes in blocks of columns.
"""

from collections.abc import Callable

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.model.functions import SmoothFunction
from cvxgraph.backends.spectral.oracles.smoothing import squared_differences
from cvxgraph.linalg.laplacian import Factor, Pattern
from cvxgraph.linalg.vectors import ALLOWANCE
from cvxgraph.runtime import deadline

Pricing = Callable[[Ints, Ints], Floats]

_ENTRIES = 2**21  # of a block of columns


def of_factors(parts: list[tuple[float, Floats]]) -> Pricing:
    """Y is the sum of ``share * V V'``, for each share and V, which has a row for each node."""

    def slopes(tail: Ints, head: Ints) -> Floats:
        tail, head = tail.astype(int, copy=False), head.astype(int, copy=False)
        total = np.zeros(tail.size)
        for share, factor in parts:
            own = squared_differences(tail, head, factor)
            total += np.multiply(share, own, out=own)
        return total

    return slopes


def of_potentials(scale: float, potentials: Floats) -> Pricing:
    """Y is that of one potential, or of a row for each supply, times ``scale``."""
    return of_factors([(scale**2, np.atleast_2d(potentials).T)])


def of_gradient(function: SmoothFunction, pattern: Pattern, weights: Floats) -> Pricing:
    """Y is the gradient by L. The factor is made anew, so that no cut keeps one alive."""

    def slopes(tail: Ints, head: Ints) -> Floats:
        factor, size, rank = Factor(pattern, weights), pattern.size, pattern.rank
        diagonal, out, width = np.empty(size), np.empty(tail.size), max(_ENTRIES // size, 1)
        for first in range(0, size, width):
            deadline.check()
            nodes = np.arange(first, min(first + width, size))
            block, own = _columns(function, factor, rank[nodes]), np.arange(nodes.size)
            diagonal[nodes] = block[rank[nodes], own]
            pairs = np.flatnonzero((tail >= first) & (tail < first + width))
            out[pairs] = -2 * block[rank[head[pairs]], tail[pairs] - first]
        diagonal *= 1 + ALLOWANCE  # the terms cancel where two nodes are close
        for first in range(0, tail.size, _ENTRIES):
            for end in (tail, head):
                out[first : first + _ENTRIES] += diagonal[end[first : first + _ENTRIES]]
        return np.maximum(out, 0, out=out)

    return slopes


def _columns(function: SmoothFunction, factor: Factor, nodes: Ints) -> Floats:
    masses = factor.pattern.masses
    currents = np.repeat(-masses.shares[:, None], nodes.size, axis=1)
    currents[nodes, np.arange(nodes.size)] += 1
    inverse = factor.solve(currents)
    return function.slope(
        lambda: inverse, lambda: factor.solve(masses.finite[:, None] * inverse), masses.size
    )

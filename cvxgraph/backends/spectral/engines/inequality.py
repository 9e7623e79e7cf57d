"""One linear matrix inequality on a Laplacian, and the cut that such inequalities' duals give.

sign * L(x) + (shift - t) J >= 0,   where J is the centring matrix and t the utility
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.model.instance import Design, Quantity
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.backends.spectral.oracles.smoothing import squared_differences
from cvxgraph.linalg import centred
from cvxgraph.runtime.jit import kernel


class Levels(NamedTuple):
    """For each quantity, t is ``signs`` times one of the ``columns``: its link, or one after x.

    ``gain`` is the objective over all columns. ``sides`` and ``caps`` are the functions'
    ``inequalities``.
    """

    columns: Ints
    signs: Floats
    gain: Floats
    sides: list[list[tuple[int, float]]]
    caps: Floats

    @classmethod
    def of(cls, design: Design) -> "Levels":
        rest, rows, size = design.rest, [], design.rest.size
        for quantity in design.quantities:
            assert quantity.function.inequalities is not None
            level = (
                (size, 1)
                if quantity.epigraph is None
                else (quantity.epigraph, quantity.function.sign)
            )
            rows.append((*level, *quantity.function.inequalities))
            size += quantity.epigraph is None
        columns, signs, sides, caps = zip(*rows, strict=True)
        gain = np.zeros(size)
        gain[: rest.size] -= 0 if rest.cost is None else rest.cost
        gain[list(columns)] += [quantity.coefficient for quantity in design.quantities]
        return cls(np.array(columns), np.array(signs, float), gain, list(sides), np.array(caps))


class Inequality:
    """t is ``factor`` times the column ``level``. Matrices lack the last node."""

    def __init__(
        self, quantity: Quantity, sign: int, shift: float, level: int, factor: float
    ) -> None:
        self.sign, self.shift, self.side = sign, shift, quantity.size - 1
        self._level, self._factor = level, factor
        entries = sp.coo_array(sp.csc_array(quantity.weights.sparse))  # column by column
        self._ends = quantity.tail[entries.row], quantity.head[entries.row]
        self._columns, self._rates = entries.col.astype(np.int64), sign * entries.data
        self._stops = np.searchsorted(self._columns, self._columns, side="right")
        self._centring = np.eye(self.side) - 1 / quantity.size
        graph = quantity.size, quantity.tail, quantity.head
        fixed = centred.dense_laplacian(*graph, quantity.weights.offset)
        self.constant = sign * fixed[:-1, :-1] + shift * self._centring

    def apply(self, z: Floats) -> Floats:
        weights = self._rates * z[self._columns]
        laplacian = centred.dense_laplacian(self.side + 1, *self._ends, weights)
        return laplacian[:-1, :-1] - self._factor * z[self._level] * self._centring

    def adjoint(self, matrix: Floats, size: int) -> Floats:
        across = centred.across(self._padded(matrix), *self._ends)
        out = np.bincount(self._columns, self._rates * across, size).astype(float)
        out[self._level] -= self._factor * np.vdot(self._centring, matrix)
        return out

    def add_hessian(self, mixture: Floats, inverse: Floats, hessian: Floats) -> None:
        """Only the lower triangle is complete."""
        grams, level = (self._padded(mixture), self._padded(inverse)), self._level
        _add_products(*grams, *self._ends, self._columns, self._stops, self._rates, hessian)
        centred_inverse = inverse - inverse.sum(axis=0) / (self.side + 1)
        border = -self._factor * self.adjoint(mixture @ centred_inverse, len(hessian))
        hessian[level, :level] += border[:level]
        hessian[level:, level] += border[level:]

    def root(self, mixture: Floats) -> Floats:
        """Return V, with columns that sum to zero, for which V V' is the mixture on all nodes."""
        root = np.pad(np.linalg.cholesky(mixture), ((0, 1), (0, 0)))
        return root - root.mean(axis=0)

    def _padded(self, matrix: Floats) -> Floats:
        full = np.zeros((self.side + 1, self.side + 1))
        full[:-1, :-1] = matrix
        return full


def cut_of(
    quantity: Quantity, sides: list[tuple[int, float, Floats]], at_cap: float
) -> tuple[Cut, float]:
    """Return the cut of some duals, and its multiplier.

    Each inequality gives its sign, its shift and a V as from ``root``. ``at_cap`` is the multiplier
    of the cap on the utility.
    """
    assert quantity.function.inequalities is not None
    traces = [float(np.vdot(root, root)) for *_, root in sides]
    amount, slope = sum(traces) + at_cap, np.zeros(quantity.tail.size)
    offset = at_cap * quantity.function.inequalities[1] if at_cap else 0.0
    for (sign, shift, root), trace in zip(sides, traces, strict=True):
        slope += sign * squared_differences(quantity.tail, quantity.head, root)
        offset += shift * trace

    def matrix() -> Floats:
        return np.sum([sign / amount * (root @ root.T) for sign, _, root in sides], axis=0)

    cut = Cut(slope / amount, offset / amount, matrix if quantity.function.is_signed else None)
    return cut, amount


@kernel
def _add_products(
    one: Floats,
    other: Floats,
    tail: Ints,
    head: Ints,
    column: Ints,
    stop: Ints,
    rate: Floats,
    out: Floats,
) -> None:
    first, second = np.empty(len(one)), np.empty(len(one))
    for a in range(tail.size):
        for node in range(len(one)):
            first[node] = rate[a] * (one[head[a], node] - one[tail[a], node])
            second[node] = other[head[a], node] - other[tail[a], node]
        row = out[column[a]]
        for b in range(stop[a]):
            u, v = np.uint64(tail[b]), np.uint64(head[b])
            row[np.uint64(column[b])] += rate[b] * (first[v] - first[u]) * (second[v] - second[u])

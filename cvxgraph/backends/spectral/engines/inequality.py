"""One linear matrix inequality on a Laplacian, and the cut that such inequalities' duals give.

sign * L(x) + (shift - t) J >= 0,   where J is the centring matrix and t the term's value
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.spectral.model.instance import SpectralInstance, SpectralTerm
from cvxgraph.backends.spectral.oracles import pricing
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.linalg import centred
from cvxgraph.runtime.jit import kernel

_BLOCK = 136  # edges; a power of two would put a column's entries in one set of the cache


class Levels(NamedTuple):
    """For each spectral term, t is its entry of ``signs`` times one of the ``columns``.

    That is its epigraph variable, or else a column after x. ``gain`` is the objective over all
    columns. ``sides`` and ``caps`` are the functions' ``inequalities``.
    """

    columns: Ints
    signs: Floats
    gain: Floats
    sides: list[list[tuple[int, float]]]
    caps: Floats

    @classmethod
    def of(cls, instance: SpectralInstance) -> "Levels":
        rest, rows, size = instance.rest, [], instance.rest.size
        for term in instance.spectral_terms:
            assert term.function.inequalities is not None
            level = (size, 1) if term.epigraph is None else (term.epigraph, term.function.sign)
            rows.append((*level, *term.function.inequalities))
            size += term.epigraph is None
        columns, signs, sides, caps = zip(*rows, strict=True)
        gain = np.zeros(size)
        gain[: rest.size] -= 0 if rest.cost is None else rest.cost
        gain[list(columns)] += instance.coefficients
        return cls(np.array(columns), np.array(signs, float), gain, list(sides), np.array(caps))


class Inequality:
    """t is ``level_sign`` times the column ``level``. Matrices lack the last node."""

    def __init__(
        self, term: SpectralTerm, sign: int, shift: float, level: int, level_sign: float
    ) -> None:
        self.sign, self.shift, self.side = sign, shift, term.size - 1
        self._level, self._level_sign = level, level_sign
        entries = sp.coo_array(sp.csc_array(term.weights.sparse))  # column by column
        self._ends = term.tail[entries.row], term.head[entries.row]
        self._columns, self._rates = entries.col.astype(np.int64), sign * entries.data
        self._nodes, self._centring = term.nodes, term.nodes.centring(np.eye(self.side))
        fixed = centred.dense_laplacian(*term.graph, term.weights.offset)
        self.constant = sign * fixed[:-1, :-1] + shift * self._centring

    def apply(self, z: Floats) -> Floats:
        weights = self._rates * z[self._columns]
        laplacian = centred.dense_laplacian(self.side + 1, *self._ends, weights)
        return laplacian[:-1, :-1] - self._level_sign * z[self._level] * self._centring

    def adjoint(self, matrix: Floats, size: int) -> Floats:
        across = centred.across(self._padded(matrix), *self._ends)
        out = np.bincount(self._columns, self._rates * across, size).astype(float)
        out[self._level] -= self._level_sign * self.trace(matrix)
        return out

    def add_hessian(self, dual_matrix: Floats, inverse: Floats, hessian: Floats) -> None:
        """Only the upper triangle is complete."""
        grams, level = (self._padded(dual_matrix), self._padded(inverse)), self._level
        _add_products(*grams, *self._ends, self._columns, self._rates, hessian)
        centred_inverse = self._nodes.centring(inverse)
        border = -self._level_sign * self.adjoint(dual_matrix @ centred_inverse, len(hessian))
        hessian[:level, level] += border[:level]
        hessian[level, level:] += border[level:]

    def factor(self, dual_matrix: Floats) -> Floats:
        """Return vectors whose potentials V make V V' the dual matrix on all nodes."""
        factor = np.pad(np.linalg.cholesky(dual_matrix), ((0, 1), (0, 0)))
        return self._nodes.weighted(self._nodes.centred(factor))

    def trace(self, dual_matrix: Floats) -> float:
        return float(np.vdot(self._centring, dual_matrix))

    def _padded(self, matrix: Floats) -> Floats:
        full = np.zeros((self.side + 1, self.side + 1))
        full[:-1, :-1] = matrix
        return full


@dataclass
class FactoredDual:
    """The dual matrix V V' of one inequality of the spectral term ``owner``."""

    owner: int
    sign: int
    shift: float
    factor: Floats


def cuts_of(
    instance: SpectralInstance, duals: list[FactoredDual], at_caps: Floats
) -> tuple[list[Cut], Floats]:
    """Return each spectral term's cut, and its epigraph's multiplier.

    The factors' columns must be deflated. ``at_caps`` are the multipliers of the terms' caps.
    """
    cuts, amounts = [], []
    for index, (term, at_cap) in enumerate(zip(instance.spectral_terms, at_caps, strict=True)):
        assert term.function.inequalities is not None
        own = [dual for dual in duals if dual.owner == index]
        traces = [float(np.vdot(dual.factor, dual.factor)) for dual in own]
        amount = sum(traces) + at_cap
        offset = at_cap * term.function.inequalities[1] if at_cap else 0.0
        offset += sum(dual.shift * trace for dual, trace in zip(own, traces, strict=True))
        parts = [(dual.sign / amount, term.nodes.potentials(dual.factor)) for dual in own]
        at_pairs, matrix = pricing.of_factors(parts), partial(_matrix, parts)
        cuts.append(Cut(at_pairs(term.tail, term.head), offset / amount, matrix, at_pairs))
        amounts.append(amount)
    return cuts, np.where(instance.has_epigraph, amounts, 0.0)


def _matrix(parts: list[tuple[float, Floats]]) -> Floats:
    return np.sum([share * (factor @ factor.T) for share, factor in parts], axis=0)


@kernel
def _add_products(
    one: Floats, other: Floats, tail: Ints, head: Ints, column: Ints, rate: Floats, out: Floats
) -> None:
    """Take the edges in blocks whose rises fit the cache, so that the inner loop has no gather."""
    first, second = np.empty((len(one), _BLOCK)), np.empty((len(one), _BLOCK))
    for low in range(0, tail.size, _BLOCK):
        width, is_run = min(_BLOCK, tail.size - low), True
        for b in range(width):
            u, v = tail[low + b], head[low + b]
            is_run &= column[low + b] == column[low] + b
            for node in range(len(one)):
                first[node, b] = rate[low + b] * (one[v, node] - one[u, node])
                second[node, b] = other[v, node] - other[u, node]
        for a in range(tail.size):
            if column[a] > column[low + width - 1]:
                break
            p, q, r, s = first[head[a]], first[tail[a]], second[head[a]], second[tail[a]]
            row, own = out[column[a], column[low] :], rate[a]
            if is_run:
                for b in range(width):
                    row[b] += own * (p[b] - q[b]) * (r[b] - s[b])
            else:
                for b in range(width):
                    slot = np.uint64(column[low + b] - column[low])
                    row[slot] += own * (p[b] - q[b]) * (r[b] - s[b])

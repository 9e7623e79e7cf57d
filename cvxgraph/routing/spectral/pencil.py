"""A symmetric matrix expression M as a graph with masses m on its nodes:

    K = Laplacian(weights) + diag(ground) + level m m',     M = S K S,     S = diag(m)^(-1/2)

The eigenvalues of M are those of K v = value * m * v. Each array has a column for each entry of the
variables, and a last one for the constant. Every step is an identity, for weights of either sign.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.domains.memory import require_memory
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.noise import absolute
from cvxgraph.routing.spectral.entries import Entries, ranked

_NOISE = 1e-14  # of the terms of a sum


class NoLaplacianError(Exception):
    """The message completes the words "its matrix"."""


@dataclass(frozen=True)
class Sums:
    """``values``, and the ``sizes`` of the terms that were summed to make each."""

    values: Sparse
    sizes: Sparse

    @classmethod
    def of(cls, values: Any, sizes: Any = None) -> "Sums":
        values = sp.csr_array(values)
        sizes = absolute(values) if sizes is None else sp.csr_array(sizes)
        if np.abs(values.data).min(initial=np.inf) > _NOISE * sizes.data.max(initial=0):
            return cls(values, sizes)
        return cls(sp.csr_array(values.multiply(abs(values) > _NOISE * sizes)), sizes)

    def mapped(self, left: Any) -> "Sums":
        return Sums.of(left @ self.values, absolute(left) @ self.sizes)

    def plus(self, factors: Floats, row: Floats) -> "Sums":
        """Add an outer product."""
        if not row.any():
            return self
        more = sp.csr_array(factors[:, None]) @ sp.csr_array(row[None])
        return Sums.of(self.values + more, self.sizes + abs(more))

    def multiples(self, pattern: Floats, usual: Floats) -> Floats:
        """Return ``usual`` in the columns that are that multiple of the pattern, and else 0."""
        is_full = np.bincount(self.values.indices, minlength=usual.size) == pattern.size
        left = self.plus(pattern, -usual * is_full).values
        return usual * (is_full & (np.bincount(left.indices, minlength=usual.size) == 0))


@dataclass(frozen=True)
class Pencil:
    """``pairs`` are rising places above the diagonal, in C order. K is M over ``scale`` twice."""

    variables: list[cp.Variable]
    pairs: Ints
    weights: Sums
    ground: Sums
    level: Floats
    masses: Floats
    scale: Floats

    @classmethod
    def of(cls, entries: Entries, *, is_inequality: bool = False) -> "Pencil":
        """An inequality holds under any masses, so it gets those that it compares with."""
        size, scale = entries.shape[0], entries.row_factors
        scale = np.where(scale == 0, np.abs(scale).max(), scale)  # an empty row suits any
        is_scaled = np.isfinite(scale).all() and np.ptp(scale) > 0
        scale = scale / np.abs(scale).max() if is_scaled else np.ones(size)
        entries = entries.listed() if is_scaled else entries
        variables, rates = _rates(Form.stack([entries.form, entries.fill]))
        level, (row, column) = rates.values[[-1]].toarray().ravel(), entries.indices
        factors, each = 1 / (scale[row] * scale[column]), np.arange(row.size)

        def gathered(height: int, rows: Ints, shares: Floats) -> Sums:
            at = np.flatnonzero(shares)
            entry = (shares * factors)[at], (rows[at], each[at])
            return rates.mapped(sp.csr_array(entry, shape=(height, row.size + 1)))

        places = np.minimum(row, column) * size + np.maximum(row, column)
        slots = np.zeros(row.size, int)
        pairs, slots[row != column] = ranked(places[row != column], size**2)
        if gathered(pairs.size, slots, np.sign(row - column)).values.nnz:
            raise NoLaplacianError("is not symmetric, or holds a matrix variable")
        weights = gathered(pairs.size, slots, -1.0 * (row < column))
        ground = gathered(size, row, np.ones(row.size))
        found = cls(variables, pairs, weights, ground, level, scale**-2.0, scale)
        if is_inequality and not level.any() and (masses := found._compared()) is not None:
            found = replace(found, masses=masses)
        return found if level.any() else found._with_level()

    @property
    def size(self) -> int:
        return self.masses.size

    @property
    def flat(self) -> cp.Expression:
        return cp.hstack([cp.vec(variable, order="C") for variable in self.variables])

    @property
    def ends(self) -> tuple[Ints, Ints]:
        return np.divmod(self.pairs, self.size)

    @cached_property
    def shift(self) -> Floats:
        """The multiple of the identity in M, in the columns where that is all of the ground."""
        first = self.ground.values[[0]].toarray().ravel() / self.masses[0]
        sizes = self.ground.sizes[:, [-1]].toarray().ravel() / self.masses
        first[-1] = self.grounding[sizes.argmin()]  # the one that rounding has touched least
        return self.ground.multiples(self.masses, first)

    @property
    def grounding(self) -> Floats:
        """The constant part of the ground, over the masses."""
        return self.ground.values[:, [-1]].toarray().ravel() / self.masses

    @cached_property
    def own(self) -> Floats | None:
        """The eigenvalue of the constant v, if that is an eigenvector."""
        if self.shifted(-self.shift).ground.values.nnz:
            return None
        total = Sums.of(self.shift[None]).plus(np.array([self.masses.sum()]), self.level)
        return total.values.toarray().ravel()

    def shifted(self, amount: Floats) -> "Pencil":
        """Add a multiple of the identity to M."""
        return replace(self, ground=self.ground.plus(self.masses, amount))

    def absorbed(self, amount: Floats) -> "Pencil":
        """Move this much of the level into the weights and the ground. That joins all pairs."""
        if not amount.any():
            return self
        size, masses = self.size, self.masses
        require_memory(100.0 * size**2, f"A graph with every pair of its {size:,} nodes")
        tail, head = np.triu_indices(size, 1)
        pairs, count = tail * size + head, self.pairs.size
        places = np.ones(count), (np.searchsorted(pairs, self.pairs), np.arange(count))
        weights = self.weights.mapped(sp.csr_array(places, shape=(pairs.size, count)))
        weights = weights.plus(masses[tail] * masses[head], -amount)
        ground = self.ground.plus(masses * masses.sum(), amount)
        return replace(self, pairs=pairs, weights=weights, ground=ground, level=self.level - amount)

    def _with_level(self) -> "Pencil":
        """Take out a multiple of m m' that fills a variable's column, or most of the constant."""
        (tail, head), count = self.ends, self.size * (self.size - 1) // 2
        if self.size < 3 or 2 * self.pairs.size <= count:
            return self
        products, values = self.masses[tail] * self.masses[head], self.weights.values
        level = self.weights.multiples(products, values[[0]].toarray().ravel() / products[0])
        level *= self.pairs.size == count
        constants = values[:, [-1]].toarray().ravel() / products
        usual = np.sort(constants)[constants.size // 2]
        level[-1] = usual * (2 * (np.abs(constants - usual) <= _NOISE * abs(usual)).sum() > count)
        return self.absorbed(level)

    def _compared(self) -> Floats | None:
        """Find the m of a term ``t diag(m)``, or of ``t (diag(m) - m m' / sum(m))``."""
        size, ground, weights = self.size, self.ground.values.tocsc(), self.weights.values.tocsc()
        found = [ground[:, [k]].toarray().ravel() for k in _full_columns(ground, size)]
        for k in _full_columns(weights, size * (size - 1) // 2) if size > 2 else ():
            row = weights[:size, [k]].toarray().ravel()  # the first node's pairs, and (1, 2)
            found.append(np.r_[row[0] * row[1] / row[-1], row[:-1]])
        signed = (masses for masses in found if abs(np.sign(masses).sum()) == size)
        return next((_evened(np.abs(masses)) for masses in signed), None)


def _full_columns(matrix: Any, count: int) -> Ints:
    return np.flatnonzero(np.diff(matrix.indptr) == count)


def _evened(masses: Floats) -> Floats:
    masses = masses / masses.max()
    return np.ones(masses.size) if masses.min() > 1 - _NOISE else masses


def _rates(form: Form) -> tuple[list[cp.Variable], Sums]:
    if atoms := form.atoms():
        raise NoLaplacianError(f"holds {type(atoms[0][0]).__name__}, which is not affine")
    offset_sizes = np.abs(form.offset) if form.offset_sizes is None else form.offset_sizes
    values = sp.hstack([*(m for _, m in form.parts.values()), sp.csr_array(form.offset[:, None])])
    sizes = None
    if form.sizes or form.offset_sizes is not None:
        sizes = sp.hstack([*map(form.term_sizes, form.parts), sp.csr_array(offset_sizes[:, None])])
    if not np.isfinite(values.data).all():
        raise NoLaplacianError("has an infinite entry")
    return [variable for variable, _ in form.parts.values()], Sums.of(values, sizes)

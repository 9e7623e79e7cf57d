"""Assembling a conic program from the parts of a problem, and reading its multipliers back.

Every part sees the unknowns through *inputs*, affine maps that it names once. Its cones are
written on those inputs and on helpers of its own. The multiplier of an input is then what a unit
more of it would gain, which is the form that the certificates take.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.cones.barriers import Barrier, Curve


@dataclass(frozen=True)
class ConicProgram:
    """``sizes`` are the plausible magnitudes of z, and ``cones`` hold the rows after ``zeros``."""

    cost: Floats
    rows: Sparse
    offset: Floats
    zeros: int
    cones: list[tuple[Barrier, slice]]
    sizes: Floats


@dataclass(frozen=True)
class Affine:
    """A vector that is linear in the builder's symbols. Symbol 0 is the number 1."""

    matrix: Sparse

    __array_ufunc__ = None  # so that an array on the left defers to these operators

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    def widened(self, width: int) -> Sparse:
        entries = self.matrix.data, self.matrix.indices, self.matrix.indptr
        return sp.csr_array(entries, shape=(self.size, width))

    def __add__(self, other: "Affine | Floats | float") -> "Affine":
        if not isinstance(other, Affine):
            other = constant(np.broadcast_to(other, self.size))
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(self.widened(width) + other.widened(width))

    def __sub__(self, other: "Affine | Floats | float") -> "Affine":
        return self + -1.0 * other

    def __rmul__(self, factor: Floats | float) -> "Affine":
        return self.mapped(sp.diags_array(np.broadcast_to(factor, self.size) * 1.0))

    def __getitem__(self, entries: Any) -> "Affine":
        return Affine(self.matrix[entries])

    def mapped(self, left: Sparse) -> "Affine":
        return Affine(sp.csr_array(left @ self.matrix))

    def sums(self, owner: Ints | None = None, count: int = 1) -> "Affine":
        owner = np.zeros(self.size, dtype=int) if owner is None else owner
        entries = np.ones(self.size), (owner, np.arange(self.size))
        return self.mapped(sp.csr_array(entries, shape=(count, self.size)))


def constant(values: Floats) -> Affine:
    return Affine(sp.csr_array(np.reshape(values, (-1, 1)) * 1.0))


def stack(parts: Sequence[Affine]) -> Affine:
    width = max(part.matrix.shape[1] for part in parts)
    return Affine(sp.vstack([part.widened(width) for part in parts], format="csr"))


class Builder:
    """The program maximises the sum of what was passed to ``reward``."""

    def __init__(self) -> None:
        self._sizes, self._width = [np.ones(1)], 1
        self._is_unknown = [np.zeros(1, dtype=bool)]
        self._meanings = [constant(np.ones(1))]  # each symbol, in unknowns
        self._reward = constant(np.zeros(1))
        self._zeros: list[Affine] = []
        self._signs: list[Affine] = []
        self._cones: list[tuple[Barrier, Affine]] = []

    def unknown(self, sizes: Floats) -> Affine:
        """Return new unknowns, of about these magnitudes."""
        return self._symbols(sizes, None)

    def input(self, value: Affine) -> Affine:
        """Name a map of unknowns, to ask for its multiplier later."""
        return self._symbols(self.sizes(value), value)

    def sizes(self, value: Affine) -> Floats:
        return abs(value.widened(self._width)) @ np.concatenate(self._sizes)

    def reward(self, value: Affine) -> None:
        self._reward = self._reward + value.sums()

    def zero(self, value: Affine) -> None:
        self._zeros.append(value)

    def nonnegative(self, value: Affine) -> None:
        self._signs.append(value)

    def perspective(
        self, curve: Curve, t: Affine, u: Affine, v: Affine, owner: Ints | None = None
    ) -> None:
        """Require t >= u sum h(v / u). By default each cone has one v."""
        owner = np.arange(t.size) if owner is None else owner
        if t.size:
            self._cones.append((barriers.Perspective(curve, t.size, owner), stack([t, u, v])))

    def norms_at_most(self, v: Affine, owner: Ints, bound: Affine) -> None:
        """Require that the Euclidean norm of each cone's v is at most its bound."""
        if (np.bincount(owner, minlength=bound.size) == 1).all():
            self.nonnegative(stack([bound[owner] - v, bound[owner] + v]))
        else:
            self.perspective(barriers.SQUARE, bound, bound, v, owner)

    def spectral(self, cone: barriers.Spectral, *entries: Affine) -> None:
        if cone.count:
            self._cones.append((cone, stack(entries)))

    def program(self) -> ConicProgram:
        none = constant(np.empty(0))
        zeros, signs = stack([none, *self._zeros]), stack([none, *self._signs])
        parts = [(barriers.Orthant(signs.size), signs)] * bool(signs.size) + self._cones
        ends = zeros.size + np.cumsum([0] + [value.size for _, value in parts])
        cones = [(cone, slice(*ends[k : k + 2])) for k, (cone, _) in enumerate(parts)]
        self._rows = stack([zeros, *(value for _, value in parts)]).widened(self._width)
        meanings, is_unknown = (
            stack(self._meanings).widened(self._width),
            np.concatenate(self._is_unknown),
        )
        self._linear, self._constant = meanings[:, is_unknown], meanings[:, [0]].toarray().ravel()
        cost = -(self._reward.widened(self._width) @ self._linear).toarray().ravel()
        rows, sizes = sp.csr_array(self._rows @ self._linear), np.concatenate(self._sizes)
        return ConicProgram(
            cost, rows, self._rows @ self._constant, zeros.size, cones, sizes[is_unknown]
        )

    def value(self, of: Affine, point: Floats) -> Floats:
        return of.widened(self._width) @ (self._linear @ point + self._constant)

    def multiplier(self, of_input: Affine, duals: Floats) -> Floats:
        """Return what the cones would gain from one more unit of each entry of an input."""
        return (duals @ self._rows)[of_input.matrix.indices]

    def _symbols(self, sizes: Floats, meaning: Affine | None) -> Affine:
        count, first = sizes.size, self._width
        self._width += count
        symbols = Affine(sp.csr_array(sp.eye_array(count, self._width, k=first, format="csr")))
        self._sizes.append(sizes)
        self._is_unknown.append(np.full(count, meaning is None))
        self._meanings.append(symbols if meaning is None else meaning)
        return symbols

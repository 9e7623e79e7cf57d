"""The extreme eigenvalues of a Laplacian whose weights may have either sign.

    phi(L) = the sum of the `count` least among `pinned` and all  s (eigenvalue - centre)

The eigenvalues are those on the vectors that sum to zero; ``pinned`` stands for that of the
constant vector, which no weight moves. With s = 1 this is the bottom of the spectrum, or, with the
weights negated, the top. With s = 1 and -1 it is minus the distance of L from ``centre`` times the
identity. By Ky Fan's theorem, phi is the least

    <Y, L - centre I> + pinned (count - sum |y|)

over the Y whose eigenvalues y are at most 1 in size, and add up to between count - 1 and count.
A grounded Laplacian has no such eigenvalue. Then ``pinned`` is infinite, and the y add up to count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.spectral.model.functions import Connectivity, Objective, SpectralFunction
from cvxgraph.linalg.symmetric import pack, packed_size

if TYPE_CHECKING:  # they import numba
    from cvxgraph.backends.cones.program import Affine, Builder

_NOISE = 1e-14  # of the largest eigenvalue


@dataclass(frozen=True)
class Extremes(SpectralFunction):
    """If it ``is_two_sided``, the count is 1 and ``pinned`` is at most 0."""

    count: float = 1.0
    pinned: float = 0.0
    centre: float = 0.0
    is_two_sided: bool = False
    sign: int = 1

    name = "extreme eigenvalues"
    degree = 1  # far from the centre
    is_signed, is_monotone = True, False

    @property
    def _is_pinned(self) -> bool:
        return self.pinned < math.inf

    @property
    def sides(self) -> tuple[int, ...]:
        return (1, -1) if self.is_two_sided else (1,)

    @property
    def inequalities(self) -> tuple[list[tuple[int, float]], float] | None:
        """A sum of two is at most the least eigenvalue plus ``pinned``, and usually that."""
        if self.count == 1:
            return [(side, -side * self.centre) for side in self.sides], self.pinned
        if self.count == 2 and self.pinned <= 0:
            return [(1, self.pinned - self.centre)], math.inf
        return None

    @property
    def homogeneous(self) -> Extremes:
        return replace(self, pinned=0.0 if self._is_pinned else math.inf, centre=0.0)

    def without_negatives(self, most_connectivity: float) -> Objective:
        is_second = self.count == 2 and self.pinned == 0
        is_lowest = self.count == 1 and self.pinned >= most_connectivity
        is_plain = not self.is_two_sided and self.centre == 0
        return Connectivity() if is_plain and (is_second or is_lowest) else self

    def of_eigenvalues(self, values: Floats) -> Floats:
        levels = [side * (values - self.centre) for side in self.sides]
        if self._is_pinned:
            levels.append(0 * values[..., :1] + self.pinned)
        ranked = np.sort(np.concatenate(levels, axis=-1))
        return ranked @ self._shares(ranked.shape[-1])

    def tangent(self, values: Floats) -> Floats:
        """Return the y that attain phi at these eigenvalues."""
        levels = np.concatenate([*(side * (values - self.centre) for side in self.sides)])
        shares = np.empty(levels.size + 1)
        shares[np.argsort(np.r_[self.pinned, levels], kind="stable")] = self._shares(shares.size)
        return np.array(self.sides) @ shares[1:].reshape(-1, values.size)

    def nearest_dual(self, values: Floats, bonus: float = 0.0) -> Floats:
        """Return the y that minimise ``|y - values|^2 / 2 - bonus * sum |y|``."""
        sizes = np.abs(values) if self.is_two_sided else values
        sizes = sizes + (bonus if self._is_pinned else 0.0)
        total = np.clip(sizes, 0, 1).sum()
        if (wanted := np.clip(total, self.count - self._is_pinned, self.count)) != total:
            knots = np.sort(np.r_[sizes, sizes - 1])[::-1]
            rates = np.cumsum(np.repeat([1, -1], sizes.size)[np.argsort(-np.r_[sizes, sizes - 1])])
            totals = np.r_[0, np.cumsum(rates[:-1] * -np.diff(knots))]
            sizes = sizes - np.interp(wanted, totals, knots)
        return np.clip(sizes, 0, 1) * (np.sign(values) if self.is_two_sided else 1)

    def offset(self, values: Floats) -> float:
        """Return what phi may exceed <Y, L> by, for an admissible Y."""
        own = self.pinned * (self.count - np.abs(values).sum()) if self._is_pinned else 0.0
        return float(own - self.centre * values.sum())

    def bound(self, values: Floats) -> tuple[float, float]:
        largest, total = np.abs(values).max(), np.abs(values).sum()
        scale = 1 / max(1, largest, total / self.count)
        is_indefinite = not self.is_two_sided and values.min() < -_NOISE * largest
        least = self.count - self._is_pinned
        if 0 < total < least <= total / largest:
            scale = least / total
        if is_indefinite or scale * total < least * (1 - _NOISE * values.size):
            return 1.0, math.inf
        return float(scale), self.offset(scale * values)

    def elasticity(self, value: float, size: int) -> float:
        return abs(value) or abs(self.centre)

    def add_cones(
        self, builder: Builder, matrix: Affine, level: Affine, typical: float, side: int
    ) -> None:
        if self.count == 1:
            super().add_cones(builder, matrix, level, typical, side)
            return
        identity, cone = sp.csr_array(pack(np.eye(side))[:, None]), barriers.Spectral(side, 1)
        matrix = matrix - self.centre * pack(np.eye(side))
        # The sum is the most that count * t can be, less the amounts by which levels fall under t.
        threshold = builder.unknown(np.full(1, typical))
        under = builder.unknown(np.full(packed_size(side), typical))
        builder.spectral(cone, under)
        builder.spectral(cone, matrix + under - threshold.mapped(identity))
        if self._is_pinned:
            builder.nonnegative(own := builder.unknown(np.full(1, typical)))
            builder.nonnegative(own - threshold + self.pinned)
            level = level + own
        builder.nonnegative(self.count * threshold - under.mapped(identity.T) - level)

    def _shares(self, size: int) -> Floats:
        return np.clip(self.count - np.arange(size), 0, 1)


MIXING_RATE = Extremes(centre=1.0, is_two_sided=True, sign=-1)

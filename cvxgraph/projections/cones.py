"""Products of the cones that SCS takes, in its order and layout: projection and membership."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.linalg.symmetric import pack, unpack

_TINY = 3


@dataclass(frozen=True)
class ConeProduct:
    """Counts of zero and nonnegative rows, sizes of second-order and semidefinite cones, the
    count of exponential cones, and the exponents of power cones.
    """

    zero: int = 0
    nonneg: int = 0
    soc: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exp: int = 0
    power: tuple[float, ...] = ()

    @cached_property
    def sizes(self) -> Ints:
        """The number of rows of each cone. A zero or nonnegative row is a cone of its own."""
        triangles = [side * (side + 1) // 2 for side in self.psd]
        triples = [3] * (self.exp + len(self.power))
        return np.r_[np.ones(self.zero + self.nonneg), self.soc, triangles, triples].astype(int)

    @cached_property
    def starts(self) -> tuple[Ints, Ints, Ints]:
        """The first rows of the second-order, semidefinite and three-row cones, and one more."""
        start = np.r_[0, np.cumsum(self.sizes)][self.zero + self.nonneg :]
        socs, psds = len(self.soc), len(self.psd)
        return start[: socs + 1], start[socs : socs + psds + 1], start[socs + psds :]

    @cached_property
    def semidefinite_rows(self) -> dict[int, Ints]:
        sides, start = np.array(self.psd), self.starts[1]
        return {
            side: start[:-1][sides == side, None] + np.arange(side * (side + 1) // 2)
            for side in set(self.psd)
        }

    @cached_property
    def rotation(self) -> Sparse:
        """The map from each second-order cone's (t, a, ...) to (t + a, t - a, ...)."""
        start, size = self.starts[0], int(self.sizes.sum())
        tops = start[:-1][np.diff(start) > 1]
        rows, columns = np.r_[tops, tops + 1, tops + 1], np.r_[tops + 1, tops, tops + 1]
        change = np.repeat([1.0, 1.0, -2.0], tops.size), (rows, columns)
        return sp.eye_array(size, format="csr") + sp.csr_array(change, shape=(size, size))

    @cached_property
    def homogeneity(self) -> Sparse:
        """Scaling the rotated rows by exp(r) keeps the cones as they are if this times r is 0."""
        start, triples = self.starts[0], self.starts[2][:-1]
        tops = np.repeat(start[:-1], np.diff(start))
        rows = np.arange(start[0], start[-1])
        # Each row's scale is a weighted geometric mean of two others'.
        rest = rows > tops + 1
        parts: list[tuple[Any, ...]] = [(rows[rest], tops[rest], tops[rest] + 1, 0.5)]
        for side, packed in self.semidefinite_rows.items():
            i, j = np.triu_indices(side)
            diagonal = packed[:, i == j]
            parts.append((packed[:, i < j], diagonal[:, i[i < j]], diagonal[:, j[i < j]], 0.5))
        exponential, power = triples[: self.exp], triples[self.exp :]
        parts += [(exponential + k, exponential + 1, exponential + 1, 0.5) for k in (0, 2)]
        parts.append((power + 2, power, power + 1, np.array(self.power)))
        own, one, other, share = (
            np.concatenate([np.broadcast_to(part[k], part[0].shape).ravel() for part in parts])
            for k in range(4)
        )
        entries = np.r_[-np.ones(own.size), share, 1 - share]
        places = np.tile(np.arange(own.size), 3), np.r_[own, one, other]
        return sp.csr_array((entries, places), shape=(own.size, int(self.sizes.sum())))

    @classmethod
    def joined(cls, parts: Sequence["ConeProduct"]) -> tuple["ConeProduct", Ints]:
        """Return the product of several, and the order that sorts their stacked rows by kind."""
        triangles = [sum(side * (side + 1) // 2 for side in c.psd) for c in parts]
        counts = [
            (c.zero, c.nonneg, sum(c.soc), psd, 3 * c.exp, 3 * len(c.power))
            for c, psd in zip(parts, triangles, strict=True)
        ]
        kinds = np.repeat(np.tile(np.arange(6), len(parts)), np.array(counts, dtype=int).ravel())
        product = cls(
            sum(c.zero for c in parts),
            sum(c.nonneg for c in parts),
            tuple(size for c in parts for size in c.soc),
            tuple(side for c in parts for side in c.psd),
            sum(c.exp for c in parts),
            tuple(power for c in parts for power in c.power),
        )
        return product, np.argsort(kinds, kind="stable")

    def contains(self, point: Floats, error: Floats, *, dual: bool = False) -> bool:
        """Tell whether ``point``, give or take ``error``, is in the cones, or in their duals.

        The distance cannot tell: (-40, 1, 0) is 4e-18 from the exponential cone, but no relative
        change of its entries puts it inside. So each cone's own inequality is evaluated.
        """
        if not np.isfinite(point).all():
            return False
        point = np.where(np.abs(point) <= error, 0.0, point)
        error = error * (point != 0)
        high, small = point + error, np.abs(point) - error
        tops, start = self.starts[0], self.starts[2][0]
        holds = [dual or not point[: self.zero].any(), (point[self.zero : tops[0]] >= 0).all()]
        holds += [np.linalg.norm(small[a + 1 : b]) <= high[a] for a, b in pairwise(tops)]
        for side, blocks in self.semidefinite_rows.items():
            holds += map(_is_semidefinite, unpack(point[blocks], side), unpack(error[blocks], side))

        block = slice(start, start := start + 3 * self.exp)
        (x, y, _), (dx, dy, _), (_, _, z) = (
            v[block].reshape(-1, 3).T for v in (point, error, high)
        )
        x, y = (x - y - dx - dy, -x) if dual else (x - dx, y)
        holds.append((x + rel_entr(y, z) <= 0).all())

        alpha, (x, y, _) = np.array(self.power), high[start:].reshape(-1, 3).T
        x, y = (x / alpha, y / (1 - alpha)) if dual else (x, y)
        holds.append((np.minimum(x, y) >= 0).all())
        holds.append((np.abs(x) ** alpha * np.abs(y) ** (1 - alpha) >= small[start + 2 :: 3]).all())
        return all(holds)

    def project(self, point: Floats) -> Floats:
        out = point.copy()
        out[: self.zero] = 0
        linear = out[self.zero : self.zero + self.nonneg]
        np.maximum(linear, 0, out=linear)
        if self.soc:
            start = self.starts[0]
            _project_second_order(out[start[0] : start[-1]], start - start[0])
        for side, rows in self.semidefinite_rows.items():
            out[rows] = _project_semidefinite(out[rows], side)
        if self.exp or self.power:
            from cvxgraph.projections import three_row_cones

            triples = out[self.starts[2][0] :].reshape(-1, 3)
            if self.exp:
                three_row_cones.project_exponential(triples[: self.exp])
            if self.power:
                three_row_cones.project_power(triples[self.exp :], np.array(self.power))
        return out


def _project_second_order(rows: Floats, start: Ints) -> None:
    tops = start[:-1]
    height = rows[tops]
    rows[tops] = 0
    radius = np.sqrt(np.add.reduceat(rows**2, tops))
    target = np.clip((radius + height) / 2, 0, radius)
    rows *= np.repeat(target / np.where(radius > 0, radius, 1), np.diff(start))
    rows[tops] = np.maximum(height, target)


def _project_semidefinite(packed: Floats, side: int) -> Floats:
    """SCS's lower triangles, column by column, are packed just as ``symmetric`` packs."""
    if side <= _TINY:
        from cvxgraph.linalg import jacobi

        return jacobi.clip(packed, side, 0, np.inf).reshape(packed.shape)
    values, vectors = np.linalg.eigh(unpack(packed, side))
    return pack((vectors * np.maximum(values, 0)[:, None, :]) @ vectors.mT)


def _is_semidefinite(matrix: Floats, error: Floats) -> bool:
    used = matrix.diagonal() > 0
    if matrix[~used].any() or not used.any():
        return not matrix.any()
    roots = np.sqrt(matrix.diagonal()[used])
    matrix, error = (m[np.ix_(used, used)] / np.outer(roots, roots) for m in (matrix, error))
    return bool(np.linalg.eigvalsh(matrix)[0] >= -error.sum(axis=1).max())

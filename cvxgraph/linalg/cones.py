"""Projection onto a product of the cones that SCS takes, in SCS's order and layout."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgraph._typing import Floats, Ints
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
    def _starts(self) -> tuple[Ints, Ints, Ints]:
        """The first rows of the second-order, semidefinite and three-row cones, and one more."""
        start = np.r_[0, np.cumsum(self.sizes)][self.zero + self.nonneg :]
        socs, psds = len(self.soc), len(self.psd)
        return start[: socs + 1], start[socs : socs + psds + 1], start[socs + psds :]

    @cached_property
    def _psd_rows(self) -> dict[int, Ints]:
        sides, start = np.array(self.psd), self._starts[1]
        return {
            side: start[:-1][sides == side, None] + np.arange(side * (side + 1) // 2)
            for side in set(self.psd)
        }

    def project(self, point: Floats) -> Floats:
        out = point.copy()
        out[: self.zero] = 0
        linear = out[self.zero : self.zero + self.nonneg]
        np.maximum(linear, 0, out=linear)
        if self.soc:
            start = self._starts[0]
            _project_second_order(out[start[0] : start[-1]], start - start[0])
        for side, rows in self._psd_rows.items():
            out[rows] = _project_semidefinite(out[rows], side)
        if self.exp or self.power:
            from cvxgraph.linalg import three_row_cones

            triples = out[self._starts[2][0] :].reshape(-1, 3)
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

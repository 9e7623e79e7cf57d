"""Bounds on the eigenvalues of a metric variable, which join the box."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import diagonal_slots, pack, packed_size, unpack, unpacking
from cvxgraph.routing.parse.box import Box
from cvxgraph.routing.parse.columns import Columns


class Spectra:
    """``cells`` has a row of columns for each matrix of these variables, which have one side."""

    def __init__(self, columns: Columns, variables: list[cp.Variable]) -> None:
        self.side = variables[0].shape[-1]
        spans = [np.arange(columns.size)[columns.span(variable)] for variable in variables]
        self.cells = np.concatenate(spans).reshape(-1, packed_size(self.side))
        self._cell = np.full(columns.size, -1)
        self._cell[self.cells] = np.arange(len(self.cells))[:, None]
        self._box = Box(np.full(len(self.cells), -np.inf), np.full(len(self.cells), np.inf))

    @property
    def holds(self) -> Bools:
        return self._cell >= 0

    def add(self, owner: Any, entries: AffineMap, shape: tuple[int, ...]) -> bool:
        """Take ``entries >> 0`` if each of its matrices is a W + b I, for one of the cells."""
        if shape[-1] != self.side:
            return False
        packing, width = unpacking(shape).T.tocsr(), self.cells.shape[1]
        matrix = packing @ entries.sparse
        if not (np.diff(matrix.indptr) == 1).all():
            return False
        columns, factors = matrix.indices.reshape(-1, width), matrix.data.reshape(-1, width)
        offsets, cell = (packing @ entries.offset).reshape(-1, width), self._cell[columns[:, 0]]
        if not (
            (cell >= 0).all()
            and (columns == self.cells[cell]).all()
            and np.allclose(factors, factors[:, :1], rtol=1e-14, atol=0)
            and np.isfinite(offsets).all()
            and (offsets == offsets[:, :1] * pack(np.eye(self.side))).all()
        ):
            return False
        self._box.add(owner, np.arange(cell.size), cell, -factors[:, 0], -offsets[:, 0], False)
        return True

    def charges_traces(self, matrix: Sparse) -> bool:
        """Tell whether these rows depend on each matrix through its trace alone."""
        first, identity = matrix[:, self.cells[:, 0]], pack(np.eye(self.side))
        return not any(
            (matrix[:, column] - share * first).count_nonzero()
            for column, share in zip(self.cells.T, identity, strict=True)
        )

    def bound(self, lower: Floats, upper: Floats) -> None:
        """Write the eigenvalues' bounds to the diagonal columns."""
        diagonal = self.cells[:, diagonal_slots(self.side)]
        lower[diagonal], upper[diagonal] = self._box.lower[:, None], self._box.upper[:, None]

    def duals(self, gain: Floats) -> list[tuple[Any, Ints, Floats]]:
        """Return each bound's dual, entry by entry: the part of the gain that has its sign."""
        values, vectors = np.linalg.eigh(unpack(gain[self.cells], self.side))
        outers = np.einsum("cik,cjk->kcij", vectors, vectors).reshape(self.side, len(values), -1)
        shares, area = [], self.side**2
        for value, outer in zip(values.T, outers, strict=True):
            for claim, held in self._box.held(value):
                where = (np.r_[claim.rows][:, None] * area + np.arange(area)).ravel()
                shares.append((claim.owner, where, (held[:, None] * outer[claim.columns]).ravel()))
        return shares

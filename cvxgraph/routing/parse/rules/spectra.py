"""Bounds on the eigenvalues of a metric variable, which join the box."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.linalg import jacobi
from cvxgraph.linalg.symmetric import diagonal_slots, packed_size, trace_charges, unpack, unpacking
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.box import Box
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.forms import Form


class Spectra:
    """``cells`` has a row of columns for each matrix of these variables, which have one side."""

    def __init__(self, columns: Columns, variables: list[cp.Variable]) -> None:
        self.side, self._columns = variables[0].shape[-1], columns
        spans = [np.arange(columns.size, dtype=np.int32)[columns.span(v)] for v in variables]
        self.cells = np.concatenate(spans).reshape(-1, packed_size(self.side))
        self._cell = np.full(columns.size, -1, np.int32)
        self._cell[self.cells] = np.arange(len(self.cells))[:, None]
        self._box = Box(np.full(len(self.cells), -np.inf), np.full(len(self.cells), np.inf))
        self._of_largest: set[Any] = set()

    @property
    def holds(self) -> Bools:
        return self._cell >= 0

    def add(self, owner: Any, matrices: Any) -> bool:
        """Take ``matrices >> 0`` if each of them is a W + b I, for one of the cells."""
        if (found := self._read(matrices)) is None:
            return False
        cell, factor, offset = found
        self._box.add(owner, np.arange(cell.size), cell, -factor, -offset, False)
        return True

    def add_largest(self, owner: Any, form: Form, origin: Ints | None) -> bool:
        """Take ``form <= 0`` if each row bounds the largest eigenvalue of one such matrix."""
        if len(form.parts) != 1 or not (form.offset < np.inf).all():
            return False
        ((atom, rows),) = form.parts.values()
        if type(atom) is not cp.lambda_max or (np.diff(rows.indptr) != 1).any():
            return False
        if not np.isfinite(rows.data).all() or (found := self._read(atom.args[0])) is None:
            return False
        cell, factor, offset = (each[rows.indices] for each in found)
        origin = np.arange(form.size) if origin is None else origin
        self._box.add(
            owner, origin, cell, rows.data * factor, rows.data * offset + form.offset, False
        )
        self._of_largest.add(owner)
        return True

    def _read(self, matrices: Any) -> tuple[Ints, Floats, Floats] | None:
        """Return the cell, a and b of each matrix."""
        if matrices.shape[-1] != self.side or (form := forms.read(matrices)).atoms():
            return None
        entries, area = self._columns.affine(form), self.side**2
        if (np.diff((matrix := entries.sparse).indptr) != 1).any():
            return None
        columns, factors, offsets = (
            each.reshape(-1, area).T for each in (matrix.indices, matrix.data, entries.offset)
        )
        cell, one = self._cell[columns[0]], unpacking((self.side, self.side))
        is_bound = (cell >= 0).all() and np.isfinite(offsets).all()
        is_bound = is_bound and all(
            (columns[k] == self.cells[cell, one.indices[k]]).all()
            and np.allclose(factors[k], one.data[k] * factors[0], rtol=1e-14, atol=0)
            and (offsets[k] == diagonal * offsets[0]).all()
            for k, diagonal in enumerate(np.eye(self.side).ravel())
        )
        return (cell, factors[0], offsets[0]) if is_bound else None

    def charges_traces(self, matrix: Sparse) -> bool:
        """Tell whether these rows depend on each matrix through its trace alone."""
        return trace_charges(matrix, self.cells, self.side) is not None

    def bound(self, lower: Floats, upper: Floats) -> None:
        """Write the eigenvalues' bounds to the diagonal columns. No metric has a negative one."""
        for slot in diagonal_slots(self.side):
            lower[self.cells[:, slot]] = np.maximum(self._box.lower, 0)
            upper[self.cells[:, slot]] = self._box.upper

    def duals(self, gain: Floats) -> Iterator[tuple[Any, Ints | slice, Floats]]:
        """Yield each bound's dual, entry by entry: the part of the gain that has its sign."""
        values, vectors = jacobi.decompose(gain[self.cells], self.side)
        del gain
        values[(self._box.lower < 0)[:, None] & (values < 0)] = 0
        area = self.side**2
        for shares in zip(*map(self._box.held, values.T), strict=True):
            (owner, _, rows, cells, _), held = shares[0][0], np.stack([s[1] for s in shares], 1)
            if owner in self._of_largest:
                yield owner, rows, held.sum(axis=1)
                continue
            if isinstance(rows, slice):
                rows = slice(rows.start * area, rows.stop * area)
            else:
                rows = (rows[:, None] * area + np.arange(area)).ravel()
            yield owner, rows, unpack(jacobi.compose(held, vectors[cells]), self.side).ravel()

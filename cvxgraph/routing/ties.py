"""Equalities between two columns, which are removed by making the two one.

They tie the potential across a set of targets, define ``w == base + u``, or impose a symmetry.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.linalg.factor import symmetric_solver
from cvxgraph.routing.program import Program, Rows

PLAIN = -1


class Ties:
    """Column j equals column ``leader[j]`` plus ``shift[j]``. Takes its rows out of the program.

    ``owner`` marks the columns of each potential with its number. Those tie only to their own
    kind or to PLAIN columns, and with no shift. Other marks below PLAIN keep them away.
    """

    def __init__(self, program: Program, owner: Ints) -> None:
        size = owner.size
        self._box, self.shift = program.box, np.broadcast_to(0.0, size)
        self._leader: Ints | None = None
        self._rows: list[Rows] = []
        chosen = [_is_tie(rows) for rows in program.rows]
        if program.spectra is not None:
            for rows, ties in zip(program.rows, chosen, strict=True):
                ties &= abs(rows.affine.sparse) @ program.spectra.holds == 0
        if not any(ties.any() for ties in chosen):
            return
        allowed = _allowed([r.take(c) for r, c in zip(program.rows, chosen, strict=True)], owner)
        remaining = []
        for rows, ties, keep in zip(program.rows, chosen, allowed, strict=True):
            ties[ties] = keep
            self._rows += [rows.take(ties)] * bool(ties.any())
            remaining += [rows.take(~ties)] * (not ties.all())
            rows.part.role = "ties" if ties.all() else rows.part.role
        program.rows = remaining
        if not self._rows:
            return

        self._matrix, offset = _stacked(self._rows)
        group = _groups(self._matrix)
        self._leader = np.unique(group, return_index=True)[1][group]
        self._followers = np.flatnonzero(self._leader != np.arange(size))
        self._norms = np.abs(self._matrix.data[::2])
        self._incidence = sp.csr_array(sp.diags_array(1 / self._norms) @ self._matrix)
        self._incidence = self._incidence[:, self._followers]
        self._solve = symmetric_solver(self._incidence.T @ self._incidence)
        offset, self.shift = offset / self._norms, np.zeros(size)
        self.shift[self._followers] = -self._solve(self._incidence.T @ offset)
        miss = np.abs(self._incidence @ self.shift[self._followers] + offset)
        of_row = group[self._matrix.indices[::2]]  # errors spread through a group, and no further
        if (miss > 1e-9 * np.bincount(of_row, np.abs(offset))[of_row]).any():
            program.contradiction = "the equalities contradict each other"

    @property
    def leader(self) -> Ints:
        return np.arange(self._box.lower.size) if self._leader is None else self._leader

    def bounds(self) -> tuple[Floats, Floats]:
        """Return the bounds that each leader inherits from its whole group."""
        if self._leader is None:
            return self._box.lower, self._box.upper
        lower, upper = self._box.lower - self.shift, self._box.upper - self.shift
        np.maximum.at(lower, self._leader, lower.copy())
        np.minimum.at(upper, self._leader, upper.copy())
        return lower, upper

    def pooled(self, values: Floats) -> Floats:
        """Return each group's total at its leader, and 0 at the other columns."""
        return values if self._leader is None else np.bincount(self._leader, values, values.size)

    def duals(self, gain: Floats) -> list[tuple[Any, Ints | slice, Floats]]:
        """Return the duals of bounds and ties, which together hold back each column's ``gain``."""
        if self._leader is None:
            return self._box.duals(gain)
        total = self.pooled(gain)
        room = np.where(
            total[self._leader] > 0, self._box.upper - self.shift, self.shift - self._box.lower
        )
        order = np.lexsort((room, self._leader))
        tightest = order[np.r_[True, np.diff(self._leader[order]) > 0]]
        held = np.zeros(gain.size)
        held[tightest] = total[self._leader[tightest]]

        duals = self._incidence @ self._solve((gain - held)[self._followers]) / self._norms
        pieces = np.split(duals, np.cumsum([rows.origin.size for rows in self._rows])[:-1])
        passed = [(r.part, r.origin, piece) for r, piece in zip(self._rows, pieces, strict=True)]
        return [*self._box.duals(held), *passed]


def _is_tie(rows: Rows) -> Bools:
    matrix = rows.affine.sparse
    first = matrix.indptr[:-1]
    opposite = matrix.data[first] == -matrix.data[matrix.indptr[1:] - 1]
    return rows.equal & (np.diff(matrix.indptr) == 2) & opposite


def _stacked(parts: list[Rows]) -> tuple[sp.csr_array, Floats]:
    matrix = sp.vstack([rows.affine.sparse for rows in parts], format="csr")
    return matrix, np.concatenate([rows.affine.offset for rows in parts])


def _groups(matrix: sp.csr_array) -> Ints:
    ends = matrix.indices[::2], matrix.indices[1::2]
    graph = sp.csr_array((np.ones(matrix.shape[0], bool), ends), shape=(matrix.shape[1],) * 2)
    return connected_components(graph, directed=False)[1]


def _allowed(candidates: list[Rows], owner: Ints) -> list[Bools]:
    matrix, offset = _stacked(candidates)
    group = _groups(matrix)
    potential = np.full(group.max() + 1, PLAIN)
    np.maximum.at(potential, group, owner)
    foreign = (owner != PLAIN) & (owner != potential[group])
    of_row = group[matrix.indices[::2]]
    spoilt = np.zeros(potential.size, dtype=bool)
    spoilt[group[foreign]] = spoilt[of_row[offset != 0]] = True
    allowed = ~(spoilt & (potential != PLAIN))[of_row]
    return np.split(allowed, np.cumsum([rows.origin.size for rows in candidates])[:-1])

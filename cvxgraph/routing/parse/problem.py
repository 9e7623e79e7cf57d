"""A problem without its graph atoms, as data. Over the vector x of all columns:

minimise    cost(x) + the terms that are costs
subject to  lower <= x <= upper, the rows, the terms that are constraints, the conic fallback
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.backends.terms import Term
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.parse.conic import ConicFallback
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.rules.spectra import Spectra

_MANY = 100_000  # entries, from which a second copy of them counts


@dataclass(frozen=True)
class Rows:
    """``affine(x) <= 0``, or ``== 0``. ``origin`` is the entry of the constraint behind each row.

    ``error`` bounds what cancellation has done to each offset. Once columns have been substituted,
    ``unreduced`` is the same rows over the user's columns.
    """

    part: Part
    affine: AffineMap
    origin: Ints
    equal: bool
    error: Floats | None = None
    unreduced: AffineMap | None = None

    @property
    def counts(self) -> Ints:
        return np.diff(self.affine.sparse.indptr)

    def take(self, chosen: Bools) -> "Rows":
        if chosen.all():
            return self
        affine, unreduced = (
            each and AffineMap(each.sparse[chosen], each.offset[chosen])
            for each in (self.affine, self.unreduced)
        )
        error = None if self.error is None else self.error[chosen]
        assert affine is not None
        return Rows(self.part, affine, self.origin[chosen], self.equal, error, unreduced)


class ParsedTerm(NamedTuple):
    """A convex term. ``origin`` is as for rows, and the rest as in ``rules.Match``."""

    part: Part
    term: Term
    origin: Ints | slice
    multiplier: Callable[[Floats], Any] | None
    is_monotone: bool


@dataclass(frozen=True)
class ParsedProblem:
    """``roles`` lists every constraint and nonlinear cost, in order.

    ``outer`` holds the bounds, each widened by its own rounding error, if any has one.
    ``contradiction`` says why no point is feasible, once that is known.
    """

    cost: AffineMap
    lower: Floats
    upper: Floats
    rows: tuple[Rows, ...] = ()
    budgets: tuple[Rows, ...] = ()
    terms: tuple[ParsedTerm, ...] = ()
    conic: ConicFallback | None = None
    spectra: Spectra | None = None
    roles: Mapping[Part, Role] = field(default_factory=dict)
    outer: tuple[Floats, Floats] | None = None
    contradiction: str | None = None

    def with_roles(self, changes: Mapping[Part, Role]) -> "ParsedProblem":
        roles = {part: changes.get(part, role) for part, role in self.roles.items()}
        return replace(self, roles=roles)

    def with_rows(self, added: Iterable[Rows]) -> "ParsedProblem":
        return replace(self, rows=(*self.rows, *added))

    def without_rows(self, removed: Iterable[Bools]) -> "ParsedProblem":
        pairs = zip(self.rows, removed, strict=True)
        return replace(self, rows=tuple(rows.take(~gone) for rows, gone in pairs if not gone.all()))


def stacked(blocks: tuple[Rows, ...]) -> tuple[AffineMap, Bools]:
    """Return all the rows as one map, and which of them are equalities."""
    matrices = [rows.affine.sparse for rows in blocks]
    matrix = matrices[0] if len(blocks) == 1 else sp.vstack(matrices, format="csr")
    offset = np.concatenate([rows.affine.offset for rows in blocks])
    if len(blocks) > 1 and matrix.nnz >= _MANY and matrix.has_canonical_format:
        _share_entries(blocks, matrix, offset)
    equal = np.repeat([rows.equal for rows in blocks], [rows.affine.size for rows in blocks])
    return AffineMap(matrix, offset), equal


def _share_entries(blocks: tuple[Rows, ...], stack: Sparse, offset: Floats) -> None:
    """Let the blocks, which the duals still need, keep their entries in the stack's memory."""
    first = top = 0
    for rows in blocks:
        own = rows.affine.sparse
        entries, data = slice(first, first := first + own.nnz), own.data
        for matrix in (own, (rows.unreduced or rows.affine).sparse):
            if np.may_share_memory(matrix.data, data) and matrix.indptr.dtype == stack.indptr.dtype:
                matrix.data, matrix.indices = stack.data[entries], stack.indices[entries]
                if np.array_equal(matrix.indptr, starts := stack.indptr[: matrix.indptr.size]):
                    matrix.indptr = starts
        shared, before = offset[top : (top := top + rows.affine.size)], rows.affine.offset
        for affine in (rows.affine, rows.unreduced or rows.affine):
            if np.may_share_memory(affine.offset, before):
                object.__setattr__(affine, "offset", shared)

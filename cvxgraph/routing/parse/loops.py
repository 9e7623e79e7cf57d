"""Reading the many short bounds of a Python loop, such as ``2 * w[i] >= lo[i]``, as one block.

A ``Form`` costs a few sparse matrices however small it is. A bound needs only a column, a factor
and an offset for each entry. Whatever else a constraint holds, bad data included, leaves it to the
general reader and its messages.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.adapter import internals
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.columns import Columns, is_symmetric
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.noise import snapped
from cvxgraph.routing.parse.parts import Part
from cvxgraph.routing.parse.problem import Rows

_LONGEST = 1000  # a longer constraint gains little time here, and takes more memory


@dataclass(frozen=True, eq=False, kw_only=True)
class Loop(Part):
    """Several constraints as one. Member k has the entries ``starts[k]`` to ``starts[k + 1]``."""

    members: Sequence[Part]
    starts: Ints

    def split(self, entries: Ints | slice, values: Floats) -> Iterator[tuple[Part, slice, Floats]]:
        """Give each member its own of these entries' values, unless all of them are zero."""
        total, starts = np.zeros(self.starts[-1]), self.starts.tolist()
        total[entries] = values
        for k in np.unique(np.searchsorted(starts, np.flatnonzero(total), "right")).tolist():
            yield self.members[k - 1], slice(None), total[starts[k - 1] : starts[k]]


def gather(parts: Sequence[Part], columns: Columns) -> tuple[list[Rows], set[Part]]:
    """Return the rows of the user's short bounds, and the parts that they stand for."""
    reader = _Reader(columns)
    tables: dict[bool, dict[Part, Floats]] = {False: {}, True: {}}
    with np.errstate(all="ignore"):
        for part in parts:
            if part.original is not None and (difference := internals.as_difference(part.item)):
                expr, equal = difference
                if (table := reader.table(expr)) is not None:
                    tables[equal][part] = table
    tables = {equal: _valid(some, equal) for equal, some in tables.items() if some}
    rows = [_rows(some, equal, columns.size) for equal, some in tables.items() if some]
    return rows, {part for some in tables.values() for part in some}


def _joined(tables: dict[Part, Floats]) -> tuple[Floats, Ints]:
    starts = np.cumsum([0, *(table.shape[1] for table in tables.values())])
    return np.concatenate(list(tables.values()), axis=1), starts


def _valid(tables: dict[Part, Floats], equal: bool) -> dict[Part, Floats]:
    """Keep the constraints that bound a column in each row, if only by infinity."""
    (_, factor, offset, _), starts = _joined(tables)
    can_hold = np.isfinite(offset) if equal else offset < np.inf
    is_valid = np.logical_and.reduceat(np.isfinite(factor) & (factor != 0) & can_hold, starts[:-1])
    return {part: tables[part] for part, kept in zip(tables, is_valid, strict=True) if kept}


def _rows(tables: dict[Part, Floats], equal: bool, width: int) -> Rows:
    (column, factor, offset, size), starts = _joined(tables)
    offset, sizes = snapped(offset, size)
    entries = factor, column.astype(np.intp), np.arange(column.size + 1)
    affine = AffineMap(sp.csr_array(entries, (column.size, width)), offset)
    first = next(iter(tables))
    loop = Loop(first.item, first.number, first.original, members=list(tables), starts=starts)
    return Rows(loop, affine, np.arange(column.size), equal, Form({}, offset, {}, sizes).error)


class _NoBound(Exception):
    pass


class _Entries(NamedTuple):
    """``factor * x[column] + offset``, where ``size`` sums the offset's terms in absolute value.

    Each field broadcasts to the expression's shape. A constant has no ``column``.
    """

    column: Any
    factor: Any
    offset: Any
    size: Any


class _Reader:
    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._selected_from: dict[int, _Entries] = {}

    def table(self, expr: Any) -> Floats | None:
        """Return the four fields as rows, or None unless each entry has one column."""
        if not 0 < expr.size <= _LONGEST:
            return None
        try:
            entries = self._read(expr)
        except (_NoBound, ValueError):
            return None
        if entries.column is None:
            return None
        table = np.empty((4, *expr.shape))
        table[0], table[1], table[2], table[3] = entries
        return table.reshape(4, -1)

    def _read(self, node: Any) -> _Entries:
        kind: Any = type(node)
        return _rule(kind)(self, node)

    def _variable(self, node: cp.Variable) -> _Entries:
        if is_symmetric(node):
            raise _NoBound
        span = self._columns.span(node)
        return _Entries(np.arange(span.start, span.stop).reshape(node.shape), 1.0, 0.0, 0.0)

    def _constant(self, node: Any) -> _Entries:
        if type(node) is cp.Constant and not node.shape and np.isrealobj(node.value):
            value = node.value
        elif node.is_constant():
            value = forms.constant(node)
        else:
            raise _NoBound
        if not isinstance(value, np.ndarray):
            raise _NoBound
        value = value[()]
        return _Entries(None, 0.0, value, abs(value))

    def _sum(self, node: Any) -> _Entries:
        column, factor, offset, size = None, 0.0, 0.0, 0.0
        for arg in node.args:
            term = self._read(arg)
            if term.column is not None:
                if column is not None:
                    raise _NoBound
                column, factor = term.column, term.factor
            offset, size = offset + term.offset, size + term.size
        return _Entries(column, factor, offset, size)

    def _negation(self, node: Any) -> _Entries:
        column, factor, offset, size = self._read(node.args[0])
        return _Entries(column, -factor, -offset, size)

    def _product(self, node: Any) -> _Entries:
        entries, known = map(self._read, node.args)
        if is_product := type(node) is cp.multiply:
            entries, known = (entries, known) if known.column is None else (known, entries)
        if known.column is not None:
            raise _NoBound
        by = known.offset if is_product else np.divide(1.0, known.offset)
        column, factor, offset, size = entries
        return _Entries(column, factor * by, offset * by, size * abs(by))

    def _selection(self, node: Any) -> _Entries:
        """A loop selects from the same expression each time, so that is read once."""
        if len(node.args) > 1:
            return self._constant(node)
        (arg,) = node.args
        if (whole := self._selected_from.get(id(arg))) is None:
            fields = (
                np.broadcast_to(each, arg.shape) if isinstance(each, np.ndarray) else each
                for each in self._read(arg)
            )
            whole = self._selected_from[id(arg)] = _Entries(*fields)
        return _Entries(*[node.numeric([f]) if isinstance(f, np.ndarray) else f for f in whole])


@functools.cache
def _rule(kind: type) -> Callable[[_Reader, Any], _Entries]:
    rules: dict[Any, Callable[[_Reader, Any], _Entries]] = {
        cp.Variable: _Reader._variable,
        internals.Add: _Reader._sum,
        internals.Negate: _Reader._negation,
        internals.SELECTIONS: _Reader._selection,
    }
    if kind in (cp.multiply, internals.Divide):
        return _Reader._product
    return next((rule for key, rule in rules.items() if issubclass(kind, key)), _Reader._constant)

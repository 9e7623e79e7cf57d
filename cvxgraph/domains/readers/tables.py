"""Reading edges from the columns of a table. pandas is never imported here."""

from collections.abc import Hashable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.domains.checks import is_collection, is_frame, is_integer, is_series
from cvxgraph.domains.readers import labels
from cvxgraph.domains.readers.edge_lists import EdgeData
from cvxgraph.domains.readers.labelled import as_pandas, check_direction, in_row_order, row_labels


def read_table(rows: Any, source: Any, target: Any, weight: Any, nodes: Any) -> EdgeData:
    if not is_collection(rows):
        raise TypeError(
            f"rows must be a table of edges, not {type(rows).__name__}. To read a file, use "
            "pandas.read_csv or csv.DictReader first"
        )
    rows, index = _with_index(rows)
    if is_frame(rows) and (source, target) == (0, 1):
        check_direction("rows", rows.columns[:2].tolist())
    if isinstance(rows, np.ndarray) and not rows.dtype.names and rows.size and rows.ndim != 2:
        raise ValueError(f"rows must have two axes, but its shape is {rows.shape}")
    if isinstance(rows, np.matrix):
        rows = np.asarray(rows)
    elif not (is_frame(rows) or isinstance(rows, np.ndarray | Mapping | list)):
        rows = list(rows)
    tails, heads = _column(rows, "source", source), _column(rows, "target", target)
    if len(tails) != len(heads):
        raise ValueError(f"rows has {len(tails)} sources, but {len(heads)} targets")
    ids = labels.paired("rows", tails, heads)
    ends, names = labels.numbered("rows", ids)
    for blank in () if isinstance(ids, np.ndarray) else (None, ""):
        if blank in names:
            row = int(np.argmax((ends == names.index(blank)).any(axis=1)))
            raise ValueError(f"rows[{row}] lacks a node: it has {blank!r}")
    if nodes is not None:
        ends, names = _in_order(ends, names, nodes)

    weights: Any
    if callable(weight):
        records = rows.to_dict("records") if is_frame(rows) else rows
        if isinstance(rows, Mapping):
            records = [dict(zip(rows, r, strict=True)) for r in zip(*rows.values(), strict=True)]
        weights = [np.inf if (value := weight(row)) is None else value for row in records]
    else:
        weights = None if weight is None else _column(rows, "weight", weight)
    return EdgeData(ends, names, weights, len(names), rows=index, is_order_chosen=nodes is not None)


def _with_index(rows: Any) -> tuple[Any, Any]:
    """Return the table, and the labels of its rows if it has any. Labelled columns are aligned."""
    if is_frame(rows := as_pandas(rows)):
        return rows, row_labels(rows)
    if not isinstance(rows, Mapping):
        return rows, None
    columns = {key: as_pandas(column) for key, column in rows.items()}
    index = next((row_labels(column) for column in columns.values() if is_series(column)), None)
    return {key: in_row_order(f"rows[{key!r}]", c, index) for key, c in columns.items()}, index


def _column(rows: Any, role: str, key: Any) -> Any:
    """Return one column, as an array or a list. Each keeps its own type, so ids stay exact."""
    if is_frame(rows):
        return rows.iloc[:, _position(role, key, list(rows.columns))].to_numpy()
    if isinstance(rows, Mapping):
        values = list(rows.values())[_position(role, key, list(rows))]
        if not is_collection(values):
            raise ValueError("a dict of rows must hold columns. Graph(rows) reads edges to weights")
        return values if isinstance(values, np.ndarray) else list(values)
    if not len(rows):
        return []
    if isinstance(rows, np.ndarray):
        if names := rows.dtype.names:
            return rows[names[_position(role, key, list(names))]]
        return rows[:, _position(role, key, list(range(rows.shape[1])))]

    first = rows[0]
    if not is_collection(first):
        raise ValueError(f"rows[0] is {first!r}, but a row must be a tuple or a dict")
    if isinstance(first, Mapping):
        key = list(first)[_position(role, key, list(first))]
    elif hasattr(first, "_fields"):
        key = _position(role, key, list(first._fields))
    else:
        key = _position(role, key, list(range(len(first))))
    column: list[Any] = []
    try:
        column.extend(map(itemgetter(key), rows))
    except (LookupError, TypeError):
        at = len(column)
        raise ValueError(f"rows[{at}] is {rows[at]!r}, which has no {role} {key!r}") from None
    return column


def _position(role: str, key: Any, names: list[Any]) -> int:
    """A name comes first. An integer that names no column is a position."""
    if key in names:
        return names.index(key)
    if is_integer(key) and -len(names) <= key < len(names):
        return int(key) % len(names)
    raise ValueError(f"{role} is {key!r}, but the columns of rows are {names}")


def _in_order(ends: Ints, names: list[Hashable], nodes: Any) -> tuple[Ints, list[Hashable]]:
    index = labels.listed(nodes)
    try:
        return np.array([index[label] for label in names], dtype=np.int64)[ends], list(index)
    except KeyError as error:
        raise ValueError(f"rows names the node {error.args[0]!r}, which nodes omits") from None

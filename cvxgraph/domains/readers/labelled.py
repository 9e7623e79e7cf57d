"""Data that carries labels, from pandas or xarray, neither of which is imported here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.domains.checks import is_data_array, is_series, warn

_FIRST = {"source", "from", "origin", "tail", "src", "u", "o", "row", "y", "lat", "latitude"}
_SECOND = {"target", "to", "destination", "head", "dst", "dest", "v", "d", "col", "column", "x"}
_SECOND |= {"lon", "longitude"}


def as_pandas(value: Any) -> Any:
    """Return a DataArray as a Series or a DataFrame, or as an array if it has no coordinates."""
    if not is_data_array(value):
        return value
    has_labels = value.indexes or are_reversed(value.dims)
    return value.to_pandas() if has_labels and value.ndim <= 2 else value.to_numpy()


def only_counts(index: Any) -> bool:
    """Tell pandas' default index 0, 1, 2, ..., which may hold no labels at all."""
    index = np.asarray(index)
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(index.size))


def row_labels(table: Any) -> Any:
    """Return a table's index in a form that pickles without pandas."""
    return range(len(table)) if only_counts(table.index) else table.index.to_numpy(copy=True)


def are_reversed(names: Sequence[Any]) -> bool:
    """Tell whether two names put a target before its source, or a column before its row."""
    words = [str(name).lower() for name in names]
    return len(words) == 2 and words[0] in _SECOND and words[1] in _FIRST


def check_direction(name: str, names: Sequence[Any]) -> None:
    if are_reversed(names):
        warn(
            f"{name} is read as leading from {names[0]!r} to {names[1]!r}, which is their order, "
            "but their names suggest the opposite. Swap them if that is meant, or else rename them"
        )


def rows_in(index: Any, rows: Any) -> Ints | None:
    """Return where each row is in a pandas index, if that has each of them once."""
    if rows is None or len(rows) != len(index) or not index.is_unique:
        return None
    position = {label: k for k, label in enumerate(index)}
    found = np.array([position.pop(label, -1) for label in rows], dtype=np.intp)
    return None if (found < 0).any() else found


def in_row_order(name: str, values: Any, rows: Any) -> Any:
    """Match a Series to the rows of a table, whose index is ``rows``, or None if it is unknown."""
    if not is_series(values):
        return values
    index, array = values.index, values.to_numpy()
    if rows is not None and len(rows) != len(index):
        return array  # for the caller to refuse
    if rows is None:
        if index.dtype.kind in "iu" and index.is_monotonic_increasing:
            return array  # a table's rows, or some of them, in their order
    elif np.array_equal(index, rows):
        return array
    elif (found := rows_in(index, rows)) is not None:
        choose = f"Use {name}.loc[table.index] for the first, or {name}.to_numpy() for the second"
        warn(
            f"{name} has the labels of the rows in another order, so it can be read by label or "
            f"by position. It is read by {'position' if only_counts(index) else 'label'}. {choose}"
        )
        return array if only_counts(index) else array[found]
    elif only_counts(index):
        return array
    warn(
        f"{name} is read by position, since its index names neither the edges nor the rows that "
        f"they came from. Index it by (u, v) to match it by label, or pass {name}.to_numpy() if "
        "its order is right"
    )
    return array

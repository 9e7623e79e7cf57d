"""Reading sets of places: by name or index, as flags, or as NumPy's searches return them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Ints
from cvxgraph.domains.checks import first_entry, is_collection, is_frame, is_series, warn
from cvxgraph.domains.readers.labelled import are_reversed, only_counts
from cvxgraph.domains.readers.node_values import Lookup, Nodes, check_order, indexed, looked_up


def read_cells(name: str, places: Any, shape: tuple[int, ...], mask: Bools | None) -> Ints:
    """Return the numbers of a grid's cells."""
    if (flagged := _flagged_keys(name, places)) is not None:
        places = flagged
    if is_frame(places) and are_reversed(names := places.columns.tolist()):
        warn(
            f"{name} has the columns {names}, so {names[0]!r} is read as the row index, but its "
            f"name suggests the column. Use {name}[{names[::-1]}] for that, or {name}.to_numpy()"
        )
    array = _as_array(name, places)
    if _is_nonzero_result(places) and len(places) == len(shape):
        array = _by_axis(name, array, shape)
    elif array.dtype == bool or _is_raster(name, places, array, shape):
        return _flagged_cells(name, array, shape, mask)
    if not array.size:
        return np.empty(0, dtype=np.intp)

    advice = f"{name} must be an index tuple, a list of them, or a raster of flags"
    if array.ndim not in (1, 2) or array.shape[-1] != len(shape):
        raise ValueError(
            f"{advice}. A place has {len(shape)} indices and a raster has the shape {shape}, "
            f"but its shape is {array.shape}"
        )
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{advice}, but it holds {array.dtype} values")
    array = np.ma.compress_rows(np.ma.atleast_2d(array)).reshape(-1, len(shape))
    for bad, fault in (
        (array != array.round(), "but indices must be whole numbers"),
        (~_inside(array, shape), f"which is off a grid of shape {shape}"),
    ):
        if bad.any():
            raise ValueError(f"{name} holds {tuple(array[bad.any(axis=1)][0].tolist())}, {fault}")
    cells = array.astype(np.intp)
    nodes = np.ravel_multi_index(tuple(cells.T), shape)
    if mask is not None and (blocked := mask.ravel()[nodes]).any():
        raise ValueError(
            f"{name} holds {tuple(cells[blocked][0].tolist())}, which is on a barrier: a masked "
            "cell, or one of infinite cost, is impassable"
        )
    return nodes


def _as_array(name: str, places: Any) -> Any:
    if sp.issparse(places):
        return places.toarray()
    if np.ma.isMaskedArray(places):
        return places
    whole = isinstance(places, np.ndarray) or is_frame(places) or not np.iterable(places)
    try:
        return np.asarray(places if whole else list(places))
    except ValueError:
        raise ValueError(f"the places in {name} differ in length") from None


def _is_nonzero_result(places: Any) -> bool:
    parts = places if isinstance(places, tuple) else ()
    return bool(parts) and all(
        isinstance(part, np.ndarray) and part.ndim == 1 and part.dtype != bool for part in parts
    )


def _inside(cells: Any, shape: tuple[int, ...]) -> Bools:
    return (cells >= 0) & (cells < shape)


def _by_axis(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    """Read an array for each axis. If it is square, it may also be an array for each place."""
    if array.shape[0] == array.shape[1] and _inside(array, shape).all():
        by_axis, by_place = (sorted(map(tuple, each.tolist())) for each in (array.T, array))
        if not _inside(array.T, shape).all():
            return array
        if by_axis != by_place:
            raise ValueError(
                f"{name} can be read as the result of np.where, the cells {by_axis}, or as the "
                f"places {by_place}. Use np.argwhere for the first, or a list for the second"
            )
    return array.T


def _is_raster(name: str, places: Any, array: Any, shape: tuple[int, ...]) -> bool:
    """On a grid of two columns, a raster of 0 and 1 has the shape of a list of places."""
    if array.shape != shape or array.dtype.kind not in "iuf":
        return False
    if shape[1:] != (2,):
        return True
    if array.dtype.kind == "f" and np.isnan(array).any():
        return True
    if not np.isin(np.ma.compressed(array), (0, 1)).all():
        return False
    if not hasattr(places, "shape") and all(isinstance(place, tuple) for place in places):
        return False
    readings = (
        f"{name} can be read as a raster of flags or as a list of places, since the grid has two "
        "columns. Use .astype(bool) for the first, or a list of tuples for the second"
    )
    if array.dtype.kind == "f" or len(np.unique(np.asarray(array), axis=0)) < len(array):
        raise ValueError(readings)
    warn(f"{readings}, which is how it is read now")
    return False


def _flagged_cells(name: str, array: Any, shape: tuple[int, ...], mask: Bools | None) -> Ints:
    """A cell without data is not flagged. A region may lap over a lake: its open cells count."""
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but the grid has {shape}")
    values = np.ma.filled(array, 0)
    is_open = np.True_ if mask is None else ~mask
    if (bad := (values != 0) & (values != 1) & ~np.isnan(values) & is_open).any():
        raise ValueError(
            f"{first_entry(name, values, bad)}, but a raster of places holds 0 and 1. "
            f"Say which cells are meant, as in {name} == 1 or {name} > 0"
        )
    nodes = np.flatnonzero((values == 1) & is_open)
    if not nodes.size and (values == 1).any():
        raise ValueError(f"every cell of {name} is on a barrier: it is masked, or impassable")
    return nodes


def read_nodes(name: str, places: Any, graph: Nodes) -> Ints:
    """Return the numbers of a graph's nodes."""
    size, labels, number = graph.num_nodes, graph._labels, graph._number
    if isinstance(places, np.ndarray) and not places.ndim:
        places = places.item()
    if number(places) is not None or not is_collection(places):
        return looked_up(name, [places], number)
    if (flagged := _flagged_keys(name, places)) is not None:
        return looked_up(name, flagged, number)
    if is_series(places) and places.dtype.kind == "b":
        return _flagged_rows(name, places, graph)

    is_table = isinstance(places, np.ndarray) and places.ndim == 2
    has_tuples = (is_table or isinstance(places, tuple)) and any(
        isinstance(label, tuple) for label in labels or ()
    )
    if _is_nonzero_result(places) and len(places) == 1:
        return _at_positions(name, places[0], size, number)
    if isinstance(places, np.ndarray) and places.shape[1:] == (1,) and places.dtype.kind in "iu":
        return _at_positions(name, places[:, 0], size, number)
    if has_tuples and isinstance(places, np.ndarray):
        return looked_up(name, list(map(tuple, places.tolist())), number)
    if has_tuples and _is_nonzero_result(places):
        cells = _by_axis(name, np.array(places), (np.iinfo(np.intp).max,) * len(places))
        return looked_up(name, list(map(tuple, cells.tolist())), number)
    if has_tuples and not any(isinstance(part, tuple) for part in places):
        return looked_up(name, [places], number)  # where labels are tuples, a tuple is one

    if isinstance(places, np.ndarray) and places.dtype == bool:
        if places.shape != (size,):
            raise ValueError(f"{name} has shape {places.shape}, not {(size,)}")
        check_order(graph, name, flags := np.ma.filled(places, False))
        return np.flatnonzero(flags)
    listed = places.tolist() if hasattr(places, "tolist") else list(places)
    if np.ma.isMaskedArray(places):
        known, listed = places.compressed().tolist(), [entry or 0 for entry in listed]
    else:
        known = listed
    if known and _are_flags(name, listed, size, labels, number):
        return np.flatnonzero(graph._by_node(name, places if is_series(places) else listed))
    return looked_up(name, known, number)


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)


def _flagged_keys(name: str, places: Any) -> list[Any] | None:
    """Return the keys that a dict of flags marks, or None if it is something else."""
    if not (isinstance(places, Mapping) and places):
        return None
    if all(map(_is_flag, values := list(places.values()))):
        return [label for label, flag in places.items() if flag]
    if all(isinstance(value, int | float | np.number) for value in values) and 0 in values:
        warn(
            f"every key of {name} is read as a place, but its values could be flags. Make them "
            f"True and False for that, or pass list({name})"
        )
    return None


def _flagged_rows(name: str, flags: Any, graph: Nodes) -> Ints:
    """Return the nodes that a Series marks. A row that is not marked need not be a node."""
    marked = flags.to_numpy(dtype=bool, na_value=False)
    if only_counts(flags.index) and len(flags) == graph.num_nodes:
        return indexed(graph, name, flags.index)[marked]
    return looked_up(name, flags.index[marked].tolist(), graph._number)


def _are_flags(
    name: str, listed: list[Any], size: int, labels: list[Any] | None, number: Lookup
) -> bool:
    if all(map(_is_flag, listed)) and not any(map(_is_flag, labels or ())):
        if len(listed) != size:
            raise ValueError(f"{name} has {len(listed)} flags, but the graph has {size} nodes")
        return True
    numbers = int | float | np.number
    if len(listed) != size or not all(isinstance(x, numbers) and x in (0, 1) for x in listed):
        return False
    if any(number(entry) is None for entry in set(listed)):
        return True
    if size > 2:
        raise ValueError(
            f"{name} can be read as a flag for each node or as the nodes {sorted(set(listed))}. "
            f"Make the flags booleans for the first, or name each node once for the second"
        )
    return False


def _at_positions(name: str, found: Any, size: int, number: Lookup) -> Ints:
    """Read what ``np.where`` finds in an array that has an entry for each node."""
    if found.dtype.kind not in "iu" or ((found < 0) | (found >= size)).any():
        return looked_up(name, found.tolist(), number)
    as_labels = set(map(number, found.tolist()))
    if None not in as_labels and as_labels != set(found.tolist()):
        raise ValueError(
            f"{name} can be read as positions in graph.nodes, as np.where gives them, or as the "
            "labels of other nodes. Pass a list of labels, as [graph.nodes[k] for k in positions]"
        )
    return found.astype(np.intp)

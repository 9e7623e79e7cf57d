"""Reading edges from lists, dicts, arrays and networkx graphs, which is never imported here."""

from collections.abc import Hashable, Mapping
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Ints
from cvxgraph.domains.checks import is_collection, is_frame, is_integer, warn
from cvxgraph.domains.readers import labels
from cvxgraph.domains.readers.labelled import as_pandas, check_direction, row_labels


class EdgeData(NamedTuple):
    """What a reader found. A field is None if the input does not say.

    ``labels`` name the nodes that ``ends`` number, and ``keys`` tell parallel edges apart.
    ``rows`` is the index of a table.
    """

    ends: Ints
    labels: list[Hashable] | None = None
    weights: Any = None
    num_nodes: int | None = None
    directed: bool | None = None
    keys: list[Hashable] | None = None
    rows: Any = None
    is_order_chosen: bool = False


def read_edges(edges: Any, *, weighed: bool) -> EdgeData:
    """Read the first argument of ``Graph``. With ``weighed``, the weights come separately."""
    if isinstance(edges, EdgeData):
        return edges
    if hasattr(edges, "is_multigraph"):
        return read_networkx(edges, None if weighed else "weight")
    if sp.issparse(edges):
        raise ValueError("edges is a sparse matrix. Graph.from_scipy reads an adjacency matrix")
    edges, keys, rows = as_pandas(edges), None, None
    is_view = type(edges).__name__.endswith("EdgeDataView")  # networkx's, which knows its columns
    if is_frame(edges):
        _check_table(edges)
        _check_header(edges.columns.tolist())
        columns = [edges.iloc[:, k].to_numpy() for k in range(edges.shape[1])]
        rows = row_labels(edges)
    elif isinstance(edges, np.ndarray) and not edges.dtype.names:
        columns = _array_columns(edges)
    elif isinstance(edges, Mapping):
        columns = _row_columns(list(edges))
        keys = columns.pop() if len(columns) == 3 else None
        columns += [] if weighed else _dict_weights(edges, has_keys=keys is not None)
    else:
        columns = _listed_columns(edges)
        if is_view and getattr(edges, "keys", False) and len(columns) == 3:
            keys = columns.pop()
    if weighed and len(columns) == 3:
        raise ValueError("edges has a third column of weights, and weights is given too")

    ids, weights = labels.paired("edges", *columns[:2]), columns[2] if len(columns) == 3 else None
    if labels.are_numbers(ids):
        ends, names = np.asarray(ids, dtype=np.int64).reshape(-1, 2), None
    elif (
        isinstance(edges, np.ndarray)
        and isinstance(ids, np.ndarray)
        and labels.are_numbers(abs(ids))
    ):
        row = int(np.argmax(ids < 0)) // 2
        raise ValueError(
            f"edges[{row}] is {edges[row].tolist()}: a node is negative. If the ids are labels, "
            "use Graph.from_edgelist"
        )
    else:
        ends, names = labels.numbered("edges", ids)
    if weights is not None and not (is_view or isinstance(edges, Mapping)):
        _check_not_keys(ends, weights)
    return EdgeData(ends, names, weights, keys=keys, rows=rows)


def _dict_weights(edges: Mapping[Any, Any], *, has_keys: bool) -> list[Any]:
    """Return the values as a column, if they are numbers."""
    values = list(edges.values())
    if not any(isinstance(value, Real) for value in values):
        if isinstance(edges, dict) and any(value is not None for value in values):
            warn(
                "the values of edges are not plain numbers, so every weight is 1. Pass weights "
                "if they are meant, or Graph(list(edges)) if they are not"
            )
        return []
    if not has_keys and any(value != 1 for value in values):
        warn(
            "the values of edges are read as weights, but the first release ignored them and gave "
            "every edge the weight 1. Use Graph(edges, weights=edges) for the first reading, or "
            "Graph(list(edges)) for the second"
        )
    return [values]


def _check_header(names: list[Any]) -> None:
    check_direction("edges", names[:2])
    if "weight" in names[:2] or "key" in names:
        warn(
            f"the columns {names} of edges are read by position, as (u, v, weight), but their "
            "names suggest otherwise. Graph.from_edgelist picks columns by name"
        )


def _check_table(table: Any) -> None:
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise ValueError(
            f"edges must have shape (m, 2), or (m, 3) with weights, but it has {table.shape}. "
            "Graph.from_edgelist picks columns, and Graph.from_scipy reads an adjacency matrix"
        )
    if table.shape == (3, 3) and all(entry == 0 for entry in np.asarray(table).diagonal()):
        raise ValueError(
            "edges can be read as three rows (u, v, weight) or as an adjacency matrix. "
            "Use Graph.from_edgelist(edges, weight=2) or Graph.from_scipy(edges)"
        )


def _array_columns(edges: Any) -> list[Any]:
    if not edges.size:
        return [[], []]
    _check_table(edges)
    if edges.dtype.kind in "cb":
        raise ValueError(f"an array of edges must hold integers, not {edges.dtype}")
    edges = edges if np.ma.isMaskedArray(edges) else np.asarray(edges)
    if edges.dtype.kind == "f":
        ends = edges[:, :2]
        if (broken := ~np.isfinite(ends) | (ends != ends.round())).any():
            row = int(np.argmax(broken.any(axis=1)))
            raise ValueError(f"edges[{row}] is {edges[row].tolist()}: ids must be whole numbers")
    return list(edges.T)


def _listed_columns(edges: Any) -> list[Any]:
    if not is_collection(edges):
        raise TypeError(f"edges must be a list or an array of edges, not {type(edges).__name__}")
    two_arrays = isinstance(edges, tuple) and [type(e) for e in edges] == [np.ndarray] * 2
    if two_arrays and edges[0].size > 2:
        raise ValueError(
            "edges is a tuple of two arrays. If they are all the tails and all the heads, as "
            "np.nonzero gives them, use np.transpose(edges). If they are two edges, use a list"
        )
    columns = _row_columns(list(edges))
    if len(columns) == 3 and all(isinstance(data, Mapping) for data in columns[2]):
        columns[2] = _attribute(list(zip(*columns, strict=True)), "weight")
    return columns


def _row_columns(rows: list[Any]) -> list[Any]:
    if not set(map(type, rows)) <= {tuple, list}:
        for position, row in enumerate(rows):
            if isinstance(row, Mapping):
                raise ValueError(f"edges[{position}] is a dict. Graph.from_edgelist reads records")
            if not is_collection(row):
                raise _no_edge(position, row)
        rows = [tuple(row) for row in rows]
    width = len(rows[0]) if rows else 2
    if width not in (2, 3) or set(map(len, rows)) - {width}:
        position = 0 if width not in (2, 3) else [len(row) == width for row in rows].index(False)
        raise _no_edge(position, rows[position])
    return [list(map(itemgetter(k), rows)) for k in range(width)]


def _no_edge(position: int, row: Any) -> ValueError:
    return ValueError(
        f"edges[{position}] is {row!r}, but edges must be all pairs of nodes or all triples "
        "(u, v, weight)"
    )


def _check_not_keys(ends: Ints, thirds: Any) -> None:
    """networkx counts each pair's edges from 0, and an edge that is removed leaves a gap.

    The fewer removals it takes to explain the third entries, the likelier they are keys.
    """
    is_listed = isinstance(thirds, list)
    if not (all(map(is_integer, thirds)) if is_listed else thirds.dtype.kind in "iu"):
        return
    if not len(thirds) or (keys := np.array(thirds, dtype=float)).min() != 0:
        return
    pairs = ends[:, 0] * (ends.max() + 1) + ends[:, 1]
    order = np.lexsort((keys, pairs))
    keys, is_last = keys[order], np.r_[np.diff(pairs[order]) != 0, True]
    removed = (keys[is_last] + 1).sum() - keys.size
    if removed > 2 * keys.size or (np.diff(keys) == 0)[~is_last[:-1]].any():
        return
    readings = "the third entries of edges can be read as weights or as a multigraph's keys"
    choose = "Write weights as floats, or pass the multigraph itself"
    is_by_tail = np.count_nonzero(np.diff(ends[:, 0])) < np.unique(ends[:, 0]).size  # as it lists
    if is_listed and (not removed or (is_by_tail and 2 * removed <= keys.size)):
        raise ValueError(f"{readings}. {choose}")
    warn(f"{readings}, and are read as weights. {choose}")


def read_networkx(G: Any, weight: Any) -> EdgeData:
    if not hasattr(G, "is_multigraph"):
        raise TypeError(f"G must be a networkx graph, not {type(G).__name__}")
    index = {label: number for number, label in enumerate(G.nodes)}
    edges = list(G.edges(data=True))
    if callable(weight):  # as in networkx's own searches, None hides an edge
        weights = [np.inf if (value := weight(*edge)) is None else value for edge in edges]
    else:
        weights = _attribute(edges, weight)
    ends = np.array([(index[u], index[v]) for u, v, _ in edges], dtype=np.int64).reshape(-1, 2)
    keys = [key for _, _, key in G.edges(keys=True)] if G.is_multigraph() else None
    return EdgeData(ends, list(index), weights, len(index), G.is_directed(), keys)


def _attribute(edges: list[Any], name: Any) -> list[Any]:
    """Return each edge's attribute, or 1. Only a graph that is plainly unweighted may lack it."""
    lacking = [(u, v) for u, v, data in edges if name not in data]
    if len(lacking) == len(edges) > 0 and name not in (None, "weight"):
        found = sorted({repr(key) for _, _, data in edges for key in data})
        warn(
            f"no edge has the attribute {name!r}, so every weight is 1. The edges have: "
            f"{', '.join(found) or 'none'}. For an unweighted graph, pass weight=None"
        )
    elif 0 < len(lacking) < len(edges):
        warn(
            f"{len(lacking)} of {len(edges)} edges, such as {lacking[0]!r}, lack the attribute "
            f"{name!r} and get the weight 1. To choose their weight, give Graph.from_networkx a "
            f"function: weight=lambda u, v, data: data.get({name!r}, ...)"
        )
    return [data.get(name, 1.0) for _, _, data in edges]

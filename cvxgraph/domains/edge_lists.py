"""Reading edges from lists, dicts, arrays and networkx graphs, which is never imported here."""

from collections import Counter
from collections.abc import Hashable, Mapping
from numbers import Real
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Ints
from cvxgraph.domains import labels
from cvxgraph.domains.checks import is_collection, is_frame, is_integer, warn


class EdgeData(NamedTuple):
    """What a reader found. A field is None if the input does not say.

    ``labels`` name the nodes that ``ends`` number, and ``keys`` tell parallel edges apart.
    """

    ends: Ints
    labels: list[Hashable] | None = None
    weights: Any = None
    num_nodes: int | None = None
    directed: bool | None = None
    keys: list[Hashable] | None = None


def read_edges(edges: Any, *, weighed: bool) -> EdgeData:
    """Read the first argument of ``Graph``. With ``weighed``, the weights come separately."""
    if isinstance(edges, EdgeData):
        return edges
    if hasattr(edges, "is_multigraph"):
        return read_networkx(edges, None if weighed else "weight")
    if sp.issparse(edges):
        raise ValueError("edges is a sparse matrix. Graph.from_scipy reads an adjacency matrix")
    keys = None
    if is_frame(edges):
        _check_table(edges)
        columns = [edges.iloc[:, k].to_numpy() for k in range(edges.shape[1])]
    elif isinstance(edges, np.ndarray) and not edges.dtype.names:
        columns = _array_columns(edges)
    elif isinstance(edges, Mapping):
        columns = _row_columns(list(edges))
        keys = columns.pop() if len(columns) == 3 else None
        if not weighed and any(isinstance(value, Real) for value in edges.values()):
            columns.append(list(edges.values()))
    else:
        columns = _listed_columns(edges)
    if weighed and len(columns) == 3:
        raise ValueError("edges has a third column of weights, and weights is given too")

    ids, weights = labels.paired("edges", *columns[:2]), columns[2] if len(columns) == 3 else None
    if labels.are_numbers(ids):
        return EdgeData(np.asarray(ids, dtype=np.int64).reshape(-1, 2), None, weights, keys=keys)
    if (
        isinstance(edges, np.ndarray)
        and isinstance(ids, np.ndarray)
        and labels.are_numbers(abs(ids))
    ):
        row = int(np.argmax(ids < 0)) // 2
        raise ValueError(
            f"edges[{row}] is {edges[row].tolist()}: a node is negative. If the ids are labels, "
            "use Graph.from_edgelist"
        )
    return EdgeData(*labels.numbered("edges", ids), weights, keys=keys)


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
    elif len(columns) == 3 and _count_parallel_edges(*columns):
        raise ValueError(
            "the third entries of edges can be read as weights or as a multigraph's keys. "
            "Write weights as floats, or pass the multigraph itself"
        )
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


def _count_parallel_edges(tails: list[Any], heads: list[Any], thirds: list[Any]) -> bool:
    """Tell whether the third entries count each pair's edges from 0, as networkx's keys do."""
    seen: Counter[Any] = Counter()
    for tail, head, third in zip(tails, heads, thirds, strict=True):
        pair = repr(tail), repr(head)
        if not is_integer(third) or third != seen[pair]:
            return False
        seen[pair] += 1
    return True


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

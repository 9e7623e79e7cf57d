"""Reading edges from an adjacency matrix: sparse, dense, masked or a DataFrame."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Sparse
from cvxgraph.domains.checks import is_frame, real_array, warn
from cvxgraph.domains.readers.edge_lists import EdgeData
from cvxgraph.domains.readers.labelled import as_pandas, check_direction
from cvxgraph.domains.readers.labels import listed


def read_adjacency(
    adjacency: Any, directed: bool | None, keep_zeros: bool | None, nodes: Any
) -> EdgeData:
    shape = np.shape(adjacency := as_pandas(adjacency))
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"adjacency must be square, but its shape is {shape}")
    labels = None if nodes is None else list(listed(nodes))
    if labels is not None and len(labels) != shape[0]:
        raise ValueError(f"nodes has {len(labels)} labels, but adjacency has {shape[0]} rows")
    if is_frame(adjacency):
        check_direction("adjacency", [index.name for index in adjacency.axes])
        adjacency, labels = _in_order(*_aligned(adjacency), labels)
    matrix = _stored(adjacency)
    entries = matrix.tocoo()

    def entry(k: Any) -> str:
        ends = int(entries.row[k]), int(entries.col[k])
        return f"adjacency{[end if labels is None else labels[end] for end in ends]}"

    for k in np.flatnonzero(~(entries.data >= 0))[:1]:
        cure = "Leave the entry out, or mask it," if keep_zeros else "Write 0"
        hint = f". {cure} where there is no edge" if np.isnan(entries.data[k]) else ""
        raise ValueError(
            f"{entry(k)} is {entries.data[k]:g}, but weights must be nonnegative{hint}"
        )
    if not keep_zeros:
        zeros = np.flatnonzero((entries.data == 0) & (entries.row != entries.col))
        # The blocks of a BSR matrix are padded with zeros.
        if keep_zeros is None and zeros.size and getattr(adjacency, "format", "bsr") != "bsr":
            warn(
                f"{entry(zeros[0])} is a stored zero, which is read as no edge ({zeros.size} in "
                "all). Pass keep_zeros=True to make each an edge of weight 0, as SciPy's csgraph "
                "does, or keep_zeros=False to drop them quietly"
            )
        matrix.eliminate_zeros()
        entries = matrix.tocoo()

    symmetric = _is_symmetric(matrix, _rounding(adjacency))
    if directed is None and symmetric and not _is_symmetric(matrix, 0.0):
        warn(
            "adjacency is symmetric only up to rounding. It is read as an undirected graph, with "
            "an edge for each pair, but the first release read it as directed, with an edge for "
            "each entry. Pass directed=False for the first reading, or directed=True for the second"
        )
    directed = not symmetric if directed is None else directed
    above, below = entries.row < entries.col, entries.row > entries.col
    if not (directed or symmetric) and above.any() and below.any():
        raise ValueError(
            "adjacency is not symmetric, and not one triangle, so it cannot be an undirected "
            "graph. Make it symmetric first, as by np.maximum(A, A.T), or A.maximum(A.T) if it is "
            "sparse"
        )
    keep = ~below if symmetric and not directed else slice(None)
    ends = np.column_stack([entries.row, entries.col]).astype(np.int64)[keep]
    return EdgeData(
        ends, labels, entries.data[keep], shape[0], directed, is_order_chosen=nodes is not None
    )


def _in_order(values: Any, labels: list[Any], nodes: list[Any] | None) -> tuple[Any, list[Any]]:
    """Put a labelled matrix in the order of ``nodes``, which also says that labels are meant."""
    position = {label: k for k, label in enumerate(labels)}
    if nodes is None:
        for label in [k for k in range(len(labels)) if position.get(k, k) != k][:1]:
            warn(
                f"the nodes are the labels of adjacency, so node {label} is its row "
                f"{position[label]}, but the first release numbered them by position. Pass "
                "nodes=list(labels) for the first reading, or adjacency.to_numpy() for the second"
            )
        return values, labels
    if labels == list(range(len(labels))) and position.keys() != set(nodes):
        return values, nodes
    for label in [label for label in nodes if label not in position][:1]:
        raise ValueError(f"nodes lists {label!r}, but adjacency has no such row")
    order = [position[label] for label in nodes]
    return values[np.ix_(order, order)], nodes


def _aligned(frame: Any) -> tuple[Any, list[Hashable]]:
    """Return a DataFrame's values, with the columns in the order of the rows, and its labels."""
    rows, columns, plain = frame.index.tolist(), frame.columns.tolist(), list(range(len(frame)))
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise ValueError("adjacency repeats a label in its index or its columns")
    for spell in (lambda label: label, str):  # read_csv gives numbers as rows, and text as columns
        position = {spell(label): k for k, label in enumerate(columns)}
        if position.keys() == set(map(spell, rows)) and len(position) == len(rows):
            return frame.to_numpy()[:, [position[spell(label)] for label in rows]], rows
    if plain in (rows, columns):  # one side has no labels of its own
        return frame.to_numpy(), columns if rows == plain else rows
    lone = next(label for label in rows if label not in set(columns))
    raise ValueError(f"adjacency has a row {lone!r}, but no such column")


def _stored(adjacency: Any) -> Sparse:
    """Return the entries that can be edges, sorted. In a masked array, those not masked."""
    if np.ma.is_masked(adjacency):
        where = np.nonzero(~adjacency.mask)
        values = real_array("adjacency", adjacency)[where]
        adjacency = sp.coo_array((values, where), shape=adjacency.shape)
    elif not sp.issparse(adjacency):
        adjacency = real_array("adjacency", adjacency)
    matrix = sp.csr_array(adjacency, copy=True)
    matrix.sum_duplicates()
    matrix.data = real_array("adjacency", matrix.data)
    return matrix


def _rounding(adjacency: Any) -> float:
    """Return how far rounding can set mirrored entries apart, relative to their size."""
    kind = np.dtype(getattr(adjacency, "dtype", float))
    if kind.kind in "iub":
        return 0.0
    return float(np.finfo(kind if kind.kind == "f" else float).eps) ** (2 / 3)


def _is_symmetric(matrix: Sparse, rounding: float) -> bool:
    mirror = matrix.T.tocsr()
    mirror.sort_indices()
    return (
        np.array_equal(matrix.indptr, mirror.indptr)
        and np.array_equal(matrix.indices, mirror.indices)
        and np.allclose(matrix.data, mirror.data, rtol=rounding, atol=0)
    )

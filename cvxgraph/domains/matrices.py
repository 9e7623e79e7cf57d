"""Reading edges from an adjacency matrix: sparse, dense, masked or a DataFrame."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Sparse
from cvxgraph.domains.checks import is_frame, real_array, warn
from cvxgraph.domains.edge_lists import EdgeData


def read_adjacency(adjacency: Any, directed: bool | None, keep_zeros: bool | None) -> EdgeData:
    shape = np.shape(adjacency)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"adjacency must be square, but its shape is {shape}")
    labels = None
    if is_frame(adjacency):
        adjacency, labels = _aligned(adjacency)
    matrix = _stored(adjacency)
    entries = matrix.tocoo()

    def entry(k: Any) -> str:
        ends = int(entries.row[k]), int(entries.col[k])
        return f"adjacency{[end if labels is None else labels[end] for end in ends]}"

    for k in np.flatnonzero(~(entries.data >= 0))[:1]:
        hint = ". Write 0 where there is no edge" if np.isnan(entries.data[k]) else ""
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
    directed = not symmetric if directed is None else bool(directed)
    above, below = entries.row < entries.col, entries.row > entries.col
    if not (directed or symmetric) and above.any() and below.any():
        raise ValueError(
            "adjacency is not symmetric, and not one triangle, so it cannot be an undirected "
            "graph. Make it symmetric first, as by A.maximum(A.T)"
        )
    keep = ~below if symmetric and not directed else slice(None)
    ends = np.column_stack([entries.row, entries.col]).astype(np.int64)[keep]
    return EdgeData(ends, labels, entries.data[keep], shape[0], directed)


def _aligned(frame: Any) -> tuple[Any, list[Hashable]]:
    """Return a DataFrame's values, with the columns in the order of the rows, and its labels."""
    rows, columns, plain = frame.index.tolist(), frame.columns.tolist(), list(range(len(frame)))
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise ValueError("adjacency repeats a label in its index or its columns")
    for spell in (lambda label: label, str):  # read_csv gives numbers as rows, and text as columns
        position = {spell(label): k for k, label in enumerate(columns)}
        if position.keys() == set(map(spell, rows)) and len(position) == len(rows):
            return frame.to_numpy()[:, [position[spell(label)] for label in rows]], rows
    if plain in (rows, columns):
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

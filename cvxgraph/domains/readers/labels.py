"""Numbering the ids that name the ends of edges."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.domains.checks import is_data_array, is_integer

_FIRST_LABEL = 2**31  # an id this large comes from a street map or a robot, and counts nothing

Ids = Any  # a 1-D integer array, or a list of any labels


def paired(name: str, tails: Any, heads: Any) -> Ids:
    """Return the ids of two columns in the order tail, head, tail, head, and so on."""
    tails, heads = _exact(name, tails), _exact(name, heads)
    both_arrays = isinstance(tails, np.ndarray) and isinstance(heads, np.ndarray)
    if both_arrays and np.result_type(tails, heads).kind in "iu":  # int64 with uint64 is a float
        return np.column_stack([tails, heads]).ravel()
    ids: list[Any] = [None] * (2 * len(tails))
    ids[::2], ids[1::2] = (c.tolist() if isinstance(c, np.ndarray) else c for c in (tails, heads))
    return ids


def _exact(name: str, column: Any) -> Ids:
    """Return a column as integers if it holds only whole numbers, and otherwise as a list."""
    if np.ma.is_masked(column):
        raise ValueError(f"{name}[{np.argmax(column.mask)}] lacks a node: it is masked")
    if isinstance(column, np.ndarray):
        column = np.asarray(column)
        if column.dtype.kind in "iu":
            return column
        if column.dtype.kind == "f" and np.isfinite(column).all() and not (column % 1).any():
            if (rounded := np.spacing(np.abs(column)) > 1).any():
                row = int(np.argmax(rounded))
                raise ValueError(
                    f"{name}[{row}] has the id {column[row]:.0f}, which {column.dtype} cannot "
                    "tell from its neighbours. Read the ids as integers or as text"
                )
            return column.astype(np.int64)
        column = column.tolist()
    if column and type(column[0]) is int and set(map(type, column)) == {int}:
        try:
            return np.array(column, dtype=np.int64)
        except OverflowError:
            pass
    return column


def are_numbers(ids: Ids) -> bool:
    """Tell whether the ids can be the numbers of their nodes."""
    if isinstance(ids, np.ndarray):
        return bool(ids.min(initial=0) >= 0 and int(ids.max(initial=0)) < _FIRST_LABEL)
    return all(is_integer(label) and 0 <= label < _FIRST_LABEL for label in ids)


def numbered(name: str, ids: Ids) -> tuple[Ints, list[Hashable]]:
    """Return the (m, 2) node numbers, and the labels in the order of their first appearance."""
    if isinstance(ids, np.ndarray) and ids.size:
        return _by_sorting(ids)
    seen: dict[Hashable, int] = {}
    try:
        first = np.fromiter(map(seen.setdefault, ids, itertools.count()), np.int64, len(ids))
    except TypeError:
        at = next(k for k, label in enumerate(ids) if not is_label(label))
        raise _no_label(name, ids, at) from None
    if not set(map(type, seen)) <= {str, int}:
        for label, at in seen.items():
            if not is_label(label):
                raise _no_label(name, ids, at)
    number = np.cumsum(first == np.arange(first.size)) - 1
    return number[first].reshape(-1, 2), list(seen)


def listed(nodes: Any) -> dict[Hashable, int]:
    """Number the labels of the argument ``nodes``, in its order."""
    nodes = nodes.to_numpy() if is_data_array(nodes) else nodes
    order = nodes.tolist() if hasattr(nodes, "tolist") else list(nodes)
    index = {label: number for number, label in enumerate(order)}
    if len(index) < len(order):
        twice = next(label for number, label in enumerate(order) if index[label] != number)
        raise ValueError(f"nodes lists {twice!r} twice")
    return index


def _by_sorting(ids: Ints) -> tuple[Ints, list[Hashable]]:
    order, ordered = _sorted(ids)
    starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    first = np.minimum.reduceat(order, starts)
    is_first = np.zeros(ids.size, dtype=bool)
    is_first[first] = True
    number = np.cumsum(is_first, dtype=np.uint32)[first] - 1
    ends = np.empty(ids.size, dtype=np.uint32)
    ends[order] = np.repeat(number, np.diff(starts, append=ids.size))
    return ends.astype(np.int64).reshape(-1, 2), ids[is_first].tolist()


def _sorted(ids: Ints) -> tuple[Ints, Ints]:
    """Return an order that brings equal ids together, and keys that are equal where they are.

    A sort is several times as fast as an argsort, so each position rides in the low bits of its
    key. Ids too wide for that are hashed, and if two of them then collide, argsort takes over.
    """
    bits = np.uint64(ids.size.bit_length())
    keys = ids.astype(np.uint64)
    is_wide = (int(ids.max()) - int(ids.min())) >> (64 - int(bits)) > 0
    if is_wide:
        keys *= np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing: 2^64 over the golden ratio
        keys >>= bits
    keys <<= bits
    keys |= np.arange(ids.size, dtype=np.uint64)
    keys.sort()
    order = (keys & ((np.uint64(1) << bits) - np.uint64(1))).view(np.int64)
    keys >>= bits
    if not is_wide:
        return order, keys
    ordered = ids[order]
    if ((keys[1:] == keys[:-1]) & (ordered[1:] != ordered[:-1])).any():
        order = np.argsort(ids)
        ordered = ids[order]
    return order, ordered


def is_label(label: Any) -> bool:
    try:
        hash(label)
        return bool(label == label)
    except TypeError:  # unhashable, or pandas' NA
        return False


def _no_label(name: str, ids: Ids, at: int) -> ValueError:
    row = at // 2
    pair = tuple(ids[2 * row : 2 * row + 2])
    return ValueError(f"{name}[{row}] is {pair!r}: a label is unhashable or NaN")


def shown(label: Any) -> Any:
    """Return a label as the user would type it."""
    return label.item() if isinstance(label, np.generic) else label

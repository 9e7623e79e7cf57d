"""Reading a value for each edge from a dict, a Series or a function."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from cvxgraph.domains.checks import is_series
from cvxgraph.domains.readers.labelled import check_direction, in_row_order, rows_in

Pairs = list[Any]


def is_by_edge(values: Any) -> bool:
    """Tell whether ``values`` names its edges, where an array would go by their order."""
    if is_series(values):
        return bool(len(values)) and all(isinstance(label, tuple) for label in values.index)
    return isinstance(values, Mapping) or callable(values)


def in_edge_order(
    name: str, values: Any, edges: Pairs, keys: list[Hashable] | None, directed: bool, rows: Any
) -> Any:
    """Look each edge up as (u, v, key) or (u, v), and if it is undirected, the other way too.

    ``rows`` is the index of the table that the edges came from, if they did.
    """
    if callable(values):
        return [np.inf if (value := values(u, v)) is None else value for u, v in edges]
    table, ordered = dict(values.items()), []
    if is_series(values):
        pairs = [label[:2] for label in values.index]
        if directed:
            check_direction(name, values.index.names[:2])
        if set(pairs) == set(edges) and (entries := rows_in(values.index, rows)) is not None:
            return values.to_numpy()[entries]  # it has the keys that the table had
        if pairs == edges and (keys is None or len(table) < len(values)):
            return values.to_numpy()
        if set(pairs).isdisjoint(edges) and set(pairs).isdisjoint((v, u) for u, v in edges):
            return in_row_order(name, values, rows)
        if len(table) < len(values):
            return values.to_numpy()[_parallel_in_turn(name, pairs, edges, directed)]
    seen: Counter[Any] = Counter()
    for position, (u, v) in enumerate(edges):
        pair = (u, v) if directed else frozenset((u, v))
        key = seen[pair] if keys is None else keys[position]
        seen[pair] += 1
        names = [(u, v, key), (u, v)] + ([] if directed else [(v, u, key), (v, u)])
        if (found := next((each for each in names if each in table), None)) is None:
            raise ValueError(f"{name} has no entry for the edge {(u, v)!r}")
        ordered.append(table[found])
    return ordered


def _parallel_in_turn(name: str, pairs: Pairs, edges: Pairs, directed: bool) -> list[int]:
    """Return each edge's entry in an index that repeats a pair once for each parallel edge."""
    if not directed and Counter(pairs) != Counter(edges):
        pairs, edges = list(map(frozenset, pairs)), list(map(frozenset, edges))
    entries = defaultdict(list)
    for position in reversed(range(len(pairs))):
        entries[pairs[position]].append(position)
    for edge, count in Counter(edges).items():
        if len(entries[edge]) != count:
            raise ValueError(
                f"{name} has {len(entries[edge])} entries for {tuple(edge)!r}, but the graph has "
                f"{count} such edges"
            )
    return [entries[edge].pop() for edge in edges]

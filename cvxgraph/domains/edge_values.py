"""Reading a value for each edge from a dict, a Series or a function."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from cvxgraph.domains.checks import is_series


def is_by_edge(values: Any) -> bool:
    """Tell whether ``values`` names its edges, where an array would go by their order."""
    if is_series(values):
        return bool(values.index.nlevels > 1)
    return isinstance(values, Mapping) or callable(values)


def in_edge_order(
    name: str,
    values: Any,
    edges: list[tuple[Hashable, Hashable]],
    keys: list[Hashable] | None,
    directed: bool,
) -> Any:
    """Look each edge up as (u, v, key) or (u, v), and if it is undirected, the other way too."""
    if callable(values):
        return [np.inf if (value := values(u, v)) is None else value for u, v in edges]
    table, ordered = dict(values.items()), []
    if is_series(values) and (len(table) < len(values) or not _names_any(table, edges)):
        return values.to_numpy()  # its index is about something else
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


def _names_any(table: dict[Any, Any], edges: list[tuple[Hashable, Hashable]]) -> bool:
    pairs = {key[:2] for key in table}
    return any((u, v) in pairs or (v, u) in pairs for u, v in edges)

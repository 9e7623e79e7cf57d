"""Reading supplies and trip tables. An amount stays as it was given, for the caller to check."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.domains.checks import is_frame, is_series, real_array
from cvxgraph.domains.domain import Domain
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.readers.labelled import check_direction
from cvxgraph.domains.readers.labels import shown
from cvxgraph.domains.readers.node_values import check_order, indexed, looked_up


class Table(NamedTuple):
    """A row for each trip. The ends are node numbers."""

    origins: Ints
    destinations: Ints
    amounts: Any


def is_by_place(supply: Any) -> bool:
    return isinstance(supply, Mapping) or is_series(supply)


def read_supply(domain: Domain, supply: Any) -> tuple[Ints, Any]:
    """Return the nodes that a dict or a Series names, and their amounts."""
    if is_series(supply):
        return _indexed("supply", domain, supply.index), supply.to_numpy()
    return _nodes("supply", domain, list(supply)), list(supply.values())


def read_trips(domain: Domain, trips: Any) -> Table:
    if is_by_place(trips):
        if is_series(trips):
            check_direction("trips", trips.index.names)
        pairs = list(trips.keys())
        for pair in pairs:
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise ValueError(
                    f"trips has the key {shown(pair)!r}, but a key must be (origin, destination)"
                )
        tails, heads = (_nodes("trips", domain, [pair[end] for pair in pairs]) for end in (0, 1))
        return Table(tails, heads, trips.to_numpy() if is_series(trips) else list(trips.values()))

    if is_frame(trips) and isinstance(domain, Graph):
        check_direction("trips", [index.name for index in trips.axes])
        origins = _indexed("the index of trips", domain, trips.index)
        destinations = _indexed("the header of trips", domain, trips.columns)
        trips = trips.to_numpy()
    else:
        origins = destinations = square(domain, trips)
    entries = sp.coo_array(trips if sp.issparse(trips) else numbers("trips", trips), copy=True)
    entries.sum_duplicates()
    return Table(origins[entries.row], destinations[entries.col], entries.data)


def square(domain: Domain, trips: Any) -> Ints:
    """Check the shape of a whole table, and return the nodes along either side."""
    advice = "a dict from (origin, destination) to an amount"
    if not isinstance(domain, Graph):
        raise ValueError(f"on a grid, trips must be {advice}")
    shape = trips.shape if hasattr(trips, "shape") else np.shape(trips)
    if shape != (needed := (domain.num_nodes,) * 2):
        raise ValueError(
            f"trips has shape {shape}, but the graph needs {needed}, in the order of graph.nodes. "
            f"For trips between some of the nodes, give a DataFrame with their labels, or {advice}"
        )
    check_order(domain, "trips", trips)
    return np.arange(domain.num_nodes)


def numbers(name: str, amounts: Any) -> Floats:
    """A masked entry has no amount."""
    return real_array(name, amounts.filled(0) if np.ma.isMaskedArray(amounts) else amounts)


def _nodes(name: str, domain: Domain, places: list[Any]) -> Ints:
    """Return the number of each place, which is one label or one cell."""
    if isinstance(domain, Graph):
        return looked_up(name, places, domain._number)
    for place in places:
        if not isinstance(place, tuple) or not all(map(np.isscalar, place)):
            raise ValueError(f"{name} holds {shown(place)!r}, but a cell is a tuple of indices")
    return domain._places(name, places)


def _indexed(name: str, domain: Domain, index: Any) -> Ints:
    if isinstance(domain, Graph):
        return indexed(domain, name, index)
    return _nodes(name, domain, index.tolist())

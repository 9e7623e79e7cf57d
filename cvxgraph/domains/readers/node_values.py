"""Matching data to the nodes of a graph, by label or by position."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Ints
from cvxgraph.domains.checks import is_data_array, is_series, warn
from cvxgraph.domains.readers.labelled import as_pandas, only_counts
from cvxgraph.domains.readers.labels import shown

Lookup = Callable[[Any], int | None]


class Nodes(Protocol):
    """What the readers need of a ``Graph``."""

    _labels: Any
    _is_order_chosen: bool

    @property
    def num_nodes(self) -> int: ...

    @property
    def _by_id(self) -> Ints | None: ...

    def _by_node(self, name: str, values: Any) -> Any: ...

    def _number(self, label: Any) -> int | None: ...

    def _place(self, node: int) -> Any: ...


def looked_up(name: str, labels: list[Any], number: Lookup) -> Ints:
    numbers = list(map(number, labels))
    if None in numbers:
        label = shown(labels[numbers.index(None)])
        twins = [str(label)] + (
            [int(label)] if isinstance(label, str) and label.isdecimal() else []
        )
        hint = "".join(f". It has {twin!r}" for twin in twins if number(twin) is not None)
        raise ValueError(f"{name} holds {label!r}, which is not a node of the graph{hint}")
    return np.array(numbers, dtype=np.intp)


def without_xarray(graph: Nodes, arguments: dict[str, Any]) -> list[Any]:
    """Return the arguments of a call, of which all but the first may be data on the nodes."""
    results = []
    for position, (name, value) in enumerate(arguments.items()):
        table = as_pandas(value)
        is_on_nodes = position and is_data_array(value) and set(value.shape) == {graph.num_nodes}
        is_foreign = is_on_nodes and value.indexes and _is_foreign(graph, name, table)
        results.append(value.to_numpy() if is_foreign else table)
    return results


def _is_foreign(graph: Nodes, name: str, table: Any) -> bool:
    """Tell, with a warning, that the labels of data with an entry for each node name none."""
    labels = table.index.tolist()
    if len(labels) != graph.num_nodes or any(graph._number(k) is not None for k in labels):
        return False
    _warn_of_position(name)
    return True


def in_node_order(graph: Nodes, name: str, values: Any) -> Any:
    if is_series(values := as_pandas(values)):
        if _is_foreign(graph, name, values):
            return values.to_numpy()
        nodes, values = indexed(graph, name, values.index), values.to_numpy()
    elif isinstance(values, Mapping):
        nodes, values = looked_up(name, list(values), graph._number), list(values.values())
    else:
        check_order(graph, name, values)
        return values
    counts = np.bincount(nodes, minlength=graph.num_nodes)
    for node in np.flatnonzero(counts != 1)[:1]:
        raise ValueError(f"{name} has {counts[node]} entries for node {graph._place(node)!r}")
    return [values[entry] for entry in np.argsort(nodes)]


def indexed(graph: Nodes, name: str, index: Any) -> Ints:
    """Read a pandas index as labels, unless it only counts nodes that have other labels."""
    labels = index.tolist()
    found = list(map(graph._number, labels))
    if len(labels) == graph.num_nodes and only_counts(index) and found != labels:
        if None not in found:
            raise ValueError(
                f"{name} can be read by its labels or in the order of graph.nodes. Use .loc "
                "to put it in that order for the first, or label it with graph.nodes for the "
                "second"
            )
        _warn_of_position(name)
        return np.arange(graph.num_nodes)
    if None in found and all(isinstance(label, str) and label.isdecimal() for label in labels):
        as_numbers = list(map(int, labels))  # read_csv leaves a header as text
        labels = labels if None in map(graph._number, as_numbers) else as_numbers
    return looked_up(name, labels, graph._number)


def check_order(graph: Nodes, name: str, values: Any) -> None:
    """Warn if data in the order of the nodes would mean something else in that of their ids."""
    if graph._labels is None or graph._is_order_chosen or (by_id := graph._by_id) is None:
        return
    if sp.issparse(values):
        values = sp.csr_array(values) if values.ndim == 2 else values.toarray()
    elif isinstance(values, list | tuple):
        values = np.fromiter(map(repr, values), object)
    if (shape := getattr(values, "shape", ())) not in ((by_id.size,), (by_id.size,) * 2):
        return
    if isinstance(values, np.ndarray) or sp.issparse(values):
        moved = values[by_id] if len(shape) == 1 else values[by_id][:, by_id]
        if not (moved != values).sum():
            return
    warn(
        f"{name} is read in the order of graph.nodes, which starts {graph._labels[:4]}, but it "
        "could be meant in the order of the ids. Give it by label, in a dict, or choose the "
        "order: Graph.from_edgelist and Graph.from_scipy take it as nodes"
    )


def _warn_of_position(name: str) -> None:
    warn(
        f"{name} has labels that are not those of the nodes, so it is read in the order of "
        "graph.nodes. If that is its order, label it with graph.nodes. Otherwise index it by node"
    )

"""Graphs with labelled nodes, parallel edges and groups of edges."""

import copy
import reprlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.domains.checks import (
    SHORT_CIRCUIT,
    cost_array,
    first_entry,
    flag,
    is_integer,
    real_array,
)
from cvxgraph.domains.domain import Domain, frozen
from cvxgraph.domains.memory import require_memory
from cvxgraph.domains.pairs import missing_pairs
from cvxgraph.domains.readers import node_values
from cvxgraph.domains.readers.edge_lists import EdgeData, read_edges, read_networkx
from cvxgraph.domains.readers.edge_values import in_edge_order, is_by_edge
from cvxgraph.domains.readers.labelled import as_pandas, in_row_order, only_counts
from cvxgraph.domains.readers.matrices import read_adjacency
from cvxgraph.domains.readers.places import read_nodes
from cvxgraph.domains.readers.tables import read_table
from cvxgraph.domains.stencil import Stencil

_BYTES_PER_NODE = 50  # a shortest-path search
GAPS = (
    "Graph numbers its nodes from 0 to the largest id. If the ids start at 1 or have gaps, use "
    "Graph.from_edgelist"
)


class Graph(Domain):
    """A graph whose edges keep their order. Parallel edges and self-loops are kept too.

    Parameters
    ----------
    edges : (m, 2) or (m, 3) array, list of pairs or triples, dict, or networkx graph
        Pairs of hashable labels, triples (u, v, weight), or a dict from pairs to weights. An array
        may hold its ids as whole floats. If every label is an integer from 0 to 2**31 - 1, the
        nodes are ``0 ... num_nodes - 1``. Otherwise they are the labels, in the order of their
        first appearance, as they always are in ``from_edgelist``.
    num_nodes : int, optional
        Adds isolated nodes to an integer-labelled graph.
    weights : (m,) array, dict from edges, or function of (u, v), optional
        Nonnegative data to carry along; ones by default. No atom multiplies by them. An infinite
        or masked weight closes its edge to every route, whatever weights an atom is given.
    directed : bool
        An edge (u, v) then leads from u to v only. A networkx graph says so itself.
    groups : (m,) integer array, optional
        Labels ``0 ... l - 1``. Edges with one label share one weight, and their flows are
        measured together. By default each edge stands alone.

    Raises
    ------
    ValueError
        If an edge or a weight is malformed, or if ``edges`` can be read in two ways.
    TypeError
        If ``directed`` is not True or False.

    Warns
    -----
    UserWarning
        If ``edges`` is a dict with values, or its third entries may be a multigraph's keys.

    Examples
    --------
    >>> roads = Graph([("depot", "bridge", 2), ("bridge", "town", 3)])
    >>> roads.nodes, roads.weights
    (['depot', 'bridge', 'town'], array([2., 3.]))
    """

    # Pickles of earlier releases lack these.
    _keys: list[Hashable] | None = None  # a multigraph's
    _is_filled_in = False  # the nodes are 0 up to the largest id, whether edges name them or not
    _is_order_chosen = False  # the user listed the nodes
    _rows: Any = None  # the index of the table that the edges came from

    def __init__(
        self,
        edges: Any,
        num_nodes: int | None = None,
        *,
        weights: Any = None,
        directed: bool = False,
        groups: Any = None,
    ) -> None:
        directed = _checked_directed(directed)
        data = read_edges(edges, weighed=weights is not None)
        if directed and data.directed is False:
            raise ValueError("directed is True, but edges is undirected. Use G.to_directed()")
        self._ends, self._keys = data.ends, data.keys
        self._rows, self._is_order_chosen = data.rows, data.is_order_chosen
        self._labels = None if _count_up(data.labels) else data.labels
        self._directed = bool(directed or data.directed)
        needed = max(int(self._ends.max(initial=-1)) + 1, data.num_nodes or 0)
        if num_nodes is not None:
            if not is_integer(num_nodes) or num_nodes < 0:
                raise ValueError(f"num_nodes must be a nonnegative integer, not {num_nodes!r}")
            if num_nodes < needed:
                raise ValueError(f"num_nodes is {num_nodes}, but edges names {needed} nodes")
            if self._labels is not None and num_nodes != needed:
                raise ValueError(
                    f"num_nodes is {num_nodes}, but edges names {needed} labels. Give isolated "
                    "nodes to Graph.from_edgelist, as nodes"
                )
        self._num_nodes = needed if num_nodes is None else int(num_nodes)
        self._is_filled_in = num_nodes is None and data.num_nodes is None and data.labels is None
        require_memory(
            self._num_nodes * _BYTES_PER_NODE,
            f"A graph on nodes 0 to {self._num_nodes - 1}",
            "If the ids are labels with gaps between them, use Graph.from_edgelist.",
        )
        given = self._by_edge("weights", data.weights if weights is None else weights)
        given = 1.0 if given is None else given
        self._weights = frozen(cost_array("weights", given, (self.num_edges,)))
        groups = self._by_edge("groups", groups)
        self._groups = None if groups is None else _checked_groups(groups, self.num_edges)

    @classmethod
    def from_edgelist(
        cls,
        rows: Any,
        *,
        source: Hashable = 0,
        target: Hashable = 1,
        weight: Any = None,
        nodes: Iterable[Hashable] | None = None,
        directed: bool = False,
    ) -> "Graph":
        """Make an edge of each row of a table. Every id is a label, so gaps add no node.

        Parameters
        ----------
        rows : DataFrame, 2-D or structured array, dict of columns, or iterable of tuples or dicts
            One row for each of the m edges.
        source, target : name or position
            The columns that hold the ends of the edges.
        weight : name, position, or function of a row, optional
            Without it, every weight is 1. An infinite weight closes its edge.
        nodes : iterable of labels, optional
            Gives the order of the nodes, and isolated ones. By default they come in the order of
            their first appearance.
        directed : bool
            An edge then leads from its source to its target only.

        Returns
        -------
        Graph
            Its edges are in the order of the rows.

        Raises
        ------
        ValueError
            If a column or an id is missing, a weight is negative or NaN, ``nodes`` omits or
            repeats a label, or ids come as floats that are too large to be exact.

        Examples
        --------
        >>> rows = [{"from": 10, "to": 30, "km": 2.5}, {"from": 30, "to": 20, "km": 4}]
        >>> roads = Graph.from_edgelist(rows, source="from", target="to", weight="km")
        >>> roads.nodes, roads.weights
        ([10, 30, 20], array([2.5, 4. ]))
        """
        return cls(read_table(rows, source, target, weight, nodes), directed=directed)

    @classmethod
    def from_networkx(cls, G: Any, weight: str | Callable[..., Any] | None = "weight") -> "Graph":
        """Copy a networkx graph, with its labels, its keys, and its order of nodes and edges.

        Parameters
        ----------
        G : networkx graph of any class
        weight : str, function of (u, v, data), or None
            The attribute that holds an edge's weight. A function is called for each edge, each
            parallel one too, and closes it by returning None or infinity. None gives ones.

        Returns
        -------
        Graph

        Raises
        ------
        ValueError
            If a weight is negative, NaN or no number.

        Warns
        -----
        UserWarning
            If an edge lacks the attribute and so gets 1, unless no edge has a ``"weight"``.

        Examples
        --------
        >>> import networkx as nx
        >>> G = nx.Graph([("a", "b", {"metres": 600, "speed": 10})])
        >>> Graph.from_networkx(G, lambda u, v, data: data["metres"] / data["speed"]).weights
        array([60.])
        """
        return cls(read_networkx(G, weight))

    @classmethod
    def from_scipy(
        cls,
        adjacency: Any,
        *,
        directed: bool | None = None,
        keep_zeros: bool | None = None,
        nodes: Iterable[Hashable] | None = None,
    ) -> "Graph":
        """Make an edge of each nonzero entry of a square matrix, row by row.

        Parameters
        ----------
        adjacency : (n, n) sparse matrix, array, masked array, DataFrame or DataArray
            Labels are kept. A masked entry is no edge, and an infinite one is closed.
        directed : bool, optional
            By default, a matrix that is symmetric up to rounding gives an undirected graph, read
            from its upper triangle. With False, one triangle alone will do too.
        keep_zeros : bool, optional
            True makes an edge of each zero that a sparse matrix stores, or that a masked array
            leaves unmasked. Otherwise it is no edge.
        nodes : iterable of n labels, optional
            Names the rows of a plain matrix. A labelled one is put in this order.

        Returns
        -------
        Graph

        Raises
        ------
        ValueError
            If the matrix is not square, an entry is negative or NaN, or it cannot be undirected.

        Warns
        -----
        UserWarning
            If a zero stored off the diagonal is dropped, and ``keep_zeros`` is not given; if only
            rounding makes the matrix asymmetric, and ``directed`` is not given; or if its labels
            could be taken for the positions of other nodes, and ``nodes`` is not given.

        Examples
        --------
        >>> Graph.from_scipy([[0, 2, 0], [0, 0, 3], [0, 0, 0]], directed=False).edges
        [(0, 1), (1, 2)]
        """
        directed = None if directed is None else _checked_directed(directed)
        keep_zeros = None if keep_zeros is None else flag("keep_zeros", keep_zeros)
        return cls(read_adjacency(adjacency, directed, keep_zeros, nodes))

    @classmethod
    def complete(cls, n: int) -> "Graph":
        """Join every pair of n nodes, in the order of ``np.triu_indices(n, 1)``.

        Parameters
        ----------
        n : int
            The nodes are ``0 ... n - 1``.

        Returns
        -------
        Graph
            It is undirected, and every weight is 1.

        Raises
        ------
        ValueError
            If ``n`` is not a nonnegative integer, or the edges would not fit in memory.

        Examples
        --------
        >>> Graph.complete(3).edges
        [(0, 1), (0, 2), (1, 2)]
        """
        if not is_integer(n) or n < 0:
            raise ValueError(
                f"n must be a nonnegative integer, not {reprlib.repr(n)}. To join all pairs of "
                "labels, use Graph.from_edgelist([], nodes=labels).complement()"
            )
        none = np.empty((0, 2), dtype=np.int64)
        return cls(EdgeData(missing_pairs(int(n), none, directed=False), num_nodes=int(n)))

    def complement(self) -> "Graph":
        """Return the missing edges, on the same nodes. Every weight is 1.

        An edge that is listed is not missing, even if it is closed or its weight is 0.

        Returns
        -------
        Graph
            Its edges are in the order of ``np.triu_indices(num_nodes, 1)``, as positions in
            ``nodes``. A directed graph gives its missing ordered pairs, row by row. There are no
            self-loops and no groups.

        Raises
        ------
        ValueError
            If the edges would not fit in memory.

        Examples
        --------
        >>> Graph([("a", "b"), ("b", "c")]).complement().edges
        [('a', 'c')]
        """
        ends = missing_pairs(self._num_nodes, self._ends, directed=self._directed)
        graph = self._on_own_nodes(EdgeData(ends))
        graph._weights = np.broadcast_to(1.0, len(ends))  # millions of them then take no memory
        return graph

    def edge_subgraph(self, flags: Any) -> "Graph":
        """Return the flagged edges, in their order, with their weights and all the nodes.

        Parameters
        ----------
        flags : one True or False for each edge, or for each group
            The numbers 0 and 1 will do too, as will a dict from edges or a function of (u, v).

        Returns
        -------
        Graph
            The groups that are left keep their order, and are numbered from 0 again.

        Raises
        ------
        ValueError
            If ``flags`` has the wrong shape, or an entry is neither true nor false.

        Examples
        --------
        >>> Graph.complete(3).edge_subgraph([True, False, True]).edges
        [(0, 1), (1, 2)]
        """
        kept = self._flagged(flags)
        keys = None if self._keys is None else [self._keys[edge] for edge in kept]
        rows = None if self._rows is None else np.asarray(self._rows)[kept]
        data = EdgeData(self._ends[kept], weights=self._weights[kept], keys=keys, rows=rows)
        if self._groups is None:
            return self._on_own_nodes(data)
        return self._on_own_nodes(data, np.unique(self._groups[kept], return_inverse=True)[1])

    def to_networkx(self, weights: Any = None) -> Any:
        """Return a networkx graph with the same labels. It needs networkx.

        Parameters
        ----------
        weights : one per edge or per group, optional
            Replaces the graph's own as the attribute ``"weight"``. A closed edge stays infinite.

        Returns
        -------
        networkx graph
            A multigraph if there are parallel edges, or if this came from one, with its keys.

        Raises
        ------
        ValueError
            If ``weights`` has the wrong shape, or an entry is negative or NaN.

        Examples
        --------
        >>> Graph([("a", "b")]).to_networkx([7]).edges["a", "b"]
        {'weight': 7.0}
        """
        try:
            import networkx as nx
        except ImportError as error:
            raise ImportError("Graph.to_networkx needs networkx: pip install networkx") from error
        values = self._weights if weights is None else self._per_edge("weights", weights)
        pairs = self._ends if self._directed else np.sort(self._ends, axis=1)
        if self._keys is not None or len(np.unique(pairs, axis=0)) < self.num_edges:
            G = nx.MultiDiGraph() if self._directed else nx.MultiGraph()
        else:
            G = nx.DiGraph() if self._directed else nx.Graph()
        G.add_nodes_from(self.nodes)
        columns: list[Any] = [*zip(*self.edges, strict=True)]
        columns += [] if self._keys is None else [self._keys]
        G.add_edges_from(zip(*columns, ({"weight": w} for w in values.tolist()), strict=True))
        return G

    @property
    def num_nodes(self) -> int:
        return self._num_nodes

    @property
    def num_edges(self) -> int:
        return len(self._ends)

    @property
    def num_groups(self) -> int:
        """The number of weights that an atom takes."""
        return self.num_edges if self._groups is None else int(self._groups.max(initial=-1)) + 1

    @property
    def nodes(self) -> list[Hashable]:
        """The labels, in the order of a potential's entries."""
        return list(range(self._num_nodes) if self._labels is None else self._labels)

    @property
    def edges(self) -> list[tuple[Hashable, Hashable]]:
        """The pairs of labels, in the order given."""
        return [(self._place(u), self._place(v)) for u, v in self._ends.tolist()]

    @property
    def weights(self) -> Floats:
        return self._weights

    @property
    def directed(self) -> bool:
        return self._directed

    @property
    def groups(self) -> Ints | None:
        return self._groups

    def __repr__(self) -> str:
        kind = "directed edges" if self._directed else "edges"
        groups = "" if self._groups is None else f", {self.num_groups} groups"
        return f"Graph(<{self._num_nodes} nodes, {self.num_edges} {kind}{groups}>)"

    def _on_own_nodes(self, data: EdgeData, groups: Ints | None = None) -> "Graph":
        data = data._replace(
            labels=self._labels, num_nodes=self._num_nodes, is_order_chosen=self._is_order_chosen
        )
        return Graph(data, directed=self._directed, groups=groups)

    def _flagged(self, flags: Any) -> Ints:
        """Return the edges whose flag is true."""
        if np.ma.is_masked(flags) or hasattr(flags, "variables"):
            raise ValueError("flags must be plain values. For a variable x, pass x.value > 0.5")
        flags = as_pandas(flags)
        is_by_group = not is_by_edge(flags) and np.shape(flags) == self._weight_shape
        flags = self._ordered("flags", flags) if is_by_group else self._by_edge("flags", flags)
        if not is_by_group and np.shape(flags) != (self.num_edges,):
            raise ValueError(
                f"flags must hold True or False for each of the {self.num_edges} edges, but it "
                f"has the shape {np.shape(flags)}"
            )
        if (flags := np.asarray(flags)).dtype != bool:
            flags = real_array("flags", flags)
            if (bad := (flags != 0) & (flags != 1)).any():
                raise ValueError(
                    f"{first_entry('flags', flags, bad)}, but it must be True or False. To keep "
                    "the edges that have weight, compare it with a threshold, as in w.value > 1e-6"
                )
        per_edge = flags[self._groups] if is_by_group and self._groups is not None else flags
        return np.flatnonzero(per_edge)

    def _with_edges(self, ends: Ints, weights: Floats, added: Sequence[Hashable] = ()) -> "Graph":
        """Return an undirected graph whose first nodes and edges are this one's."""
        graph = Graph(ends, self._num_nodes + len(added), weights=weights)
        graph._labels, graph._is_order_chosen = self._labels, self._is_order_chosen
        if added and not _count_up(labels := [*self.nodes, *added]):
            graph._labels = labels
        if self._keys is not None:  # networkx makes up a key for None
            graph._keys = self._keys + [None] * (len(ends) - self.num_edges)
        return graph

    def _on_nodes_of(self, other: "Graph", ends: Ints) -> "Graph":
        """Return these edges on the nodes of another graph, given its numbers for their ends."""
        graph = copy.copy(self)
        graph._ends, graph._num_nodes, graph._is_filled_in = ends, other._num_nodes, False
        graph._labels, graph._index = other._labels, other._index
        graph._is_order_chosen, graph._by_id = other._is_order_chosen, other._by_id
        return graph

    def _closed(self, where: Bools) -> Self:
        graph = copy.copy(self)
        edges = where if self._groups is None else where[self._groups]
        graph._weights = frozen(np.where(edges, np.inf, self._weights))
        return graph

    def _reversed(self) -> Self:
        graph = copy.copy(self)
        graph._ends = self._ends[:, ::-1] if self._directed else self._ends
        return graph

    def _check_conductances(self, name: str) -> None:
        """Raise if an edge is closed, since as a conductance its weight would say the opposite."""
        for edge in np.flatnonzero(np.isinf(self._weights))[:1]:
            raise ValueError(
                f"{name} has an infinite weight on the edge {self.edges[edge]!r}, but here weights "
                f"are conductances and must be finite. {SHORT_CIRCUIT}. If the edge is closed, "
                "leave it out or give it 0"
            )

    def _aligned(self, **arguments: Any) -> list[Any]:
        return node_values.without_xarray(self, arguments)

    def _by_node(self, name: str, values: Any) -> Any:
        return node_values.in_node_order(self, name, values)

    @cached_property
    def _by_id(self) -> Ints | None:
        """The nodes in the order of their ids, if those count from 0 or 1 and so could index."""
        for first in (0, 1):
            ids = range(first, first + self._num_nodes)
            if all(self._number(label) is not None for label in ids):
                nodes = node_values.looked_up("ids", list(ids), self._number)
                return None if only_counts(nodes) else nodes
        return None

    def _by_edge(self, name: str, values: Any) -> Any:
        if not is_by_edge(values := as_pandas(values)):
            return in_row_order(name, values, self._rows)
        return in_edge_order(name, values, self.edges, self._keys, self._directed, self._rows)

    def _ordered(self, name: str, values: Any) -> Any:
        if self._groups is None:
            return self._by_edge(name, values)
        if not is_by_edge(values := as_pandas(values)):
            return in_row_order(name, values, range(self.num_groups))
        per_edge, per_group = (
            real_array(name, self._by_edge(name, values)),
            np.empty(self.num_groups),
        )
        per_group[self._groups] = per_edge
        if not np.array_equal(per_group[self._groups], per_edge, equal_nan=True):
            raise ValueError(f"{name} differs between edges of one group, which share a weight")
        return per_group

    def _per_edge(self, name: str, weights: Any) -> Floats:
        """Check costs given per group or per edge, and return them per edge."""
        closed, weights = np.isinf(self._weights), as_pandas(weights)
        if self._groups is None or is_by_edge(weights) or np.shape(weights) != self._weight_shape:
            costs = cost_array(name, self._by_edge(name, weights), (self.num_edges,), closed)
        else:
            weights = self._ordered(name, weights)
            costs = cost_array(name, weights, self._weight_shape, self._unused)[self._groups]
        return np.where(closed, np.inf, costs)

    @property
    def _unused(self) -> Bools | None:
        closed = np.isinf(self._weights)
        if self._groups is not None and closed.any():
            closed = np.bincount(self._groups, ~closed) == 0
        return closed if closed.any() else None

    @property
    def _has_gaps(self) -> bool:
        """Some node exists only because a larger id does."""
        return self._is_filled_in and np.unique(self._ends).size < self._num_nodes

    @cached_property
    def _index(self) -> dict[Hashable, int] | None:
        """Each label's number, unless it is its own."""
        labels = self._labels
        return None if labels is None else dict(zip(labels, range(len(labels)), strict=True))

    @property
    def _node_shape(self) -> tuple[int, ...]:
        return (self._num_nodes,)

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return (self.num_groups,)

    @property
    def _widest(self) -> int:
        return 1 if self._groups is None else int(np.bincount(self._groups).max(initial=1))

    @property
    def _arc_order(self) -> Ints | slice:
        """The edge behind each arc of the stencil."""
        return slice(None) if self._groups is None else np.argsort(self._groups, kind="stable")

    def _metric_shape(self) -> tuple[int, ...]:
        if self._directed or self.num_groups * self._widest != self.num_edges:
            raise ValueError("a metric field needs an undirected graph whose groups have one size")
        return self.num_groups, self._widest, self._widest

    def _content(self) -> tuple[Any, ...]:
        groups = None if self._groups is None else self._groups.tobytes()
        arrays = self._ends.tobytes(), self._weights.tobytes(), groups
        return self._num_nodes, self._directed, tuple(self._labels or ()), *arrays

    def _stencil(self) -> Stencil:
        tail, head = np.array(self._ends[self._arc_order].T, dtype=np.uint32, order="C")
        closed = np.isinf(self._weights[self._arc_order])
        head[closed] = tail[closed]
        start = None
        if self._groups is not None and self.num_groups < self.num_edges:
            start = np.r_[0, np.cumsum(np.bincount(self._groups))].astype(np.uint32)
        return Stencil(self._num_nodes, tail, head, start=start, one_sided=self._directed)

    def _edge_flow(self, per_arc: Floats) -> Floats:
        """An entry is positive where the flow follows its edge as written."""
        flow = np.empty(self.num_edges)
        flow[self._arc_order] = per_arc
        return flow

    def _place(self, node: int) -> Hashable:
        return int(node) if self._labels is None else self._labels[node]

    def _number(self, label: Any) -> int | None:
        if self._index is None:
            is_whole = isinstance(label, float | np.floating) and label.is_integer()
            is_number = is_whole or is_integer(label)
            return int(label) if is_number and 0 <= label < self._num_nodes else None
        try:
            return self._index.get(label)
        except TypeError:  # unhashable, so no label
            return None

    def _places(self, name: str, places: Any) -> Ints:
        return read_nodes(name, as_pandas(places), self)


def _checked_directed(directed: Any) -> bool:
    try:
        return flag("directed", directed)
    except TypeError as error:
        raise TypeError(
            f"{error}. It holds for all edges. If only some are one-way, pass directed=True, and "
            "list each of the others in both directions"
        ) from None


def _count_up(labels: list[Hashable] | None) -> bool:
    """Tell whether the labels are the integers 0, 1, 2, ..., and so need not be kept."""
    return all(is_integer(label) and label == k for k, label in enumerate(labels or ()))


def _checked_groups(groups: Any, num_edges: int) -> Ints:
    labels = np.asarray(groups)
    if labels.dtype.kind == "f" and np.isfinite(labels).all() and not (labels % 1).any():
        labels = labels.astype(np.int64)
    if labels.shape != (num_edges,) or (labels.size and labels.dtype.kind not in "iu"):
        raise ValueError(f"groups must hold one integer for each of the {num_edges} edges")
    used = np.unique(labels)
    if (used < 0).any():
        raise ValueError(f"groups[{np.argmax(labels < 0)}] is negative")
    if (skipped := used != np.arange(used.size)).any():
        raise ValueError(f"groups must use 0, 1, ... without a gap, but omits {np.argmax(skipped)}")
    return frozen(labels.astype(np.int64))

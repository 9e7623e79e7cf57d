"""Graphs with labelled nodes, parallel edges and groups of edges."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.domains.checks import is_integer, real_array, weight_array
from cvxgraph.domains.domain import Domain, frozen
from cvxgraph.domains.memory import require_memory
from cvxgraph.domains.stencil import Stencil

_BYTES_PER_NODE = 50  # a shortest-path search


class Graph(Domain):
    """A graph whose edges keep their order. Parallel edges and self-loops are kept too.

    Parameters
    ----------
    edges : (m, 2) integer array, or a list of pairs of hashable labels
        If every label is a nonnegative integer, the nodes are ``0 ... num_nodes - 1``. Otherwise
        they are the labels, in the order of their first appearance.
    num_nodes : int, optional
        Adds isolated nodes to an integer-labelled graph.
    weights : (m,) array, optional
        Nonnegative data to carry along; ones by default. No atom multiplies by them.
    directed : bool
        An edge (u, v) then leads from u to v only.
    groups : (m,) integer array, optional
        Labels ``0 ... l - 1``. Edges with one label share one weight, and their flows are
        measured together. By default each edge stands alone.

    Examples
    --------
    >>> roads = Graph([("depot", "bridge"), ("bridge", "town")], weights=[2, 3])
    >>> roads.nodes
    ['depot', 'bridge', 'town']
    """

    def __init__(
        self,
        edges: Any,
        num_nodes: int | None = None,
        *,
        weights: Any = None,
        directed: bool = False,
        groups: Any = None,
    ) -> None:
        self._ends, self._index = _numbered(edges)
        needed = int(self._ends.max(initial=-1)) + 1
        if num_nodes is not None:
            if not is_integer(num_nodes) or num_nodes < 0:
                raise ValueError(f"num_nodes must be a nonnegative integer, not {num_nodes!r}")
            if num_nodes < needed:
                raise ValueError(f"num_nodes is {num_nodes}, but edges names {needed} nodes")
            if self._index is not None and num_nodes != needed:
                raise ValueError(
                    f"num_nodes is {num_nodes}, but edges names {needed} labels. Isolated nodes "
                    "need integer labels, or Graph.from_networkx"
                )
        self._num_nodes = needed if num_nodes is None else int(num_nodes)
        require_memory(
            self._num_nodes * _BYTES_PER_NODE, f"A graph on nodes 0 to {self._num_nodes - 1}"
        )
        self._labels = None if self._index is None else list(self._index)
        self._directed = bool(directed)
        given = 1.0 if weights is None else weights
        self._weights = frozen(weight_array("weights", given, (self.num_edges,)))
        self._groups = None if groups is None else _checked_groups(groups, self.num_edges)

    @classmethod
    def from_networkx(cls, G: Any, weight: str | None = "weight") -> "Graph":
        """Copy a networkx graph of any class, in its own order of nodes and edges.

        An edge that lacks the attribute ``weight`` gets 1.
        """
        index = {label: number for number, label in enumerate(G.nodes)}
        edges = list(G.edges(data=True))
        graph = cls(
            [(index[u], index[v]) for u, v, _ in edges],
            len(index),
            weights=[data.get(weight, 1.0) for _, _, data in edges],
            directed=G.is_directed(),
        )
        if list(index) != list(range(len(index))):
            graph._index, graph._labels = index, list(index)
        return graph

    @classmethod
    def from_scipy(cls, adjacency: Any, *, directed: bool | None = None) -> "Graph":
        """Make an edge of each nonzero entry of a square matrix, row by row.

        A symmetric matrix gives an undirected graph, read from its upper triangle, unless
        ``directed`` says otherwise.
        """
        if not sp.issparse(adjacency):
            adjacency = real_array("adjacency", adjacency)
        if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
            raise ValueError(f"adjacency must be square, but its shape is {adjacency.shape}")
        matrix = sp.csr_array(adjacency, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        entries = matrix.tocoo()
        values = real_array("adjacency", entries.data)
        for k in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
            raise ValueError(
                f"adjacency[{entries.row[k]}, {entries.col[k]}] is {values[k]:g}, "
                "but weights must be finite and nonnegative"
            )
        symmetric = (matrix != matrix.T).nnz == 0
        if directed is None:
            directed = not symmetric
        elif not (directed or symmetric):
            raise ValueError("adjacency is not symmetric, so it cannot be an undirected graph")
        keep = (entries.row <= entries.col) | directed
        ends = np.column_stack([entries.row, entries.col])[keep]
        return cls(ends, matrix.shape[0], weights=values[keep], directed=directed)

    def to_networkx(self, weights: Any = None) -> Any:
        """Return a networkx graph: a multigraph if there are parallel edges.

        ``weights``, one per edge or per group, replaces the graph's own.
        """
        try:
            import networkx as nx
        except ImportError as error:
            raise ImportError("Graph.to_networkx needs networkx: pip install networkx") from error
        values = self._weights if weights is None else self._per_edge("weights", weights)
        pairs = self._ends if self._directed else np.sort(self._ends, axis=1)
        if len(np.unique(pairs, axis=0)) < self.num_edges:
            G = nx.MultiDiGraph() if self._directed else nx.MultiGraph()
        else:
            G = nx.DiGraph() if self._directed else nx.Graph()
        G.add_nodes_from(self.nodes)
        G.add_weighted_edges_from(
            (u, v, value) for (u, v), value in zip(self.edges, values.tolist(), strict=True)
        )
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

    def _with_edges(self, ends: Ints, weights: Floats) -> "Graph":
        """Return an undirected graph on the same nodes, given the numbers of its edges' ends."""
        graph = Graph(ends, self._num_nodes, weights=weights)
        graph._index, graph._labels = self._index, self._labels
        return graph

    def _per_edge(self, name: str, weights: Any, *, allow_infinite: bool = False) -> Floats:
        """Check weights given per group or per edge, and return them per edge."""
        if self._groups is not None and np.shape(weights) == self._weight_shape:
            values = weight_array(name, weights, self._weight_shape, allow_infinite=allow_infinite)
            return values[self._groups]
        return weight_array(name, weights, (self.num_edges,), allow_infinite=allow_infinite)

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
            return int(label) if is_integer(label) and 0 <= label < self._num_nodes else None
        try:
            return self._index.get(label)
        except TypeError:  # unhashable, so no label
            return None

    def _places(self, name: str, places: Any) -> Ints:
        if isinstance(places, np.ndarray) and places.dtype == bool:
            if places.shape != self._node_shape:
                raise ValueError(f"{name} has shape {places.shape}, not {self._node_shape}")
            return np.flatnonzero(places)
        # A tuple can be one label or several; where labels are tuples, it is one.
        one = isinstance(places, tuple) and any(isinstance(x, tuple) for x in self._labels or ())
        one = one and not any(isinstance(part, tuple) for part in places)
        if one or self._number(places) is not None or isinstance(places, str | bytes):
            places = [places]
        numbers = []
        for label in places if np.iterable(places) else [places]:
            number = self._number(label)
            if number is None:
                shown = label.item() if isinstance(label, np.generic) else label
                raise ValueError(f"{name} holds {shown!r}, which is not a node of the graph")
            numbers.append(number)
        return np.array(numbers, dtype=np.intp)


def _numbered(edges: Iterable[Any]) -> tuple[Ints, dict[Hashable, int] | None]:
    """Return the (m, 2) node numbers, and each label's number unless it is its own."""
    if isinstance(edges, np.ndarray):
        if edges.size and (edges.ndim != 2 or edges.shape[1] != 2):
            raise ValueError(f"edges must have shape (m, 2), but it has {edges.shape}")
        if edges.size and edges.dtype.kind in "fcb":
            raise ValueError(f"an array of edges must hold integers, not {edges.dtype}")
        if edges.dtype.kind in "iu":
            if edges.min(initial=0) < 0:
                row = int(np.argmax((edges < 0).any(axis=1)))
                raise ValueError(f"edges[{row}] is {edges[row].tolist()}: a node is negative")
            return edges.astype(np.int64).reshape(-1, 2), None
        edges = edges.tolist()

    labels = []
    for position, pair in enumerate(edges):
        if isinstance(pair, str) or not np.iterable(pair) or len(pair := tuple(pair)) != 2:
            raise ValueError(f"edges[{position}] is {pair!r}, but an edge is a pair of nodes")
        if not all(isinstance(label, Hashable) and label == label for label in pair):
            raise ValueError(f"edges[{position}] is {pair!r}: a label is unhashable or NaN")
        labels += pair
    if all(is_integer(label) and label >= 0 for label in labels):
        return np.array(labels, dtype=np.int64).reshape(-1, 2), None
    index: dict[Hashable, int] = {}
    numbers = [index.setdefault(label, len(index)) for label in labels]
    return np.array(numbers, dtype=np.int64).reshape(-1, 2), index


def _checked_groups(groups: Any, num_edges: int) -> Ints:
    labels = np.asarray(groups)
    if labels.shape != (num_edges,) or (labels.size and labels.dtype.kind not in "iu"):
        raise ValueError(f"groups must hold one integer for each of the {num_edges} edges")
    used = np.unique(labels)
    if (used < 0).any():
        raise ValueError(f"groups[{np.argmax(labels < 0)}] is negative")
    if (skipped := used != np.arange(used.size)).any():
        raise ValueError(f"groups must use 0, 1, ... without a gap, but omits {np.argmax(skipped)}")
    return frozen(labels.astype(np.int64))

"""A graph's Laplacian, and three measures of how well its edge weights connect it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms.inputs import arguments
from cvxgraph.atoms.objective import ObjectiveAtom
from cvxgraph.backends.spectral.model import functions
from cvxgraph.domains.checks import first_entry, real_array, warn
from cvxgraph.domains.domain import frozen
from cvxgraph.domains.graph import GAPS, Graph
from cvxgraph.linalg import centred
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.centred import Masses
from cvxgraph.linalg.symmetric import diagonal_slots, packed_size, unpacking

if TYPE_CHECKING:  # it imports numba
    from cvxgraph.backends.spectral.model.instance import SpectralTerm


def laplacian(graph: Graph, w: Any, *, base: Graph | None = None) -> cp.Expression:
    """Return the n x n Laplacian, in the order of ``graph.nodes``: affine in ``w``.

    Parameters
    ----------
    graph : an undirected Graph
    w : expression with one weight per edge, or per group
        A dict from edges, or a function of (u, v), will do too. Weights may be negative.
    base : Graph, optional
        Its edges are added, with its own ``weights``. Nodes are matched by label. If ``graph``
        has only some of them, the order is that of ``base.nodes``.

    Returns
    -------
    cp.Expression
        Of shape (n, n).

    Raises
    ------
    ValueError
        If a graph is directed, ``graph`` has a node that ``base`` lacks, or a weight is infinite
        or NaN.

    Warns
    -----
    UserWarning
        If integer ids skip a number, as ids from 1 do, which leaves an isolated node.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> cg.laplacian(cg.Graph([("a", "b")]), [2]).value
    array([[ 2., -2.],
           [-2.,  2.]])
    """
    return Edges.of(graph, base).laplacian(signed_weights(graph, w))


def degrees(graph: Graph, w: Any, *, base: Graph | None = None) -> cp.Expression:
    """Return the sum of the weights at each node, in the order of ``graph.nodes``: affine in ``w``.

    It is the diagonal of ``laplacian(graph, w, base=base)``, so a self-loop adds nothing, but no
    n x n matrix is formed. The arguments and the errors are those of ``laplacian``.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> cg.degrees(cg.Graph([(0, 1), (1, 2)]), [1, 2]).value
    array([1., 3., 2.])
    """
    edges = Edges.of(graph, base)
    own = np.flatnonzero(edges.tail != edges.head)
    entries = np.ones(2 * own.size), (np.r_[edges.tail[own], edges.head[own]], np.r_[own, own])
    incidence = sp.csr_array(entries, shape=(edges.graph.num_nodes, edges.tail.size))
    fixed = incidence @ edges.weights.offset
    if not graph.num_edges:  # cvxpy has no empty expressions
        return cp.Constant(fixed)
    total = Incidence(sp.csc_array(incidence @ edges.weights.sparse)) @ signed_weights(graph, w)
    return total + fixed if fixed.any() else total


def algebraic_connectivity(
    graph: Graph, w: Any, *, base: Graph | None = None, masses: Any = None
) -> cp.Expression:
    """Return the second smallest eigenvalue of ``laplacian(graph, w, base=base)``: concave.

    It is 0 if the graph is not connected. With ``masses``, a positive number for each node, it is
    the second smallest value in ``L v = value * diag(masses) v``. They are in the order of the
    Laplacian's rows, or in a dict by node.

    The result is a nonnegative scalar. The other arguments and the errors are those of
    ``laplacian``. A negative weight, a mass that is not positive and finite, or a graph of fewer
    than two nodes, raises a ``ValueError`` too.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> round(cg.algebraic_connectivity(cg.Graph([(0, 1), (1, 2)]), [1, 2]).value, 4)
    1.2679
    >>> round(cg.algebraic_connectivity(cg.Graph([(0, 1)]), [1], masses=[1, 4]).value, 4)
    1.25
    """
    return spectral_atom(Connectivity, graph, w, base, masses)


def log_spanning_trees(graph: Graph, w: Any, *, base: Graph | None = None) -> cp.Expression:
    """Return the log of the weighted number of spanning trees: concave.

    It is ``log det(L + 11'/n) - log n``, and -inf if the graph is not connected.

    The result is a scalar. The arguments and the errors are those of ``laplacian``.
    A negative weight, or a graph of fewer than two nodes, raises a ``ValueError`` too.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> round(cg.log_spanning_trees(cg.Graph([(0, 1), (1, 2)]), [1, 2]).value, 4)
    0.6931
    """
    return spectral_atom(LogTrees, graph, w, base)


def signed_weights(graph: Graph, w: Any) -> cp.Expression:
    return arguments.expression(
        "w", arguments._numbers_or_expression(graph, "w", w), graph._weight_shape
    )


def spectral_atom(
    kind: type["SpectralAtom"], graph: Graph, w: Any, base: Graph | None, masses: Any = None
) -> cp.Expression:
    edges = Edges.of(graph, base)
    if (size := edges.graph.num_nodes) < 2:
        raise ValueError(f"{kind.title} needs at least two nodes, but the graph has {size}")
    if masses is not None:
        edges = replace(edges, masses=_masses(edges.graph, masses))
    if not graph.num_edges:  # cvxpy has no empty expressions
        return kind(cp.Constant(np.zeros(1)), edges)
    read = signed_weights if kind.function.is_signed else arguments.conductances
    return kind(read(graph, w), edges)


def _masses(graph: Graph, masses: Any) -> Floats:
    if isinstance(masses, cp.Expression):
        if masses.variables() or masses.parameters():
            raise TypeError("masses must be numbers. Build the atom again when they change")
        masses = masses.value
    masses = np.array(real_array("masses", graph._by_node("masses", masses), graph._node_shape))
    if (bad := ~(np.isfinite(masses) & (masses > 0))).any():
        raise ValueError(
            f"{first_entry('masses', masses, bad)}, but it must be positive and finite"
        )
    return masses


class Incidence(cp.Constant):
    """The matrix of ``degrees``. Its class tells the solve methods that the model is of a graph."""

    def is_pos(self) -> bool:
        return False  # cvxpy's geometric programs know a constant by its exact class


@dataclass(frozen=True, eq=False)
class Edges:
    """The graph's edges and then the base's, and the map from w to their weights."""

    graph: Graph
    tail: Ints
    head: Ints
    weights: AffineMap
    masses: Floats | None = None

    @classmethod
    def of(cls, graph: Graph, base: Graph | None, *, may_be_apart: bool = False) -> "Edges":
        check_graphs(graph, base)
        is_filled_in = (graph if base is None else base)._is_filled_in
        ends, fixed, count = graph._ends, np.empty(0), graph.num_edges
        if base is not None:
            graph, base_ends = _matched(graph, base)
            ends, fixed = np.r_[graph._ends, base_ends], base.weights
            if count > len(base_ends):  # the graph shares this copy, as it may have millions
                graph._ends = frozen(ends[:count])
        if is_filled_in and not may_be_apart:
            _warn_of_gaps(graph, ends)
        group = np.arange(count) if graph.groups is None else graph.groups
        shape = len(ends), max(graph.num_groups, 1)
        starts = np.minimum(np.arange(len(ends) + 1, dtype=np.int32), count)
        matrix = sp.csr_array((np.ones(count, np.int8), group.astype(np.int32), starts), shape)
        offset = np.zeros(len(ends))  # its zeros take no memory until they are written
        offset[count:] = fixed
        return cls(graph, ends[:, 0], ends[:, 1], AffineMap(matrix, offset))

    def laplacian(self, w: cp.Expression) -> cp.Expression:
        n = self.graph.num_nodes
        if not self.tail.size:
            return cp.Constant(sp.csc_array((n, n)))
        if (weights := AffineMap.of(self.weights.sparse, self.weights.offset)).matrix is not None:
            w = weights.matrix @ w + self.weights.offset
        flat = sp.csc_array(centred.entries(n, self.tail, self.head)) @ w
        return cp.reshape(flat, (n, n), order="F")


def check_graphs(graph: Graph, base: Graph | None) -> None:
    for name, each in (("graph", graph), ("base", graph if base is None else base)):
        if not isinstance(each, Graph):
            raise TypeError(
                f"{name} must be a cvxgraph Graph, not {type(each).__name__}. "
                "Graph.from_networkx and Graph.from_scipy make one."
            )
        if each.directed:
            raise ValueError(f"{name} is directed, but a Laplacian needs an undirected graph")
        each._check_conductances(name)


def _matched(graph: Graph, base: Graph) -> tuple[Graph, Ints]:
    """Return the graph on all of the base's nodes, and the base's ends in its numbering."""
    if base._labels is None and graph._labels is None and base.num_nodes == graph.num_nodes:
        return graph, base._ends
    named = np.unique(graph._ends).tolist() if graph._is_filled_in else range(graph.num_nodes)
    in_base = np.full(graph.num_nodes, -1)
    for node in named:
        if (number := base._number(graph._place(node))) is None:
            raise ValueError(
                f"the base and the candidates need the same nodes, but only the candidates' graph "
                f"has {graph._place(node)!r}. Give the base isolated nodes with num_nodes, or with "
                "the nodes of Graph.from_edgelist"
            )
        in_base[node] = number
    if graph.num_nodes == base.num_nodes:
        in_graph = [graph._number(node) for node in base.nodes]
        if None not in in_graph:
            return graph, np.array(in_graph)[base._ends]
    return graph._on_nodes_of(base, in_base[graph._ends]), base._ends


def _warn_of_gaps(graph: Graph, ends: Ints) -> None:
    degrees = np.bincount(ends.ravel(), minlength=graph.num_nodes)
    if not degrees.all():
        warn(
            f"node {graph._place(int(degrees.argmin()))} is isolated, so the graph is not "
            f"connected: {GAPS}. If the node is meant, give num_nodes"
        )


class SpectralAtom(ObjectiveAtom):
    function: functions.SpectralFunction
    spec: Edges
    _conic_bytes_per_pair = 2000.0  # of nodes, in a cone of side 2n

    def conic_bytes(self, solver: str | None) -> float:
        """Clarabel holds a dense block with an entry for each pair of the cone's entries."""
        pairs = float(self.spec.graph.num_nodes) ** 2
        return pairs * (self._conic_bytes_per_pair + 12 * pairs * (solver == cp.CLARABEL))

    def term(self) -> "SpectralTerm":
        from cvxgraph.backends.spectral.model.instance import SpectralTerm

        edges = self.spec
        return SpectralTerm(
            self.function,
            edges.graph.num_nodes,
            edges.tail,
            edges.head,
            edges.weights,
            masses=edges.masses,
        )


class Connectivity(SpectralAtom):
    _conic_bytes_per_pair = 600.0
    function = functions.Connectivity()
    title = function.name


class LogTrees(SpectralAtom):
    function = functions.LogTrees()
    title = function.name

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False


class Resistance(SpectralAtom):
    function = functions.Resistance()
    title = function.name


def grounded(atom: SpectralAtom, w: cp.Expression) -> cp.Expression:
    """Without its last row and column, a Laplacian has no forced zero eigenvalue."""
    return atom.spec.laplacian(w)[:-1, :-1]


def eigenvalue_form(atom: SpectralAtom, args: list[Any], solver_context: Any = None) -> Any:
    """State an extreme eigenvalue by its function's matrix inequalities."""
    function, n, value = atom.function, atom.spec.graph.num_nodes, cp.Variable()
    assert function.inequalities is not None
    matrix, level = grounded(atom, args[0]), function.sign * value
    centring = Masses(n, atom.spec.masses).centring(np.eye(n - 1))
    sides = function.inequalities[0]
    cones = [cp.PSD(sign * matrix + (shift - level) * centring) for sign, shift in sides]
    return value, cones if function.is_signed else [*cones, args[0] >= 0]


def _trees_form(atom: SpectralAtom, args: list[Any], solver_context: Any = None) -> Any:
    """det G is the largest product of the diagonal d of a triangle T with T' diag(d)^-1 T <= G."""
    size = atom.spec.graph.num_nodes - 1
    row, column = np.triu_indices(size)
    entries, logs, own = cp.Variable(row.size), cp.Variable(size), np.flatnonzero(row == column)
    place = sp.csc_array(
        (np.ones(row.size), (row * size + column, np.arange(row.size))), (size**2, row.size)
    )
    triangle = cp.reshape(place @ entries, (size, size), order="C")
    diagonal = cp.reshape(place[:, own] @ entries[own], (size, size), order="C")
    block = cp.bmat([[diagonal, triangle], [triangle.T, grounded(atom, args[0])]])
    return cp.sum(logs), [
        cp.PSD(block),
        cp.ExpCone(logs, np.ones(size), entries[own]),
        args[0] >= 0,
    ]


def _resistance_form(atom: SpectralAtom, args: list[Any], solver_context: Any = None) -> Any:
    """trace L^+ = trace(G^-1 (I - 11'/n)), by one Schur complement."""
    n = atom.spec.graph.num_nodes
    root = np.eye(n - 1) - (1 - n**-0.5) / (n - 1)
    packed = cp.Variable(packed_size(n - 1))
    bound = cp.reshape(unpacking((n - 1, n - 1)) @ packed, (n - 1, n - 1), order="C")
    block = cp.bmat([[grounded(atom, args[0]), root], [root, bound]])
    return n * cp.sum(packed[diagonal_slots(n - 1)]), [cp.PSD(block), args[0] >= 0]


register_atom(Connectivity, eigenvalue_form, "psd")
register_atom(LogTrees, _trees_form, "psd", "exp")
register_atom(Resistance, _resistance_form, "psd")

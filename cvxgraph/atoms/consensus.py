"""What couples the agents of a graph: the constraint that they agree, and sums over them."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.adapter import internals
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import GraphAtom, jacobian
from cvxgraph.backends.consensus.design import check_graph
from cvxgraph.domains.checks import is_series, real_array
from cvxgraph.domains.graph import Graph


def consensus(graph: Graph, xs: Any) -> cp.Constraint:
    """Return the constraint that ``xs[u] == xs[v]`` on every edge (u, v).

    Parameters
    ----------
    graph : Graph
        Connected and undirected. Its weights play no part in the constraint.
    xs : list or mapping of cp.Variable
        One for each node, in node order or by label, all of one shape with d entries.

    Returns
    -------
    cp.Constraint
        Its (num_edges, d) dual has a row for each ``xs[u] - xs[v] == 0``, flattened in C order.

    Raises
    ------
    TypeError, ValueError
        If the graph is directed or disconnected, or ``xs`` does not match its nodes.

    Examples
    --------
    >>> xs = [cp.Variable() for _ in range(3)]
    >>> cost = sum(cp.square(x - c) for x, c in zip(xs, [1, 2, 6]))
    >>> prob = cp.Problem(cp.Minimize(cost), [consensus(Graph([(0, 1), (1, 2)]), xs)])
    >>> round(float(prob.solve(method="consensus_admm")), 3), round(float(xs[0].value), 3)
    (14.0, 3.0)
    """
    entries = _by_node(graph, "xs", xs, "a variable")
    for key, x in entries.items():
        if not isinstance(x, cp.Expression):
            raise TypeError(f"xs[{key!r}] must be a cvxpy variable, not {type(x).__name__}")
    return Disagreement(*_alike("xs", entries), graph) == 0


def network_sum(graph: Graph, shares: Any) -> cp.Expression:
    """Return the sum of one expression for each agent.

    A constraint on it, such as ``network_sum(graph, shares) <= limit``, is a limit that the agents
    share. ``"consensus_admm"`` meets it by exchanging its price between neighbours.

    Parameters
    ----------
    graph : Graph
        Connected and undirected. Its weights play no part in the sum.
    shares : list or mapping of expressions or constants
        One for each node, in node order or by label, all of one shape. A number, such as 0 for an
        agent that takes no part, fits any shape.

    Returns
    -------
    cp.Expression
        It has the shape of a share, and is affine and increasing in each.

    Raises
    ------
    TypeError, ValueError
        If the graph is directed or disconnected, or ``shares`` does not match its nodes.

    Examples
    --------
    >>> outputs = [cp.Variable() for _ in range(3)]
    >>> cost = sum(c * cp.square(x) for x, c in zip(outputs, [1, 2, 2]))
    >>> demand = network_sum(Graph([(0, 1), (1, 2)]), outputs) >= 4
    >>> prob = cp.Problem(cp.Minimize(cost), [demand])
    >>> round(float(prob.solve(method="consensus_admm")), 3), round(float(demand.dual_value), 3)
    (8.0, 4.0)
    """
    entries = _by_node(graph, "shares", shares, "an expression")
    for key, share in entries.items():
        if not isinstance(share, cp.Expression):
            if not np.isfinite(value := real_array(f"shares[{key!r}]", share)).all():
                raise ValueError(f"shares[{key!r}] must be finite, but it is {share!r}")
            entries[key] = cp.Constant(value)
    shape = next((e.shape for e in entries.values() if e.shape or not e.is_constant()), ())
    for key, share in entries.items():
        if share.shape != shape and share.shape == () and share.is_constant():
            entries[key] = share * np.ones(shape)
    return NetworkSum(*_alike("shares", entries), graph)


def _by_node(graph: Graph, name: str, given: Any, what: str) -> dict[Any, Any]:
    """Return the entries in node order, each under the key or the index that the user knows."""
    nodes = check_graph(graph).nodes
    if isinstance(given, cp.Expression) or not np.iterable(given):
        raise TypeError(
            f"{name} must be a list with {what} for each node, not {type(given).__name__}"
        )
    if not isinstance(given, Mapping):
        given = graph._by_node(name, given if is_series(given) else list(given))
    if len(given) != len(nodes):
        raise ValueError(f"{name} has {len(given)} entries, but the graph has {len(nodes)} nodes")
    if not isinstance(given, Mapping):
        return dict(enumerate(given))
    for node in nodes:
        if node not in given:
            raise ValueError(f"{name} has no entry for node {node!r}")
    return {node: given[node] for node in nodes}


def _alike(name: str, entries: dict[Any, Any]) -> list[cp.Expression]:
    first, shape = next((key, entry.shape) for key, entry in entries.items())
    for key, entry in entries.items():
        if entry.is_complex():
            raise ValueError(f"{name}[{key!r}] must be real, but it is complex")
        if entry.shape != shape:
            raise ValueError(
                f"{name}[{key!r}] has shape {entry.shape}, but {name}[{first!r}] has {shape}"
            )
    return list(entries.values())


class _OfAgents(GraphAtom):
    """It has an argument for each node."""

    _conic_bytes_per_entry = 300.0
    spec: Graph

    def name(self) -> str:
        shown = self.args if len(self.args) < 4 else [self.args[0], "...", self.args[-1]]
        return f"{self.title}({', '.join(map(str, shown))})"


class NetworkSum(internals.AffAtom, _OfAgents):
    """cvxpy compiles it as it does its own sum, which would not keep the agents apart."""

    title = "network_sum"
    numeric = internals.Add.numeric
    graph_implementation = internals.Add.graph_implementation

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape)


class Disagreement(_OfAgents):
    """A row ``x_u - x_v`` per edge; one row of zeros if there is none. It is affine."""

    title = "consensus"

    def shape_from_args(self) -> tuple[int, ...]:
        return max(self.spec.num_edges, 1), self.args[0].size

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_concave(self) -> bool:
        return True

    def incidence(self) -> Sparse:
        ends = self.spec._ends
        entries = np.tile([1.0, -1.0], len(ends)), (np.arange(ends.size) // 2, ends.ravel())
        return sp.csc_array(entries, shape=(self.shape[0], len(self.args)))

    def numeric(self, values: list[Floats]) -> Floats:
        return self.incidence() @ np.array([np.ravel(value) for value in values])

    def _grad(self, values: list[Floats]) -> list[Sparse]:
        incidence, identity = self.incidence(), sp.eye_array(self.shape[1])
        return [
            jacobian(sp.kron(incidence[:, [node]], identity), arg.shape, self.shape)
            for node, arg in enumerate(self.args)
        ]


def _disagreement_form(atom: Disagreement, args: list[Any], solver_context: Any = None) -> Any:
    return atom.incidence() @ cp.vstack([conic.flat(arg) for arg in args]), []


internals.register_atom(Disagreement, _disagreement_form)

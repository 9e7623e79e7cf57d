"""The constraint that the agents of a graph agree."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import GraphAtom, jacobian
from cvxgraph.backends.consensus.design import check_graph
from cvxgraph.domains.checks import is_series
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
    nodes = check_graph(graph).nodes
    if isinstance(xs, cp.Expression) or not np.iterable(xs):
        raise TypeError(f"xs must be a list with a variable for each node, not {type(xs).__name__}")
    if not isinstance(xs, Mapping):
        xs = graph._by_node("xs", xs if is_series(xs) else list(xs))
    if len(xs) != len(nodes):
        raise ValueError(f"xs has {len(xs)} entries, but the graph has {len(nodes)} nodes")
    keys: Any = nodes if isinstance(xs, Mapping) else range(len(nodes))
    for key in keys:
        if isinstance(xs, Mapping) and key not in xs:
            raise ValueError(f"xs has no entry for node {key!r}")
        if not isinstance(x := xs[key], cp.Expression):
            raise TypeError(f"xs[{key!r}] must be a cvxpy variable, not {type(x).__name__}")
        if x.is_complex():
            raise ValueError(f"xs[{key!r}] must be real, but it is complex")
        if x.shape != (shape := xs[keys[0]].shape):
            raise ValueError(f"xs[{key!r}] has shape {x.shape}, but xs[{keys[0]!r}] has {shape}")
    return Disagreement(*(xs[key] for key in keys), graph) == 0


class Disagreement(GraphAtom):
    """A row ``x_u - x_v`` per edge; one row of zeros if there is none. It is affine."""

    title = "consensus"
    _conic_bytes_per_entry = 300.0
    spec: Graph

    def name(self) -> str:
        names = [arg.name() for arg in self.args]
        return f"consensus({', '.join(names if len(names) < 4 else [names[0], '...', names[-1]])})"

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


register_atom(Disagreement, _disagreement_form)

"""A choice of edge weights W and proximal weights P for consensus ADMM."""

from dataclasses import dataclass, field

import numpy as np

from cvxgraph._typing import Floats, Sparse
from cvxgraph.backends.consensus import spectrum
from cvxgraph.domains.checks import stray_node
from cvxgraph.domains.domain import frozen
from cvxgraph.domains.graph import GAPS, Graph

FORMULAS = ("degree", "tight")
OPTIMISED = ("connectivity", "spectrum", "joint", "condition")


@dataclass(frozen=True, eq=False)
class ConsensusDesign:
    """The result of ``design_consensus``. It always satisfies ``P + W >> 0``.

    Attributes
    ----------
    name, graph : str, Graph
        What it was asked for. The name is ``"custom"`` for a solved problem.
    weights, proximal : (num_edges,) array, (num_nodes,) array
        W, edge by edge, and the diagonal of P.
    connectivity : float
        The second smallest eigenvalue of the weighted Laplacian; 0 for a single agent.
    condition : float
        ``mean(degree + proximal) / connectivity``. The bound on the error after a given number of
        rounds, at its best rho, grows as the square root of this.

    Examples
    --------
    >>> from cvxgraph import design_consensus
    >>> design_consensus(Graph([(0, 1), (1, 2)]), "degree").proximal.tolist()
    [1.0, 2.0, 1.0]
    """

    name: str
    graph: Graph
    weights: Floats = field(repr=False)
    proximal: Floats = field(repr=False)
    connectivity: float
    condition: float

    @property
    def _laplacian(self) -> Sparse:
        return spectrum.laplacian(self.graph._ends, self.weights, self.graph.num_nodes)

    @property
    def _diagonal(self) -> Floats:
        """q, the degree plus the proximal weight."""
        return self._laplacian.diagonal() + self.proximal


def complete(name: str, graph: Graph, weights: Floats, q: Floats | None = None) -> ConsensusDesign:
    """Give weights the proximal term of the named design.

    The given q is scaled until it just dominates L. That of a ``"custom"`` design is never shrunk.
    """
    weights = frozen(np.array(weights, dtype=float))
    if graph.num_nodes == 1:  # the method is then the proximal point method
        return ConsensusDesign(name, graph, weights, frozen(np.ones(1)), 0.0, 1.0)
    check_connected(graph, weights)
    matrix = spectrum.laplacian(graph._ends, weights, graph.num_nodes)
    degrees = matrix.diagonal()
    if name in ("degree", "connectivity"):
        q = 2 * degrees
    elif name == "spectrum":
        q = spectrum.dominating(matrix, np.ones(graph.num_nodes))
    else:
        given = degrees if q is None else np.maximum(q, 1e-9 * degrees)
        q = np.maximum(spectrum.dominating(matrix, given), given if name == "custom" else 0)
    connectivity = float(spectrum.lowest(matrix, 1)[0][0])
    if not connectivity > 0:
        raise ValueError("the weights differ so much that the graph is disconnected to rounding")
    proximal = frozen(np.maximum(q - degrees, 0))
    condition = float(q.mean() / connectivity)
    return ConsensusDesign(name, graph, weights, proximal, connectivity, condition)


def even_weights(graph: Graph) -> Floats:
    """Spread the graph's total weight evenly over the edges that are not loops."""
    is_edge = graph._ends[:, 0] != graph._ends[:, 1]
    return is_edge * (graph.weights[is_edge].sum() / max(is_edge.sum(), 1) or 1.0)


def check_graph(graph: Graph) -> Graph:
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must be a cvxgraph Graph, not {type(graph).__name__}")
    if graph.directed:
        raise ValueError("graph is directed, but neighbours must be able to talk both ways")
    if not graph.num_nodes:
        raise ValueError("graph has no nodes. A single agent is Graph([], 1)")
    graph._check_conductances("graph")
    check_connected(graph)
    return graph


def check_connected(graph: Graph, weights: Floats | None = None) -> None:
    ends = graph._ends if weights is None else graph._ends[weights > 0]
    if (node := stray_node(graph.num_nodes, ends)) is not None:
        raise ValueError(
            f"graph is disconnected: no path {'' if weights is None else 'of positive weights '}"
            f"joins nodes {graph._place(0)!r} and {graph._place(node)!r}, so they cannot agree"
            + (f". {GAPS}." if graph._has_gaps else "")
        )

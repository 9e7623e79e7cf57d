"""Choosing the weights of consensus ADMM."""

import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.consensus import design as designs
from cvxgraph.backends.consensus import limits, spectrum
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.domains.checks import real_array
from cvxgraph.domains.graph import Graph
from cvxgraph.routing.consensus.sdp import checked_tradeoff, consensus_design_problem

_SDP_NODES = 20  # the interior point's time grows as the sixth power of this
_METHODS = (None, "sdp", "first_order")


def design_consensus(
    graph: Graph, design: Any = "tight", *, tradeoff: float | None = None, method: str | None = None
) -> ConsensusDesign:
    """Choose edge weights W and proximal weights P, with ``P + W >> 0``.

    Parameters
    ----------
    graph : Graph
        Connected and undirected.
    design : str, or a solved problem from ``consensus_design_problem``
        ``"degree"`` keeps the graph's weights and sets P to the degrees. ``"tight"`` shrinks that
        P as far as it can go. ``"connectivity"``, ``"spectrum"``, ``"joint"`` and ``"condition"``
        optimise the weights too, and keep their total: see ``consensus_design_problem``.
    tradeoff : float, optional
        For ``"spectrum"`` and ``"joint"``.
    method : "sdp" or "first_order", optional
        By default the first for up to 20 nodes. The second is approximate, and proves no gap.

    Returns
    -------
    ConsensusDesign
        It has ``weights``, ``proximal``, ``connectivity`` and ``condition``.

    Examples
    --------
    >>> triangle = Graph([(0, 1), (1, 2), (2, 0)])
    >>> [round(design_consensus(triangle, name).condition, 3) for name in ("degree", "tight")]
    [1.333, 1.0]
    """
    designs.check_graph(graph)
    if method not in _METHODS:
        raise ValueError(f"method must be 'sdp', 'first_order' or None, but it is {method!r}")
    if isinstance(design, ConsensusDesign):
        if not np.array_equal(design.graph._ends, graph._ends):
            raise ValueError(f"design was made for {design.graph!r}, which is another graph")
        return design if design.graph == graph else replace(design, graph=graph)
    if isinstance(design, cp.Problem):
        return designs.complete("custom", graph, *_solution(graph, design))
    names = designs.FORMULAS + designs.OPTIMISED
    if not isinstance(design, str) or design not in names:
        raise ValueError(
            f"design must be one of {', '.join(map(repr, names))}, or a result of "
            f"design_consensus, but it is {design!r}"
        )
    factor = checked_tradeoff(graph, design, tradeoff)
    if design in designs.FORMULAS or graph.num_nodes == 1:
        return designs.complete(design, graph, graph.weights)
    if method == "sdp" or (method is None and graph.num_nodes <= _SDP_NODES):
        return designs.complete(design, graph, *_by_sdp(graph, design, factor))
    from cvxgraph.backends.consensus import smoothing

    return designs.complete(design, graph, *smoothing.optimise(graph, design, factor))


def _by_sdp(graph: Graph, design: str, tradeoff: float) -> tuple[Floats, Floats]:
    """Solve with weights near 1, whatever the user's unit, and scale back."""
    limits.check_sdp(graph)
    even = designs.even_weights(graph)
    plain = Graph(graph._ends, graph.num_nodes)
    problem = consensus_design_problem(plain, design, tradeoff=tradeoff * even.max() ** 2 or None)
    with warnings.catch_warnings():
        # Any weights will do for convergence, and their true condition is reported.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(solver=cp.CLARABEL)
    weights, q = _solution(graph, problem)
    weights = weights * (even > 0)
    return weights * (even.sum() / weights.sum()), q


def _solution(graph: Graph, problem: cp.Problem) -> tuple[Floats, Floats]:
    """Return the weights and q, without the solver's noise below zero."""
    found = []
    for name, size in (("weights", graph.num_edges), ("proximal", graph.num_nodes)):
        if (value := getattr(problem.var_dict.get(name), "value", None)) is None:
            raise ValueError(f"design has no value for a variable {name!r}. Solve it first")
        found.append(np.maximum(real_array(f"the design's {name}", value, (size,)), 0))
    weights, proximal = found
    return weights, spectrum.laplacian(graph._ends, weights, graph.num_nodes).diagonal() + proximal

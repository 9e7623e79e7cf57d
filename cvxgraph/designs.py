"""Choosing the weights of consensus ADMM: by a formula, an SDP or a first-order method."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.atoms.spectral import algebraic_connectivity, laplacian
from cvxgraph.backends.consensus import design as designs
from cvxgraph.backends.consensus import spectrum
from cvxgraph.backends.consensus.design import ConsensusDesign
from cvxgraph.backends.consensus.tuning import DESIGN
from cvxgraph.domains.checks import positive_number, real_array
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.memory import require_memory
from cvxgraph.runtime.silence import ignoring_warnings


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
        It has ``weights``, of shape (num_edges,), and ``proximal``, of shape (num_nodes,).

    Raises
    ------
    ValueError
        If the graph or an option does not suit the design.
    MemoryError
        If the SDP cannot fit in memory.

    Examples
    --------
    >>> triangle = Graph([(0, 1), (1, 2), (2, 0)])
    >>> [round(design_consensus(triangle, name).condition, 3) for name in ("degree", "tight")]
    [1.333, 1.0]
    """
    designs.check_graph(graph)
    if method not in (None, "sdp", "first_order"):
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
    factor = _checked_tradeoff(graph, design, tradeoff)
    if design in designs.FORMULAS or graph.num_nodes == 1:
        return designs.complete(design, graph, graph.weights)
    if method == "sdp" or (method is None and graph.num_nodes <= DESIGN.sdp_nodes):
        return designs.complete(design, graph, *_by_sdp(graph, design, factor))
    from cvxgraph.backends.consensus import smoothing

    return designs.complete(design, graph, *smoothing.optimise(graph, design, factor))


def consensus_design_problem(
    graph: Graph, design: str, *, tradeoff: float | None = None
) -> cp.Problem:
    """Return the problem behind an optimised design, to add constraints to.

    Parameters
    ----------
    graph : Graph
        Connected and undirected. The weights to design are nonnegative, with the total of its own.
    design : str
        With L the Laplacian, l its second eigenvalue, t the trade-off, and q the degrees plus the
        proximal weights, so that ``diag(q) >> L``:

        - ``"connectivity"`` maximises l, with q twice the degrees;
        - ``"spectrum"`` minimises ``1 / l + t mean(q)``, with one q for all nodes;
        - ``"joint"`` minimises the same over any q;
        - ``"condition"`` minimises ``mean(q)`` with ``l >= 1``, and leaves the total free.
    tradeoff : float, optional
        By default the two terms are equal when the weights are.

    Returns
    -------
    cp.Problem
        Its ``var_dict`` has ``"weights"``, (num_edges,), and ``"proximal"``, (num_nodes,). Once it
        is solved, ``design_consensus`` takes it, or any problem with these variables, as a design.

    Raises
    ------
    ValueError
        If the design is not one of these four, or the graph or ``tradeoff`` does not suit it.

    Examples
    --------
    >>> prob = consensus_design_problem(Graph([(0, 1), (1, 2)]), "connectivity")
    >>> round(float(prob.solve(solver=cp.CLARABEL)), 4)
    1.0
    """
    if design not in designs.OPTIMISED:
        raise ValueError(f"design must be one of {designs.OPTIMISED}, but it is {design!r}")
    if designs.check_graph(graph).num_nodes == 1:
        raise ValueError("graph has one node, so there are no weights to design")
    factor = _checked_tradeoff(graph, design, tradeoff)
    w = cp.Variable(graph.num_edges, name="weights", nonneg=True)
    p = cp.Variable(graph.num_nodes, name="proximal", nonneg=True)
    L, connectivity = laplacian(graph, w), algebraic_connectivity(graph, w)
    q = cp.diag(L) + p
    total = cp.sum(w) == designs.even_weights(graph).sum()

    if design == "connectivity":
        return cp.Problem(cp.Maximize(connectivity), [total, p == cp.diag(L)])
    dominates = cp.diag(q) - L >> 0
    if design == "condition":
        return cp.Problem(cp.Minimize(cp.mean(q)), [connectivity >= 1, dominates])
    level = [q[1:] == q[0]] if design == "spectrum" else []
    cost = cp.inv_pos(connectivity) + factor * cp.mean(q)
    return cp.Problem(cp.Minimize(cost), [total, dominates, *level])


def _checked_tradeoff(graph: Graph, design: str, tradeoff: Any) -> float:
    """Return the trade-off to use, 0 where there is none. Check that the design can be made."""
    if design in designs.OPTIMISED and graph.groups is not None:
        raise ValueError(f"design {design!r} gives each edge its own weight, but graph has groups")
    if design not in ("spectrum", "joint"):
        if tradeoff is not None:
            raise ValueError(f"tradeoff applies to 'spectrum' and 'joint', not to {design!r}")
        return 0.0
    if tradeoff is not None:
        return positive_number("tradeoff", tradeoff)
    even = designs.complete(design, graph, designs.even_weights(graph))
    return 1 / (even.connectivity**2 * even.condition) if graph.num_nodes > 1 else 0.0


def _by_sdp(graph: Graph, design: str, tradeoff: float) -> tuple[Floats, Floats]:
    """Solve with weights near 1, whatever the user's unit, and scale back."""
    # The interior point method holds dense blocks whose side is the size of a triangle of L.
    task = f"A semidefinite design on {graph.num_nodes} nodes"
    require_memory(30.0 * graph.num_nodes**4, task, 'Use method="first_order".')
    even = designs.even_weights(graph)
    plain = Graph(graph._ends, graph.num_nodes)
    problem = consensus_design_problem(plain, design, tradeoff=tradeoff * even.max() ** 2 or None)
    # Any weights will do for convergence, and their true condition is reported.
    with ignoring_warnings("Solution may be inaccurate"):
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

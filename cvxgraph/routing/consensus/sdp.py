"""The optimised consensus designs as semidefinite programs."""

from typing import Any

import cvxpy as cp

from cvxgraph.atoms.spectral import algebraic_connectivity, laplacian
from cvxgraph.backends.consensus import design as designs
from cvxgraph.domains.checks import positive_number
from cvxgraph.domains.graph import Graph


def consensus_design_problem(
    graph: Graph, design: str, *, tradeoff: float | None = None
) -> cp.Problem:
    """Return the problem behind an optimised design, to add constraints to.

    The weights are nonnegative, and have the same total as the graph's own.

    Parameters
    ----------
    graph : Graph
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
        Its variables are ``var_dict["weights"]`` and ``var_dict["proximal"]``. Once it is solved,
        ``design_consensus`` takes it, or any problem that has these variables, as a design.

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
    factor = checked_tradeoff(graph, design, tradeoff)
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


def checked_tradeoff(graph: Graph, design: str, tradeoff: Any) -> float:
    """Return the trade-off to use, 0 where there is none. Check that the design can be made."""
    if design in designs.OPTIMISED and graph.groups is not None:
        raise ValueError(f"design {design!r} gives each edge its own weight, but graph has groups")
    if design not in ("spectrum", "joint"):
        if tradeoff is not None:
            raise ValueError(f"tradeoff applies to 'spectrum' and 'joint', not to {design!r}")
        return 0.0
    if tradeoff is None:
        return designs.default_tradeoff(graph, design) if graph.num_nodes > 1 else 0.0
    return positive_number("tradeoff", tradeoff)

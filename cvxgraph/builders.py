"""One-call recipes that return an ordinary ``cp.Problem``."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.atoms import arguments, spectral
from cvxgraph.atoms.gradient import gradient_cone
from cvxgraph.domains.checks import first_entry, real_array, weight_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.graph import Graph

_OBJECTIVES = {
    atom.__name__: atom
    for atom in (
        spectral.algebraic_connectivity,
        spectral.log_spanning_trees,
        spectral.total_effective_resistance,
    )
}


def gdmp_problem(
    domain: Domain, sources: Any, targets: Any, *, lower: Any, upper: Any, budget: Any
) -> cp.Problem:
    """Spend a budget on weights so that the distance from sources to targets is greatest.

    Parameters
    ----------
    domain : Grid or Graph
    sources, targets : a place, a list of places, or a boolean array
    lower, upper : a number, one per cell or group, or a Parameter
        Bounds on the weights. ``upper`` may be infinite, or None.
    budget : a number or a Parameter
        The most that the weights may sum to, lower bounds included. May be infinite, or None.

    Returns
    -------
    cp.Problem
        Its variables are ``var_dict["weights"]`` and ``var_dict["potential"]``.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> prob = cg.gdmp_problem(cg.Grid((1, 4)), (0, 0), (0, 3), lower=1, upper=3, budget=6)
    >>> round(float(prob.solve(method="gdmp_admm", tol=1e-6)), 4)
    5.0
    """
    starts, ends = check_domain(domain)._terminals(sources, targets)
    w = cp.Variable(domain._weight_shape, name="weights")
    phi = cp.Variable(domain._node_shape, name="potential")
    constraints = [gradient_cone(domain, phi, w), w >= _bound("lower", lower, domain)]

    upper = np.inf if upper is None else _bound("upper", upper, domain)
    if isinstance(upper, cp.Expression) or np.isfinite(upper).all():
        constraints.append(w <= upper)
    elif (limited := np.isfinite(upper)).any():  # SCS fails on an infinite bound
        constraints.append(w[limited] <= upper[limited])

    budget = np.inf if budget is None else budget
    if isinstance(budget, cp.Expression) or real_array("budget", budget, ()) != np.inf:
        constraints.append(cp.sum(w) <= arguments.expression("budget", budget, ()))

    arrival = _at(phi, ends[0])
    constraints.append(_at(phi, starts) == 0)
    if ends.size > 1:
        constraints.append(_at(phi, ends[1:]) == arrival)
    return cp.Problem(cp.Maximize(arrival), constraints)


def _bound(name: str, value: Any, domain: Domain) -> Any:
    if isinstance(value, cp.Expression):
        return arguments.expression(name, value, domain._weight_shape)
    shape, ignore = (domain._weight_shape, domain._unused) if np.ndim(value) else ((), None)
    return weight_array(name, value, shape, ignore=ignore, allow_infinite=name == "upper")


def _at(phi: cp.Variable, nodes: Ints) -> cp.Expression:
    place = np.unravel_index(nodes, phi.shape)
    return phi[place if np.ndim(nodes) else tuple(int(i) for i in place)]


def formation_problem(
    base: Graph,
    candidates: Graph,
    objective: str,
    *,
    budget: Any = None,
    price: Any = None,
    boolean: bool = False,
) -> cp.Problem:
    """Choose among candidate edges, to add to a base graph.

    Parameters
    ----------
    base, candidates : undirected Graphs on the same nodes
    objective : "algebraic_connectivity", "log_spanning_trees" or "total_effective_resistance"
        The resistance is minimised, and the others are maximised.
    budget : a number or a Parameter, optional
        The most that the variable's entries may sum to.
    price : a number, one per candidate, or a Parameter, optional
        What the objective pays for each.
    boolean : bool
        Take each candidate whole or not at all.

    Returns
    -------
    cp.Problem
        Its variable ``var_dict["edges"]`` has an entry in [0, 1] for each candidate, which scales
        ``candidates.weights``.
    """
    if not isinstance(objective, str) or objective not in _OBJECTIVES:
        raise ValueError(f"objective must be one of {', '.join(_OBJECTIVES)}, not {objective!r}")
    spectral.Edges.of(candidates, base)
    if not candidates.num_edges or candidates.groups is not None:
        raise ValueError("candidates must have at least one edge, and no groups")
    x = cp.Variable(candidates.num_edges, name="edges", boolean=bool(boolean))
    value = _OBJECTIVES[objective](candidates, cp.multiply(candidates.weights, x), base=base)
    constraints = [] if boolean else [x >= 0, x <= 1]
    if budget is not None:
        limit = _amount("budget", budget, ())
        constraints.append(
            cp.sum(x) <= (limit if isinstance(limit, cp.Expression) else min(limit, x.size))
        )
    if price is not None:
        paid = cp.sum(
            cp.multiply(arguments.expression("price", _amount("price", price, x.shape), x.shape), x)
        )
        value = value + paid if value.is_convex() else value - paid
    return cp.Problem(cp.Minimize(value) if value.is_convex() else cp.Maximize(value), constraints)


def _amount(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(value, cp.Expression):
        return arguments.expression(name, value, shape)
    array = real_array(name, value, shape)
    if (bad := ~(array >= 0)).any():
        raise ValueError(f"{first_entry(name, array, bad)}, but it must be nonnegative")
    return array

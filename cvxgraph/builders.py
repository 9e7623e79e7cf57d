"""One-call recipes that return an ordinary ``cp.Problem``."""

from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Ints
from cvxgraph.atoms import resistance, spectral
from cvxgraph.atoms.gradient import gradient_cone
from cvxgraph.atoms.inputs import arguments
from cvxgraph.domains.checks import first_entry, flag, positive_number, real_array, weight_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.no_data import no_data

_OBJECTIVES = {
    atom.__name__: atom
    for atom in (
        spectral.algebraic_connectivity,
        spectral.log_spanning_trees,
        resistance.total_effective_resistance,
    )
}


def gdmp_problem(
    domain: Domain, sources: Any, targets: Any, *, lower: Any, upper: Any, budget: Any
) -> cp.Problem:
    """Spend a budget on weights so that the distance from sources to targets is greatest.

    Parameters
    ----------
    domain : Grid or Graph
    sources, targets : a place, a list of places, flags, or what ``np.where`` returns
    lower, upper : a number, one per cell or group, or a Parameter
        Bounds on the weights. ``upper`` may be infinite, or None. Where ``lower`` is infinite or
        masked, no route passes, and the solved weight means nothing. Under a grid's mask, a code
        for no data, such as NaN, -9999 or 3.4e38, counts as 0.
    budget : a number or a Parameter
        The most that the weights may sum to, lower bounds included. May be infinite, or None.

    Returns
    -------
    cp.Problem
        Its variables are ``var_dict["weights"]`` and ``var_dict["potential"]``. Several targets
        under wind add ``var_dict["arrival"]``, and ``geodesic_distance`` solves that case faster.

    Raises
    ------
    ValueError
        If a bound is negative or NaN in an open cell, a shape is wrong, or a place is unknown,
        ambiguous or on a barrier.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> prob = cg.gdmp_problem(cg.Grid((1, 4)), (0, 0), (0, 3), lower=1, upper=3, budget=6)
    >>> round(float(prob.solve(method="gdmp_admm", tol=1e-6)), 4)
    5.0
    """
    lower, upper, sources, targets = check_domain(domain)._aligned(
        lower=lower, upper=upper, sources=sources, targets=targets
    )
    lower, closed = _lower_bound(domain, lower)
    domain, starts, ends = domain._terminals(sources, targets, closed)
    w = cp.Variable(domain._weight_shape, name="weights")
    phi = cp.Variable(domain._node_shape, name="potential")
    constraints = [gradient_cone(domain, phi, w), w >= lower]

    upper = np.inf if upper is None else _upper_bound(domain, upper, lower)
    if isinstance(upper, cp.Expression) or np.isfinite(upper).all():
        constraints.append(w <= upper)
    elif (limited := np.isfinite(upper)).any():  # SCS fails on an infinite bound
        constraints.append(w[limited] <= upper[limited])

    budget = np.inf if budget is None else budget
    if isinstance(budget, cp.Expression) or real_array("budget", budget, ()) != np.inf:
        constraints.append(cp.sum(w) <= arguments.expression("budget", budget, ()))

    arrival = _at(phi, ends[0])
    constraints.append(_at(phi, starts) == 0)
    if ends.size > 1 and isinstance(domain, Grid) and domain.heading is not None:
        # Under wind a time can rest on a later one, so the targets must be free to differ.
        arrival = cp.Variable(name="arrival")
        constraints.append(_at(phi, ends) >= arrival)
    elif ends.size > 1:
        constraints.append(_at(phi, ends[1:]) == arrival)
    return cp.Problem(cp.Maximize(arrival), constraints)


def _lower_bound(domain: Domain, lower: Any) -> tuple[Any, Bools | None]:
    """Return the bound, and the cells or groups that it closes."""
    if isinstance(lower, Real) and not isinstance(lower, np.timedelta64):
        return positive_number("lower", float(lower), allow_zero=True), None
    bound, closed = arguments.costs(domain, lower, "lower")
    return bound.value if isinstance(bound, cp.Constant) else bound, closed


def _upper_bound(domain: Domain, upper: Any, lower: Any) -> Any:
    if isinstance(upper, cp.Expression):
        return arguments.expression("upper", upper, domain._weight_shape)
    if not np.ndim(upper := domain._ordered("upper", upper)):
        return weight_array("upper", upper, (), allow_infinite=True)
    shape, unused = domain._weight_shape, domain._unused
    if unused is None:
        return weight_array("upper", upper, shape, allow_infinite=True)
    values = real_array("upper", upper, shape)
    codes = no_data(values, unused) | (unused & (values < 0))
    least = np.inf if isinstance(lower, cp.Expression) else lower
    values = np.where(codes & (values != np.inf), least, values)
    return weight_array("upper", values, shape, allow_infinite=True)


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
    base, candidates : undirected Graphs
        Nodes are matched by label, and the candidates need not touch them all.
    objective : "algebraic_connectivity", "log_spanning_trees" or "total_effective_resistance"
        The resistance is minimised, and the others are maximised.
    budget : a number or a Parameter, optional
        The most that the variable's entries may sum to.
    price : a number, one per candidate, a dict from edges, or a Parameter, optional
        What the objective pays for each.
    boolean : bool
        Take each candidate whole or not at all.

    Returns
    -------
    cp.Problem
        Its variable ``var_dict["edges"]`` has an entry in [0, 1] for each candidate, which scales
        ``candidates.weights``.

    Raises
    ------
    ValueError
        If a graph is directed, a candidate has a node that the base lacks, a weight is infinite,
        or the budget or a price is negative.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> path, link = cg.Graph([("a", "b"), ("b", "c")]), cg.Graph([("c", "a")])
    >>> prob = cg.formation_problem(path, link, "algebraic_connectivity", budget=1)
    >>> round(float(prob.solve(method="spectral")), 2)
    3.0
    """
    if not isinstance(objective, str) or objective not in _OBJECTIVES:
        raise ValueError(f"objective must be one of {', '.join(_OBJECTIVES)}, not {objective!r}")
    spectral.check_graphs(candidates, base)
    if not candidates.num_edges or candidates.groups is not None:
        raise ValueError("candidates must have at least one edge, and no groups")
    x = cp.Variable(candidates.num_edges, name="edges", boolean=flag("boolean", boolean))
    w = x if (candidates.weights == 1).all() else cp.multiply(candidates.weights, x)
    value = _OBJECTIVES[objective](candidates, w, base=base)
    constraints = [] if boolean else [x >= 0, x <= 1]
    if budget is not None:
        limit = _amount("budget", budget, ())
        constraints.append(
            cp.sum(x) <= (limit if isinstance(limit, cp.Expression) else min(limit, x.size))
        )
    if price is not None:
        price = price if isinstance(price, cp.Expression) else candidates._ordered("price", price)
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

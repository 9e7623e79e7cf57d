"""One-call recipes that return an ordinary ``cp.Problem``."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Ints
from cvxgraph.atoms import arguments
from cvxgraph.atoms.gradient import gradient_cone
from cvxgraph.domains.checks import real_array, weight_array
from cvxgraph.domains.domain import Domain, check_domain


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

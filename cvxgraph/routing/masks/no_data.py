"""Taking codes for no data out of the constraints and the objective, where a mask covers them.

A masked cell without data gets the lower bound 0, and is left out of any other constraint that
goes cell by cell. Anywhere else, as in a sum, the code counts as 0.
"""

import operator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools
from cvxgraph.adapter import internals
from cvxgraph.atoms.arrival import ArrivalTime
from cvxgraph.atoms.flow_cost import FlowCost
from cvxgraph.atoms.gradient import GradientCost, GradientNorm
from cvxgraph.atoms.inputs.no_data import Cleaner, by_shape, known
from cvxgraph.atoms.metric import Bordered
from cvxgraph.atoms.resistance import EffectiveResistance
from cvxgraph.domains.no_data import no_data

Masks = dict[tuple[int, ...], Bools]
_NEVER = 1e100  # the time at an unreached place, which unlike infinity vanishes under a factor of 0


def without_no_data(problem: cp.Problem) -> cp.Problem:
    """Return the problem, or a copy whose constraints keep their ids and shapes."""
    if not (masks := masks_of(problem)):
        return problem
    cost = Cleaner(masks, solving=True, weights=False)(problem.objective.expr)
    constraints = [cleaned(constraint, masks) for constraint in problem.constraints]
    pairs = zip([cost, *constraints], [problem.objective.expr, *problem.constraints], strict=True)
    if all(new is old for new, old in pairs):
        return problem
    return cp.Problem(type(problem.objective)(cost), constraints)


def for_cvxpy(problem: cp.Problem) -> cp.Problem:
    """Also replace each variable whose own bounds hold codes, by one with the same id."""
    masks, twins = masks_of(problem), {}
    for variable in problem.variables() if masks else ():
        if variable.bounds is not None and (mask := masks.get(variable.shape)) is not None:
            bounds = [
                np.where(codes, idle, end)
                if isinstance(end, np.ndarray) and end.ndim and (codes := no_data(end, mask)).any()
                else end
                for end, idle in zip(variable.bounds, (0.0, np.inf), strict=True)
            ]
            if any(map(operator.is_not, bounds, variable.bounds)):
                attributes = variable.attributes | {"bounds": bounds}
                twins[id(variable)] = cp.Variable(variable.shape, var_id=variable.id, **attributes)
    clean = without_no_data(problem) if masks else problem
    if not twins:
        return clean
    constraints = [internals.substitute(item, twins) for item in clean.constraints]
    return cp.Problem(internals.substitute(clean.objective, twins), constraints)


def clean_objective(problem: cp.Problem) -> Any:
    """Return the objective without its codes, or None if it has none."""
    written, masks = problem.objective.expr, masks_of(problem)
    cost = Cleaner(masks, solving=True, weights=False)(written) if masks else written
    fields = (node for node in internals.subexpressions(cost) if isinstance(node, ArrivalTime))
    finite = {id(node): cp.minimum(node, _NEVER) for node in fields if node.spec.unreached.any()}
    cost = internals.substitute(cost, finite) if finite else cost
    return None if cost is written else cost


def masks_of(problem: cp.Problem) -> Masks:
    """Return, for data of each shape, the cells that every domain of that shape leaves out."""
    nodes = list(internals.subexpressions(problem))
    # Beside a distance, a gradient is apt to be a limit on smoothness, on a grid of its own.
    measures = FlowCost | ArrivalTime | EffectiveResistance
    domains = [node.spec.domain for node in nodes if isinstance(node, measures)] or [
        node.spec if isinstance(node, Bordered) else node.spec.domain
        for node in nodes
        if isinstance(node, GradientNorm | GradientCost | Bordered)
    ]
    if all(domain._unused is None for domain in domains):
        return {}
    masks: Masks = {}
    for domain in domains:
        unused = np.zeros(domain._weight_shape, bool) if domain._unused is None else domain._unused
        for shape, mask in by_shape(unused).items():
            masks[shape] = masks.get(shape, mask) & mask
    return {shape: mask for shape, mask in masks.items() if mask.any()}


def cleaned(constraint: Any, masks: Masks) -> Any:
    """Return the constraint, or a copy without the codes."""
    is_cone = any(isinstance(n, GradientNorm) for n in internals.subexpressions(constraint))
    clean = Cleaner(masks, solving=True, weights=is_cone)
    args = [clean(arg) for arg in constraint.args]
    if not clean.found:
        return constraint
    difference = internals.as_difference(constraint)
    if is_cone or difference is None or constraint.shape not in masks:
        return constraint.copy(args)

    codes = np.zeros(constraint.shape, dtype=bool)
    for found in clean.found:
        codes |= found if found.shape == codes.shape else False
    if len(args) == 2 and not difference[1] and len(clean.found) == 1:
        lower, upper = (known(arg, solving=True) for arg in constraint.args)
        for bound, idle in ((lower, -np.inf), (upper, np.inf)):
            if bound is not None and bound.shape == codes.shape and (bound[codes] == idle).all():
                return constraint
        if lower is not None and args[0] is not constraint.args[0]:
            return constraint.copy(args)
    return constraint.copy([cp.multiply(1.0 * ~codes, arg) for arg in args])

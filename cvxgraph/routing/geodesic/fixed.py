"""A problem without variables, which asks for the value of a flow cost, with a proven gap."""

from typing import Any, NamedTuple

import cvxpy as cp

from cvxgraph.adapter import internals
from cvxgraph.atoms.flow_cost import DemandCost, FlowCost
from cvxgraph.atoms.inputs import arguments
from cvxgraph.atoms.inputs.no_data import cleaned_weights
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.geodesic.model import GeodesicModel


class Pinned(NamedTuple):
    """A copy whose weights are variables, pinned by their bounds.

    ``originals`` are by the ``id`` of the atoms that replace them.
    """

    problem: cp.Problem
    originals: dict[int, Any]

    def hand_back(self, model: GeodesicModel) -> None:
        """Let the model of the copy answer for the user's own problem."""
        model.sign = 1 if isinstance(self.problem.objective, cp.Maximize) else -1
        for binding in model.bindings:
            binding.spec.atom = self.originals[id(binding.spec.atom)]


def pinned(problem: cp.Problem, method: str) -> Pinned:
    """A constant is its own maximum and minimum, so the copy takes the sense that is DCP."""
    expr = problem.objective.expr
    nodes = internals.subexpressions(expr, stop_at=lambda node: isinstance(node, FlowCost))
    atoms = [node for node in nodes if isinstance(node, DemandCost)]
    copies = {id(atom): atom.copy([_variable(atom), atom.args[1]]) for atom in atoms}
    expr = internals.substitute(expr, copies)
    if not copies or not (expr.is_concave() or expr.is_convex()):
        raise StructureError(f"{method} needs a variable, but the problem has none. {TO_CVXPY}")
    objective = cp.Maximize(expr) if expr.is_concave() else cp.Minimize(expr)
    originals = {id(copies[id(atom)]): atom for atom in atoms}
    return Pinned(cp.Problem(objective, problem.constraints), originals)


def _variable(atom: DemandCost) -> cp.Variable:
    unused = atom.spec.domain._unused
    weights = cleaned_weights(atom.args[0], unused, solving=True).value
    weights = arguments.conductances(atom.spec.domain, weights).value
    return cp.Variable(weights.shape, name="w", bounds=[weights, weights])

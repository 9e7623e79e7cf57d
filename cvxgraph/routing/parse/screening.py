"""Refusing, before any recogniser runs, the parts of cvxpy that it would misread."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from cvxgraph.adapter import internals
from cvxgraph.atoms.flow_cost import DemandCost
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.parse.parts import Part


def screen(problem: cp.Problem, method: str, *, compiles: bool = False) -> None:
    """Raise a ``StructureError`` unless the method can read every node of the problem.

    A method that ``compiles`` its parts with cvxpy need not read them, but is still continuous.
    """
    variables, nodes = problem.variables(), internals.subexpressions(problem.objective)
    if not variables and not any(isinstance(node, DemandCost) for node in nodes):
        raise StructureError(f"{method} needs a variable, but the problem has none. {TO_CVXPY}")
    for variable in variables:
        internals.use_plain_flags(variable)
    numbered = enumerate(problem.constraints)
    constraints = (Part(item, k) for k, item in numbered if not internals.is_plainly_linear(item))
    for part in (Part(problem.objective.expr), *constraints):
        for node in _varying(part.item):
            is_nested = isinstance(node, cp.FiniteSet) and node is not part.item
            if is_nested or internals.makes_integers(node):
                raise StructureError(
                    f"{method} relaxes no integer constraint, but {part} makes one with "
                    f"{type(node).__name__}. {TO_CVXPY}"
                )
            if not compiles and (what := _unreadable(node)):
                raise StructureError(f"{method} cannot read {what}, which {part} holds. {TO_CVXPY}")


def _varying(root: Any) -> Iterator[Any]:
    """Yield the nodes down to the constants, of which only the values are ever read."""
    return internals.subexpressions(root, stop_at=_is_constant)


def _is_constant(node: Any) -> bool:
    return isinstance(node, internals.Atom | internals.Leaf) and bool(node.is_constant())


def _unreadable(node: Any) -> str | None:
    if _is_constant(node):
        return "complex data" if node.is_complex() else None
    return None if internals.is_plain(node) else type(node).__name__

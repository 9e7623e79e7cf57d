"""The columns that must be integers, and how they come through presolve."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.adapter.internals import declared_entries
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.model import Presolved
from cvxgraph.routing.parse.columns import Columns, is_symmetric
from cvxgraph.routing.presolve import doubletons

KINDS = "boolean", "integer"
_FRACTION = 1e-9


def boolean_bounds(variables: Sequence[cp.Variable]) -> list[cp.Constraint]:
    """Return what remains of ``boolean=`` once the variables are relaxed."""
    parts: list[Any] = []
    for variable in variables:
        if (entries := declared_entries(variable, "boolean")).any():
            parts.append(variable if entries.all() else variable[entries])
    return [end for part in parts for end in (part >= 0, part <= 1)]


def integer_columns(columns: Columns, kinds: Sequence[str] = KINDS) -> Bools:
    integer = np.zeros(columns.size, dtype=bool)
    for variable in columns.variables:
        if not any(variable.attributes[kind] for kind in kinds):
            continue
        if is_symmetric(variable):  # its columns are scaled
            raise StructureError(
                f"no method takes integers in a symmetric matrix, as {variable.name()} has. "
                + TO_CVXPY
            )
        integer[columns.span(variable)] = declared_entries(variable, *kinds).ravel()
    return integer


def aligned(start: Presolved, shift: Floats, integer: Bools) -> tuple[Presolved, Floats]:
    """Return shifts under which x is integer wherever an integer column follows it."""
    if not (integer.any() and shift.any()):
        return start, shift
    leader, origin = start.record(doubletons).leader, np.zeros(shift.size)
    origin[leader[integer]] = shift[integer] - np.round(shift[integer])
    shift = shift - origin[leader]
    if np.abs(shift - np.round(shift))[integer].max() > _FRACTION:
        reason = "two integers cannot differ by a fraction"
        start = replace(start, problem=replace(start.problem, contradiction=reason))
    return start, np.where(integer, np.round(shift), shift)

"""The columns that must be whole numbers, and how they come through presolve."""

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


def whole_columns(columns: Columns) -> Bools:
    whole = np.zeros(columns.size, dtype=bool)
    for variable in columns.variables:
        if not any(variable.attributes[kind] for kind in KINDS):
            continue
        if is_symmetric(variable):  # its columns are scaled
            raise StructureError(
                f"no method takes whole numbers in a symmetric matrix, as {variable.name()} has. "
                + TO_CVXPY
            )
        whole[columns.span(variable)] = declared_entries(variable, *KINDS).ravel()
    return whole


def aligned(start: Presolved, shift: Floats, whole: Bools) -> tuple[Presolved, Floats]:
    """Return shifts under which x is whole wherever a whole column follows it."""
    if not (whole.any() and shift.any()):
        return start, shift
    leader, origin = start.record(doubletons).leader, np.zeros(shift.size)
    origin[leader[whole]] = shift[whole] - np.round(shift[whole])
    shift = shift - origin[leader]
    if np.abs(shift - np.round(shift))[whole].max() > _FRACTION:
        reason = "two whole numbers cannot differ by a fraction"
        start = replace(start, problem=replace(start.problem, contradiction=reason))
    return start, np.where(whole, np.round(shift), shift)

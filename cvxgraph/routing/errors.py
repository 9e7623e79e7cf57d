"""The error for a problem that a method cannot take, and how to name its parts."""

from typing import Any

import cvxpy as cp

_LONGEST = 80


class StructureError(cp.SolverError):
    """The method cannot take this problem. The message names the part, and what to use instead."""


def brief(item: Any) -> str:
    """Return an expression or a constraint as one short line."""
    text = " ".join(str(item).split())
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 25]} ... {text[-20:]}"

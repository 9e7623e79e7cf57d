"""The error for a problem that a method cannot take."""

import cvxpy as cp

TO_CVXPY = 'Use method="cvxgraph" to hand the problem to cvxpy\'s solvers.'


class StructureError(cp.SolverError):
    """The method cannot take this problem. The message names the part, and what to use instead."""


def cause(error: StructureError) -> str:
    """Return the message without its advice, which suits only the method that gave it."""
    return str(error).rpartition(" Use ")[0] or str(error)

"""The error for a problem that a method cannot take."""

import cvxpy as cp

TO_CVXPY = 'Use method="cvxgraph" to hand the problem to cvxpy\'s solvers.'


class StructureError(cp.SolverError):
    """The method cannot take this problem. The message names the part, and what to use instead.

    It is a ``cvxpy.SolverError``. The problem and its variables are left as they were.

    Examples
    --------
    >>> import cvxpy as cp, cvxgraph as cg
    >>> try:
    ...     cp.Problem(cp.Minimize(cp.Variable(nonneg=True))).solve(method="spectral")
    ... except cg.StructureError as error:
    ...     print(str(error).rpartition(". ")[2])
    Use method="cvxgraph", which picks a method that fits.
    """


def cause(error: StructureError) -> str:
    """Return the message without its advice, which suits only the method that gave it."""
    return str(error).rpartition(" Use ")[0] or str(error)

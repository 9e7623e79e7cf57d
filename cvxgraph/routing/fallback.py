"""``method="cvxgraph"`` on a problem that no dedicated method takes."""

import warnings
from typing import Any

import cvxpy as cp

from cvxgraph.atoms import internals
from cvxgraph.backends.options import Options

# Each solver's names for max_iters and time_limit. Their own tolerances are tighter than tol's.
_LIMITS = {
    cp.CLARABEL: {"max_iters": "max_iter", "time_limit": "time_limit"},
    cp.SCS: {"max_iters": "max_iters", "time_limit": "time_limit_secs"},
    cp.OSQP: {"max_iters": "max_iter", "time_limit": "time_limit"},
    cp.HIGHS: {"time_limit": "time_limit"},
}


def solve(problem: cp.Problem, options: Options, reason: str) -> Any:
    """Call the solver that cvxpy would pick, with the options that it has a name for."""
    try:
        solver, settings = internals.default_solver(problem), {}
    except cp.SolverError as error:
        raise cp.SolverError(
            f"No dedicated method fits: {reason} No installed solver does either: {error}"
        ) from None
    for name in ("max_iters", "time_limit", "callback"):
        if (value := getattr(options, name)) is None:
            continue
        if (theirs := _LIMITS.get(solver, {}).get(name)) is None:
            warnings.warn(f"{solver} solves this problem, and ignores {name}", stacklevel=4)
        else:
            settings[theirs] = int(value) if name == "max_iters" else float(value)
    return problem.solve(
        solver=solver, verbose=options.verbose, warm_start=options.warm_start, **settings
    )

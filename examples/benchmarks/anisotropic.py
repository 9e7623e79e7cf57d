"""gdmp_admm on the anisotropic lens, 150 x 150."""

from functools import partial

import cvxpy as cp
import harness
import landscapes
import numpy as np

import cvxgraph as cg


def problem(case: landscapes.Landscape) -> cp.Problem:
    """The budget is on the traces, which is the nuclear norm in its cheapest form for the peers."""
    W, phi = cg.metric_variable(case.grid), cp.Variable(case.grid.shape)
    lower = np.broadcast_to(case.lower, case.grid.shape) ** 2
    constraints = [
        cg.anisotropic_lmi(case.grid, phi, W),
        *cg.metric_bounds(W, lower, case.upper**2),
        cp.sum(W[:, :, 0, 0] + W[:, :, 1, 1]) <= 3 * lower.sum(),
    ]
    return cp.Problem(cp.Maximize(phi[case.target]), [*constraints, phi[case.source] == 0])


def main() -> None:
    args = harness.arguments(__doc__).parse_args()
    for make in (landscapes.lens, landscapes.rough):
        build = partial(problem, make(n := round(150 * args.scale), "forward"))
        run = harness.ours(f"anisotropic {make.__name__} {n} x {n}", build, "gdmp_admm")
        if not args.no_peers:
            harness.against_peers(run, build, ["CLARABEL", "SCS"])


if __name__ == "__main__":
    main()

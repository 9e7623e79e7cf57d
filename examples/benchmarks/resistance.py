"""Corridors of least effective resistance: against Clarabel, at scale, and in other forms."""

from functools import partial

import cvxpy as cp
import harness
import landscapes
import numpy as np
from harness import in_new_process, peak_memory

import cvxgraph as cg

ROWS = "clarabel", "memory", "forms"
FORMS = "rough", "uniform", "bare", "three pairs", "worst pair", "least cost"


def corridor(form: str, n: int) -> cp.Problem:
    """Conductances may rise to 1, by 5% of that on average, from a habitat of about 0.02."""
    grid, w = cg.Grid((n, n)), cp.Variable((n, n))
    rough = np.minimum(0.02 * np.exp(landscapes.noise(n, 0)), 1)
    habitat = {"uniform": np.full((n, n), 0.02), "bare": np.zeros((n, n))}.get(form, rough)
    a, b, c = (n // 2, n // 8), (n // 3, 7 * n // 8), (7 * n // 8, n // 2)
    first, *others = (cg.effective_resistance(grid, w, *ends) for ends in ((a, b), (b, c), (c, a)))
    bounds = [w >= habitat, w <= 1]
    if form == "least cost":
        limit = cg.circuit(grid, habitat, a, b).resistance / 5
        return cp.Problem(cp.Minimize(cp.sum(w - habitat)), [*bounds, first <= limit])
    cost = {"three pairs": sum(others, first), "worst pair": cp.maximum(first, *others)}
    budget = cp.sum(w) <= habitat.sum() + 0.05 * n * n
    return cp.Problem(cp.Minimize(cost.get(form, first)), [*bounds, budget])


def at_scale(form: str, n: int) -> None:
    harness.solve(corridor(form, 80), method="spectral")
    run = harness.solve(corridor(form, n), method="spectral")
    stats = run.problem.solver_stats
    print(
        f"{form} {n} x {n}: {run.seconds:.1f} s, {run.problem.status}, "
        f"value {run.problem.value:.6g}, gap {stats.extra_stats.gap:.1e}, {stats.num_iters} steps, "
        f"{peak_memory() / 1e9:.2f} GB in all",
        flush=True,
    )


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    n = round(200 * args.scale)
    if "clarabel" in args.rows:
        build = partial(corridor, "rough", n)
        run = harness.ours(f"rough {n} x {n}", build, "spectral", 5)
        if not args.no_peers:
            harness.against_peers(run, build, ["CLARABEL"])
    for form in ("rough", "bare") if "memory" in args.rows else ():
        in_new_process(at_scale, form, 5 * n)
    for form in FORMS[1:] if "forms" in args.rows else ():
        harness.ours(f"{form} {n} x {n}", partial(corridor, form, n), "spectral", 1)


if __name__ == "__main__":
    main()

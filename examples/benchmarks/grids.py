"""gdmp_admm under bounds and one budget: against conic solvers, and at scale."""

import os
import tempfile

import harness
import landscapes
import numpy as np
from harness import in_new_process, peak_memory
from scipy.fft import dctn, idctn

KINDS = {"lens": landscapes.lens, "rough": landscapes.rough}


def at_scale(kind: str, n: int) -> None:
    harness.solve(KINDS[kind](80, "forward").problem(), method="gdmp_admm")
    before = peak_memory()
    run = harness.solve(KINDS[kind](n, "forward").problem(), method="gdmp_admm")
    peak, stats = peak_memory(), run.problem.solver_stats
    x = np.random.default_rng(0).random((n, n))
    round_trip = min(harness.timed(lambda: idctn(dctn(x))) for _ in range(10))
    print(
        f"{kind} {n} x {n} forward: {run.seconds:.2f} s = {run.seconds / round_trip:.0f} DCT round "
        f"trips, {run.problem.status}, value {run.problem.value:.6g}, "
        f"gap {stats.extra_stats.gap:.1e}, {stats.num_iters} steps, "
        f"{(peak - before) / n**2:.0f} bytes a cell, {peak / 1e9:.2f} GB in all",
        flush=True,
    )


def first_run(scheme: str) -> None:
    run = harness.solve(landscapes.lens(40, scheme).problem(), method="gdmp_admm")
    print(f"lens 40 x 40 {scheme}, with compilation: {run.seconds:.1f} s", flush=True)


def main() -> None:
    args = harness.arguments(__doc__).parse_args()
    for size, scheme in ((300, "forward"), (200, "upwind")):
        for kind, make in KINDS.items():
            case = make(n := round(args.scale * size), scheme)
            run = harness.ours(f"{kind} {n} x {n} {scheme}", case.problem, "gdmp_admm", 5)
            if not args.no_peers:
                harness.against_peers(run, case.cone_problem)
    for size in (1000, 1800):
        for kind in KINDS:
            in_new_process(at_scale, kind, round(args.scale * size))
    for scheme in ("forward", "upwind"):
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            in_new_process(first_run, scheme)


if __name__ == "__main__":
    main()

"""gdmp_admm under bounds and one budget: against conic solvers, and at scale."""

import os
import tempfile
from argparse import Namespace

import harness
import landscapes
import numpy as np
from harness import in_new_process, peak_memory
from scipy.fft import dctn, idctn

KINDS = {"lens": landscapes.lens, "rough": landscapes.rough}
SIZES = {"forward": 300, "upwind": 200}
ROWS = [*(f"{kind}-{scheme}" for scheme in SIZES for kind in KINDS), "tight", "large", "first"]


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


def side_by_side(kind: str, size: int, scheme: str, args: Namespace, tol: float = 1e-3) -> None:
    case = KINDS[kind](n := round(args.scale * size), scheme)
    run = harness.ours(f"{kind} {n} x {n} {scheme}, {tol:g}", case.problem, "gdmp_admm", 5, tol=tol)
    if not args.no_peers:
        settings = {peer: dict.fromkeys(names, tol) for peer, names in harness.PEERS.items()}
        harness.against_peers(run, case.cone_problem, ("QOCO", "CLARABEL", "SCS"), settings)


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    for scheme, size in SIZES.items():
        for kind in KINDS:
            if f"{kind}-{scheme}" in args.rows:
                side_by_side(kind, size, scheme, args)
    if "tight" in args.rows:
        side_by_side("rough", 100, "upwind", args, tol=1e-7)
    for size in (1000, 1800) if "large" in args.rows else ():
        for kind in KINDS:
            in_new_process(at_scale, kind, round(args.scale * size))
    for scheme in SIZES if "first" in args.rows else ():
        with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
            in_new_process(first_run, scheme)


if __name__ == "__main__":
    main()

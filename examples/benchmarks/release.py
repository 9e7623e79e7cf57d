"""Large grids and a first solve, side by side with another checkout, such as the last release.

Every solve has a process of its own, and the checkouts take turns.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import landscapes

HERE = Path(__file__).resolve()
OURS = HERE.parents[2]
LARGE = {"lens": "forward", "rough": "upwind"}
ROWS = [*LARGE, "first"]


def measure(kind: str, scheme: str, n: int, is_warm: bool, options: dict) -> dict:
    make = getattr(landscapes, kind)
    if is_warm:
        harness.solve(make(80, scheme).problem(), method="gdmp_admm")
    before = harness.peak_memory()
    seconds, problem = harness.solve(make(n, scheme).problem(), method="gdmp_admm", **options)
    assert problem.status == "optimal"
    used = (harness.peak_memory() - before) / n**2
    return {"seconds": seconds, "steps": problem.solver_stats.num_iters, "bytes": used}


def in_checkout(root: Path, *case: object, **environment: str) -> dict:
    command = [sys.executable, HERE, "--measure", json.dumps(case)]
    environment = {**os.environ, "PYTHONPATH": str(root), **environment}
    return json.loads(subprocess.check_output(command, env=environment))


def large(kind: str, scheme: str, n: int, other: Path, repeats: int) -> None:
    sides = {"other": (other, {}), "one thread": (OURS, {"threads": 1}), "all threads": (OURS, {})}
    rounds = [
        [in_checkout(root, kind, scheme, n, True, options) for root, options in sides.values()]
        for _ in range(repeats)
    ]
    best = [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]
    for name, run in zip(sides, best, strict=True):
        print(
            f"{kind} {n} x {n} {scheme:<8} {name:<12}{run['seconds']:6.2f} s, "
            f"{best[0]['seconds'] / run['seconds']:.2f} times the other, {run['steps']} steps, "
            f"{run['bytes']:.0f} bytes a cell",
            flush=True,
        )


def first_solve(scheme: str, n: int, other: Path) -> None:
    times = []
    for root in (OURS, other):
        with tempfile.TemporaryDirectory() as empty:
            times.append(in_checkout(root, "lens", scheme, n, False, {}, NUMBA_CACHE_DIR=empty))
    ours, theirs = (run["seconds"] for run in times)
    print(
        f"first solve, lens {n} x {n} {scheme}: {ours:.1f} s, "
        f"{ours / theirs:.2f} of the other's {theirs:.1f} s",
        flush=True,
    )


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("checkout", type=Path, help="the folder that holds the other cvxgraph/")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    if not (args.checkout / "cvxgraph" / "__init__.py").exists():
        parser.error(f"{args.checkout} holds no package cvxgraph")
    other = args.checkout.resolve()
    for kind, scheme in LARGE.items():
        if kind in args.rows:
            large(kind, scheme, round(1000 * args.scale), other, args.repeats)
    for n in (40, 100) if "first" in args.rows else ():
        for scheme in LARGE.values():
            first_solve(scheme, n, other)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        main()

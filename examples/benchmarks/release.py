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
import numpy as np

HERE = Path(__file__).resolve()
LARGE = ("lens", "forward"), ("rough", "upwind")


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


def bandwidth() -> float:
    """Return the bytes a second that one thread reads and writes, far beyond the cache."""
    x, y = np.ones((2, 2**24))
    return 3 * x.nbytes / min(harness.timed(lambda: np.add(x, y, out=x)) for _ in range(5))


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("checkout", type=Path, help="the folder that holds the other cvxgraph/")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest run counts")
    args = parser.parse_args()
    if not (args.checkout / "cvxgraph" / "__init__.py").exists():
        parser.error(f"{args.checkout} holds no package cvxgraph")
    other, ours, n = args.checkout.resolve(), HERE.parents[2], round(1000 * args.scale)
    sides = {"other": (other, {}), "one thread": (ours, {"threads": 1}), "all threads": (ours, {})}
    print(f"memory moves at {bandwidth() / 1e9:.1f} GB/s on one thread")
    for kind, scheme in LARGE:
        rounds = [
            [in_checkout(root, kind, scheme, n, True, options) for root, options in sides.values()]
            for _ in range(args.repeats)
        ]
        best = [min(runs, key=lambda run: run["seconds"]) for runs in zip(*rounds, strict=True)]
        for name, run in zip(sides, best, strict=True):
            print(
                f"{kind} {n} x {n} {scheme:<8} {name:<12}{run['seconds']:6.2f} s, "
                f"{best[0]['seconds'] / run['seconds']:.2f} times the other, {run['steps']} steps, "
                f"{run['bytes']:.0f} bytes a cell",
                flush=True,
            )
    for scheme in ("forward", "upwind"):
        times = []
        for root in (other, ours):
            with tempfile.TemporaryDirectory() as empty:
                run = in_checkout(root, "lens", scheme, 40, False, {}, NUMBA_CACHE_DIR=empty)
            times.append(run["seconds"])
        print(f"first solve, lens 40 x 40 {scheme}: {times[1]:.1f} s, the other {times[0]:.1f} s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        main()

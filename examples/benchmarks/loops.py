"""Bounds written one by one: the time that they add to a solve, against the time to build them.

Each solve takes one step, and writes all duals. Times are CPU times.
"""

import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import harness
import numpy as np

import cvxgraph as cg

Bounds = Callable[[cp.Variable, np.ndarray], list[Any]]
LOOPS: dict[str, Bounds] = {
    "entries": lambda w, lo: [w[i, j] >= lo[i, j] for i, j in np.ndindex(w.shape)],
    "scaled": lambda w, lo: [2 * w[i, j] >= 2 * lo[i, j] for i, j in np.ndindex(w.shape)],
    "slices": lambda w, lo: [
        w[i, j : j + 2] >= lo[i, j : j + 2] for i, j in np.ndindex(w.shape) if j % 2 == 0
    ],
}


def seconds(side: int, bounds: Bounds) -> tuple[float, float]:
    """Return the times to build the bounds, and to solve."""
    w, lower = cp.Variable((side, side)), np.random.default_rng(0).uniform(1, 2, (side, side))
    distance = cg.geodesic_distance(cg.Grid(w.shape), w, (0, 0), (side - 1, side - 1))
    start = time.process_time()
    limits = [*bounds(w, lower), w <= 4, cp.sum(w) <= 2 * w.size]
    built = time.process_time()
    harness.solve(cp.Problem(cp.Maximize(distance), limits), method="gdmp_admm", max_iters=1)
    return built - start, time.process_time() - built


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--rows", nargs="+", choices=list(LOOPS), default=list(LOOPS))
    args = parser.parse_args()
    side = round(100 * args.scale)
    plain = min(seconds(side, lambda w, lo: [w >= lo])[1] for _ in range(2))
    print(f"{side} x {side} cells: {plain:.2f} s with the bounds as one constraint")
    for name in args.rows:
        build, solve = np.median([seconds(side, LOOPS[name]) for _ in range(3)], axis=0)
        added = solve - plain
        print(f"{name:<8} built in {build:.2f} s, read in {added:.2f} s: {added / build:.2f} times")


if __name__ == "__main__":
    main()

"""What further threads gain, and how near a step of gdmp_admm comes to the memory's bandwidth."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import cvxpy as cp
import harness
import landscapes
import numpy as np

import cvxgraph as cg
from cvxgraph.backends.geodesic.eliminated import Eliminated
from cvxgraph.projections.polytope import Polytope
from cvxgraph.runtime import bands

ROWS = ["lens", "rough", "scenarios"]


def bytes_a_cell(scheme: str, price_trials: float) -> float:
    """Count what a step reads and writes, once for each pass through an array."""
    arcs = 4 if scheme == "upwind" else 2
    z, present = 4 * arcs, arcs
    ridges = (3 * 8 + z + 2 * 8) * (scheme == "upwind")  # charges, penalties, z; sizes
    prices = 6 * 8 * price_trials  # sizes, penalties, charges, two bounds; weights
    reflect = 2 * z + present + 3 * 8 + 3 * 8  # weights, penalties, potential; residual
    # A cycle reads its levels, 43 bytes a cell, both down and up, and writes x both times.
    poisson = 2 * (43 + 5) + (8 + 4 + 4) + (4 + 4 + 2 * 8)  # and moves to its planes, and back
    advance = 2 * z + present + 2 * 8  # potential; sizes
    return ridges + prices + reflect + poisson + advance


def bandwidth(threads: int) -> float:
    """Return the bytes a second that these threads read and write, far beyond the cache."""
    x, y = np.ones((2, threads, 2**24 // threads))
    with ThreadPoolExecutor(threads) as pool:
        seconds = min(harness.timed(lambda: list(pool.map(np.add, x, y, x))) for _ in range(5))
    return 3 * x.nbytes / seconds


def steps(kind: str, scheme: str, n: int, threads: int) -> float:
    times, trials, step, respond = [], [0], Eliminated.step, Polytope._respond

    def counted(polytope: Polytope, *arrays: np.ndarray) -> object:
        trials[-1] += 1
        return respond(polytope, *arrays)

    def timed_step(engine: Eliminated) -> None:
        seconds = harness.timed(lambda: step(engine))
        if engine.weights.size == n * n:
            times.append(seconds)
            trials.append(0)

    problem = getattr(landscapes, kind)(n, scheme).problem()
    with patch.object(Polytope, "_respond", counted), patch.object(Eliminated, "step", timed_step):
        seconds = harness.solve(problem, method="gdmp_admm", threads=threads).seconds
    moved, each = bytes_a_cell(scheme, statistics.median(trials)), statistics.median(times) / n**2
    print(
        f"{kind} {n} x {n} {scheme}, {threads} thread(s): {seconds:.2f} s; a step takes "
        f"{1e9 * each:.1f} ns and {moved:.0f} bytes a cell, {moved / each / 1e9:.1f} GB/s, "
        f"where memory moves {bandwidth(threads) / 1e9:.1f}",
        flush=True,
    )
    return seconds


def scenarios(n: int, threads: int) -> float:
    case, w = landscapes.rough(n, "upwind"), cp.Variable((n, n))
    rows = np.linspace(0, n - 1, 4).astype(int)
    routes = [cg.geodesic_distance(case.grid, w, (i, 0), (n - 1 - i, n - 1)) for i in rows]
    problem = cp.Problem(cp.Maximize(cp.minimum(*routes)), case.limits(w))
    return harness.solve(problem, method="gdmp_admm", threads=threads).seconds


def main() -> None:
    parser = harness.arguments(__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    args = parser.parse_args()
    counts = 1, bands.available_cores()
    for kind, scheme in ("lens", "forward"), ("rough", "upwind"):
        if kind in args.rows:
            harness.solve(getattr(landscapes, kind)(80, scheme).problem(), method="gdmp_admm")
            one, many = (steps(kind, scheme, round(1000 * args.scale), count) for count in counts)
            print(f"{counts[1]} threads gain {one / many:.2f} times", flush=True)
    if "scenarios" in args.rows:
        scenarios(60, 1)
        n = round(200 * args.scale)
        one, many = (scenarios(n, count) for count in counts)
        print(f"the worst of 4 routes, {n} x {n}: {one:.2f} s, {counts[1]} threads {many:.2f} s")


if __name__ == "__main__":
    main()

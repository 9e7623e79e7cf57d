"""The mean, the worst case and the tail of many distances, each with its own source and factors."""

from collections.abc import Iterator

import cvxpy as cp
import harness
import numpy as np
from harness import Settings, Table, duration
from scipy.ndimage import gaussian_filter

import cvxgraph as cg

CASES = ("mean", 64), ("worst", 24), ("tail", 24), ("mean", 256), ("worst", 256)


def plan(aim: str, count: int, side: int) -> cp.Problem:
    rng, grid, w = np.random.default_rng(0), cg.Grid((side, side)), cp.Variable((side, side))
    distances, quarter = [], count // 4
    for _ in range(count):
        field = gaussian_filter(rng.standard_normal(w.shape), side / 12)
        weights = cp.multiply(np.exp(0.25 * field / field.std()), w)
        source = int(rng.integers(side // 3)), int(rng.integers(side))
        distances.append(cg.geodesic_distance(grid, weights, source, (side - 5, side // 2)))
    times = cp.hstack(distances)
    aims = {"mean": cp.mean(times), "worst": cp.min(times), "tail": cp.sum_smallest(times, quarter)}
    return cp.Problem(cp.Maximize(aims[aim]), [w >= 1, w <= 5, cp.mean(w) <= 1.5])


def row(aim: str, count: int, side: int) -> list[str]:
    """It runs in a new process, so that the peak of memory is its own."""
    harness.once(plan("tail", 8, 20), "gdmp_admm")  # loads the kernels
    problem, before = plan(aim, count, side), harness.peak_memory()
    run = harness.once(problem, "gdmp_admm")
    per_cell = (harness.peak_memory() - before) / count / side**2
    steps = problem.solver_stats.num_iters
    return [f"{aim} of {count}", duration(run.seconds), str(steps), f"{per_cell:.0f}"]


def tables(settings: Settings) -> Iterator[Table]:
    side = settings.size(100, 20)
    rows = [harness.in_new_process(row, aim, settings.size(n, 8), side) for aim, n in CASES]
    yield Table("scenarios", ["objective", "time", "steps", "bytes a cell and scenario"], rows)

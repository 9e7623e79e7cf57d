"""The mean, the worst case and the tail of many distances, each with its own source and factors."""

from collections.abc import Iterator

import cvxpy as cp
import harness
import numpy as np
from grids import fuel_ground
from harness import Settings, Table, duration
from scipy.ndimage import gaussian_filter

import cvxgraph as cg

CASES = ("mean", 64), ("worst", 24), ("tail", 24), ("mean", 256), ("worst", 256)


def objective(aim: str, distances: list[cp.Expression]) -> cp.Maximize:
    times, quarter = cp.hstack(distances), len(distances) // 4
    aims = {"mean": cp.mean(times), "worst": cp.min(times), "tail": cp.sum_smallest(times, quarter)}
    return cp.Maximize(aims[aim])


def plan(aim: str, count: int, side: int, is_windy: bool = False) -> cp.Problem:
    rng, grid, w = np.random.default_rng(0), cg.Grid((side, side)), cp.Variable((side, side))
    distances = []
    for _ in range(count):
        field = gaussian_filter(rng.standard_normal(w.shape), side / 12)
        weights = cp.multiply(np.exp(0.25 * field / field.std()), w)
        source = int(rng.integers(side // 3)), int(rng.integers(side))
        if is_windy:
            grid = cg.Grid(w.shape, heading=rng.normal(180, 45), elongation=rng.uniform(1.2, 2.5))
        distances.append(cg.geodesic_distance(grid, weights, source, (side - 5, side // 2)))
    return cp.Problem(objective(aim, distances), [w >= 1, w <= 5, cp.mean(w) <= 1.5])


def fires(aim: str, count: int, codes: np.ma.MaskedArray, sides: tuple[float, float]) -> cp.Problem:
    """Each fire starts in the west under its own wind, and must be kept from the east."""
    land, share, w, _, east = fuel_ground(codes, sides, diagonals=True)
    rng, half = np.random.default_rng(0), np.s_[:, : land.shape[1] // 2]
    is_threat = np.isfinite(cg.geodesic(land, 1.0, east).arrival_time[half])
    distances = []
    for ignition in rng.choice(np.argwhere(is_threat), count):
        wind = {"heading": rng.normal(70, 30), "elongation": rng.uniform(1.2, 2.5)}
        grid = cg.Grid(land.shape, spacing=sides, mask=land.mask, **wind)
        distances.append(cg.geodesic_distance(grid, w, tuple(ignition), east))
    return cp.Problem(objective(aim, distances), [cp.mean(share) <= 0.05])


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

"""The mean, the worst case and the tail of many distances, each with its own source and factors."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import harness
import numpy as np
from grids import fuel_ground
from harness import COMPARISON, Settings, Table, compare, duration, figure, peers
from inputs.rasters import read_raster
from scipy.ndimage import gaussian_filter

import cvxgraph as cg

# The aim, the number of scenarios, and whether each has its own wind.
CASES = (
    ("mean", 64, False),
    ("worst", 24, False),
    ("tail", 24, False),
    ("mean", 256, False),
    ("worst", 256, False),
    ("mean", 24, True),
)
TIME_LIMIT = 160  # seconds
ONE_MACHINE = {
    "UCX_TLS": "self,sm",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMP_NUM_THREADS": "1",
}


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


def row(title: str, build: Callable[..., cp.Problem], *case: Any) -> list[str]:
    """It runs in a new process, so that the peak of memory is its own."""
    for is_windy in (False, True):  # loads the kernels
        harness.solve(plan("tail", 8, 56, is_windy), method="gdmp_admm", max_iters=130)
    problem, before = build(*case), harness.peak_memory()
    run = harness.solve(problem, method="gdmp_admm", time_limit=TIME_LIMIT)
    cells = sum(potential.size for potential in run.report.potential)
    peak, steps = harness.peak_memory(), str(problem.solver_stats.num_iters)
    memory = f"{(peak - before) / cells:.0f}", f"{peak / 1e9:.1f} GB"
    return [title, duration(run.seconds), steps, f"{run.report.gap:.2%}", *memory]


def on_ranks(count: int, side: int) -> float:
    """Return the shortest of three solves of the mean, on the ranks of this MPI job."""
    from mpi4py import MPI

    seconds, comm = [], MPI.COMM_WORLD
    for problem in [plan("mean", count, side) for _ in range(3)]:
        comm.Barrier()
        seconds.append(harness.once(problem, "gdmp_admm", comm=comm, threads=1).seconds)
    return min(seconds)


def ranks(count: int, side: int) -> Table:
    launcher, seconds = Path(sys.executable).with_name("mpiexec.gforker"), []
    paths = os.pathsep.join(sys.path)
    for size in ("1", "2"):
        command = [launcher, "-n", size, sys.executable, "-m", "mpi4py", __file__, count, side]
        settings = os.environ | ONE_MACHINE | {"PYTHONPATH": paths}
        printed = subprocess.check_output(list(map(str, command)), env=settings, text=True)
        seconds.append(max(map(float, printed.split())))
    one, two = seconds
    cells = [f"mean of {count}", duration(one), duration(two), figure(one / two)]
    return Table("ranks", ["objective", "one rank", "two ranks", "speed-up"], [cells])


def tables(settings: Settings) -> Iterator[Table]:
    side, cases = settings.size(100, 20), []
    for aim, full, is_windy in CASES:
        title = f"{aim} of {(count := settings.size(full, 8))}" + ", each with its wind" * is_windy
        cases.append((title, plan, aim, count, side, is_windy))
    codes, sides = read_raster(settings.data / "wildfire/dogrib_fuel.asc")
    codes, count = codes[::8, ::8] if settings.is_quick else codes, settings.size(200, 8)
    cases.append(
        (f"Dogrib, worst of {count}, each with its wind", fires, "worst", count, codes, sides)
    )
    header = ["objective", "time", "steps", "gap", "bytes a cell and scenario", "whole process"]
    yield Table("scenarios", header, [harness.in_new_process(row, *case) for case in cases])

    build = partial(plan, "mean", 8, small := settings.size(40, 20), True)
    title = f"mean of 8, each with its wind, {small} x {small}"
    own = harness.ours(build, "gdmp_admm")
    yield Table("winds", COMPARISON, [compare(title, own, build, peers("Clarabel"), cap=30)])
    yield ranks(settings.size(64, 8), side)


if __name__ == "__main__":
    sys.stdout.write(f"{on_ranks(*map(int, sys.argv[1:]))}\n")

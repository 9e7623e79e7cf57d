"""gdmp_admm under bounds and one budget, against conic solvers and the subgradient method."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import harness
import numpy as np
from harness import COMPARISON, Settings, Table, compare, duration, peers
from inputs.rasters import read_raster
from landscapes import Landscape, lens, metric_problem, rough

import cvxgraph as cg

# The title, the landscape, its side and scheme, the gap, and the peers.
CASES = (
    ("lens, {}", lens, 300, "forward", 1e-3, ["QOCO", "Clarabel", "SCS"]),
    ("rough landscape, {}", rough, 200, "upwind", 1e-3, ["SCS", "QOCO", "Clarabel"]),
    ("rough landscape, {}, gap 1e-7", rough, 100, "upwind", 1e-7, ["Clarabel", "QOCO", "SCS"]),
    ("lens, {}", lens, 10, "forward", 1e-3, ["QOCO", "Clarabel", "SCS"]),
    ("lens, {}", lens, 1000, "forward", 1e-3, []),
)


def fuel_ground(
    codes: np.ma.MaskedArray, cell_size: tuple[float, float], **moves: Any
) -> tuple[cg.Grid, cp.Variable, cp.Expression, np.ndarray, np.ndarray]:
    """Return the grid, the share treated, the weights, and the west and the east of the map.

    The time to cross a cell is invented, one a code.
    """
    mask = np.ma.filled((codes >= 100) & (codes <= 105), True)  # these codes do not burn
    kinds, kind = np.unique(codes.filled(0), return_inverse=True)
    base = np.where(mask, 0, np.random.default_rng(0).uniform(0.2, 2, kinds.size)[kind] / 60)
    west, east = np.zeros((2, *mask.shape), dtype=bool)
    west[:, : mask.shape[1] // 10] = east[:, -(mask.shape[1] // 10) :] = True
    grid = cg.Grid(mask.shape, spacing=cell_size, mask=mask, **moves)
    share = cp.Variable(grid.shape, bounds=[0, 1])
    return grid, share, cp.multiply(base, 1 + 4 * share), west, east


def fuel_break(
    codes: np.ma.MaskedArray, cell_size: tuple[float, float], **moves: Any
) -> cp.Problem:
    """Keep a fire in the west from the east."""
    grid, share, w, west, east = fuel_ground(codes, cell_size, **moves)
    delay = cg.geodesic_distance(grid, w, west, east)
    return cp.Problem(cp.Maximize(delay), [cp.mean(share) <= 0.05])


def fuel_map(path: Path, stride: int) -> list[str]:
    codes, cell_size = read_raster(path)
    build = partial(fuel_break, codes := codes[::stride, ::stride], cell_size)
    title = "Dogrib fuel map, {} x {}, upwind".format(*codes.shape)
    return compare(title, harness.ours(build, "gdmp_admm"), build, {})


def baseline(n: int, seconds: float) -> Table:
    case, rows = lens(n, "upwind"), []
    optimum = harness.once(case.problem(), "gdmp_admm", tol=1e-6).report.upper_bound
    for method in ("gdmp_admm", "gdmp_subgradient"):
        harness.solve(case.problem(), method=method, max_iters=10)
        run = harness.solve(case.problem(), method=method, time_limit=seconds)
        errors = f"{1 - run.problem.value / optimum:.1e}", f"{run.report.gap:.1e}"
        rows.append([f"`{method}`", duration(run.seconds), *errors])
    header = [f"lens, {n} x {n}, upwind", "time", "relative suboptimality", "proven gap"]
    return Table("subgradient", header, rows)


def windy(n: int) -> Landscape:
    return rough(n, "upwind")._replace(grid=cg.Grid((n, n), heading=70, elongation=3))


def price_of_wind(n: int) -> Table:
    """Tracing the memory slows a solve, so each is timed without it."""
    calm, rows = rough(n, "upwind")._replace(grid=cg.Grid((n, n), diagonals=False)), []
    for title, case in (("four neighbours", calm), ("diagonals and wind", windy(n))):
        tracemalloc.start()
        harness.once(case.problem(), "gdmp_admm")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        run = harness.once(case.problem(), "gdmp_admm")
        steps = run.problem.solver_stats.num_iters
        rows.append([title, duration(run.seconds), str(steps), f"{peak / 1e6:.0f} MB"])
    return Table("wind", [f"rough landscape, {n} x {n}", "time", "steps", "memory"], rows)


def tables(settings: Settings) -> Iterator[Table]:
    rows = []
    for title, make, side, scheme, tol, names in CASES:
        case = make(n := settings.size(side), scheme)
        own = harness.ours(case.problem, "gdmp_admm", tol=tol)
        title = title.format(f"{n} x {n}, {scheme}")
        rows.append(compare(title, own, case.cone_problem, peers(*names, tol=tol)))
    rows.append(fuel_map(settings.data / "wildfire/dogrib_fuel.asc", 8 if settings.is_quick else 1))
    for title, make in (("lens", lens), ("rough landscape", rough)):
        build = partial(metric_problem, make(n := settings.size(100), "forward"))
        own, title = harness.ours(build, "gdmp_admm"), f"anisotropic {title}, {n} x {n}"
        rows.append(compare(title, own, build, peers("Clarabel", "SCS"), cap=300))
    case = windy(n := settings.size(100))
    own, title = harness.ours(case.problem, "gdmp_admm"), f"rough landscape, {n} x {n}, wind"
    rows.append(compare(title, own, case.cone_problem, peers("Clarabel")))
    yield Table("grids", COMPARISON, rows)
    yield price_of_wind(settings.size(500))
    yield baseline(settings.size(100), 0.2 if settings.is_quick else 5)

"""Grids with diagonals and wind: a real fuel map, and how much of a design's gain others find."""

from collections.abc import Iterator
from functools import partial

import cvxpy as cp
import harness
import numpy as np
import skfmm
from grids import fuel_break, fuel_ground
from harness import COMPARISON, Settings, Table, compare, duration, peers
from inputs.rasters import read_raster
from landscapes import Landscape, noise, rough
from skimage.graph import MCP_Geometric

import cvxgraph as cg

WIND = {"heading": 70, "elongation": 2}
SUB_CELLS = 7  # along each side of a cell


def ignitions(codes: np.ma.MaskedArray, cell_size: tuple[float, float]) -> cp.Problem:
    """Delay the quickest tenth of 200 fires on their way to the east of the map."""
    grid, share, w, _, east = fuel_ground(codes, cell_size, diagonals=False)
    to_town = cg.arrival_time(grid, w, east, reverse=True)
    share.value = np.zeros(grid.shape)
    rows, columns = np.nonzero(np.isfinite(to_town.value[:, : grid.shape[1] // 2]))
    share.value, drawn = None, np.random.default_rng(0).choice(rows.size, 200)
    tail = cp.sum_smallest(to_town[rows[drawn], columns[drawn]], 20)
    return cp.Problem(cp.Maximize(tail), [cp.mean(share) <= 0.05])


def fuel_map(settings: Settings) -> Table:
    codes, cell_size = read_raster(settings.data / "wildfire/dogrib_fuel.asc")
    codes, rows = codes[::8, ::8] if settings.is_quick else codes, []
    for title, build in (
        ("four neighbours", partial(fuel_break, diagonals=False)),
        ("diagonals", partial(fuel_break, diagonals=True)),
        ("wind", partial(fuel_break, **WIND)),
        ("four neighbours, the tail of 200 ignitions", ignitions),
    ):
        harness.solve(build(codes[::4, ::4], cell_size), method="gdmp_admm", max_iters=5)
        run = harness.once(build(codes, cell_size), "gdmp_admm")
        rows.append([title, duration(run.seconds), str(run.problem.solver_stats.num_iters)])
    return Table("dogrib", ["Dogrib fuel map, {} x {}".format(*codes.shape), "time", "steps"], rows)


def values_at_risk(case: Landscape) -> cp.Problem:
    """Every cell has a value, and the horizon is when an untreated fire has burnt 90% of them."""
    w, n = cp.Variable(case.grid.shape), case.grid.shape[0]
    horizon = np.quantile(cg.geodesic(case.grid, case.lower, case.source).arrival_time, 0.9)
    times = cp.minimum(cg.arrival_time(case.grid, w, case.source), horizon)
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(np.exp(noise(n, 1)), times))), case.limits(w))


def at_risk(n: int) -> Table:
    build = partial(values_at_risk, rough(n, "upwind"))
    own = harness.ours(build, "gdmp_admm")
    row = compare(f"values at risk, {n} x {n}, upwind", own, build, peers("Clarabel"))
    return Table("risk", COMPARISON, [row])


def by_moves(case: Landscape, w: np.ndarray) -> float:
    return MCP_Geometric(w).find_costs([case.source])[0][case.target]


def by_sub_cells(case: Landscape, w: np.ndarray) -> float:
    speed = np.kron(1 / w, np.ones((SUB_CELLS, SUB_CELLS)))
    source, target = (SUB_CELLS * np.array(p) + SUB_CELLS // 2 for p in (case.source, case.target))
    front = np.ones(speed.shape)
    front[*source] = 0
    return skfmm.travel_time(front, speed, dx=1 / SUB_CELLS, order=1)[*target]


def confirmed(n: int) -> Table:
    rows, case = [], rough(n, "upwind")
    case = case._replace(upper=20 * case.lower, budget=1.1 * case.lower.sum())
    for diagonals in (False, True):
        case = case._replace(grid=cg.Grid((n, n), diagonals=diagonals))
        problem = harness.once(case.problem(), "gdmp_admm").problem
        claimed = (
            problem.value - cg.geodesic(case.grid, case.lower, case.source, case.target).distance
        )
        (w,) = problem.variables()
        found = [f(case, w.value) - f(case, case.lower) for f in (by_moves, by_sub_cells)]
        shares = [f"{gain:.1f} ({gain / claimed:.0%})" for gain in found]
        rows.append([f"`diagonals={diagonals}`", f"{claimed:.1f}", *shares])
    checks = ["by `MCP_Geometric`", f"by fast marching on {SUB_CELLS} x {SUB_CELLS} sub-cells"]
    return Table("confirmed", [f"rough landscape, {n} x {n}", "claimed gain", *checks], rows)


def tables(settings: Settings) -> Iterator[Table]:
    yield fuel_map(settings)
    yield at_risk(settings.size(100))
    yield confirmed(settings.size(60))

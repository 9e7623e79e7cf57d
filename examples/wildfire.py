"""Choose the cells to clear of fuel, so as to delay a wind-driven fire's arrival at a town.

The terrain is real: the Jacksboro Fault elevation model that ships with matplotlib. The spread
model is illustrative only. Wind and slope together give each cell a heading, a speed and an
elongation, and fuel and embers are left out. The ignition, the town and the reserve are invented.
A search over eight neighbours, which shares no code with the solver, then checks the plan.

Usage: python examples/wildfire.py [--coarsen 4] [--output wildfire.png]
"""

import argparse
import itertools
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib import cbook
from scipy.sparse.csgraph import dijkstra

import cvxgraph as cg
from cvxgraph import plot

CALM_SPEED = 150.0  # metres an hour, on flat ground
WIND, WIND_HEADING = 1.0, 70.0  # its push, and where it blows to, in degrees from north
SLOPE_PUSH = 2.5  # of a slope of 1, uphill
TREATED = 10.0  # treatment multiplies the time to cross a cell by this
SHARE = 0.03  # of the cells can be treated
METRES_PER_DEGREE = 111_200

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coarsen", type=int, default=4, help="keep one sample in this many")
parser.add_argument("--output", default="wildfire.png")
args = parser.parse_args()

terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")
elevation = terrain["elevation"][:: args.coarsen, :: args.coarsen].astype(float)
degrees = np.array([terrain["dy"], terrain["dx"] * np.cos(np.radians(terrain["ymin"]))])
spacing = degrees * METRES_PER_DEGREE * args.coarsen

# As in the usual fire models, the pushes of wind and slope add up as vectors. Rows run southwards.
rise_south, rise_east = np.gradient(elevation, *spacing)
east = WIND * np.sin(np.radians(WIND_HEADING)) + SLOPE_PUSH * rise_east
north = WIND * np.cos(np.radians(WIND_HEADING)) - SLOPE_PUSH * rise_south
push, heading = np.hypot(east, north), np.degrees(np.arctan2(east, north))
elongation = 1 + 0.4 * push
hours_per_metre = 1 / (CALM_SPEED * (1 + push) ** 2)  # along the heading
grid = cg.Grid(elevation.shape, spacing=spacing, heading=heading, elongation=elongation)

y, x = np.indices(grid.shape) / np.reshape(grid.shape, (2, 1, 1))
ignition = np.hypot(y - 0.75, x - 0.2) < 0.04
town = np.hypot(y - 0.3, x - 0.8) < 0.05
reserve = np.hypot(y - 0.42, x - 0.62) < 0.09
districts = [rows & columns for rows in (y < 0.5, y >= 0.5) for columns in (x < 0.5, x >= 0.5)]
forbidden = reserve | town | (np.hypot(y - 0.75, x - 0.2) < 0.2)  # no time to work near the fire


def plan(treated: cp.Variable, method: str) -> tuple[cp.Problem, cp.Expression]:
    w = cp.multiply(hours_per_metre, 1 + (TREATED - 1) * treated)
    cells = round(SHARE * grid.size)
    constraints = [
        treated[forbidden] == 0,
        cp.sum(treated) <= cells,
        *(cp.sum(treated[district]) <= 0.6 * cells for district in districts),
    ]
    prob = cp.Problem(cp.Maximize(cg.geodesic_distance(grid, w, ignition, town)), constraints)
    prob.solve(method=method)
    return prob, w


def by_eight_neighbours(w: np.ndarray) -> float:
    """Run Dijkstra's method from cell centre to cell centre. Half of a move lies in each cell."""
    cells, e = np.arange(grid.size).reshape(grid.shape), np.sqrt(1 - 1 / elongation**2)
    padded, arcs = np.pad(cells, 1, constant_values=-1), []
    for down, right in set(itertools.product((-1, 0, 1), repeat=2)) - {(0, 0)}:
        dy, dx = down * spacing[0], right * spacing[1]
        along = dx * np.sin(np.radians(heading)) - dy * np.cos(np.radians(heading))
        hours = (w * (np.hypot(dy, dx) - e * along) / (1 - e)).ravel()
        ends = np.roll(padded, (-down, -right), axis=(0, 1))[1:-1, 1:-1]
        tail, head = cells[ends >= 0], ends[ends >= 0]
        arcs.append(((hours[tail] + hours[head]) / 2, tail, head))
    hours, tail, head = map(np.concatenate, zip(*arcs, strict=True))
    moves = sp.csr_array((hours, (tail, head)), shape=(grid.size, grid.size))
    return dijkstra(moves, indices=cells[ignition], min_only=True)[cells[town]].min()


# A crew clears a cell or leaves it. The best plan is seldom proved, so a warning is to be expected.
treated, shares = cp.Variable(grid.shape, boolean=True), cp.Variable(grid.shape, bounds=[0, 1])
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    prob, w = plan(treated, "gdmp_integer")
relaxed, _ = plan(shares, "gdmp_admm")
untreated = cg.geodesic(grid, hours_per_metre, ignition, town).distance
print(f"untreated: fire after {untreated:.1f} h")
print(f"{treated.value.sum():.0f} whole cells: after {prob.value:.1f} h ({prob.status})")
print(f"no plan can do better than {prob.solver_stats.extra_stats.upper_bound:.1f} h")

# That search keeps to eight directions, so both of its times are too long. Compare the delays.
bare, delayed = by_eight_neighbours(hours_per_metre), by_eight_neighbours(w.value)
confirmed = (delayed - bare) / (prob.value - untreated)
print(f"eight neighbours: from {bare:.1f} h to {delayed:.1f} h, {confirmed:.0%} of the delay")
assert confirmed > 0.85, "the plan does not hold against diagonal moves"

figure, ((before, after), (whole, partial)) = plt.subplots(
    2, 2, figsize=(11, 9), layout="constrained"
)
levels = np.arange(0, 2 * prob.value, 4)
plot.arrival_time(grid, hours_per_metre, ignition, town, ax=before, levels=levels)
plot.arrival_time(grid, w, ignition, town, ax=after, levels=levels)
for ax in (before, after):
    ax.images[0].set_clim(0, 1.3 * prob.value)
for ax, values in ((whole, treated), (partial, shares)):
    plot.weights(grid, values, ax=ax, label="treated", cmap="Greens", vmin=0, vmax=1)
    ax.contour(elevation, levels=5, colors="0.6", linewidths=0.3)
    for region, colour in ((ignition, "red"), (town, "black"), (reserve, "blue")):
        ax.contour(region, levels=[0.5], colors=colour, linewidths=0.8)
before.set_title(f"Untreated: the fire arrives after {untreated:.0f} h")
after.set_title(f"{SHARE:.0%} of the cells treated: after {prob.value:.0f} h")
whole.set_title("The cells, with ignition (red), reserve (blue) and town")
partial.set_title(f"If a cell could be treated in part: {relaxed.value:.0f} h")
figure.suptitle("Real terrain and a wind from the west-southwest, illustrative spread model")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

"""Choose the cells to clear of fuel, so as to delay a fire's arrival at a town.

The terrain is real: the Jacksboro Fault elevation model that ships with matplotlib. The spread
model is illustrative only. It makes fire faster on steep ground, whichever way it burns, and knows
nothing of wind, fuel or embers. The ignition, the town and the reserve are invented.

Usage: python examples/wildfire.py [--coarsen 3] [--output wildfire.png]
"""

import argparse
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import cvxgraph as cg
from cvxgraph import plot

FLAT_SPEED = 300.0  # metres an hour
TREATED = 10.0  # treatment multiplies the time to cross a cell by this
SHARE = 0.02  # of the cells can be treated
METRES_PER_DEGREE = 111_200

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coarsen", type=int, default=3, help="keep one sample in this many")
parser.add_argument("--output", default="wildfire.png")
args = parser.parse_args()

terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")
elevation = terrain["elevation"][:: args.coarsen, :: args.coarsen].astype(float)
degrees = np.array([terrain["dy"], terrain["dx"] * np.cos(np.radians(terrain["ymin"]))])
spacing = degrees * METRES_PER_DEGREE * args.coarsen
grid = cg.Grid(elevation.shape, spacing=spacing)
slope = np.hypot(*np.gradient(elevation, *spacing))
hours_per_metre = 1 / (FLAT_SPEED * np.exp(3 * slope))

y, x = np.indices(grid.shape) / np.reshape(grid.shape, (2, 1, 1))
ignition = np.hypot(y - 0.75, x - 0.2) < 0.04
town = np.hypot(y - 0.3, x - 0.8) < 0.05
reserve = np.hypot(y - 0.42, x - 0.62) < 0.09
districts = [
    (y < 0.5) & (x < 0.5),
    (y < 0.5) & (x >= 0.5),
    (y >= 0.5) & (x < 0.5),
    (y >= 0.5) & (x >= 0.5),
]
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


# A crew clears a cell or leaves it. The best plan is seldom proved, so a warning is to be expected.
treated, shares = cp.Variable(grid.shape, boolean=True), cp.Variable(grid.shape, bounds=[0, 1])
with warnings.catch_warnings(action="ignore"):
    prob, w = plan(treated, "gdmp_integer")
relaxed, _ = plan(shares, "gdmp_admm")
untreated = cg.geodesic(grid, hours_per_metre, ignition, town).distance
print(f"untreated: fire after {untreated:.1f} h")
print(f"{treated.value.sum():.0f} whole cells: after {prob.value:.1f} h ({prob.status})")
print(f"no plan can do better than {prob.solver_stats.extra_stats.upper_bound:.1f} h")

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
figure.suptitle("Real terrain, illustrative spread model")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

"""Place fuel treatment to delay a fire's arrival at a town.

The terrain is real: the Jacksboro Fault elevation model that ships with matplotlib. The spread
model is illustrative only. It makes fire faster on steep ground, whichever way it burns, and knows
nothing of wind, fuel or embers. The ignition, the town and the reserve are invented.

Usage: python examples/wildfire.py [--coarsen 3] [--output wildfire.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import cvxgraph as cg
from cvxgraph import plot

FLAT_SPEED = 300.0  # metres an hour
TREATED = 5.0  # full treatment multiplies the time to cross a cell by this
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

treatment = cp.Variable(grid.shape, bounds=[0, 1])
share = cp.Parameter(nonneg=True)  # of the whole area
w = cp.multiply(hours_per_metre, 1 + (TREATED - 1) * treatment)
constraints = [
    treatment[forbidden] == 0,
    cp.mean(treatment) <= share,
    *(cp.sum(treatment[district]) <= 0.4 * share * grid.size for district in districts),
    # Treatment takes at least 600 m to go from none to full.
    *(cp.abs(cp.diff(treatment, axis=axis)) <= spacing[axis] / 600 for axis in (0, 1)),
]
prob = cp.Problem(cp.Maximize(cg.geodesic_distance(grid, w, ignition, town)), constraints)

untreated = cg.geodesic(grid, hours_per_metre, ignition, town).distance
shares, arrivals = [0.0], [untreated]
for share.value in (0.01, 0.02, 0.03, 0.04, 0.05):
    prob.solve(method="gdmp_admm", warm_start=True)
    gap = prob.solver_stats.extra_stats.gap
    print(
        f"{share.value:.0%} treated: fire after {prob.value:.1f} h ({prob.status}, gap {gap:.0e})"
    )
    shares.append(share.value)
    arrivals.append(prob.value)

figure, ((before, after), (plan, curve)) = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")
levels = np.arange(0, 2 * arrivals[-1], 4)
plot.arrival_time(grid, hours_per_metre, ignition, town, ax=before, levels=levels)
plot.arrival_time(grid, w, ignition, town, ax=after, levels=levels)
for ax in (before, after):
    ax.images[0].set_clim(0, 1.3 * arrivals[-1])
plot.weights(grid, treatment, ax=plan, label="treatment", cmap="Greens")
plan.contour(elevation, levels=5, colors="0.6", linewidths=0.3)
for region, colour in ((ignition, "red"), (town, "black"), (reserve, "blue")):
    plan.contour(region, levels=[0.5], colors=colour)
before.set_title(f"Untreated: the fire arrives after {untreated:.0f} h")
after.set_title(f"{shares[-1]:.0%} treated: after {arrivals[-1]:.0f} h")
plan.set_title("The plan, with ignition (red), reserve (blue) and town")
curve.plot(100 * np.array(shares), np.array(arrivals) - untreated, marker="o")
curve.set(xlabel="area treated, %", ylabel="delay, hours", title="Delay against budget")
figure.suptitle("Real terrain, illustrative spread model")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

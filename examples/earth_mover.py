"""Move a heap of earth past a wall into three pits, and find the terrain that makes it costliest.

With unit weights, the transport cost is the earth mover's distance. With variable weights, it can
be maximised just like a geodesic distance.

Usage: python examples/earth_mover.py [--size 200] [--output earth_mover.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="the number of cells along a side")
parser.add_argument("--output", default="earth_mover.png")
args = parser.parse_args()

y, x = np.mgrid[: args.size, : args.size] / args.size
wall = (np.abs(x - 0.5) < 0.025) & (np.abs(y - 0.5) < 0.2)
site = cg.Grid(wall.shape, spacing=1 / args.size, mask=wall)
heap = np.hypot(x - 0.22, y - 0.5) < 0.15
pits = sum(np.hypot(x - a, y - b) < 0.08 for a, b in [(0.7, 0.15), (0.82, 0.5), (0.75, 0.85)])
supply = heap / heap.sum() - pits / pits.sum()

level = cp.Problem(cp.Minimize(cg.transport_cost(site, 1, supply)))
extra = cp.Variable(site.shape, bounds=[0, 4])
hindered = cp.Problem(
    cp.Maximize(cg.transport_cost(site, 1 + extra, supply)), [cp.mean(extra) <= 0.25]
)

figure, axes = plt.subplots(1, 3, figsize=(15, 4.2), layout="constrained")
for ax, title, prob in ((axes[0], "Level ground", level), (axes[2], "The worst terrain", hindered)):
    prob.solve(method="cvxgraph")
    report = prob.solver_stats.extra_stats
    print(f"{title}: cost {prob.value:.4f} ({prob.status}, gap {report.gap:.0e})")
    plot.flow(site, report.flow, ax=ax).set_title(f"{title}: cost {prob.value:.3f}")
plot.weights(site, 1 + extra, ax=axes[1]).set_title("The weights of the worst terrain")
for ax in axes:
    ax.contour(1.0 * (supply != 0), [0.5], colors="tab:blue", linewidths=1)
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

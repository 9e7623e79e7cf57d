"""Find the roadworks, within a budget, that increase the total travel time the most.

A road that carries the flow f costs `w * f**2` in total, so the traffic spreads over many routes.

Usage: python examples/traffic.py [--size 300] [--output traffic.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from inputs.roads import road_network

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=300, help="the number of junctions")
parser.add_argument("--output", default="traffic.png")
args = parser.parse_args()
roads, points, suburb, centre = road_network(args.size)

works = cp.Variable(roads.num_edges, bounds=[0, 3 * roads.weights])
budget = cp.Parameter(nonneg=True)
total_time = cg.geodesic_distance(roads, roads.weights + works, suburb, centre, power=2)
prob = cp.Problem(cp.Maximize(total_time), [cp.sum(works) <= budget])

figure, axes = plt.subplots(1, 3, figsize=(17, 4.2), layout="constrained")
for ax, title, share in ((axes[0], "A normal day", 0), (axes[2], "The worst day", 0.1)):
    budget.value = share * roads.weights.sum()
    prob.solve(method="gdmp_admm")
    report = prob.solver_stats.extra_stats
    print(f"{title}: total time {prob.value:.4f} ({prob.status}, gap {report.gap:.0e})")
    plot.edges(roads, np.abs(report.flow), points, ax=ax, label="traffic")
    ax.set_title(f"{title}: total time {prob.value:.3f}")
plot.edges(roads, works, points, ax=axes[1], label="added cost").set_title("The worst roadworks")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

"""Find the delays that lengthen a town's mean trip the most, and so the roads that matter most.

The town and its trips are invented. Zones attract each other according to a gravity model, and
every trip takes its quickest route.

Usage: python examples/trip_table.py [--size 300] [--output trip_table.png]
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
parser.add_argument("--output", default="trip_table.png")
args = parser.parse_args()
roads, points, _, _ = road_network(args.size)

zones = range(args.size // 8)
people = np.random.default_rng(0).lognormal(size=len(zones))
trips = {
    (o, d): people[o] * people[d] * np.exp(-np.linalg.norm(points[o] - points[d]))
    for o in zones
    for d in zones
    if o != d
}

delay = cp.Variable(roads.num_edges, bounds=[0, 2 * roads.weights])
budget = cp.Parameter(nonneg=True)
mean_time = cg.total_travel_cost(roads, roads.weights + delay, trips) / sum(trips.values())
prob = cp.Problem(cp.Maximize(mean_time), [cp.sum(delay) <= budget])

figure, axes = plt.subplots(1, 3, figsize=(17, 4.2), layout="constrained")
for ax, title, share in ((axes[0], "A normal day", 0), (axes[2], "The worst day", 0.03)):
    budget.value = share * roads.weights.sum()
    prob.solve(method="cvxgraph")
    report = prob.solver_stats.extra_stats
    print(f"{title}: mean trip {prob.value:.4f} ({prob.status}, gap {report.gap:.0e})")
    traffic = np.abs(report.flow).sum(axis=0)  # the flow has a row for each origin
    plot.edges(roads, traffic, points, ax=ax, label="share of all trips")
    ax.scatter(*points[zones].T, s=25 * people, color="tab:blue", zorder=3)
    ax.set_title(f"{title}: mean trip {prob.value:.3f}")
plot.edges(roads, delay, points, ax=axes[1], label="delay").set_title("The worst delays")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

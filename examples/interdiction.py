"""Solve two interdiction problems on a road network to optimality.

The first places eight roadblocks so as to lengthen the quickest route. The second spreads a budget
of surveillance over the roads, so as to maximise the chance of seeing an evader.

Usage: python examples/interdiction.py [--size 300] [--output interdiction.png]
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
parser.add_argument("--output", default="interdiction.png")
args = parser.parse_args()
roads, points, start, goal = road_network(args.size)

# There are eight roadblocks, each of which costs a fixed time. None may stand near either end.
middles = points[np.array(roads.edges)].mean(axis=1)
is_near = np.linalg.norm(middles[:, None] - points[[start, goal]], axis=2).min(axis=1) < 0.2
blocked = cp.Variable(roads.num_edges, boolean=True)
times = roads.weights + 0.2 * blocked
travel = cg.geodesic_distance(roads, times, start, goal)
slowing = cp.Problem(cp.Maximize(travel), [cp.sum(blocked) <= 8, blocked[is_near] == 0])
slowing.solve(method="gdmp_integer", exact=True)
before, after = (cg.geodesic(roads, w, start, goal) for w in (roads.weights, times.value))
print(f"quickest route: {before.distance:.3f} before, {slowing.value:.3f} after ({slowing.status})")

# With effort e on a road, the evader passes it unseen with probability exp(-e). Its best chance
# over a whole route is then exp(-distance), so the longest distance gives the least chance.
effort = cp.Variable(roads.num_edges, bounds=[0, 0.3])
exposure = cg.geodesic_distance(roads, effort, start, goal)
watching = cp.Problem(cp.Maximize(exposure), [cp.sum(effort) <= 25])
watching.solve(method="gdmp_flow")
print(f"chance of being seen on the safest route: {1 - np.exp(-watching.value):.1%}")

figure, axes = plt.subplots(1, 3, figsize=(17, 4.2), layout="constrained")
flow = np.abs(watching.solver_stats.extra_stats.flow)
plot.edges(roads, blocked, points, ax=axes[0], label="blocked")
for route, name, colour in ((before, "before", "darkorange"), (after, "after", "crimson")):
    axes[0].plot(*points[route.path].T, ":", color=colour, label=f"quickest route {name}")
axes[0].legend(loc="lower center", ncols=2)
axes[0].set_title("The best eight roadblocks")
plot.edges(roads, effort, points, ax=axes[1], label="effort").set_title("Surveillance")
plot.edges(roads, flow, points, ax=axes[2], label="probability")
axes[2].set_title("The evader's best random route against it")
for ax in axes:
    ax.scatter(*points[[start, goal]].T, color="crimson", zorder=3)
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

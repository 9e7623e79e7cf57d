"""Find the traffic at which no driver can save time by changing route: Wardrop's equilibrium.

The town and its trips are invented. A link's time grows with the fourth power of its traffic. The
equilibrium's delays maximise the total travel time, less the conjugate of the links' delay
integrals. The Frank-Wolfe method, written with SciPy alone, checks the answer.

Usage: python examples/equilibrium.py [--size 200] [--output equilibrium.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from inputs.roads import road_network
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import dijkstra

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="the number of junctions")
parser.add_argument("--output", default="equilibrium.png")
args = parser.parse_args()
streets, points, _, _ = road_network(args.size)
ends = np.array(streets.edges)
tail, head = np.r_[ends, ends[:, ::-1]].T  # a link for each direction
roads = cg.Graph(np.c_[tail, head], args.size, directed=True)

rng, zones = np.random.default_rng(0), args.size // 10
people, trips = rng.lognormal(sigma=0.5, size=zones), np.zeros((args.size, args.size))
trips[:zones, :zones] = np.outer(people, people) * (1 - np.eye(zones))
trips /= trips.sum()
free, capacity = np.tile(streets.weights, 2), np.tile(rng.uniform(0.2, 0.4, len(ends)) / zones, 2)

# A link takes the time free * (1 + 0.15 * (traffic / capacity) ** 4).
delay = cp.Variable(roads.num_edges, nonneg=True)
conjugate = (0.8 * capacity * (0.15 * free) ** -0.25) @ delay**1.25
prob = cp.Problem(cp.Maximize(cg.total_travel_cost(roads, free + delay, trips) - conjugate))
prob.solve(method="cvxgraph", tol=1e-5)
report = prob.solver_stats.extra_stats
traffic = np.sum(report.flow, axis=0)  # the flow has a row for each origin
print(f"equilibrium: {prob.value:.5f} ({prob.status}, gap {report.gap:.0e})")


def on_quickest_routes(times: np.ndarray) -> np.ndarray:
    graph = sp.csr_matrix((times, (tail, head)), shape=trips.shape)
    before = dijkstra(graph, indices=range(zones), return_predecessors=True)[1]
    (origin, node), loads = np.nonzero(trips), np.zeros(trips.shape)
    amount = trips[origin, node]
    while origin.size:
        np.add.at(loads, (before[origin, node], node), amount)
        node = before[origin, node]
        origin, node, amount = (each[node != origin] for each in (origin, node, amount))
    return loads[tail, head]


def beckmann(flow: np.ndarray) -> float:
    return free @ (flow + 0.03 * flow**5 / capacity**4)


def best_between(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    share = minimize_scalar(lambda s: beckmann(one + s * (other - one)), bounds=(0, 1)).x
    return one + share * (other - one)


check = unhindered = on_quickest_routes(free)
least = -np.inf  # each tangent bounds the optimum from below
for _ in range(300):
    times = free * (1 + 0.15 * (check / capacity) ** 4)
    target = on_quickest_routes(times)
    least = max(least, beckmann(check) + times @ (target - check))
    check = best_between(check, target)
most, apart = beckmann(check), np.abs(traffic - check).sum() / check.sum()
print(f"Frank-Wolfe: {least:.5f} to {most:.5f}, with traffic that differs by {apart:.1%}")
assert least <= report.upper_bound and report.lower_bound <= most

figure, axes = plt.subplots(1, 3, figsize=(17, 4.2), layout="constrained")
panels = (
    ("If no road were congested", unhindered, "share of all trips"),
    ("At equilibrium", traffic, "share of all trips"),
    ("The delays", delay.value / free / 2, "share of the free time"),
)
for ax, (title, values, label) in zip(axes, panels, strict=True):
    plot.edges(streets, values.reshape(2, -1).sum(axis=0), points, ax=ax, label=label)
    ax.scatter(*points[:zones].T, s=25 * people, color="tab:blue", zorder=3)
    ax.set_title(title)
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

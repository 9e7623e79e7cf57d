"""Find the fastest mixing random walk on a sensor network, and the fastest averaging weights.

The right panel compares both with Metropolis weights, as the sensors average their readings.

Usage: python examples/fastest_mixing.py [--size 100] [--output fastest_mixing.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import Delaunay

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=100, help="the number of nodes")
parser.add_argument("--output", default="fastest_mixing.png")
args = parser.parse_args()

# Two clouds of sensors, each linked to its neighbours.
rng = np.random.default_rng(0)
points = rng.standard_normal((args.size, 2))
points[::2, 0] += 6
corners = Delaunay(points).simplices
pairs = np.unique(np.sort(np.r_[corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=0)
graph = cg.Graph(pairs, args.size)

w = cp.Variable(graph.num_edges)
rate, L = cg.mixing_rate(graph, w), cg.laplacian(graph, w)
weights = {"Metropolis": 1 / np.bincount(pairs.ravel())[pairs].max(axis=1)}
for name, constraints in [("fastest chain", [w >= 0, cp.diag(L) <= 1]), ("signed weights", [])]:
    cp.Problem(cp.Maximize(1 - rate), constraints).solve(method="spectral")
    weights[name] = w.value

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 4), width_ratios=[3, 2], layout="constrained"
)
plot.edges(graph, weights["fastest chain"], points, ax=left, label="probability of a step")
left.set_title("The fastest mixing chain")
for name, values in weights.items():
    w.value = values
    print(f"{name}: mixing rate {rate.value:.4f}")
    step, x, errors = np.eye(args.size) - L.value, points[:, 0] - points[:, 0].mean(), []
    for _ in range(200):
        errors.append(x.std())
        x = step @ x
    right.semilogy(errors, label=f"{name}, {rate.value:.3f}")
right.set(title="Averaging a reading", xlabel="step", ylabel="deviation from the mean")
right.legend()
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

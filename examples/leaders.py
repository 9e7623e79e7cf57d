"""Choose a few leaders, so that the other agents of a network follow them closely despite noise.

Each agent's variance is a diagonal entry of the inverse of the grounded Laplacian.

Usage: python examples/leaders.py [--size 600] [--leaders 8] [--output leaders.png]
"""

import argparse
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from inputs.roads import road_network

import cvxgraph as cg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=600, help="the number of agents")
parser.add_argument("--leaders", type=int, default=8)
parser.add_argument("--output", default="leaders.png")
args = parser.parse_args()

graph, points, _, _ = road_network(args.size)
leads = cp.Variable(graph.num_nodes, boolean=True)
grounded = cg.laplacian(graph, 1) + 5 * cp.diag(leads)
prob = cp.Problem(cp.Minimize(cp.tr_inv(grounded)), [cp.sum(leads) <= args.leaders])
# cvxpy warns of any 0/1 choice that the relaxation's bound does not prove optimal.
warnings.filterwarnings("ignore", "Solution may be inaccurate")
prob.solve(method="spectral")
bound = prob.solver_stats.extra_stats.lower_bound
print(f"total variance: {prob.value:.1f}, and at least {bound:.1f} for any leaders")

best, degrees = leads.value > 0.5, cg.degrees(graph, 1).value
hubs = np.isin(np.arange(graph.num_nodes), np.argsort(-degrees, kind="stable")[: args.leaders])
variances = {}
for title, chosen in {
    "The best connected agents lead": hubs,
    "The chosen agents lead": best,
}.items():
    leads.value = 1.0 * chosen
    variances[title] = chosen, np.linalg.inv(grounded.value).diagonal()
low, high = np.quantile([values for _, values in variances.values()], [0, 0.98])

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, (title, (chosen, values)) in zip(axes, variances.items(), strict=True):
    ax.plot(*points[np.array(graph.edges)].T, color="0.8", linewidth=0.5, zorder=1)
    dots = ax.scatter(*points.T, c=values, s=18, vmin=low, vmax=high, cmap="viridis")
    ax.scatter(*points[chosen].T, marker="*", s=220, color="tab:red", edgecolor="white")
    ax.set(aspect="equal", xticks=[], yticks=[], title=f"{title}: total {values.sum():.0f}")
figure.colorbar(dots, ax=axes, label="variance", shrink=0.8, extend="max")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

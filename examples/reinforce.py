"""Add a few links to a tree so as to minimise its total effective resistance.

Each link is built entirely or not at all, and no node may receive more than one.

Usage: python examples/reinforce.py [--size 150] [--output reinforce.png]
"""

import argparse
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from inputs.roads import road_network
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree, distance_matrix

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=150, help="the number of nodes")
parser.add_argument("--output", default="reinforce.png")
args = parser.parse_args()

n, points = args.size, road_network(args.size)[1]
tree = cg.Graph(np.transpose(minimum_spanning_tree(distance_matrix(points, points)).nonzero()), n)
pairs = KDTree(points).query_pairs(3 / n**0.5, output_type="ndarray")
links = cg.Graph(pairs, n)
touches = sp.csr_array(
    (np.ones(pairs.size), (pairs.ravel(), np.arange(pairs.size) // 2)), (n, len(pairs))
)

built = cp.Variable(links.num_edges, boolean=True)
resistance = cg.total_effective_resistance(links, built, base=tree)
prob = cp.Problem(cp.Minimize(resistance), [cp.sum(built) <= n // 6, touches @ built <= 1])
# cvxpy warns of any 0/1 choice that the relaxation's bound does not prove optimal.
warnings.filterwarnings("ignore", "Solution may be inaccurate")
prob.solve(method="spectral")
before, bound = (
    cg.total_effective_resistance(tree, 1).value,
    prob.solver_stats.extra_stats.lower_bound,
)
print(f"total resistance: {before:.0f} before, {prob.value:.0f} after, and at least {bound:.0f}")

figure, ax = plt.subplots(figsize=(9, 5.5), layout="constrained")
ax.plot(*points[np.array(tree.edges)].T, color="0.6", linewidth=1)
lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
plot.edges(
    links, np.where(built.value, lengths, np.nan), points, ax=ax, label="length of a new link"
)
ax.set_title(f"Total resistance falls from {before:.0f} to {prob.value:.0f}")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

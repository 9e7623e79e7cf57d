"""Learn a graph from signals on its nodes, by maximum likelihood and by the log-degree model.

Every pair of nodes is a candidate. Neither model sees where the nodes lie.

Usage: python examples/learn_graph.py [--size 150] [--output learn_graph.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=150, help="the number of nodes")
parser.add_argument("--output", default="learn_graph.png")
args = parser.parse_args()

n, rng = args.size, np.random.default_rng(0)
points = rng.random((n, 2))
pairs = cg.Graph.complete(n)
is_near = np.zeros((n, n), dtype=bool)
is_near[np.arange(n)[:, None], KDTree(points).query(points, 6)[1]] = True
is_edge = (is_near | is_near.T)[np.triu_indices(n, 1)]
truth = is_edge * rng.uniform(0.5, 2, pairs.num_edges)
covariance = np.linalg.pinv(cg.laplacian(pairs, truth).value, hermitian=True)
signals = rng.multivariate_normal(np.zeros(n), covariance, 10 * n).T
z = pdist(signals, "sqeuclidean") / signals.shape[1]

w = cp.Variable(pairs.num_edges, nonneg=True)
models = {
    "Maximum likelihood": cg.log_spanning_trees(pairs, w) - z @ w,
    "Log-degree model": cp.sum(cp.log(cg.degrees(pairs, w))) - z @ w - 0.1 * cp.sum_squares(w),
}
figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plot.edges(pairs.edge_subgraph(is_edge), truth[is_edge], points, ax=axes[0])
axes[0].set_title(f"The true graph\n{is_edge.sum()} edges")
for ax, (name, objective) in zip(axes[1:], models.items(), strict=True):
    prob = cp.Problem(cp.Maximize(objective))
    prob.solve(method="spectral")
    is_kept = w.value > 0.1 * w.value.max()
    found = f"{(is_kept & is_edge).sum()} true edges, {(is_kept & ~is_edge).sum()} false"
    print(f"{name}: {prob.status}, {found}")
    plot.edges(pairs.edge_subgraph(is_kept), w.value[is_kept], points, ax=ax)
    ax.set_title(f"{name}\n{found}")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

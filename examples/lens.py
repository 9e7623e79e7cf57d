"""Design a lens, by spending a budget on cell weights so that the quickest route is slowest.

The left panel shows the weights and the wavefronts that they bend. The right panel shows the flow
along the quickest routes.

Usage: python examples/lens.py [--size 500] [--output lens.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=500)
parser.add_argument("--output", default="lens.png")
args = parser.parse_args()

n = args.size
grid = cg.Grid((n, n), scheme="forward")
source, target = (n // 2 - 1, (n - 1) // 8), (n // 2 - 1, (7 * n - 1) // 8)
upper = np.full(grid.shape, 0.1)
upper[:, n // 4 - 1 : n - n // 4 + 1] = 1  # only the middle band can be built on

w = cp.Variable(grid.shape)
delay = cg.geodesic_distance(grid, w, source, target)
prob = cp.Problem(cp.Maximize(delay), [w >= 0.1, w <= upper, cp.sum(w) <= 0.14 * w.size])
prob.solve(method="gdmp_admm", verbose=True)

report = prob.solver_stats.extra_stats
print(f"{prob.status}: value {prob.value:.4f}, proven gap {report.gap:.1e}")
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
plot.design(grid, w, source, target, ax=left).set_title("The lens, and the fronts that it bends")
plot.flow(grid, report.flow, ax=right).set_title("Flow along the quickest routes")
figure.savefig(args.output, dpi=120)
print(f"saved {args.output}")

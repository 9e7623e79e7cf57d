"""Design a lens from a material whose slowness depends on the direction of travel.

Each cell has a metric, which is drawn as an ellipse that is long where travel is slow. The right
panel shows the flow along the quickest routes.

Usage: python examples/anisotropic_lens.py [--size 120] [--output anisotropic_lens.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=120)
parser.add_argument("--output", default="anisotropic_lens.png")
args = parser.parse_args()

n = args.size
grid = cg.Grid((n, n), scheme="forward")
source, target = (n // 2, n // 6), (n // 2, n - 1 - n // 6)

W = cg.metric_variable(grid)
limits = [*cg.metric_bounds(W, 1, 16), cp.mean(cg.metric_norm(W, "nuc")) <= 5]
prob = cp.Problem(cp.Maximize(cg.geodesic_distance(grid, W, source, target)), limits)
prob.solve(method="gdmp_admm", verbose=True)
report = prob.solver_stats.extra_stats
print(f"{prob.status}: value {prob.value:.3f}, proven gap {report.gap:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5.2), layout="constrained")
plot.metric(grid, W, ax=left).set_title("The metric: long where travel is dear")
plot.flow(grid, report.flow, ax=right).set_title("Flow along the quickest routes")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

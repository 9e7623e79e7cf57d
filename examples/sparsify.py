"""Pose-graph sparsification: keep a tenth of the loop closures, and the map as rigid as can be.

Usage: python examples/sparsify.py [FILE.g2o] [--share 0.1] [--output sparsify.png]
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from inputs.pose_graphs import read_g2o, wander

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="a g2o file; by default, a generated trajectory")
parser.add_argument("--share", type=float, default=0.1)
parser.add_argument("--size", type=int, default=1500, help="of the generated trajectory")
parser.add_argument("--output", default="sparsify.png")
args = parser.parse_args()
try:
    odometry, closures, positions = read_g2o(args.file) if args.file else wander(args.size)
except (OSError, ValueError) as error:
    parser.error(str(error))

budget = int(args.share * closures.num_edges)
prob = cg.formation_problem(
    odometry, closures, "algebraic_connectivity", budget=budget, boolean=True
)
prob.solve(method="spectral")
kept, bound = prob.var_dict["edges"].value, prob.solver_stats.extra_stats.upper_bound
print(
    f"{budget} of {closures.num_edges} closures: connectivity {prob.value:.5g}, at most {bound:.5g}"
)

surest = np.isin(np.arange(closures.num_edges), np.argsort(-closures.weights)[:budget])
figure, axes = plt.subplots(1, 3, figsize=(16, 4.4), layout="constrained")
choices = {"All": np.ones(closures.num_edges), "The most precise": surest, "Designed": kept}
for ax, (title, choice) in zip(axes, choices.items(), strict=True):
    value = cg.algebraic_connectivity(closures, closures.weights * choice, base=odometry).value
    ax.plot(*positions.T, color="0.7", linewidth=0.6)
    plot.edges(
        closures, np.where(choice, closures.weights, np.nan), positions, ax=ax, label="precision"
    )
    ax.set_title(f"{title}: connectivity {value:.3g}")
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

"""Keep a tenth of the loop closures of a robot's pose graph, and maximise its connectivity.

The panels show all the closures, the most precise ones, and the ones that the solve selects.

Usage: python examples/sparsify.py [FILE.g2o] [--share 0.1] [--output sparsify.png]
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
from inputs.pose_graphs import read_g2o, wander
from matplotlib.collections import LineCollection

import cvxgraph as cg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="a g2o file; by default, a generated trajectory")
parser.add_argument("--share", type=float, default=0.1)
parser.add_argument("--size", type=int, default=1500, help="of the generated trajectory")
parser.add_argument("--output", default="sparsify.png")
args = parser.parse_args()
try:
    odometry, closures, positions, _ = read_g2o(args.file) if args.file else wander(args.size)
except (OSError, ValueError) as error:
    parser.error(str(error))

budget = int(args.share * closures.num_edges)
prob = cg.formation_problem(
    odometry, closures, "algebraic_connectivity", budget=budget, boolean=True
)
# cvxpy warns of any 0/1 choice that the relaxation's bound does not prove optimal.
warnings.filterwarnings("ignore", "Solution may be inaccurate")
prob.solve(method="spectral")
kept, bound = prob.var_dict["edges"].value, prob.solver_stats.extra_stats.upper_bound
print(
    f"{budget} of {closures.num_edges} closures: connectivity {prob.value:.5g}, at most {bound:.5g}"
)

surest = np.isin(np.arange(closures.num_edges), np.argsort(-closures.weights)[:budget])
figure, axes = plt.subplots(1, 3, figsize=(16, 4.2), layout="constrained")
choices = {"All": np.ones(closures.num_edges), "The most precise": surest, "Designed": kept}
for ax, (title, choice) in zip(axes, choices.items(), strict=True):
    value = cg.algebraic_connectivity(closures, closures.weights * choice, base=odometry).value
    ends = positions[np.array(closures.edges, dtype=int).reshape(-1, 2)[choice > 0.5]]
    ax.plot(*positions.T, color="0.6", linewidth=0.6, label="odometry")
    ax.add_collection(LineCollection(ends, color="crimson", capstyle="round", label="closures"))
    ax.set(title=f"{title}: connectivity {value:.3g}", aspect="equal", xlabel="x", ylabel="y")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

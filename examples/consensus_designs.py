"""Compare six ways to weight the edges of consensus ADMM, on a dense graph and on a barbell.

Each agent holds one sample of a least-squares fit, as in section 3.4 of the dissertation.

Usage: python examples/consensus_designs.py [--size 60] [--output consensus_designs.png]
"""

import argparse
import itertools
import warnings

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgraph as cg

DESIGNS = ["degree", "tight", "connectivity", "spectrum", "joint", "condition"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=60, help="the number of agents, 12 or more")
parser.add_argument("--output", default="consensus_designs.png")
args = parser.parse_args()
if (n := args.size) < 12:
    parser.error("--size must be 12 or more")

rng = np.random.default_rng(0)
pairs, half = list(itertools.combinations(range(n), 2)), n // 2
dense = [(u, v) for u, v in pairs if rng.random() < 0.5 or v == u + 1]
barbell = [(u, v) for u, v in pairs if (u < half) == (v < half) or (u, v) == (half - 1, half)]
b = rng.standard_normal(n)
c = b * rng.standard_normal() + 0.1 * rng.standard_normal(n)


def duality_gap(points: np.ndarray) -> np.ndarray:
    """For squares, the Lagrangian at the optimal prices exceeds its minimum by this much."""
    return np.mean((b * (points - b @ c / (b @ b))) ** 2, axis=1)


# A fixed number of rounds need not reach the tolerance, and cvxpy warns of that.
warnings.filterwarnings("ignore", "Solution may be inaccurate")
figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
cases = [("Dense", dense, 60), ("Barbell", barbell, 400)]
for (average, latest), (title, edges, rounds) in zip(axes.T, cases, strict=True):
    graph = cg.Graph(edges, weights=rng.uniform(1, 10, len(edges)))
    xs = [cp.Variable() for _ in range(n)]
    cost = sum(cp.square(c[i] - b[i] * x) for i, x in enumerate(xs)) / n
    prob = cp.Problem(cp.Minimize(cost), [cg.consensus(graph, xs)])
    print(f"{title}: {graph}")
    for name in DESIGNS:
        design = cg.design_consensus(graph, name)
        prob.solve(method="consensus_admm", design=design)
        stats = prob.solver_stats
        print(f"  {name:<13} condition {design.condition:7.2f}, {stats.num_iters:4} rounds")

        # Replay it with neighbours only, at the rho that the first solve settled on.
        fixed = {"rho": stats.extra_stats.rho, "rounds": rounds, "keep_iterates": True}
        prob.solve(method="consensus_admm", design=design, **fixed)
        iterates, count = prob.solver_stats.extra_stats.iterates[..., 0], np.arange(1, rounds + 1)
        label = f"{name}, κ = {design.condition:.3g}"
        average.semilogy(count, duality_gap(iterates.cumsum(axis=0) / count[:, None]), label=label)
        latest.semilogy(count, duality_gap(iterates))
    average.set(title=f"{title} graph, {n} agents", ylabel="duality gap of the running average")
    latest.set(xlabel="round", ylabel="duality gap of the latest iterate", ylim=(1e-16, None))
    average.legend()
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

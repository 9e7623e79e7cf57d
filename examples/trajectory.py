"""Replay a robot's path pose by pose, and keep a tenth of its loop closures as they are found.

Neither the poses nor the number of closures are known in advance. The panels show the closures that
the game keeps, and its total effective resistance against that of keeping every tenth one.

Usage: python examples/trajectory.py [FILE.g2o] [--rate 0.1] [--output trajectory.png]
"""

import argparse
import math
from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
from inputs.pose_graphs import read_g2o, wander
from matplotlib.collections import LineCollection

import cvxgraph as cg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", help="a g2o file; by default, a generated trajectory")
parser.add_argument("--rate", type=float, default=0.1, help="the share of the closures to keep")
parser.add_argument("--size", type=int, default=1500, help="of the generated trajectory")
parser.add_argument("--output", default="trajectory.png")
args = parser.parse_args()
try:
    odometry, closures, positions, keys = read_g2o(args.file) if args.file else wander(args.size)
except (OSError, ValueError) as error:
    parser.error(str(error))
if not 0 < args.rate <= 1:
    parser.error("--rate must be above 0 and at most 1")

# Each measurement is made at the later of its two poses.
steps, found = np.zeros(len(keys)), defaultdict(list)
for (u, v), weight in zip(odometry.edges, odometry.weights, strict=True):
    steps[max(u, v)] += weight * (u != v)
for (u, v), weight in zip(closures.edges, closures.weights, strict=True):
    found[max(u, v)].append((u, v, weight))
if not steps[1:].all():
    parser.error(f"no odometry leads to pose {keys[1 + steps[1:].argmin()]}, so the path breaks")

start, objective = cg.Graph([(0, 1)], weights=steps[1]), "total_effective_resistance"
game = cg.OnlineFormation(start, objective, rate=args.rate)
blind = cg.OnlineFormation(start, objective, rate=1)  # it takes whatever it is offered
marks, curves = set(np.linspace(2, len(keys) - 1, 60).astype(int)), []
for pose in range(2, len(keys)):
    game.add_node(pose, pose - 1, steps[pose])
    blind.add_node(pose, pose - 1, steps[pose])
    for closure in found[pose]:
        game.offer(*closure)
        if blind.num_offers < math.ceil(round(args.rate * game.num_offers, 9)):
            blind.offer(*closure)
    if pose in marks:
        curves.append(
            [pose, game.value / math.comb(pose + 1, 2), blind.value / math.comb(pose + 1, 2)]
        )
print(
    f"kept {len(game.accepted)} of {game.num_offers} closures: total resistance {game.value:.4g}, "
    f"against {blind.value:.4g} for {blind.num_offers} evenly spaced ones"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.6), layout="constrained")
left.plot(*positions.T, color="0.6", linewidth=0.6, label="odometry")
ends = positions[np.array(game.accepted, dtype=int).reshape(-1, 2)]
left.add_collection(LineCollection(ends, color="crimson", capstyle="round", label="closures kept"))
left.set(title=f"{len(ends)} of {game.num_offers} closures", aspect="equal", xlabel="x", ylabel="y")
poses, ours, even = np.reshape(curves, (-1, 3)).T
right.plot(poses, even, color="0.4", linestyle="--", label="evenly spaced closures")
right.plot(poses, ours, color="crimson", label="paced_quantile")
right.set(xlabel="poses so far", ylabel="mean effective resistance between two poses")
right.legend()
figure.legend(*left.get_legend_handles_labels(), loc="outside lower left", ncols=2)
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

"""Restore a limited amount of habitat, so that animals can move easily between two reserves.

As in circuit theory for ecology, a cell's conductance says how readily an animal crosses it, and
the current shows where animals are likely to go. The landscape is invented.

Usage: python examples/corridor.py [--size 200] [--output corridor.png]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="the number of cells along a side")
parser.add_argument("--output", default="corridor.png")
args = parser.parse_args()

n = args.size
y, x = (np.indices((n, n)) + 0.5) / n
cover = gaussian_filter(np.random.default_rng(1).standard_normal((n, n)), n / 40)
habitat = np.minimum(0.04 * np.exp(1.3 * cover / cover.std()), 1)
land = cg.Grid((n, n), mask=np.hypot(x - 0.5, (y - 0.48) / 1.6) < 0.12)  # a lake
west, east = np.hypot(x - 0.1, y - 0.35) < 0.06, np.hypot(x - 0.9, y - 0.62) < 0.06

restored = cp.Variable((n, n), nonneg=True)
resistance = cg.effective_resistance(land, habitat + restored, west, east)
limits = [habitat + restored <= 1, cp.sum(restored) <= 0.04 * n * n]
prob = cp.Problem(cp.Minimize(resistance), limits)
prob.solve(method="cvxgraph")
before = cg.circuit(land, habitat, west, east).resistance
print(f"{prob.status}: the resistance falls from {before:.1f} to {prob.value:.1f}")

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
panels = [
    (plot.current(land, habitat, west, east, ax=axes[0, 0]), f"Before: resistance {before:.1f}"),
    (plot.current(land, habitat + restored, west, east, ax=axes[0, 1]), f"After: {prob.value:.1f}"),
    (plot.weights(land, habitat + restored, ax=axes[1, 0], cmap="Greens"), "The restored habitat"),
    (plot.voltage(land, habitat + restored, west, east, ax=axes[1, 1]), "Its voltages"),
]
for ax, title in panels:
    ax.contour(west | east, levels=[0.5], colors="black", linewidths=1)
    ax.set_title(title)
figure.savefig(args.output, dpi=110)
print(f"saved {args.output}")

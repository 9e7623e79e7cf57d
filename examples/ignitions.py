"""Plan fuel breaks for many possible ignitions: for their mean, their tail and their worst case.

Each fire has its own ignition and its own map of dampness. Under mpiexec, the ranks divide the
fires among them. The landscape is invented.

Usage: [mpiexec -n 2] python examples/ignitions.py [--size 80] [--fires 32] [--output ignitions.png]
"""

import argparse
import os

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import cvxgraph as cg
from cvxgraph import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=80, help="the number of cells along a side")
parser.add_argument("--fires", type=int, default=32)
parser.add_argument("--output", default="ignitions.png")
args = parser.parse_args()

comm = None
if os.environ.keys() & {"PMI_RANK", "PMIX_RANK"}:  # an MPI launcher started this process
    from mpi4py import MPI

    comm = MPI.COMM_WORLD

n, rng = args.size, np.random.default_rng(0)  # the same data on every rank
land, town, w = cg.Grid((n, n)), (n - n // 8, n // 2), cp.Variable((n, n))
ignitions, fires = rng.integers((n // 2, n), size=(args.fires, 2)), []
for ignition in ignitions:
    field = gaussian_filter(rng.standard_normal((n, n)), n / 10)
    dampness = np.exp(0.15 * field / field.std())
    fires.append(cg.geodesic_distance(land, cp.multiply(dampness, w), tuple(ignition), town))
times, quarter = cp.hstack(fires), max(args.fires // 4, 1)
objectives = {
    "mean": cp.mean(times),
    "soonest quarter": cp.sum_smallest(times, quarter) / quarter,
    "worst case": cp.min(times),
}

plans = {}
for name, objective in objectives.items():
    prob = cp.Problem(cp.Maximize(objective), [w >= 1, w <= 5, cp.mean(w) <= 1.3])
    prob.solve(method="cvxgraph", comm=comm)
    plans[name] = prob.status, w.value, times.value

if comm is None or comm.rank == 0:
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for ax, (name, (status, weights, arrivals)) in zip(axes, plans.items(), strict=True):
        summary = f"mean {arrivals.mean():.1f}, soonest {arrivals.min():.1f}"
        print(f"for the {name}: {status}, {summary}")
        plot.weights(land, weights, ax=ax)
        ax.plot(*ignitions.T[::-1], "r.", *town[::-1], "w*")
        ax.set_title(f"For the {name}\n{summary}")
    figure.savefig(args.output, dpi=110)
    print(f"saved {args.output}")

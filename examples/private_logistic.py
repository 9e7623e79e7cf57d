"""Fit one logistic regression across twelve clinics, none of which shares its patients' records.

Under MPI, each rank generates the records of its own clinics only. The example also runs as a
single process.

Usage: mpiexec.gforker -n 3 python -m mpi4py examples/private_logistic.py [--clinics 12]
"""

import argparse

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgraph as cg

try:
    from mpi4py.MPI import COMM_WORLD as comm
except (ImportError, RuntimeError):  # no mpi4py, or no MPI library for it
    print("One process. For more, install cvxgraph[mpi-bundled], or cvxgraph[mpi] on a cluster")
    comm = None

TRUTH = np.array([2.0, -1.5, 1.0, 0.0, 0.5, -2.0])

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--clinics", type=int, default=12)
parser.add_argument("--output", default="private_logistic.png")
args = parser.parse_args()
if (n := args.clinics) < 1:
    parser.error("--clinics must be 1 or more")
rank, ranks = (comm.rank, comm.size) if comm else (0, 1)


def records(clinic: int, count: int = 20) -> tuple[np.ndarray, np.ndarray]:
    """Stand in for a file that only this clinic can read. Clinics see different patients."""
    rng = np.random.default_rng(clinic)
    features = rng.standard_normal((count, TRUTH.size)) + 0.5 * rng.standard_normal(TRUTH.size)
    return features, np.sign(features @ TRUTH + rng.logistic(size=count))


def local_problem(clinic: int) -> tuple[cp.Variable, cp.Problem]:
    features, outcomes = records(clinic)
    w = cp.Variable(TRUTH.size)
    loss = cp.sum(cp.logistic(-cp.multiply(outcomes, features @ w)))
    return w, cp.Problem(cp.Minimize(loss + 0.05 * cp.sum_squares(w)))


ring = cg.Graph([(i, (i + 1) % n) for i in range(n)])
mine = {clinic: local_problem(clinic) for clinic in range(n) if clinic * ranks // n == rank}
result = cg.solve_agents(ring, mine, comm=comm)

if rank == 0:
    history = result.report.history
    print(f"{result.status} after {history[-1].iteration} rounds on {ranks} rank(s)")
    print(f"loss {result.value:.5f}, coefficients {result.x.round(3)}")
    w, alone = local_problem(0)
    alone.solve(solver=cp.CLARABEL)
    fits = {"truth": TRUTH, "all clinics": result.x, "clinic 0 alone": w.value}

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for shift, (label, fit) in enumerate(fits.items(), -1):
        left.bar(np.arange(TRUTH.size) + shift / 4, fit, 0.25, label=label)
    left.set(xlabel="feature", ylabel="coefficient")
    numbers = [entry.iteration for entry in history]
    right.semilogy(numbers, [entry.primal_residual for entry in history], label="primal")
    right.semilogy(numbers, [entry.dual_residual for entry in history], label="dual")
    right.set(xlabel="round", ylabel="residual")
    left.legend()
    right.legend()
    figure.savefig(args.output, dpi=110)
    print(f"saved {args.output}")

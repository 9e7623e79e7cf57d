"""Our multigrid against PyAMG, on the last Poisson equation of a gdmp_admm solve.

Each solver sets up, then runs conjugate gradients until the residual's 1-norm has fallen a
thousandfold. Times are processor seconds, the least of three runs.
"""

import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import cvxpy as cp
import graphs
import harness
import landscapes
import numpy as np
import pyamg
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter

import cvxgraph as cg
from cvxgraph.linalg import krylov
from cvxgraph.linalg.aggregation import HalfGraph
from cvxgraph.linalg.poisson import Poisson

PEERS = {
    "PyAMG classical": pyamg.ruge_stuben_solver,
    "PyAMG smoothed aggregation": pyamg.smoothed_aggregation_solver,
}
ACCURACY, MOST_STEPS = 1e-3, 200


class Cycle:
    """A PyAMG hierarchy as a preconditioner."""

    def __init__(self, make: Callable, matrix: sp.csr_matrix) -> None:
        self._operator = make(matrix).aspreconditioner()

    def add(self, rhs: np.ndarray, factor: float, x: np.ndarray) -> None:
        x += factor * (self._operator @ rhs)


def volume(n: int) -> cp.Problem:
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((n, n, n)), 2)
    lower, grid = np.exp(noise / noise.std()), cg.Grid((n, n, n), scheme="forward")
    ends = (n // 2, n // 2, n // 8), (n // 2, n // 2, 7 * n // 8)
    return cg.gdmp_problem(grid, *ends, lower=lower, upper=5 * lower, budget=1.2 * lower.sum())


def compare(title: str, problem: cp.Problem) -> None:
    method = Poisson.set_edges
    with mock.patch.object(Poisson, "set_edges", autospec=True, side_effect=method) as spy:
        harness.solve(problem, method="gdmp_admm", max_iters=40)
    poisson, edges, unit = spy.call_args.args
    size = int(max(edges.tail.max(), edges.head.max())) + 1
    matrix = sp.csr_matrix(HalfGraph.from_edges(size, *edges).laplacian())
    matrix[0, 0] *= 2  # grounded, or PyAMG's coarsest solve is singular
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    rhs = np.random.default_rng(0).standard_normal(size)
    rhs -= rhs.mean()

    def ours() -> krylov.Preconditioner:
        poisson.set_edges(edges, unit)
        return poisson.preconditioner()

    peers = {name: partial(Cycle, make, matrix) for name, make in PEERS.items()}
    for name, make in {"ours": ours, **peers}.items():
        runs = []
        for _ in range(3):
            start, cycle, residual = time.process_time(), make(), rhs.copy()
            built = time.process_time()
            krylov.solve(edges, cycle, residual, ACCURACY * np.abs(rhs).sum(), MOST_STEPS)
            runs.append((built - start, time.process_time() - built))
        set_up, solve = np.min(runs, axis=0)
        print(
            f"{title:<24}{name:<28}set-up {set_up:6.3f} s, solve {solve:6.3f} s, "
            f"residual {np.abs(residual).sum() / np.abs(rhs).sum():.0e}",
            flush=True,
        )


def main() -> None:
    scale = harness.arguments(__doc__).parse_args().scale
    n, side = round(400 * scale), round(50 * scale)
    compare(f"lens {n} x {n} forward", landscapes.lens(n, "forward").problem())
    compare(f"rough {n} x {n} upwind", landscapes.rough(n, "upwind").problem())
    compare(f"rough {side} cubed", volume(side))
    compare(f"lattice graph {n // 2}", graphs.lattice(n // 2))


if __name__ == "__main__":
    main()

"""The grid instances that the benchmarks share."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.ndimage import gaussian_filter

import cvxgraph as cg


class Landscape(NamedTuple):
    grid: cg.Grid
    source: tuple[int, int]
    target: tuple[int, int]
    lower: float | np.ndarray
    upper: np.ndarray
    budget: float

    def limits(self, w: cp.Variable) -> list[cp.Constraint]:
        return [w >= self.lower, w <= self.upper, cp.sum(w) <= self.budget]

    def problem(self) -> cp.Problem:
        w = cp.Variable(self.grid.shape)
        delay = cg.geodesic_distance(self.grid, w, self.source, self.target)
        return cp.Problem(cp.Maximize(delay), self.limits(w))

    def cone_problem(self) -> cp.Problem:
        """For the peers: cvxpy ends a solve by evaluating the objective, which here is free."""
        bounds = {"lower": self.lower, "upper": self.upper, "budget": self.budget}
        return cg.gdmp_problem(self.grid, self.source, self.target, **bounds)


def lens(n: int, scheme: str) -> Landscape:
    """The instance of the dissertation's Table 2.1."""
    upper = np.full((n, n), 0.1)
    upper[:, n // 4 - 1 : n - n // 4 + 1] = 1
    ends = (n // 2 - 1, (n - 1) // 8), (n // 2 - 1, (7 * n - 1) // 8)
    return Landscape(cg.Grid((n, n), scheme=scheme), *ends, 0.1, upper, 0.14 * n * n)


def noise(n: int, seed: int) -> np.ndarray:
    """Return a Gaussian field of unit variance, with features from one cell to n / 16 wide."""
    rng = np.random.default_rng(seed)
    field = sum(s * gaussian_filter(rng.standard_normal((n, n)), s) for s in (1, n / 64, n / 16))
    return field / field.std()


def rough(n: int, scheme: str) -> Landscape:
    """Lognormal weights that vary about a thousandfold; each may grow fivefold, 20% in all."""
    lower = np.exp(noise(n, 0))
    return lens(n, scheme)._replace(lower=lower, upper=5 * lower, budget=1.2 * lower.sum())


def metric_problem(case: Landscape) -> cp.Problem:
    """The budget is on the traces, which is the nuclear norm in its cheapest form for the peers."""
    W, phi = cg.metric_variable(case.grid), cp.Variable(case.grid.shape)
    lower = np.broadcast_to(case.lower, case.grid.shape) ** 2
    constraints = [
        cg.anisotropic_lmi(case.grid, phi, W),
        *cg.metric_bounds(W, lower, case.upper**2),
        cp.sum(W[:, :, 0, 0] + W[:, :, 1, 1]) <= 3 * lower.sum(),
    ]
    return cp.Problem(cp.Maximize(phi[case.target]), [*constraints, phi[case.source] == 0])

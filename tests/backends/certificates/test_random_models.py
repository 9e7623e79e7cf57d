"""Nonlinear terms, other units and degenerate limits, drawn at random, against stock cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.reference import Twin, assert_solved, flat, landscape

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# Each is convex in the weights v, and has the unit u.
TERMS = [
    lambda v, u: cp.sum(cp.huber(v - u, 0.4 * u)) / u,
    lambda v, u: cp.sum(cp.kl_div(v, u)),
    lambda v, u: u * cp.sum(cp.exp(v / u)),
    lambda v, u: u * u * cp.sum(cp.inv_pos(v)) + 2 * cp.sum(v),
    lambda v, u: cp.pnorm(v, 4),
    lambda v, u: cp.sum(cp.pos(v - 1.2 * u)),
    lambda v, u: cp.sum_largest(v, 3),
    lambda v, u: cp.sigma_max(cp.reshape(v[:12], (3, 4), order="C")),
    lambda v, u: cp.matrix_frac(v[:3], np.eye(3) + 1) / u,
    lambda v, u: cp.sum(cp.square(cp.pos(cp.diff(v)))) / u,
    lambda v, u: 3 * cp.max(v) - cp.harmonic_mean(v[:4]),
]
DEGENERATE = [
    lambda v, low, u: [],
    lambda v, low, u: [cp.sum(v[:3] - low[:3]) <= 0],
    lambda v, low, u: [v[1] / 7 <= low[1] / 7],
    lambda v, low, u: [cp.sum(v[::2]) <= 1e12 * u],
    lambda v, low, u: [v[2] - low[2] == 2 * (v[5] - low[5])],
]


def model(seed, u, is_stock):
    rng = np.random.default_rng(seed)
    grid = cg.Grid(rng.integers(4, 6, 2), scheme=["forward", "upwind"][rng.integers(2)])
    low, term = u * landscape(grid.size, seed, 0.3), TERMS[seed % len(TERMS)]
    degenerate, is_cost, has_upper = (
        rng.integers(len(DEGENERATE)),
        rng.random() < 0.5,
        rng.random() < 0.7,
    )
    level = float(term(cp.Constant(1.3 * low), u).value)

    def build(distance):
        w = cp.Variable(grid.shape)
        v, gain = flat(w), distance(grid, w, [(0, 0)], [(3, 3)])
        limits = [v >= low, cp.sum(v) <= 1.5 * low.sum(), *[v <= 3 * low] * has_upper]
        if not (is_stock and degenerate == 3):  # Clarabel would lose digits to the idle limit
            limits += DEGENERATE[degenerate](v, low, u)
        if is_cost:
            return cp.Maximize(gain - u / level * term(v, u)), limits
        return cp.Maximize(gain), [*limits, term(v, u) <= level]

    return build


@pytest.mark.parametrize("seed", range(22))
def test_the_optimum_is_proven_in_any_units(seed):
    optimum, unit = Twin(model(seed, 1.0, True)).optimum, [1e-5, 1.0, 1e6][seed % 3]
    problem = cp.Problem(*model(seed, unit, False)(cg.geodesic_distance))
    problem.solve(method="gdmp_admm")
    assert_solved(problem, unit * optimum)
    assert problem.solver_stats.extra_stats.certified

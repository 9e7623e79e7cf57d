"""Nonlinear terms, other units and degenerate limits, against closed forms and stock cvxpy."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import cvxgraph as cg
from tests.backends.spectral.test_relaxation import ATOMS, LAMBDA, RESISTANCE, TREES, assert_optimal

PATH = cg.Graph([(0, 1), (1, 2), (2, 3)])


def ring(n):
    return cg.Graph([(i, (i + 1) % n) for i in range(n)])


def least_condition_number():
    w = cp.Variable(6, nonneg=True)
    return cp.Minimize(cp.lambda_max(cg.laplacian(ring(6), w))), [LAMBDA(ring(6), w) >= 1], 4


def fastest_mixing_chain():
    w = cp.Variable(7, nonneg=True)
    L, (low, high) = cg.laplacian(ring(7), w), 2 - 2 * np.cos(np.pi * np.array([2, 6]) / 7)
    rate = cp.maximum(1 - LAMBDA(ring(7), w), cp.lambda_max(L) - 1)
    return cp.Minimize(rate), [cp.diag(L) <= 1], (high - low) / (high + low)


def rows_of_rounding_noise():
    graph, basis = cg.Graph(list(itertools.combinations(range(4), 2))), scipy.linalg.helmert(4)
    w = cp.Variable(6, bounds=[0, 1])
    top = cp.lambda_max(basis @ cg.laplacian(graph, w) @ basis.T)
    return cp.Maximize(LAMBDA(graph, w)), [top <= 2], 2


def epigraph_of_the_resistance():
    w, t = cp.Variable(3, nonneg=True), cp.Variable()
    limits = [RESISTANCE(PATH, w) <= t, cp.sum(w) <= 2]
    return cp.Minimize(t + cp.sum(w)), limits, (2 * 3**0.5 + 2) ** 2 / 2 + 2


def huber_cost():
    w = cp.Variable(4, bounds=[0, 1])
    gain = LAMBDA(ring(4), w) - 0.1 * cp.sum(cp.huber(w, 0.3))
    return cp.Maximize(gain), [cp.sum(w) <= 2], 1 - 0.4 * (0.3 - 0.09)


def small_weights():
    w = cp.Variable(3, nonneg=True)
    return cp.Minimize(cp.sum(w)), [RESISTANCE(PATH, w) <= 1e4], (2 * 3**0.5 + 2) ** 2 / 1e4


@pytest.mark.parametrize(
    "model",
    [
        least_condition_number,
        fastest_mixing_chain,
        rows_of_rounding_noise,
        epigraph_of_the_resistance,
        huber_cost,
        small_weights,
    ],
)
def test_closed_forms(model):
    *parts, optimum = model()
    problem = cp.Problem(*parts)
    problem.solve(method="spectral")
    assert_optimal(problem, optimum)


COSTS = [
    lambda x: 0,
    lambda x: cp.sum(cp.huber(x, 0.3)),
    lambda x: -cp.sum(cp.entr(x)),
    lambda x: cp.sum(cp.kl_div(x, 0.4)),
    lambda x: cp.sum(cp.exp(x)),
    lambda x: cp.sum(cp.power(x, 3)),
    lambda x: -cp.sum(cp.sqrt(x)),
    lambda x: cp.log_sum_exp(3 * x),
    lambda x: cp.sum(cp.pos(x - 0.3)),
]
LIMITS = [
    lambda x: [],
    lambda x: [cp.pnorm(x, 3) <= 0.8],
    lambda x: [cp.sum_largest(x, 2) <= 0.9],
    lambda x: [cp.sum(cp.exp(x)) <= 1.4 * x.size],
    lambda x: [cp.geo_mean(x[:3]) >= 0.45],
    lambda x: [cp.sum(cp.inv_pos(x)) <= 2.8 * x.size],
    lambda x: [cp.sum(x[-2:]) <= 0],
    lambda x: [cp.norm1(x[-2:] - 0.2) <= 0],
    lambda x: [cp.sum_squares(x) <= 1e12],
    lambda x: [x[0] + x[1] <= 0.6, x[0] + x[1] >= 0.6],
    lambda x: [cp.sum(cp.huber(x, 0.2)) <= 0.05 * x.size, cp.sum(x) >= 0.35 * x.size],
]


def drawn(seed, *, stock):
    """Return a problem, and the factor by which its units change the stock one's optimum."""
    rng = np.random.default_rng(seed)
    n, atom = int(rng.integers(4, 8)), ATOMS[rng.integers(3)]
    edges = [(i, (i + 1) % n) for i in range(n)] + [(0, 2), (1, 3)]
    unit, worth = 10.0 ** (rng.integers(-5, 6, 2) * (not stock))
    caps, x = rng.uniform(0.5, 2, n + 2), cp.Variable(n + 2, nonneg=True) / unit
    w = cp.multiply(caps, [x, x, 0.1 + cp.sqrt(x)][rng.integers(3)])
    value = atom(cg.Graph(edges), w)
    if stock:
        ends = scipy.linalg.helmert(n) @ np.subtract(*np.eye(n)[np.transpose(edges)]).T
        L = ends @ cp.diag(below := cp.Variable(n + 2)) @ ends.T
        value = {
            LAMBDA: cp.lambda_min(L),
            TREES: cp.log_det(L) - np.log(n),
            RESISTANCE: n * cp.matrix_frac(np.eye(n - 1), L),
        }[atom]
    sign, cost = -1 if atom is RESISTANCE else 1, COSTS[seed % len(COSTS)](x)
    limits = [cp.sum(x) <= 0.4 * x.size, *LIMITS[seed % len(LIMITS)](x)]
    limits += [below <= w] if stock else []
    if rng.random() < 0.3:
        limits.append(sign * value >= sign * atom(cg.Graph(edges), 0.25 * caps).value)
        return cp.Problem(cp.Minimize(worth * (caps @ x + cost)), limits), worth
    return cp.Problem(cp.Maximize(worth * (sign * value - 0.3 * cost)), limits), worth


@pytest.mark.parametrize("seed", range(11))
def test_drawn_models_agree_with_stock_cvxpy(seed):
    reference, (problem, worth) = drawn(seed, stock=True)[0], drawn(seed, stock=False)
    optimum = reference.solve(solver=cp.CLARABEL)
    problem.solve(method="spectral", max_iters=2000)
    report = problem.solver_stats.extra_stats
    assert problem.status == reference.status.removesuffix("_inaccurate")
    if np.isfinite(optimum):
        assert report.lower_bound / worth - 1e-4 <= optimum <= report.upper_bound / worth + 1e-4
        assert problem.value / worth == pytest.approx(optimum, rel=1e-3, abs=8e-3)

"""The rounds against the dissertation's algorithms, written edge by edge, and its bounds."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from tests.routing.consensus.cases import METHOD, build, least_squares, matrices

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

RNG = np.random.default_rng(0)
EDGES = list(nx.lollipop_graph(4, 3).edges)
GRAPH = cg.Graph(EDGES, weights=RNG.uniform(1, 10, len(EDGES)))
# Agent i's cost is CURVE[i] (x - TARGET[i])^2 / 2 + kink |x|.
CURVE, TARGET = RNG.uniform(0.2, 3, 7), RNG.normal(2, 2, 7)


def iterates(graph, design, rho, rounds, kink):
    xs = [cp.Variable() for _ in CURVE]
    cost = sum(a / 2 * (x - c) ** 2 for a, c, x in zip(CURVE, TARGET, xs, strict=True))
    cost += kink and kink * sum(map(cp.abs, xs))
    problem = cp.Problem(cp.Minimize(cost), [cg.consensus(graph, xs)])
    problem.solve(method=METHOD, design=design, rho=rho, rounds=rounds, keep_iterates=True)
    return problem.solver_stats.extra_stats.iterates[..., 0]


def least(curvature, slope, kink):
    """Minimise each agent's cost plus ``curvature x^2 / 2 - slope x``."""
    pull = CURVE * TARGET + slope
    return np.sign(pull) * np.maximum(np.abs(pull) - kink, 0) / (CURVE + curvature)


@pytest.mark.parametrize("kink", [0, 1.5])
@pytest.mark.parametrize("name", ["degree", "tight", "joint"])
def test_the_rounds_are_those_of_algorithm_2(name, kink):
    design, rho = cg.design_consensus(GRAPH, name), 0.3
    W, p = matrices(design)[0], design.proximal
    x, mu = np.zeros(7), np.zeros((7, 7))
    for found in iterates(GRAPH, design, rho, 25, kink):
        slope = rho * (W @ x + p * x) - (np.sqrt(W) * mu).sum(axis=1)
        x = least(rho * (W.sum(axis=1) + p), slope, kink)
        mu += rho * np.sqrt(W) * (x[:, None] - x)
        np.testing.assert_allclose(found, x, atol=1e-6 if kink else 1e-12)


def test_the_degree_design_on_unit_weights_is_algorithm_1():
    A, rho = nx.to_numpy_array(nx.Graph(EDGES), range(7)), 0.8
    z, mu = np.zeros((2, 7, 7))
    for found in iterates(cg.Graph(EDGES), "degree", rho / 2, 25, 0):
        x = least(rho * A.sum(axis=1), (A * (rho * z - mu)).sum(axis=1), 0)
        z, mu = (x[:, None] + x) / 2, mu + rho / 2 * (x[:, None] - x)
        np.testing.assert_allclose(found, x, atol=1e-12)


def sides(name, rho, kink):
    """Return each round's gap and steps, and the distances of the start from the saddle point."""
    design = cg.design_consensus(GRAPH, name)
    W, L = matrices(design)
    H, x = W + np.diag(design.proximal), iterates(GRAPH, design, rho, 60, kink)
    best = (CURVE @ TARGET - 7 * kink) / CURVE.sum()
    assert best > 0
    prices = -CURVE * (best - TARGET) - kink

    def lagrangian(x):
        return (CURVE / 2 * (x - TARGET) ** 2 + kink * np.abs(x) + prices * x).sum(axis=-1)

    gaps = lagrangian(x.cumsum(axis=0) / np.arange(1, 61)[:, None]) - lagrangian(np.full(7, best))
    steps = np.diff(x, axis=0)
    x_steps = np.einsum("ki,ij,kj->k", steps, H, steps)
    # There is a multiplier for each direction of an edge.
    mu_steps = 2 * rho**2 * np.einsum("ki,ij,kj->k", x[1:], L, x[1:])
    mu_square = 2 * prices @ np.linalg.pinv(L) @ prices
    assert mu_square <= 2 * prices @ prices / design.connectivity
    return gaps, x_steps, mu_steps, best**2 * (design.proximal.sum() + W.sum()), mu_square


@pytest.mark.parametrize("rho", [0.01, 0.3, 30])
@pytest.mark.parametrize(("name", "kink"), [("degree", 0), ("tight", 0.5), ("condition", 0)])
def test_the_corrected_bounds_of_theorems_1_and_2_hold(name, kink, rho):
    gaps, x_steps, mu_steps, x_square, mu_square = sides(name, rho, kink)
    K = np.arange(1, 61)
    assert (gaps >= 0).all()
    assert (gaps <= (mu_square / (4 * rho) + rho / 2 * x_square) / K).all()
    assert (
        x_steps + mu_steps / (2 * rho**2) <= (mu_square / (2 * rho**2) + x_square) / K[:-1]
    ).all()


def test_theorem_2_as_printed_fails():
    """Scaling the costs and rho alike changes no x, but raises the printed left side at will."""
    rho, scale = 0.3, 1e4
    _, x_steps, mu_steps, x_square, mu_square = sides("tight", rho, 0)
    printed = x_steps[0] + scale**2 * mu_steps[0] / (2 * scale * rho)
    assert printed > mu_square / (2 * rho**2) + x_square


@pytest.mark.parametrize("G", [nx.cycle_graph(6), nx.star_graph(5)], ids=["ring", "star"])
def test_the_automatic_rho_is_within_three_times_the_best_fixed_one(G):
    problem, _ = build(cg.Graph.from_networkx(G), least_squares)
    problem.solve(method=METHOD)
    automatic, rho = problem.solver_stats.num_iters, problem.solver_stats.extra_stats.rho
    assert problem.status == "optimal"
    for factor in 2.0 ** np.arange(-3, 4):
        problem.solve(method=METHOD, rho=factor * rho, max_iters=automatic // 3)
        assert problem.status == "user_limit"

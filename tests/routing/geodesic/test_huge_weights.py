"""Costs of very different sizes, against the network simplex method in exact arithmetic."""

import warnings
from fractions import Fraction

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SIZE = 8
ROUNDING = 1e-13  # of the value itself, whatever the largest cost is


def exact(graph, weights, supply):
    """These floats are whole multiples of a power of two, so integers hold all their sums."""
    network, unit = nx.MultiDiGraph(), 2**300
    network.add_nodes_from((k, {"demand": -int(Fraction(b) * unit)}) for k, b in enumerate(supply))
    for (u, v), weight in zip(graph.edges, weights, strict=True):
        for ends in [(u, v), (v, u)][: 2 - graph.directed]:
            network.add_edge(*ends, weight=int(Fraction(weight) * unit))
    return float(Fraction(nx.network_simplex(network)[0], unit**2))


def draw(seed):
    """Two towns, whose trips stay at home but for perhaps a tiny one, and dear roads between."""
    rng = np.random.default_rng(seed)
    tails = np.r_[:SIZE, rng.integers(SIZE, size=24)]
    heads = (tails + np.r_[np.ones(SIZE, int), rng.integers(1, SIZE, 24)]) % SIZE
    graph = cg.Graph(np.c_[tails, heads], SIZE, directed=bool(seed % 2))
    huge, weights = 10.0 ** rng.choice([9, 16, 18, 40]), rng.uniform(1, 100, tails.size)
    weights[(tails < 4) != (heads < 4)] *= huge
    if seed % 3 == 0:
        weights = huge ** rng.uniform(-0.3, 0.7, tails.size)
    trips = {pair: float(rng.integers(1, 6)) for pair in [(0, 2), (1, 3), (4, 7), (5, 6), (5, 7)]}
    return graph, weights, trips | ({(0, 6): 2.0**-44} if seed % 4 == 1 else {})


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", ["distance", "transport", "trips"])
def test_rounding_only_weakens_a_bound(kind, seed):
    (graph, weights, trips), eye = draw(seed), np.eye(SIZE)
    supplies = [amount * (eye[o] - eye[d]) for (o, d), amount in trips.items()]
    net = sum(supplies)
    atom, supplies = {
        "distance": (lambda w: cg.geodesic_distance(graph, w, 0, 2), [eye[0] - eye[2]]),
        "transport": (lambda w: cg.transport_cost(graph, w, net), [net]),
        "trips": (lambda w: cg.total_travel_cost(graph, w, trips), supplies),
    }[kind]

    def cost(tolls):
        total = [Fraction(w) + Fraction(t) for w, t in zip(weights, tolls, strict=True)]
        return sum(exact(graph, total, supply) for supply in supplies)

    toll, most = cp.Variable(weights.size, nonneg=True), np.full(weights.size, 8.0)
    problem, best = cp.Problem(cp.Maximize(atom(weights + toll)), [toll <= most]), cost(most)
    for method in ["gdmp_admm", "gdmp_flow", "gdmp_subgradient"][: 3 if kind == "distance" else 1]:
        problem.solve(method=method, max_iters=60)
        report = problem.solver_stats.extra_stats
        assert report.lower_bound <= cost(toll.value) * (1 + ROUNDING)
        assert report.upper_bound >= best * (1 - ROUNDING)
        assert problem.status == cp.USER_LIMIT or problem.value == pytest.approx(best, rel=2e-3)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        value = atom(weights).value
    is_doubted = any("is uncertain" in str(each.message) for each in said)
    assert is_doubted or value == pytest.approx(cost(0 * most), rel=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("huge", [1e16, 1e30, 1e300])
def test_forbidden_pairs_do_not_disturb_the_others(huge):
    cost = np.array([[3, 1, huge], [2, 7, huge], [huge, huge, 5]])
    pairs = cg.Graph([(i, 3 + j) for i in range(3) for j in range(3)], 6, directed=True)
    supply, toll = [0.1, 0.2, 0.7, -0.2, -0.1, -0.7], cp.Variable(9, nonneg=True)
    assert cg.transport_cost(pairs, cost.ravel(), supply).value == pytest.approx(4, rel=1e-4)
    total = cg.transport_cost(pairs, cost.ravel() + toll, supply)
    problem = cp.Problem(cp.Maximize(total), [cp.sum(toll) <= 10])
    assert problem.solve(method="gdmp_admm") == pytest.approx(4 + 0.7 * 10, rel=1e-3)


@pytest.mark.parametrize("scheme", ["upwind", "forward"])
def test_a_wall_of_huge_costs_parts_a_grid(scheme):
    grid, supply = cg.Grid((3, 7), scheme=scheme), np.zeros((3, 7))
    supply[1, [0, 1, 5, 6]] = 0.3, -0.3, 0.7, -0.7
    cost = np.where(np.arange(7) == 3, 1e18, np.full((3, 1), 2.0))
    assert cg.transport_cost(grid, cost, supply).value == pytest.approx(2, rel=1e-4)

    x = cp.Variable((3, 7), nonneg=True)  # no linear row limits it
    total = cg.transport_cost(grid, cost + x, supply)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [total >= 2.07])
    assert problem.solve(method="gdmp_admm") == pytest.approx(0.1, rel=2e-3)
    assert problem.status == cp.OPTIMAL


def test_a_huge_cost_counts_once_the_others_have_grown_to_it():
    roads, x = cg.Graph([(0, 1), (0, 1)]), cp.Variable(nonneg=True)
    distance = cg.geodesic_distance(roads, cp.hstack([1 + x, 1e7]), 0, 1)
    problem = cp.Problem(cp.Maximize(distance - x / 2))
    assert problem.solve(method="gdmp_admm") == pytest.approx(5e6, rel=2e-3)


def test_a_solve_that_huge_costs_hold_up_says_so():
    roads = cg.Graph([(0, 1), (1, 2), (2, 3), (3, 0)])
    w = cp.Variable(4, bounds=[0, 1]) + np.array([1, 1e18, 1, 1e18])
    supply = [1 + 2.0**-44, -1, 1, -1 - 2.0**-44]  # a trace must cross
    problem = cp.Problem(cp.Maximize(cg.transport_cost(roads, w, supply)))
    problem.solve(method="gdmp_admm", max_iters=20)
    report = problem.solver_stats.extra_stats
    assert report.lower_bound <= 4 + 1e18 * 2.0**-44 <= report.upper_bound
    assert problem.status == cp.USER_LIMIT and "write np.inf" in report.message

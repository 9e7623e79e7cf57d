"""method="spectral" on the mixing rate, against closed forms, stock cvxpy and brute force."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.bounds import dual_repair
from cvxgraph.backends.spectral.engines import burer_monteiro, sdp
from cvxgraph.linalg import dense_newton
from tests.atoms.test_mixing import KITE, by_numpy
from tests.backends.spectral.test_relaxation import assert_optimal

SMALL = cg.Graph.from_networkx(nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=0))


def chain(graph, w):
    return [w >= 0, cp.diag(cg.laplacian(graph, w)) <= 1]


def stock(graph, w):
    n = graph.num_nodes
    return cp.sigma_max(np.eye(n) - 1 / n - cg.laplacian(graph, w))


MODELS = {
    "chain": lambda rate, w: (rate, chain(SMALL, w)),
    "free": lambda rate, w: (rate, []),
    "priced": lambda rate, w: (rate + 0.05 * cp.sum(w), []),
    "sparse": lambda rate, w: (rate + 0.02 * cp.norm1(w), []),
    "least effort": lambda rate, w: (cp.sum_squares(w), [rate <= 0.8]),
    "resistance": lambda rate, w: (rate + 1e-3 * cg.total_effective_resistance(SMALL, w), [w <= 1]),
}


def twins(name):
    for atom in (cg.mixing_rate, stock):
        w = cp.Variable(SMALL.num_edges)
        cost, constraints = MODELS[name](atom(SMALL, w), w)
        yield cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.parametrize(
    ("graph", "is_chain", "optimum"),
    [
        (nx.path_graph(9), True, np.cos(np.pi / 9)),
        (nx.star_graph(7), True, 6 / 7),
        (nx.star_graph(7), False, 7 / 9),
        (nx.hypercube_graph(3), False, 1 / 2),
        (nx.complete_graph(5), True, 0),
        (nx.Graph([(0, 1), (2, 3)]), False, 1),
    ],
)
def test_closed_forms(graph, is_chain, optimum):
    graph = cg.Graph.from_networkx(graph)
    w = cp.Variable(graph.num_edges)
    problem = cp.Problem(cp.Minimize(cg.mixing_rate(graph, w)), chain(graph, w) * is_chain)
    assert cg.explain(problem).method == "spectral"
    problem.solve(method="spectral", tol=1e-6)
    assert_optimal(problem, optimum, unit=1, tol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_models_and_duals_agree_with_stock_cvxpy(name):
    problem, reference = twins(name)
    problem.solve(method="spectral", tol=1e-4)
    assert_optimal(problem, reference.solve(solver=cp.CLARABEL), tol=1e-4)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=2e-2, atol=2e-3)


@pytest.mark.parametrize("name", ["chain", "free", "sparse", "least effort"])
def test_the_method_for_large_graphs_agrees_too(name, monkeypatch):
    monkeypatch.setattr(sdp, "TUNING", sdp.Tuning(most_nodes=0))
    monkeypatch.setattr(burer_monteiro, "TUNING", burer_monteiro.Tuning(fewest_nodes=0))
    monkeypatch.setattr(dual_repair, "_MOST_NODES", 0)
    problem, reference = twins(name)
    problem.solve(method="spectral", max_iters=25)  # too few to reach the interior point method
    assert_optimal(problem, reference.solve(solver=cp.CLARABEL))


def test_single_precision_gives_way_to_double(monkeypatch):
    monkeypatch.setattr(dense_newton, "_SINGLE_FROM", 0)
    problem, reference = twins("chain")
    problem.solve(method="spectral", tol=1e-7, max_iters=25)
    assert_optimal(problem, reference.solve(solver=cp.CLARABEL), tol=1e-6)


def test_a_rate_out_of_reach_is_infeasible_and_a_subsidy_unbounded():
    w = cp.Variable(SMALL.num_edges)
    rate = cg.mixing_rate(SMALL, w)
    assert cp.Problem(cp.Minimize(cp.sum(w)), [rate <= 0.1]).solve(method="spectral") == np.inf
    assert cp.Problem(cp.Minimize(rate - cp.sum(w))).solve(method="spectral") == -np.inf


def test_whole_edges_match_brute_force():
    x = cp.Variable(5, boolean=True)
    problem = cp.Problem(cp.Minimize(cg.mixing_rate(KITE, 0.45 * x)))
    problem.solve(method="spectral", exact=True)
    best = min(by_numpy(KITE, 0.45 * np.array(z)) for z in itertools.product([0, 1], repeat=5))
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(best, rel=1e-3)

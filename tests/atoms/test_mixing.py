"""The mixing rate as an atom, against NumPy and stock cvxpy."""

import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg

KITE = cg.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4)])


def by_numpy(graph, w):
    n, nodes = graph.num_nodes, np.eye(graph.num_nodes)
    edges = np.array([nodes[u] - nodes[v] for u, v in graph.edges])
    return np.abs(np.linalg.eigvalsh(nodes - 1 / n - edges.T * w @ edges)).max()


@pytest.mark.parametrize("graph", [KITE, cg.Graph.from_networkx(nx.ladder_graph(200))])
@pytest.mark.parametrize(("low", "high"), [(0.1, 0.2), (0.5, 0.9), (-0.3, 0.1)])
def test_value_and_gradient_at_either_end_of_the_spectrum(graph, low, high):
    rng, w = np.random.default_rng(0), cp.Variable(graph.num_edges)
    w.value, step = rng.uniform(low, high, w.size), 1e-5 * rng.standard_normal(w.size)
    rate = cg.mixing_rate(graph, w)
    assert rate.value == pytest.approx(by_numpy(graph, w.value), abs=1e-11)
    change = (by_numpy(graph, w.value + step) - by_numpy(graph, w.value - step)) / 2
    assert rate.grad[w].toarray().ravel() @ step == pytest.approx(change, rel=1e-3)


def test_it_is_convex_but_not_monotone():
    w = cp.Variable(5)
    rate = cg.mixing_rate(KITE, w)
    assert rate.is_convex() and rate.is_nonneg() and not rate.domain
    assert not any(cg.mixing_rate(KITE, f(w)).is_dcp() for f in (cp.sqrt, cp.square))


@pytest.mark.parametrize(
    "options", [{"solver": "CLARABEL"}, {"solver": "SCS"}, {"method": "cvxgraph"}]
)
def test_a_pickled_problem_follows_its_parameter(options):
    w, cap = cp.Variable(5, name="w"), cp.Parameter(name="cap")
    stock = cp.Problem(
        cp.Minimize(cp.sigma_max(np.eye(5) - 0.2 - cg.laplacian(KITE, w))), [w <= cap]
    )
    problem = cp.Problem(cp.Minimize(cg.mixing_rate(KITE, w)), [w <= cap])
    problem = pickle.loads(pickle.dumps(problem))
    assert problem.is_dpp()
    for value in (0.2, 1.0):
        problem.param_dict["cap"].value = cap.value = value
        found = problem.solve(warm_start=True, **options)
        assert found == pytest.approx(stock.solve(solver="CLARABEL"), rel=1e-3)


def test_a_laplacian_takes_negative_weights_but_the_connectivity_does_not():
    edge = cg.Graph([(0, 1)])
    np.testing.assert_array_equal(cg.laplacian(edge, [-2]).value, [[-2, 2], [2, -2]])
    with pytest.raises(ValueError, match="nonnegative"):
        cg.algebraic_connectivity(edge, [-2])


@pytest.mark.parametrize("atom", [cg.laplacian, cg.mixing_rate])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_weight_that_is_not_finite_is_named(atom, bad):
    with pytest.raises(ValueError, match=r"w\[1\]"):
        atom(KITE, [0, bad, 0, 0, 0])

"""Graphs and local problems, and the same problems written with one variable."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg

METHOD = "consensus_admm"
TRIANGLE = cg.Graph([(0, 1), (1, 2), (2, 0)])
GRAPHS = {
    "ring": cg.Graph.from_networkx(nx.cycle_graph(6)),
    "star": cg.Graph.from_networkx(nx.star_graph(4)),
    "bipartite": cg.Graph.from_networkx(nx.complete_bipartite_graph(2, 3)),
    "single": cg.Graph([], 1),
}


def data(node, size, rows=10):
    rng = np.random.default_rng(node)
    A = rng.standard_normal((rows, size))
    return A, A @ np.resize([1.0, -2.0, 0.0], size) + rng.standard_normal(rows)


def least_squares(node, x):
    A, b = data(node, x.size)
    return cp.sum_squares(A @ x - b), []


def lasso(node, x):
    return least_squares(node, x)[0] + 5 * cp.norm1(x), []


def logistic(node, x):
    A, b = data(node, x.size)
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x)))
    return loss + 0.1 * cp.sum_squares(x), []


def svm(node, x):
    A, b = data(node, x.size)
    slack = cp.Variable(b.size)
    margins = cp.multiply(np.sign(b), A @ x) >= 1 - slack
    return cp.sum(slack) + 0.2 * cp.sum_squares(x), [margins, slack >= 0, x[0] <= 0.4 + 0.1 * node]


COSTS = {cost.__name__: cost for cost in (least_squares, lasso, logistic, svm)}


def build(graph, cost, size=3):
    xs = [cp.Variable(size) for _ in range(graph.num_nodes)]
    terms, limits = zip(*(cost(node, x) for node, x in enumerate(xs)), strict=True)
    constraints = [cg.consensus(graph, xs), *(c for some in limits for c in some)]
    return cp.Problem(cp.Minimize(sum(terms)), constraints), xs


def tied(objective, xs, *constraints):
    return cp.Problem(objective, [cg.consensus(TRIANGLE, xs), *constraints])


def assert_matches_clarabel(problem):
    value = problem.solve(method=METHOD)
    assert problem.status == "optimal", problem.solver_stats.extra_stats.message
    report = problem.solver_stats.extra_stats
    scale = max(1, *(np.abs(x.value).max() for x in problem.variables()))
    worst = max(np.max(constraint.violation()) for constraint in problem.constraints)
    assert worst <= 1e-4 * scale, worst
    expected = problem.solve(solver=cp.CLARABEL)
    assert value == pytest.approx(expected, rel=1e-5, abs=1e-6), (value, expected)
    assert_proves(report, expected)


def assert_proves(report, optimum):
    """The optimum is Clarabel's, and so has an error of its own."""
    error = 3e-8 * max(abs(optimum), 1)
    assert report.certified, report.message
    assert report.lower_bound - error <= optimum <= report.upper_bound + error, (report, optimum)
    assert report.upper_bound - report.lower_bound <= 1e-5 * max(abs(optimum), 1), report


def centralised(graph, cost, size=3):
    """Return the optimum and its value, found without any part of cvxgraph."""
    x = cp.Variable(size)
    terms, limits = zip(*(cost(node, x) for node in range(graph.num_nodes)), strict=True)
    problem = cp.Problem(cp.Minimize(sum(terms)), [c for some in limits for c in some])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return x.value, problem.value


def matrices(design):
    """Return a design's dense W and L."""
    W = nx.to_numpy_array(design.graph.to_networkx(design.weights))
    np.fill_diagonal(W, 0)
    return W, np.diag(W.sum(axis=1)) - W

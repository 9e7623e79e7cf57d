"""The Newton systems of the SDP interior point method, and how many of them a solve needs."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.backends.spectral.engines.inequality import Inequality
from cvxgraph.backends.spectral.model.functions import Connectivity
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.dense_newton import NewtonSystem


@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_schur_complement_is_that_of_the_definition(is_mixed):
    rng, n, m = np.random.default_rng(0), 9, 300
    rates = np.diag(rng.normal(size=m))
    if is_mixed:  # a column has no edge, or several
        rates = rng.normal(size=(m, m)) * (rng.random((m, m)) < 1.5 / m)
    weights = AffineMap(sp.csr_array(rates), np.zeros(m))
    term = SpectralTerm(Connectivity(), n, *rng.integers(0, n, (2, m)), weights)
    block = Inequality(term, -1, 0.0, m, 1.0)
    dual, inverse = (np.cov(rng.normal(size=(n - 1, 20))) for _ in range(2))
    block.add_hessian(dual, inverse, hessian := np.zeros((m + 1, m + 1)))
    matrices = np.array([block.apply(z) for z in np.eye(m + 1)])
    expected = np.einsum("aij,bji->ab", matrices @ dual, matrices @ inverse)
    np.testing.assert_allclose(np.triu(hessian), np.triu(expected), atol=1e-11)


@pytest.mark.parametrize("count", [0, 2, 7])
@pytest.mark.parametrize(("is_rough", "accuracy"), [(False, 1e-10), (True, 1e-3)])
def test_a_newton_system_is_solved_in_either_precision(count, is_rough, accuracy):
    rng, size = np.random.default_rng(count), 400
    rows = np.r_[np.eye(size) + np.eye(size, k=1), rng.random((1, size)) / 20]
    equalities, stiffness = rng.normal(size=(count, size)), rng.uniform(1, 2, size + 1)
    own = np.cov(rng.normal(size=(size, 2 * size)))

    def add_hessian(hessian):
        hessian[np.triu_indices(size)] += own[np.triu_indices(size)]

    system = NewtonSystem(sp.csr_array(rows), sp.csr_array(equalities))
    force, miss = rng.normal(size=size), rng.normal(size=count)
    z, prices = system.factor(add_hessian, stiffness, may_be_rough=is_rough)(force, miss)
    image = own @ z + rows.T @ (stiffness * (rows @ z)) + prices @ equalities
    np.testing.assert_allclose(np.r_[image, equalities @ z], np.r_[force, miss], atol=accuracy)


def test_a_bound_on_every_edge_adds_few_steps():
    graph = cg.Graph.from_networkx(nx.random_geometric_graph(70, 0.26, seed=1))
    w = cp.Variable(graph.num_edges, nonneg=True)
    problem = cp.Problem(cp.Maximize(cg.algebraic_connectivity(graph, w)), [cp.mean(w) == 1])
    problem.solve(method="spectral")
    assert problem.status == cp.OPTIMAL
    assert problem.solver_stats.num_iters <= 10

"""A matrix that is read by its entries has the value that cvxpy gives it."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg
from cvxgraph.routing.spectral import entries

RNG = np.random.default_rng(0)
DENSE, SCALE, KEEP = RNG.normal(size=(5, 5)), RNG.uniform(1, 2, 5), np.array([3, 0, 1])
GRAPH = cg.Graph([(0, 1), (1, 2), (1, 0), (3, 3), (2, 4)], groups=[0, 1, 2, 2, 0])

EXPRESSIONS = [
    lambda L, x: L / 3 + cp.diag(x) - x[0] * (np.eye(5) - 0.2) + 2,
    lambda L, x: (L + x[1])[KEEP][:, KEEP[::-1]].T,
    lambda L, x: (DENSE @ L + 1)[np.ix_(KEEP, [1, 1])],
    lambda L, x: (L @ DENSE)[::-2, 1:],
    lambda L, x: (L @ DENSE + x[2])[KEEP, KEEP[::-1]],
    lambda L, x: (DENSE @ L)[DENSE > 0],
    lambda L, x: L[2, SCALE > 1.3],
    lambda L, x: L[1, 2],
    lambda L, x: sp.diags_array(SCALE) @ L @ cp.diag(cp.Parameter(5, value=SCALE)),
    lambda L, x: cp.multiply(SCALE[:, None], L + 1) / DENSE,
    lambda L, x: cp.multiply(L, sp.csr_array(np.triu(DENSE))),
    lambda L, x: cp.trace(DENSE @ L) + cp.trace(L @ sp.csr_array(DENSE)) + cp.trace(L + 1),
    lambda L, x: cp.vdot(DENSE, L) + cp.quad_form(SCALE, L),
    lambda L, x: cp.diag(DENSE @ L) + L @ SCALE + SCALE @ (L @ DENSE),
    lambda L, x: cp.diag(L @ sp.csr_array(DENSE)) + cp.diag(DENSE[:, :2] @ L[:2]),
    lambda L, x: cp.diag(L, 1) + cp.diag(cp.diag(x, 1), 1)[1:],
    lambda L, x: cp.sum(DENSE @ L, axis=1) + cp.sum(L @ DENSE + 1, axis=-2),
    lambda L, x: cp.sum(DENSE @ L, axis=1, keepdims=True),
    lambda L, x: cp.reshape((DENSE @ L)[:4], (2, 10), order="F").T,
    lambda L, x: cp.bmat([[L, cp.diag(x)]]) @ np.r_[DENSE, DENSE],
]


@pytest.mark.parametrize("is_constant", [False, True])
@pytest.mark.parametrize("build", EXPRESSIONS)
def test_entries_have_the_value_of_their_expression(build, is_constant):
    kind = cp.Parameter if is_constant else cp.Variable
    w, x = kind(3, value=np.array([1.0, -2, 5])), kind(5, value=DENSE[0])
    expr = build(cg.laplacian(GRAPH, w, base=cg.Graph([(0, 4), (2, 3)], weights=[7, 0.5])), x)
    form = entries.Reader()(expr).pick(np.arange(expr.size))
    expected = expr.value.toarray() if sp.issparse(expr.value) else expr.value
    np.testing.assert_allclose(entries.as_expression(form, expr.shape).value, expected, atol=1e-12)


def read_and_solve_a_ring(n):
    ring = cg.Graph(np.c_[np.arange(n), np.roll(np.arange(n), 1)])
    w, x, S = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True), 2 * sp.eye_array(n)
    trace = cp.trace(S @ cg.laplacian(ring, w))
    tracemalloc.reset_peak()  # cvxpy 1.9.0 finds the shape of a sum from an empty array
    L = cg.laplacian(ring, w, base=ring)
    cost = cp.tr_inv(S @ (L + cp.diag(x)) @ S) + trace - cp.log_det(L[1:, 1:])
    limits = [cp.diag(L) <= 4, x <= 1, L << 9 * S, L + 2e-9 / n >> 1e-9 * S]
    B = sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=1 - n)
    limits += [cp.diag(B @ cp.diag(w) @ B.T) <= 4]
    assert cg.explain(cp.Problem(cp.Minimize(cost), limits)).method == "spectral"
    leaders = cp.Problem(cp.Maximize(cp.log_det(L + cp.diag(x))), [w == 0, cp.sum(x) <= n])
    value = leaders.solve(method="spectral")
    assert value == pytest.approx(np.log(3 - 2 * np.cos(2 * np.pi * np.arange(n) / n)).sum())


def test_a_sparse_graph_needs_no_square_matrix():
    read_and_solve_a_ring(210)  # loads the kernels
    tracemalloc.start()
    try:
        read_and_solve_a_ring(n := 4000)
        assert tracemalloc.get_traced_memory()[1] < 2 * n * n
    finally:
        tracemalloc.stop()


def test_the_diagonal_of_a_dense_product_needs_no_cube():
    pairs = cg.Graph.complete(n := 100)
    L = cg.laplacian(pairs, cp.Variable(pairs.num_edges, nonneg=True))
    fit = cp.log_det(L + 1 / n) - cp.sum(cp.diag((np.eye(n) + 1) @ L))
    cg.explain(cp.Problem(cp.Maximize(cp.log_det(L + 1 / n))))  # loads the modules
    tracemalloc.start()
    try:
        assert cg.explain(cp.Problem(cp.Maximize(fit))).method == "spectral"
        assert tracemalloc.get_traced_memory()[1] < 16 * n**3
    finally:
        tracemalloc.stop()

"""cvxpy's own atoms of a Laplacian mean under "spectral" what they mean under Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.backends.spectral.test_relaxation import assert_optimal

GRAPH = cg.Graph([(0, 1), (0, 2), (1, 2), (2, 3), (3, 4), (3, 5), (4, 5), (1, 3)])
BASE, EYE, MEAN = cg.Graph([(0, 1), (0, 5)], weights=[0.3, 0.02]), np.eye(6), np.full((6, 6), 1 / 6)
COSTS = np.array([4, 1, 2, 1, 1, 1, 1.5, 1])

SPELLINGS = {
    "largest": lambda L: cp.lambda_max(L + 0.1 * EYE),
    "second largest of a chain": lambda L: cp.lambda_max(EYE - L - MEAN),
    "least, lifted clear": lambda L: -cp.lambda_min(L + 50 * MEAN),
    "least, held by the shift": lambda L: -cp.lambda_min(L + 0.01 * MEAN),
    "two least": lambda L: -cp.lambda_sum_smallest(L, 2),
    "two least, shifted": lambda L: -cp.lambda_sum_smallest(2 * L + 0.2 * MEAN + EYE, 2),
    "three least": lambda L: -cp.lambda_sum_smallest(L, 3),
    "largest, with a diagonal": lambda L: cp.lambda_max(L + np.diag(np.arange(6.0))),
    "largest, with a shift that varies": lambda L: cp.lambda_max(L + cp.trace(L) * EYE / 99),
    "two largest": lambda L: cp.lambda_sum_largest(L, 2),
    "norm": lambda L: cp.norm(EYE - MEAN - L, 2),
    "norm with the mean": lambda L: cp.norm(EYE - L, 2),
    "log_det": lambda L: -cp.log_det(L + 3 * MEAN),
    "log_det, lowered": lambda L: -cp.log_det(L + MEAN - 0.15 * EYE),
    "log_det, grounded": lambda L: -cp.log_det(L[1:, 1:]),
    "tr_inv": lambda L: cp.tr_inv(L + MEAN),
    "tr_inv, raised": lambda L: cp.tr_inv(L + 0.1 * EYE),
}


@pytest.mark.parametrize("is_signed", [False, True])
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(name, is_signed):
    w = cp.Variable(8)
    cost = SPELLINGS[name](cg.laplacian(GRAPH, w, base=BASE))
    problem = cp.Problem(cp.Minimize(cost), [COSTS @ w == 2] + [w >= 0] * (not is_signed))
    optimum = problem.solve(solver=cp.CLARABEL)
    assert cg.explain(problem).method == "spectral"
    problem.solve(method="spectral")
    assert_optimal(problem, optimum, unit=5 if "log_det" in name else None)


def test_free_weights_are_not_taken_for_nonnegative():
    w = cp.Variable(8)
    problem = cp.Problem(cp.Maximize(cp.log_det(cg.laplacian(GRAPH, w) + MEAN)), [COSTS @ w == 2])
    problem.solve(method="spectral")
    assert w.value.min() < -0.01


def test_weights_that_cannot_be_definite_are_infeasible():
    w = cp.Variable(8)
    problem = cp.Problem(cp.Maximize(cp.log_det(cg.laplacian(GRAPH, w) + MEAN)), [cp.sum(w) <= -1])
    problem.solve(method="spectral")
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize(
    "cost",
    [
        lambda L: -cp.log_det(L),
        lambda L: cp.sigma_max(np.diag(np.arange(6.0)) @ L),
    ],
)
def test_other_matrices_are_left_to_cvxpy(cost):
    problem = cp.Problem(cp.Minimize(cost(cg.laplacian(GRAPH, cp.Variable(8)))))
    assert cg.explain(problem).method is None
    with pytest.raises(cg.StructureError, match="has none"):
        problem.solve(method="spectral")


def test_the_online_method_refuses_them():
    x = cp.Variable(8, boolean=True)
    trees = cp.log_det(cg.laplacian(GRAPH, x, base=BASE) + MEAN)
    with pytest.raises(cg.StructureError, match="log_det"):
        cp.Problem(cp.Maximize(trees), [cp.sum(x) <= 3]).solve(method="online_primal_dual")

"""Infeasible, unbounded and degenerate problems."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.reference import Twin, assert_solved

SHAPE, SOURCE, TARGET = (6, 8), (2, 0), (3, 7)
WALL = np.zeros(SHAPE, bool)
WALL[:, 4] = True

pytestmark = pytest.mark.parametrize("scheme", ["forward", "upwind"])


def solved(scheme, write, mask=None):
    w = cp.Variable(SHAPE)
    delay = cg.geodesic_distance(cg.Grid(SHAPE, scheme=scheme, mask=mask), w, SOURCE, TARGET)
    problem = cp.Problem(*write(w, delay))
    problem.solve(method="gdmp_admm")
    return problem, w


@pytest.mark.parametrize(
    "contradiction",
    [
        lambda w, d: [cp.sum(w) <= 47.9],
        lambda w, d: [w[1, 1] >= 4],
        lambda w, d: [cp.sum(w) <= 60, cp.sum(w[:3]) >= 40],
        lambda w, d: [w[0, 0] == w[0, 1] + 1, w[0, 1] == w[0, 0] + 1],
        lambda w, d: [cp.diff(w, axis=1) >= 0.5],
        lambda w, d: [cp.abs(cp.diff(w, axis=1)) <= 0.1, w[0, 0] == 1, w[0, 7] == 3],
        lambda w, d: [cp.norm(w - 5, "fro") <= 1],
        lambda w, d: [cp.tv(w) <= 0.1, w[0, 0] == 1, w[4, 4] == 3],
        lambda w, d: [cp.sum(cp.exp(w)) <= 100],
        lambda w, d: [cp.sigma_max(w) <= 6],
        lambda w, d: [d >= 25],
        lambda w, d: [d >= 12, cp.sum(w) <= 50],
        lambda w, d: [cp.norm1(w) <= -1],
        lambda w, d: [cp.Constant(1) <= 0],
    ],
)
def test_contradictions_are_infeasible_promptly(scheme, contradiction):
    problem, w = solved(
        scheme, lambda w, d: (cp.Maximize(d), [w >= 1, w <= 3, *contradiction(w, d)])
    )
    assert (problem.status, problem.value, w.value) == (cp.INFEASIBLE, -np.inf, None)
    assert problem.solver_stats.num_iters < 1000
    assert all(constraint.dual_value is None for constraint in problem.constraints)


def test_an_infeasible_minimisation_is_worth_infinity(scheme):
    problem, _ = solved(scheme, lambda w, d: (cp.Minimize(-d), [w >= 1, cp.sum(w) <= 1]))
    assert (problem.status, problem.value) == (cp.INFEASIBLE, np.inf)


@pytest.mark.parametrize(
    "write",
    [
        lambda w, d: (cp.Maximize(d), []),
        lambda w, d: (cp.Maximize(d), [w >= 1]),
        lambda w, d: (cp.Maximize(d), [w >= 1, w <= np.where(WALL, np.inf, 2)]),
        lambda w, d: (cp.Maximize(d), [w >= 1, cp.sum(w[:, :3]) <= 30]),
        lambda w, d: (cp.Maximize(d - 0.01 * cp.sum(w)), [w >= 1]),
        lambda w, d: (cp.Maximize(d), [w >= 1, cp.abs(cp.diff(w, axis=0)) <= 1]),
        lambda w, d: (cp.Maximize(d + cp.Variable()), [w >= 1, w <= 2]),
        lambda w, d: (cp.Maximize(cp.minimum(d, 2 * d)), [w >= 1]),
    ],
)
def test_unlimited_weights_are_unbounded(scheme, write):
    problem, w = solved(scheme, write)
    assert (problem.status, problem.value, w.value) == (cp.UNBOUNDED, np.inf, None)
    assert problem.solver_stats.num_iters < 1000


def test_a_mask_that_cuts_every_route_is_unbounded(scheme):
    problem, _ = solved(scheme, lambda w, d: (cp.Maximize(d), [w >= 1, w <= 2]), WALL)
    assert problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("limit", [lambda w: cp.sum(w) <= 1, lambda w: cp.norm(w, "fro") <= 1])
def test_infeasible_outranks_unbounded(scheme, limit):
    problem, _ = solved(scheme, lambda w, d: (cp.Maximize(d), [w >= 1, w <= 2, limit(w)]), WALL)
    assert problem.status == cp.INFEASIBLE


def test_a_cut_off_target_meets_any_required_distance(scheme):
    problem, _ = solved(scheme, lambda w, d: (cp.Minimize(cp.sum(w)), [w >= 1, d >= 99]), WALL)
    assert_solved(problem, 48)


def test_free_weights_grow_to_meet_a_required_distance(scheme):
    problem, _ = solved(scheme, lambda w, d: (cp.Minimize(cp.sum(w[:, :3])), [w >= 1, d >= 99]))
    assert_solved(problem, 18)


def test_unlimited_weights_off_the_only_route_change_nothing(scheme):
    def build(distance):
        w = cp.Variable(SHAPE)
        delay = distance(cg.Grid(SHAPE, scheme=scheme), w, [SOURCE], [TARGET])
        return cp.Maximize(delay), [w >= 1, cp.sum(w[1:4]) <= 30]

    assert Twin(build).check().certified


def test_a_budget_that_equals_the_lower_bounds(scheme):
    problem, w = solved(scheme, lambda w, d: (cp.Maximize(d), [w >= 0.1, cp.sum(w) <= 4.8]))
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(w.value, 0.1)


@pytest.mark.parametrize(
    "limits",
    [lambda w: [w == 0], lambda w: [w >= 0, cp.sum(w) <= 0], lambda w: [w <= 1, w[2:4] == 0]],
)
def test_an_optimum_of_zero(scheme, limits):
    problem, _ = solved(scheme, lambda w, d: (cp.Maximize(d), limits(w)))
    assert (problem.status, problem.value) == (cp.OPTIMAL, 0)


def test_a_feasibility_problem(scheme):
    problem, _ = solved(scheme, lambda w, d: (cp.Minimize(0), [w >= 1, cp.sum(w) <= 70, d >= 10]))
    assert_solved(problem, 0)

"""One problem, written in every way that a person might write it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.reference import Twin, assert_solved, landscape

SHAPE, SOURCE, TARGET = (7, 9), (1, 1), (5, 8)
LOW = landscape(SHAPE, 1, 0.5)
HIGH, BUDGET = 3 * LOW, 1.3 * LOW.sum()


def limits(w):
    return [w >= LOW, w <= HIGH, cp.sum(w) <= BUDGET]


def delay(grid, w):
    return cg.geodesic_distance(grid, w, SOURCE, TARGET)


def reversed_sides(grid, w, phi):
    return cp.Maximize(delay(grid, w)), [LOW <= w, HIGH >= w, BUDGET >= cp.sum(w)]  # noqa: SIM300


def declared_bounds(grid, w, phi):
    w = cp.Variable(SHAPE, bounds=[LOW, HIGH])
    return cp.Maximize(delay(grid, w)), [cp.mean(w) <= BUDGET / w.size]


def base_plus_extra(grid, w, phi):
    u = cp.Variable(SHAPE, nonneg=True)
    return cp.Maximize(delay(grid, LOW + u)), [u <= HIGH - LOW, cp.sum(u) <= BUDGET - LOW.sum()]


def defined_by_equality(grid, w, phi):
    u = cp.Variable(SHAPE, nonneg=True)
    return cp.Maximize(delay(grid, w)), [w == LOW + u, w <= HIGH, cp.sum(u) <= BUDGET - LOW.sum()]


def shares(grid, w, phi):
    u = cp.Variable(SHAPE, bounds=[0, 1])
    w = LOW + cp.multiply(HIGH - LOW, u)
    return cp.Maximize(delay(grid, w)), [cp.sum(w) / BUDGET <= 1]


def flat_variable(grid, w, phi):
    w = cp.reshape(cp.Variable(LOW.size), SHAPE, order="F")
    return cp.Maximize(delay(grid, w)), limits(w)


def spend_it_all(grid, w, phi):
    return cp.Maximize(delay(grid, w)), [w - LOW >= 0, 2 * w <= 2 * HIGH, cp.sum(w) == BUDGET]


def parameters(grid, w, phi):
    low, budget = cp.Parameter(SHAPE, value=LOW), cp.Parameter(value=BUDGET)
    w = cp.Variable(SHAPE, bounds=[low, None])
    return cp.Maximize(delay(grid, w)), [w <= 3 * low, cp.sum(w) <= budget]


def capped_weights(grid, w, phi):
    return cp.Maximize(delay(grid, cp.minimum(w, HIGH))), [w >= LOW, cp.sum(w) <= BUDGET]


def epigraph(grid, w, phi):
    t = cp.Variable()
    return cp.Maximize(t), [t <= delay(grid, w), *limits(w)]


def free_cone(grid, w, phi):
    return cp.Maximize(phi[TARGET] - phi[SOURCE]), [cg.gradient_cone(grid, phi, w), *limits(w)]


def pinned_cone(grid, w, phi):
    cone = w >= cg.gradient_norm(grid, phi)
    return cp.Maximize(phi[TARGET] - 5), [cone, phi[SOURCE] == 5, *limits(w)]


def pinned_target(grid, w, phi):
    cone = 2 * cg.gradient_norm(grid, phi) - 2 * w <= 0
    return cp.Maximize(-phi[SOURCE]), [cone, phi[TARGET] == 0, *limits(w)]


def nonnegative_potential(grid, w, phi):
    phi = cp.Variable(SHAPE, nonneg=True)
    return cp.Maximize(phi[TARGET]), [cg.gradient_cone(grid, phi, w), phi[SOURCE] == 0, *limits(w)]


def bounded_source(grid, w, phi):
    return cp.Maximize(phi[TARGET]), [cg.gradient_cone(grid, phi, w), phi[SOURCE] <= 0, *limits(w)]


def scaled_potential(grid, w, phi):
    cone = cg.gradient_cone(grid, 2 * phi + 1, w)
    return cp.Maximize(2 * (phi[TARGET] - phi[SOURCE])), [cone, *limits(w)]


def builder(grid, w, phi):
    problem = cg.gdmp_problem(grid, SOURCE, TARGET, lower=LOW, upper=HIGH, budget=BUDGET)
    return problem.objective, problem.constraints


CERTIFIED = [
    *(reversed_sides, declared_bounds, base_plus_extra, defined_by_equality, shares, flat_variable),
    *(spend_it_all, parameters, free_cone, pinned_cone, pinned_target, nonnegative_potential),
    builder,
]
OTHERS = [capped_weights, epigraph, bounded_source, scaled_potential]


@pytest.fixture(scope="module", params=["forward", "upwind"])
def setting(request):
    grid = cg.Grid(SHAPE, scheme=request.param)

    def build(distance):
        w = cp.Variable(SHAPE)
        return cp.Maximize(distance(grid, w, [SOURCE], [TARGET])), limits(w)

    return grid, Twin(build).optimum


@pytest.mark.parametrize("write", CERTIFIED + OTHERS)
@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
def test_every_form_gives_the_same_optimum(setting, write, sense):
    grid, optimum = setting
    objective, constraints = write(grid, cp.Variable(SHAPE), cp.Variable(SHAPE))
    sign = 1 if sense is cp.Maximize else -1
    problem = cp.Problem(sense(sign * objective.expr), constraints)
    problem.solve(method="gdmp_admm")
    assert_solved(problem, sign * optimum)
    if write in CERTIFIED:
        assert problem.solver_stats.extra_stats.certified
        assert max(np.max(c.violation()) for c in constraints) < 1e-9 * BUDGET


# A pin and a bound that coincide can share their dual in any way.
@pytest.mark.parametrize("write", [w for w in CERTIFIED + OTHERS if w is not nonnegative_potential])
def test_every_form_has_the_duals_of_clarabel(setting, write):
    problem = cp.Problem(*write(setting[0], cp.Variable(SHAPE), cp.Variable(SHAPE)))
    problem.solve(solver=cp.CLARABEL)
    assert problem.value == pytest.approx(setting[1], rel=1e-6)
    expected = [constraint.dual_value for constraint in problem.constraints]
    problem.solve(method="gdmp_admm", tol=1e-6)
    for constraint, dual in zip(problem.constraints, expected, strict=True):
        assert np.shape(constraint.dual_value) == np.shape(dual)
        np.testing.assert_allclose(constraint.dual_value, dual, rtol=1e-2, atol=5e-3)

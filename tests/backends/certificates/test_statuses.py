"""No status and no bound without its certificate, on the inputs that once fooled them."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.engines import graph_form, lifting
from tests.reference import Twin, assert_encloses, assert_solved, landscape

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
KITE = cg.Graph([(0, 1), (1, 2), (0, 2), (2, 3), (1, 3)])
GRID = cg.Grid((5, 4))


def across(distance, w):
    return distance(GRID, w, [(0, 0)], [(4, 3)])


@pytest.mark.parametrize("huge", [1e9, 1e12, np.inf])
def test_a_huge_limit_on_some_rows_changes_nothing_for_the_others(huge):
    def build(distance, limits=(0.8, 0.8)):
        w = cp.Variable(GRID.shape)
        sizes = cp.norm(w[: len(limits)] - 1, axis=1)
        return cp.Maximize(across(distance, w)), [w >= 1, w <= 3, sizes <= np.array(limits)]

    problem = cp.Problem(*build(cg.geodesic_distance, (0.8, 0.8, huge, huge, huge)))
    problem.solve(method="gdmp_admm")
    assert_solved(problem, Twin(build).optimum)


@pytest.mark.parametrize("price", [1e6, 1e10, 1e14])
def test_a_prohibitive_price_on_a_forbidden_cell_changes_nothing(price):
    def build(distance, dear=1.0):
        w, prices, upper = cp.Variable(GRID.shape), np.ones(GRID.shape), np.full(GRID.shape, 5.0)
        prices[0, 3], upper[0, 3] = dear, 0
        limits = [w >= 0, w <= upper, cp.sum(cp.multiply(prices, w)) == 38, cp.sum(w[:2]) <= 16]
        return cp.Maximize(across(distance, w)), limits

    problem = cp.Problem(*build(cg.geodesic_distance, price))
    problem.solve(method="gdmp_admm")
    assert_solved(problem, Twin(build).optimum)


def test_logarithms_of_distances_in_a_box_are_bounded():
    w = cp.Variable(5)
    gain = sum(cp.log(cg.geodesic_distance(KITE, w, 0, target)) for target in (1, 2, 3))
    problem = cp.Problem(cp.Maximize(gain), [w >= 1, w <= [5, 9, 4, 3, 6]])
    problem.solve(method="gdmp_admm")
    assert_solved(problem, np.log(5 * 4 * 7))


@pytest.mark.parametrize("curvature", [1e-4, 1e-9])
@pytest.mark.parametrize("square", [cp.sum_squares, lambda w: cp.matrix_frac(w, np.eye(2))])
def test_a_slight_curvature_is_no_ray(curvature, square):
    w = cp.Variable(2)
    delay = cg.geodesic_distance(cg.Graph([(0, 1), (1, 2)]), w, 0, 2)
    problem = cp.Problem(cp.Maximize(delay - curvature * square(w)), [w >= 1])
    problem.solve(method="gdmp_admm", max_iters=500)
    assert problem.status in (cp.OPTIMAL, cp.USER_LIMIT)
    assert_encloses(problem.solver_stats.extra_stats, 0.5 / curvature)


@pytest.mark.parametrize(
    "cost",
    [cp.norm1, lambda w: cp.sum(cp.huber(w, 0.5)), cp.log_sum_exp, lambda w: cp.sum_largest(w, 2)],
)
def test_a_cost_that_grows_more_slowly_than_the_distance_is_a_ray(cost):
    w = cp.Variable(5)
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(KITE, w, 0, 3) - 0.1 * cost(w)), [w >= 1])
    problem.solve(method="gdmp_admm")
    assert problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("cost", [cp.norm1, cp.sum_squares, cp.norm2, cp.tv, cp.sigma_max])
def test_an_optimum_of_zero_is_reached(cost):
    w = cp.Variable((4, 5), bounds=[0.5, 3])
    delay = cg.geodesic_distance(cg.Grid(w.shape), w, (0, 0), (3, 3))
    problem = cp.Problem(cp.Minimize(cost(w - 1.1)), [delay >= 2])
    assert problem.solve(method="gdmp_admm", max_iters=2000) == pytest.approx(0, abs=1e-9)
    assert problem.status == cp.OPTIMAL


def test_a_feasible_set_far_from_the_start_is_not_empty():
    w, t = cp.Variable(5), cp.Variable()
    limits = [w >= 1, w <= 2, cp.inv_pos(t) <= 1e-7 * w[0], cp.geo_mean(cp.hstack([t, w[1]])) >= 1]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(KITE, w, 0, 3) - 1e-7 * t), limits)
    problem.solve(method="gdmp_admm")
    assert_solved(problem, 3.5)


@pytest.mark.parametrize("gap", [1e-5, -1e-5])
def test_budgets_that_conflict_only_together_are_told_from_ones_that_nearly_do(gap):
    w = cp.Variable(5)
    limits = [w >= 0, cp.sum(w[:3]) >= 3, cp.sum(w[2:]) >= 3, cp.sum(w) + w[2] <= 6 + gap]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(KITE, w, 0, 3)), limits)
    problem.solve(method="gdmp_admm")
    assert problem.status == (cp.OPTIMAL if gap > 0 else cp.INFEASIBLE)


def smooth(distance):
    w = cp.Variable(GRID.shape)
    limits = [w >= 1, w <= 3, cp.sum(w) <= 30, cp.abs(cp.diff(w, axis=0)) <= 0.2]
    return cp.Maximize(across(distance, w)), limits


@pytest.mark.parametrize("healthy_steps", [0, 45])
@pytest.mark.parametrize("fault", ["singular", "overflow"])
@pytest.mark.parametrize("has_interior_point", [True, False])
def test_a_breakdown_is_recovered_from_or_keeps_the_best_point(
    monkeypatch, has_interior_point, fault, healthy_steps
):
    step, count = graph_form.GraphForm.step, iter(range(10**6))

    def failing(self):
        if next(count) >= healthy_steps:
            if fault == "singular":
                raise np.linalg.LinAlgError("singular matrix")
            self._state *= np.inf
        step(self)

    monkeypatch.setattr(graph_form.GraphForm, "step", failing)
    if not has_interior_point:
        monkeypatch.setattr(lifting, "_STEPS", np.inf)
    twin = Twin(smooth)
    twin.problem.solve(method="gdmp_admm", tol=1e-6)
    report = twin.problem.solver_stats.extra_stats
    assert_encloses(report, twin.optimum)
    if has_interior_point:
        assert_solved(twin.problem, twin.optimum, 1e-6)
    else:
        assert twin.problem.status == cp.USER_LIMIT and "broke down" in report.message
        assert all(constraint.value(1e-8) for constraint in twin.problem.constraints)


def test_an_error_in_the_callback_is_no_breakdown():
    def callback(progress):
        raise ValueError("mine")

    with pytest.raises(ValueError, match="mine"):
        cp.Problem(*smooth(cg.geodesic_distance)).solve(method="gdmp_admm", callback=callback)


def test_the_worst_of_two_distances_over_concave_weights_is_proven_by_the_steps(monkeypatch):
    monkeypatch.setattr(lifting, "_STEPS", np.inf)
    grid, base = cg.Grid((9, 9), scheme="forward"), landscape((9, 9), 3)

    def build(distance):
        x = cp.Variable(grid.shape, nonneg=True)
        w = base + cp.minimum(2 * x, x + 0.5)
        delays = [distance(grid, w, [start], [(4, 6)]) for start in [(3, 2), (6, 3)]]
        return cp.Maximize(cp.minimum(*delays)), [cp.sum(x) <= 20, cp.tv(x) <= 12]

    problem = cp.Problem(*build(cg.geodesic_distance))
    problem.solve(method="gdmp_admm", max_iters=2000)
    assert_solved(problem, Twin(build).optimum)

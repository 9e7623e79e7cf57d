"""No-data and impassable cells. A warning that is not expected fails."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAKE = np.zeros((4, 5), bool)
LAKE[1:3, 2] = True
GRID, ENDS = cg.Grid(LAKE.shape, mask=LAKE, diagonals=False), ((1, 0), (2, 4))
COST = np.random.default_rng(0).uniform(1, 2, LAKE.shape)
CODES = [np.nan, -9999, np.inf, -np.inf, 3.4e38, -3.4e38, -1]


def delay(w, grid=GRID):
    return cg.geodesic_distance(grid, w, *ENDS)


# Each model, and the same one written over the open cells alone.
MODELS = {
    "sum": lambda c, x, at: (delay(c + x), [x >= 0, at(x) <= at(c), cp.sum(at(c + x)) <= 32]),
    "bounds": lambda c, x, at: (delay(x), [at(x) >= at(c), at(x) <= at(3 * c), cp.sum(x) <= 32]),
    "cap": lambda c, x, at: (delay(x), [x >= 1, at(x) <= at(c), cp.sum(x) <= 23]),
    "band": lambda c, x, at: (delay(x), [x >= 1, cp.abs(at(x - c)) <= 0.5, cp.sum(x) <= 29]),
    "factor": lambda c, x, at: (delay(cp.multiply(c, x)), [cp.sum(x) <= 9]),
    "root": lambda c, x, at: (delay(cp.multiply(c, cp.sqrt(x))), [cp.sum(x) <= 9]),
    "divisor": lambda c, x, at: (delay(x / c), [x >= 1, x <= 2]),
    "price": lambda c, x, at: (delay(x) - 0.2 * cp.sum(at(cp.multiply(c, x))), [x >= 1, x <= 2]),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", MODELS)
def test_whatever_lies_under_the_mask_is_ignored(name):
    objective, limits = MODELS[name](COST, cp.Variable(LAKE.shape), lambda e: e[~LAKE])
    expected = cp.Problem(cp.Maximize(objective), limits).solve(solver=cp.CLARABEL)
    for code in CODES[:2] if name == "root" else CODES:
        x = cp.Variable(LAKE.shape)
        objective, limits = MODELS[name](np.where(LAKE, code, COST), x, lambda e: e)
        problem = cp.Problem(cp.Maximize(objective), limits)
        assert problem.solve(method="gdmp_admm") == pytest.approx(expected, rel=3e-3), code
        assert problem.status == cp.OPTIMAL and np.isfinite(x.value).all()
        assert all(np.shape(limit.dual_value) == limit.shape for limit in limits)


@pytest.mark.parametrize("code", CODES)
def test_atoms_and_builders_ignore_it_under_any_solver(code):
    def values(cost):
        x, phi = cp.Variable(LAKE.shape, bounds=[0, 1]), cp.Variable(LAKE.shape)
        cone = cg.gradient_cone(GRID, phi, cost + x)
        problems = [
            cp.Problem(cp.Maximize(phi[ENDS[1]] - phi[ENDS[0]]), [cone]),
            cg.gdmp_problem(GRID, *ENDS, lower=cost, upper=3 * cost, budget=32),
        ]
        return [delay(cost).value, *(problem.solve(solver=cp.CLARABEL) for problem in problems)]

    assert values(np.where(LAKE, code, COST)) == pytest.approx(values(COST * ~LAKE), rel=1e-6)


def test_negative_numbers_under_the_mask_still_bind():
    x = cp.Variable(LAKE.shape)
    limits = [x >= COST - 3, cp.sum(cp.multiply(-1.0 * LAKE, x)) <= 1, x <= 1, cp.sum(x) <= 0]
    problem = cp.Problem(cp.Maximize(delay(3 + x)), limits)
    expected = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(method="gdmp_admm") == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("code", [np.nan, -9999])
def test_no_data_that_cuts_every_route_is_unbounded(code):
    river, w = np.indices(LAKE.shape)[1] == 2, cp.Variable(LAKE.shape)
    cost = np.where(river, code, COST)
    distance = delay(w, cg.Grid(LAKE.shape, mask=river))
    problem = cp.Problem(cp.Maximize(distance), [w >= cost, w <= 2 * cost])
    problem.solve(method="gdmp_admm")
    assert problem.status == cp.UNBOUNDED


def test_a_parameter_is_read_at_each_solve():
    cost, x = cp.Parameter(LAKE.shape), cp.Variable(LAKE.shape, nonneg=True)
    problem = cp.Problem(cp.Maximize(delay(cost + x)), [x <= cost])
    for unit in (1, 2):
        cost.value = np.where(LAKE, -9999, unit * COST)
        expected = delay(2 * unit * COST).value
        assert problem.solve(method="gdmp_admm") == pytest.approx(expected, rel=2e-3)


def test_bounds_on_a_metric_ignore_it():
    W = cg.metric_variable(cg.Grid(LAKE.shape, scheme="forward", mask=LAKE))
    data = np.where(LAKE, np.nan, COST)
    W.value = (COST * ~LAKE)[..., None, None] * np.eye(2)
    assert max(np.max(limit.violation()) for limit in cg.metric_bounds(W, data, data)) < 1e-12


@pytest.mark.parametrize(("budget", "status"), [(40, cp.INFEASIBLE), (545, cp.OPTIMAL)])
def test_masked_cells_that_use_up_a_budget_are_named(budget, status):
    cost, x = np.where(LAKE, 255, COST), cp.Variable(LAKE.shape, nonneg=True)
    for problem in (
        cg.gdmp_problem(GRID, *ENDS, lower=cost, upper=3 * cost, budget=budget),
        cp.Problem(cp.Maximize(delay(cost + x)), [cp.sum(cost + x) <= budget]),
    ):
        problem.solve(method="gdmp_admm")
        assert problem.status == status
        assert "masked cells use up" in problem.solver_stats.extra_stats.message
    problem = cp.Problem(cp.Maximize(delay(cost + x)), [cp.sum(x) <= 3])
    problem.solve(method="gdmp_admm")
    assert "mask" not in problem.solver_stats.extra_stats.message


@pytest.mark.parametrize("cost", [np.where(LAKE, np.inf, COST), np.ma.masked_array(COST, LAKE)])
def test_a_masked_or_infinite_cost_is_impassable(cost):
    plain, expected = cg.Grid(LAKE.shape, diagonals=False), delay(COST).value
    assert expected > delay(COST, plain).value
    assert cg.geodesic(plain, cost, *ENDS).distance == delay(cost, plain).value == expected
    problem = cg.gdmp_problem(plain, *ENDS, lower=cost, upper=2 * cost, budget=None)
    assert problem.solve(method="gdmp_admm") == pytest.approx(2 * expected, rel=2e-3)


@pytest.mark.parametrize("method", [None, "gdmp_flow", "gdmp_admm"])
def test_a_closed_road_stays_closed(method):
    lengths, x = np.array([1, 1, np.inf]), cp.Variable(3, nonneg=True)
    for own in (lengths, None):
        graph = cg.Graph([(0, 1), (1, 2), (0, 2)], weights=own)
        distance = cg.geodesic_distance(graph, lengths + x, 0, 2)
        for problem in (
            cp.Problem(cp.Maximize(distance), [cp.sum(x) <= 3]),
            cg.gdmp_problem(graph, 0, 2, lower=lengths, upper=3 * lengths, budget=5),
        ):
            assert problem.solve(method=method) == pytest.approx(5, rel=2e-3)
    assert cg.geodesic(cg.Graph(graph.edges, weights=lengths), 1, 0, 2).path == [0, 1, 2]


@pytest.mark.parametrize("shore", [0, 3])
def test_a_free_route_is_straight(shore):
    cost = np.zeros((21, 31))
    cost[:, [1, -2]] = shore
    route = cg.geodesic(cg.Grid(cost.shape), cost, (10, 0), (10, 30))
    assert route.distance <= 2 * shore and route.path == [(10, k) for k in range(31)]
    rows, columns = np.transpose(cg.geodesic(cg.Grid((21, 31)), 0, (0, 0), (20, 30)).path)
    assert rows.size == 51 and np.abs(rows - columns * 2 / 3).max() < 2

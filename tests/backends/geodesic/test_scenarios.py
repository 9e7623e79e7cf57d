"""Many distances as one batch, and the working set of a worst case."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.geodesic import solve
from cvxgraph.backends.geodesic.engines.scenarios import bounds, coarse
from cvxgraph.backends.geodesic.engines.scenarios import solve as engine
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from cvxgraph.routing.geodesic import methods
from tests import reference
from tests.backends.geodesic.scenario_cases import SPELLINGS, atom, in_stock_cvxpy, scenarios


@pytest.fixture(autouse=True)
def alone_on_small_grids(monkeypatch):
    monkeypatch.setattr(engine, "_FEWEST_CELLS", 0)
    monkeypatch.setattr(solve, "_until_slow", lambda *given: [given[-1]])


@pytest.fixture
def refined(monkeypatch):
    """Whether each coarse grid guided the next."""
    seen, refine = [], Share.refine
    monkeypatch.setattr(coarse, "_FEWEST_CELLS", 64)
    monkeypatch.setattr(Share, "refine", lambda *given: seen.append(given[1]) or refine(*given))
    return seen


def solved(problem, **options):
    problem.solve(method="gdmp_admm", **{"max_iters": 5000} | options)
    report = problem.solver_stats.extra_stats
    assert report.engines == (engine.NAME,)
    return report


def assert_brackets(problem, report, value):
    assert problem.status == cp.OPTIMAL
    for progress in report.history:
        assert progress.lower_bound <= value * (1 + 1e-7) <= progress.upper_bound * (1 + 2e-7)
    assert report.lower_bound <= problem.objective.value * (1 + 1e-12)
    assert max(np.max(limit.violation()) for limit in problem.constraints) < 1e-8


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_meets_stock_cvxpy(spelling):
    problem, stock = scenarios(spelling, 12), in_stock_cvxpy(spelling, 12)
    assert_brackets(problem, report := solved(problem), stock.value)
    price = stock.constraints[0].dual_value
    assert problem.constraints[0].dual_value == pytest.approx(price, rel=0.05)
    assert len(report.potential) == len(report.flow) >= 12


@pytest.mark.parametrize("spelling", ["mean", "min"])
def test_a_small_gap_takes_each_blocks_own_step(spelling, refined):
    problem, stock = (
        scenarios(spelling, 6, spacing=(1, 2)),
        in_stock_cvxpy(spelling, 6, spacing=(1, 2)),
    )
    assert_brackets(problem, solved(problem, tol=9e-6), stock.value)


@pytest.mark.parametrize("spelling", ["mean", "min"])
def test_each_scenario_has_its_own_wind_from_a_coarse_start(spelling, refined):
    def problem():
        headings = iter(range(0, 360, 60))

        def under_wind(calm, *arguments):
            grid = cg.Grid(calm.shape, mask=calm.mask, heading=next(headings), elongation=2)
            return cg.geodesic_distance(grid, *arguments), []

        return scenarios(spelling, 6, distance=under_wind)

    ours, conic = problem(), problem()
    conic.solve(solver=cp.CLARABEL)
    assert_brackets(ours, solved(ours), conic.value)
    assert refined == [True]
    assert ours.value == pytest.approx(ours.objective.value, rel=1e-10)


def test_scenarios_share_their_arcs_only_if_they_have_the_same():
    w, masks = cp.Variable((6, 6)), np.zeros((3, 6, 6), bool)
    masks[:2, 3, 1] = masks[2, 3, 2] = True
    grids = [cg.Grid((6, 6), mask=m, heading=50 * k, elongation=2) for k, m in enumerate(masks)]
    times = [cg.geodesic_distance(grid, w, (0, k), (5, 1)) for k, grid in enumerate(grids)]
    problem = cp.Problem(cp.Maximize(sum(times)), [w >= 1, w <= 2])
    blocks = methods.read(problem, "gdmp_admm").instance.blocks
    assert [block.stencil.tail is blocks[0].stencil.tail for block in blocks] == [True, True, False]
    w.value = np.random.default_rng(0).uniform(1, 2, w.shape)
    for block, time in zip(blocks, times, strict=True):
        assert block.sweep(w.value.ravel()).time[block.target] == pytest.approx(time.value)


def test_distances_on_one_windy_grid_keep_their_own_towns():
    w, grid = cp.Variable((6, 6)), cg.Grid((6, 6), heading=40, elongation=2)
    towns = [(5, 0), (5, 1)], [(2, 4), (2, 5)], [(5, 5)]
    total = sum(cg.geodesic_distance(grid, w, (0, 0), town) for town in towns)
    problem = cp.Problem(cp.Maximize(total), [w >= 1, w <= 2])
    problem.solve(method="gdmp_admm")
    w.value = np.full(w.shape, 2.0)
    assert problem.solver_stats.extra_stats.upper_bound == pytest.approx(total.value, rel=2e-3)


@pytest.mark.parametrize("flow_norm", [1, np.inf])
def test_other_norms_take_the_general_step(flow_norm):
    def distance(*arguments):
        return cg.geodesic_distance(*arguments, flow_norm=flow_norm), []

    ours, linear = (scenarios("mean", 6, distance=distance) for _ in range(2))
    linear.solve(solver=cp.HIGHS)
    assert_brackets(ours, solved(ours), linear.value)


def test_the_worst_case_works_on_few_and_bounds_all(monkeypatch):
    added, add = [], Share.add
    monkeypatch.setattr(Share, "add", lambda *given: added.extend(given[1]) or add(*given))
    problem = scenarios("min", 40)
    assert_brackets(problem, solved(problem), in_stock_cvxpy("min", 40).value)
    assert len(added) == len(set(added)) <= 24


@pytest.mark.parametrize("spelling", ["mean", "tail"])
def test_a_coarse_start_leads_to_the_same_optimum(spelling, refined):
    problem = scenarios(spelling, 12)
    assert_brackets(problem, solved(problem), in_stock_cvxpy(spelling, 12).value)
    assert refined == [True]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # stock cvxpy, at eight digits
@pytest.mark.parametrize(("spelling", "far"), [("min", 1.0), ("each", 1.5), ("tail", 1.0)])
def test_scenarios_that_cannot_bind_go_unswept(spelling, far, monkeypatch):
    """Some are slack under any weights, and others only look so."""

    def scaled(distance):
        factors = iter([1, 1, 1.1, 1.3, 1.6, 2, 9, 12, 15])
        return lambda grid, weights, *ends: distance(grid, next(factors) * weights, *ends)

    swept, measure = [], Share.measure
    monkeypatch.setattr(bounds, "_FAR", far)
    monkeypatch.setattr(Share, "measure", lambda *given: swept.append(given[2]) or measure(*given))
    problem, stock = (
        scenarios(spelling, 9, distance=scaled(d)) for d in (atom, reference.distance)
    )
    stock.solve(solver=cp.CLARABEL)
    assert_brackets(problem, report := solved(problem), stock.value)
    assert report.lower_bound == pytest.approx(problem.objective.value, rel=1e-9)
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-12)
    assert not np.any(swept[1:-1], axis=0)[-3:].any()


def test_the_interior_point_method_takes_over(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(engine, "_FEWEST_CELLS", 0)
    (problem := scenarios("min", 6)).solve(method="gdmp_admm", tol=1e-7)
    assert problem.solver_stats.extra_stats.engines == (engine.NAME, "interior point")
    assert problem.value == pytest.approx(in_stock_cvxpy("min", 6).value, rel=1e-6)


@pytest.mark.parametrize("spelling", ["mean", "each", "tail"])
def test_zero_lower_weights_settle_in_epochs(spelling):
    """These are nearly linear programs, on which plain steps circle for thousands."""
    problem = scenarios(spelling, 6, least=0, budget=(budget := cp.Parameter()))
    for budget.value in (0.1, 0.12):
        stock = in_stock_cvxpy(spelling, 6, least=0, budget=float(budget.value))
        assert_brackets(problem, solved(problem, max_iters=700, warm_start=True), stock.value)


def test_zero_lower_weights_settle_on_a_grid_with_diagonals():
    ours, conic = (scenarios("each", 6, least=0, budget=0.1, diagonals=True) for _ in range(2))
    conic.solve(solver=cp.CLARABEL)
    assert_brackets(ours, solved(ours, max_iters=700), conic.value)


def test_scenarios_share_the_equal_arrays_of_their_weights():
    w, grid, factors = cp.Variable((4, 4)), cg.Grid((4, 4)), np.arange(1.0, 17).reshape(4, 4)
    weights = [cp.multiply(factors, w), cp.multiply(factors, w) + 1, 2 * w + 1, 2 * w.T + 1]
    total = sum(cg.geodesic_distance(grid, each, (0, k), (3, 1)) for k, each in enumerate(weights))
    problem = cp.Problem(cp.Maximize(total), [w >= 1, w <= 2])
    maps = [block.weights for block in methods.read(problem, "gdmp_admm").instance.blocks]
    assert np.shares_memory(maps[0].matrix.data, maps[1].matrix.data)
    assert np.shares_memory(maps[0].matrix.indices, maps[2].matrix.indices)
    w.value = np.random.default_rng(0).uniform(1, 2, w.shape)
    for affine, each in zip(maps, weights, strict=True):
        np.testing.assert_allclose(affine(w.value.ravel()), each.value.ravel())


def test_limits_that_no_design_meets_are_proved_infeasible():
    assert in_stock_cvxpy("limits", 12, budget=1.01).status == cp.INFEASIBLE
    solved(problem := scenarios("limits", 12, budget=1.01))
    assert problem.status == cp.INFEASIBLE


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("spelling", ["mean", "each"])
def test_an_early_stop_has_true_bounds(spelling):
    value = in_stock_cvxpy(spelling, 12).value
    for steps in (1, 7):
        report = solved(problem := scenarios(spelling, 12), max_iters=steps)
        assert problem.status == cp.USER_LIMIT
        assert report.lower_bound <= value <= report.upper_bound


def test_threads_change_nothing():
    problems = [scenarios("tail", 24) for _ in range(2)]
    one, three = (solved(p, threads=n) for p, n in zip(problems, (1, 3), strict=True))
    assert (one.lower_bound, one.upper_bound) == (three.lower_bound, three.upper_bound)
    np.testing.assert_array_equal(*(problem.var_dict["w"].value for problem in problems))


@pytest.mark.parametrize("spelling", ["mean", "min"])
def test_a_warm_start_takes_up_new_data(spelling):
    problem = scenarios(spelling, 12, budget=(budget := cp.Parameter(value=1.5)))
    solved(problem)
    budget.value = 1.7
    report = solved(problem, warm_start=True)
    assert_brackets(problem, report, in_stock_cvxpy(spelling, 12, budget=1.7).value)


def test_the_integer_search_relaxes_by_scenarios():
    rng, grid = np.random.default_rng(0), cg.Grid((5, 5))
    x, fuels = cp.Variable((5, 5), boolean=True), rng.uniform(1, 2, (10, 5, 5))

    def worst(x):
        times = [
            cg.geodesic_distance(grid, fuel + 3 * x, (0, k % 5), (4, 2))
            for k, fuel in enumerate(fuels)
        ]
        return cp.min(cp.hstack(times))

    best = max(worst(one.reshape(5, 5)).value for one in np.eye(25))
    problem = cp.Problem(cp.Maximize(worst(x)), [cp.sum(x) <= 1])
    problem.solve(method="gdmp_integer", exact=True)
    assert problem.value == pytest.approx(best, rel=1e-3)
    assert engine.NAME in problem.solver_stats.extra_stats.engines

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.engines import lifting
from cvxgraph.backends.geodesic.engines.admm import triangle_step
from tests import ground

SHAPE, SOURCES, TARGETS = (7, 8), [(0, 1), (1, 1)], [(6, 6), (5, 6), (6, 7), (5, 7)]


def landscape(seed, longest=6.0):
    rng = np.random.default_rng(seed)
    options = ground.random_ground(rng, SHAPE, longest=longest, keep=SOURCES + TARGETS)
    return cg.Grid(SHAPE, **options), rng.lognormal(0, 0.7, SHAPE)


def designed(cost, lower, *further):
    w = cp.Variable(lower.shape)
    box = [w >= lower, w <= lower + 4, cp.sum(w - lower) <= 20]
    return cp.Problem(cp.Maximize(cost(w)), box + [each(w) for each in further])


def assert_proven(problem, expected, method="gdmp_admm", tol=1e-4, **options):
    problem.solve(method=method, tol=tol, **options)
    report = problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(expected, rel=1.1 * tol)
    assert report.lower_bound <= expected * (1 + 1e-6) and expected <= report.upper_bound * (
        1 + 1e-6
    )
    return report


@pytest.mark.parametrize(("seed", "longest"), [(0, 1), (1, 3), (2, 6), (3, 6), (4, 6)])
def test_a_distance_and_its_design_match_the_cheapest_flow(seed, longest):
    grid, lower = landscape(seed, longest)
    flow = ground.route_costs(grid, SOURCES, TARGETS)
    route, w = cg.geodesic(grid, lower, SOURCES, TARGETS), cp.Variable(SHAPE, value=lower)
    distance = cg.geodesic_distance(grid, w, SOURCES, TARGETS)
    assert route.distance == pytest.approx(ground.best_design(*flow, lower), rel=1e-6)
    assert distance.value == pytest.approx(route.distance, rel=1e-12)
    gradient, change = distance.grad[w].toarray().reshape(SHAPE, order="F"), 1e-7 * np.sin(lower)
    moved = cg.geodesic(grid, lower + change, SOURCES, TARGETS).distance - route.distance
    assert (gradient * change).sum() == pytest.approx(moved, rel=1e-4)
    assert route.path[0] in SOURCES and route.path[-1] in TARGETS
    assert np.abs(np.diff(route.path, axis=0)).max(axis=1).tolist() == [1] * (len(route.path) - 1)

    best = ground.best_design(*flow, lower, lower + 4, 20)
    problem = designed(lambda w: cg.geodesic_distance(grid, w, SOURCES, TARGETS), lower)
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(best, rel=1e-5)
    assert assert_proven(problem, best).engines[0] == "reduced ADMM"


def test_the_front_from_a_point_is_the_ellipse():
    grid = cg.Grid((9, 9), heading=90, elongation=3, spacing=2)
    time, e = cg.geodesic(grid, 0.5, (4, 4)).arrival_time, np.sqrt(8 / 9)
    assert [time[4, 8], time[4, 0], time[0, 4]] == pytest.approx(
        [4, 4 * (1 + e) / (1 - e), 4 / (1 - e)]
    )
    assert time[0, 8] == pytest.approx(4 * (np.sqrt(2) - e) / (1 - e))
    back = cg.arrival_time(grid, 0.5, (4, 4), reverse=True).value
    assert back == pytest.approx(time[::-1, ::-1])


def test_a_wall_holds_at_its_corners_only_if_it_is_impassable():
    grid, wall = cg.Grid((5, 5), diagonals=True), np.eye(5, dtype=bool)
    for find in (lambda *a: cg.geodesic(*a).distance, lambda *a: cg.geodesic_distance(*a).value):
        assert find(grid, np.where(wall, 1e9, 1), (1, 2), (2, 1)) == pytest.approx(np.sqrt(2))
        assert find(grid, np.where(wall, np.inf, 1), (1, 2), (2, 1)) == np.inf
        assert find(cg.Grid((5, 5), diagonals=True, mask=wall), 1, (1, 2), (2, 1)) == np.inf


@pytest.mark.parametrize("seed", [5, 6])
def test_a_supply_and_trips_match_the_cheapest_flow(seed):
    (grid, lower), supply = landscape(seed, 3), np.zeros(SHAPE)
    supply[0, 1], supply[6, 6], supply[1, 1], supply[5, 7] = 2, 1, -0.5, -2.5
    flow = ground.supply_costs(grid, supply)
    value = ground.best_design(*flow, lower)
    assert cg.transport_cost(grid, lower, supply).value == pytest.approx(value, rel=1e-4)
    problem = designed(lambda w: cg.transport_cost(grid, w, supply), lower)
    report = assert_proven(problem, ground.best_design(*flow, lower, lower + 4, 20))
    across = np.pad(report.flow, [(1, 0), (1, 0), (0, 0)])
    leaves = np.diff(across[:, 1:, 0], axis=0) + np.diff(across[1:, :, 1], axis=1)
    assert leaves == pytest.approx(supply, abs=1e-8)

    trips = {((0, 1), (6, 6)): 2.0, ((0, 1), (5, 7)): 1.0, ((6, 7), (1, 1)): 0.5}
    flows = [(amount, *ground.route_costs(grid, [a], [b])) for (a, b), amount in trips.items()]
    flow = sum(n * costs for n, costs, _ in flows), [c for *_, each in flows for c in each]
    best = ground.best_design(*flow, lower, lower + 4, 20)
    problem = designed(lambda w: cg.total_travel_cost(grid, w, trips), lower)
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(best, rel=1e-5)
    assert assert_proven(problem, best).engines[0] == "graph form ADMM"


def test_the_gradient_norm_of_an_arrival_time_is_the_weight():
    grid, lower = landscape(7)
    time = cg.geodesic(grid, lower, SOURCES).arrival_time
    phi = cp.Variable(SHAPE, value=np.where(np.isfinite(time), time, 0))
    norm, is_used = cg.gradient_norm(grid, phi), np.isfinite(time) & (time > 0)
    assert norm.value[is_used] == pytest.approx(lower[is_used], rel=1e-9)
    change, before = 1e-7 * np.sin(lower), norm.value
    expected = (change.ravel("F") @ norm.grad[phi]).reshape(SHAPE, order="F")
    phi.value = phi.value + change
    assert (norm.value - before)[is_used] == pytest.approx(expected[is_used], abs=1e-11)


@pytest.mark.parametrize("ends", ["tied", "bounded"])
def test_a_cone_on_a_potential_of_ones_own(ends):
    (grid, lower), phi, t = landscape(8), cp.Variable(SHAPE), cp.Variable()
    goal = phi[tuple(np.transpose(TARGETS))]
    problem = designed(
        lambda w: t,
        lower,
        lambda w: cg.gradient_cone(grid, phi, w),
        lambda w: phi[0, 1] == 0,
        lambda w: goal == t if ends == "tied" else goal >= t,
    )
    best = problem.solve(solver=cp.CLARABEL)
    if ends == "bounded":
        flow = ground.route_costs(grid, [(0, 1)], TARGETS)
        assert best == pytest.approx(ground.best_design(*flow, lower, lower + 4, 20), rel=1e-5)
    assert_proven(problem, best)
    assert problem.constraints[3].violation().max() < 1e-8


@pytest.mark.parametrize(
    "further", [lambda w: cp.sum_squares(w) <= 250, lambda w: cp.abs(cp.diff(w)) <= 5.0]
)
def test_further_constraints(further):
    grid, lower = landscape(9, 4)
    problem = designed(lambda w: cg.geodesic_distance(grid, w, SOURCES, TARGETS), lower, further)
    assert_proven(problem, problem.solve(solver=cp.CLARABEL))


def test_a_tight_tolerance_and_forbidden_cells():
    grid, lower = landscape(10, 3)
    lower[3, 3:6] = 1e16
    flow = ground.route_costs(grid, SOURCES, TARGETS)
    flow[1].append(flow[0][lower.ravel() > 1e9] <= 0)
    best = ground.best_design(*flow, cheap := lower * (lower < 1e9), cheap + 4, 20)
    x = cp.Variable(SHAPE, bounds=[0, 4])
    distance = cg.geodesic_distance(grid, lower + x, SOURCES, TARGETS)
    assert_proven(cp.Problem(cp.Maximize(distance), [cp.sum(x) <= 20]), best, tol=1e-6)


def test_whole_cells_match_brute_force():
    rng, ends = np.random.default_rng(11), ([(0, 0)], [(3, 3), (2, 3)])
    grid = cg.Grid((4, 4), heading=rng.uniform(60, 200, (4, 4)), elongation=3)
    lower, x = rng.uniform(1, 2, (4, 4)), cp.Variable((4, 4), boolean=True)
    best = max(
        cg.geodesic(grid, lower + 5 * np.isin(np.arange(16), cells).reshape(4, 4), *ends).distance
        for cells in itertools.combinations(range(16), 3)
    )
    distance = cg.geodesic_distance(grid, lower + 5 * x, *ends)
    problem = cp.Problem(cp.Maximize(distance), [cp.sum(x) <= 3])
    assert_proven(problem, best, "gdmp_integer", exact=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g: cg.geodesic_distance(g, 1, (0, 0), (1, 1), flow_norm=1), "flow_norm=1"),
        (lambda g: cg.transport_cost(g, 1, [[1, 0], [0, -1]], power=2), "power=2"),
        (lambda g: cg.total_travel_cost(g, 1, {}, flow_norm="inf"), "flow_norm=inf"),
        (lambda g: cg.gradient_norm(g, 0, 1), "p=1"),
        (lambda g: cg.gradient_cost(g, 0, 1, 2), "gradient_cost"),
        (lambda g: cg.metric_variable(g), "a metric field"),
    ],
)
def test_what_cannot_have_diagonals_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=f"{words}.* diagonals"):
        call(cg.Grid((2, 2), diagonals=True))


def test_the_interior_point_method_has_the_same_cones(monkeypatch):
    monkeypatch.setattr(lifting, "_STEPS", 1)
    monkeypatch.setattr(lifting, "_STEPS_PER_FILL", 0)
    grid, lower = landscape(12, 4)
    best = ground.best_design(*ground.route_costs(grid, SOURCES, TARGETS), lower, lower + 4, 20)
    problem = designed(lambda w: cg.geodesic_distance(grid, w, SOURCES, TARGETS), lower)
    assert assert_proven(problem, best, tol=1e-6).engines[-1] == "interior point"


def test_bands_on_threads_with_multigrid_give_one_answer(monkeypatch):
    monkeypatch.setattr(triangle_step, "TUNING", replace(triangle_step.TUNING, band=1000))
    rng, ends = np.random.default_rng(13), [(3, 3), (55, 60)]
    grid = cg.Grid(
        (60, 64), **ground.random_ground(rng, (60, 64), longest=2, masked=0.03, keep=ends)
    )
    lower = rng.uniform(1, 2, grid.shape)
    problems = [designed(lambda w: cg.geodesic_distance(grid, w, *ends), lower) for _ in range(2)]
    one, two = (p.solve(method="gdmp_admm", threads=k + 1) for k, p in enumerate(problems))
    assert one == two and problems[0].status == cp.OPTIMAL
    assert problems[0].solver_stats.extra_stats.engines == ("reduced ADMM",)


def test_times_that_depend_on_each_other_settle_on_a_large_grid():
    """Headings at random make cycles, and a strong wind makes long chains against the clock."""
    rng, shape = np.random.default_rng(14), (80, 90)
    for heading in (110, rng.uniform(0, 360, shape)):
        grid, w = cg.Grid(shape, heading=heading, elongation=8), rng.lognormal(0, 1.5, shape)
        route = cg.geodesic(grid, w, (40, 70), (3, 3))
        needed = cg.gradient_norm(grid, route.arrival_time).value
        assert needed[route.arrival_time > 0] == pytest.approx(w[route.arrival_time > 0], rel=1e-6)
        distance = cg.geodesic_distance(grid, x := cp.Variable(shape, value=w), (40, 70), (3, 3))
        assert w.ravel("F") @ distance.grad[x] == pytest.approx(route.distance, rel=1e-9)
        assert len(set(route.path)) == len(route.path) and route.path[0] == (40, 70)


def test_a_route_keeps_to_the_straight_line():
    path = cg.geodesic(cg.Grid((20, 40), heading=100, elongation=2), 1, (0, 0), (13, 39)).path
    assert max(abs(row - column / 3) for row, column in path) < 1.5


def test_the_builder_lets_several_targets_differ_under_wind():
    grid, targets = cg.Grid((5, 6), heading=75, elongation=4), [(0, 2), (0, 3), (0, 4)]
    lower = np.ones(grid.shape)
    best = ground.best_design(*ground.route_costs(grid, [(4, 3)], targets), lower, lower + 1, 2)
    assert_proven(cg.gdmp_problem(grid, (4, 3), targets, lower=1, upper=2, budget=32), best)

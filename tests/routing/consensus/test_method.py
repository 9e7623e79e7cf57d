"""``method="consensus_admm"`` against Clarabel on the same problem with one variable."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.routing.consensus.cases import (
    COSTS,
    GRAPHS,
    METHOD,
    TRIANGLE,
    assert_matches_clarabel,
    build,
    centralised,
    data,
    least_squares,
    svm,
    tied,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("cost", COSTS)
def test_it_finds_the_centralised_solution(graph, cost):
    problem, xs = build(GRAPHS[graph], COSTS[cost])
    point, value = centralised(GRAPHS[graph], COSTS[cost])
    assert problem.solve(method=METHOD) == pytest.approx(value, rel=1e-5)
    assert problem.status == "optimal"
    np.testing.assert_allclose([x.value for x in xs], [point] * len(xs), atol=1e-4)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
@pytest.mark.parametrize("graph", ["ring", "single"])
def test_the_constraint_is_an_ordinary_one(graph, solver):
    problem, _ = build(GRAPHS[graph], svm)
    value = centralised(GRAPHS[graph], svm)[1]
    assert problem.solve(solver=solver) == pytest.approx(value, rel=1e-3)
    assert problem.constraints[0].violation().max() < 1e-3


def test_the_constraint_has_a_value_and_a_gradient():
    xs = [cp.Variable((2, 3), value=np.arange(6.0).reshape(2, 3) * k) for k in (1, 3, 7)]
    atom = cg.consensus(TRIANGLE, xs).args[0]
    np.testing.assert_allclose(atom.value, np.outer([-2, -4, 6], np.arange(6)))
    weights = np.random.default_rng(0).standard_normal(atom.shape)
    gradient = cp.sum(cp.multiply(weights, atom)).grad[xs[1]].toarray().ravel()
    np.testing.assert_allclose(gradient, (weights[1] - weights[0]).reshape(2, 3).ravel(order="F"))


def test_the_duals_are_clarabels_where_they_are_unique():
    problem, _ = build(GRAPHS["star"], svm)  # on a tree, the edges' multipliers are unique too
    problem.solve(method=METHOD, tol=1e-7)
    ours = [c.dual_value for c in problem.constraints]
    problem.solve(solver=cp.CLARABEL)
    for dual, constraint in zip(ours, problem.constraints, strict=True):
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-3)


@pytest.mark.parametrize("design", ["degree", "connectivity", "spectrum", "joint", "condition"])
def test_under_each_design_the_edges_duals_cancel_the_gradients(design):
    graph = cg.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 3), (1, 0)], weights=[1, 2, 3, 4, 5, 6])
    problem, xs = build(graph, least_squares)
    problem.solve(method=METHOD, design=design)
    tables = [data(node, 3) for node in range(4)]
    net = np.array([2 * A.T @ (A @ x.value - b) for (A, b), x in zip(tables, xs, strict=True)])
    for (u, v), dual in zip(graph.edges, problem.constraints[0].dual_value, strict=True):
        net[u] += dual
        net[v] -= dual
    assert problem.status == "optimal"
    np.testing.assert_allclose(net, 0, atol=1e-3)


@pytest.mark.parametrize("shape", [(), (1,), (3, 1), (2, 3), (2, 3, 2), (210,)])
def test_variables_of_any_shape_meet_at_the_mean(shape):
    targets = np.random.default_rng(0).standard_normal((3, *shape))
    xs = [cp.Variable(shape) for _ in targets]
    gain = -sum(cp.sum_squares(x - target) for x, target in zip(xs, targets, strict=True))
    problem = cp.Problem(cp.Maximize(gain), [cg.consensus(TRIANGLE, xs)])
    assert problem.solve(method=METHOD) == pytest.approx(-3 * targets.var(axis=0).sum(), rel=1e-5)
    np.testing.assert_allclose(xs[2].value, targets.mean(axis=0), atol=1e-5)


def covariances(rng):
    Ts = [cp.Variable((3, 3), PSD=True) for _ in range(3)]
    fits = [cp.log_det(T) - cp.trace(np.cov(rng.normal(size=(3, 9))) @ T) for T in Ts]
    return tied(cp.Maximize(sum(fits) - 0.3 * cp.sum(cp.abs(Ts[0]))), Ts)


def portfolio(rng):
    ws = [cp.Variable(5, nonneg=True) for _ in range(3)]
    risks = [cp.quad_form(w, np.cov(rng.normal(0, 0.2, (5, 9)))) for w in ws]
    gains = [rng.normal(0.05, 0.02, 5) @ w - 2 * risk for w, risk in zip(ws, risks, strict=True)]
    objective = cp.Maximize(np.array([0.2, 0.3, 0.5]) @ cp.hstack(gains))
    return tied(objective, ws, cp.sum(ws[0]) == 1, ws[2] <= [0.4, 0.4, np.inf, 0.4, 0.1])


def dispatch(rng):
    plans = [cp.Variable(3, bounds=[0, 100]) for _ in range(3)]
    outputs = [cp.Variable() for _ in plans]
    costs = [rng.uniform(0.01, 0.04) * p**2 + 20 * p + 100 for p in outputs]
    own = [p == plan[i] for i, (p, plan) in enumerate(zip(outputs, plans, strict=True))]
    return tied(cp.Minimize(cp.sum(costs)), plans, *own, cp.sum(plans[1]) == 250)


def house_prices(rng):
    ws, errors = [cp.Variable(3) for _ in range(3)], []
    for w in ws:
        X = np.c_[np.ones(30), rng.normal(1500, 400, 30), rng.integers(1, 6, 30)]
        errors.append(cp.sum_squares(X @ w - rng.normal(X @ [5e4, 200, 1e4], 2e4)))
    return tied(cp.Minimize(cp.mean(cp.hstack(errors)) / 1e8), ws)


def classifier_with_an_intercept(rng):
    ws, bs = ([cp.Variable(shape) for _ in range(3)] for shape in [(2, 1), ()])
    loss, strength = 0, cp.Parameter(nonneg=True, value=0.1)
    for w, b in zip(ws, bs, strict=True):
        X = rng.normal(size=(12, 2))
        y = np.sign(X[:, :1] + rng.normal(size=(12, 1)))
        loss += cp.sum(cp.pos(1 - cp.multiply(y, X @ w - b))) / 12 + strength * cp.norm(w) ** 2
    return tied(cp.Minimize(loss), ws, cg.consensus(TRIANGLE, bs))


def every_cone(rng):
    x, y, z = xs = [cp.Variable(3) for _ in range(3)]
    cost = sum(cp.norm(v - rng.normal(0, 3, 3)) for v in xs) - cp.geo_mean(x + 1, approx=False)
    cones = cp.SOC(x[0] + 2, x[1:]), cp.ExpCone(y[0], 1, 2), cp.diag(z) + np.eye(3) >> 0
    return tied(cp.Minimize(cost), xs, *cones, cp.PowCone3D(z[0] + 1, z[1] + 1, z[2], 0.3))


def a_linear_agent_and_an_idle_one(rng):
    xs = [cp.Variable(2) for _ in range(3)]
    return tied(cp.Minimize(cp.sum(xs[0]) + 3 * cp.norm_inf(xs[2] - rng.normal(size=2)) + 7), xs)


def no_objective(rng):
    xs = [cp.Variable(2) for _ in range(3)]
    return tied(cp.Minimize(0), xs, xs[1] >= rng.uniform(1, 2), xs[2] <= 3)


def separable_classes(rng):
    xs = [cp.Variable(2) for _ in range(3)]
    tables = rng.normal(size=(3, 6, 2))
    margins = [cp.multiply(np.sign(X[:, 0]), X @ x) for X, x in zip(tables, xs, strict=True)]
    return tied(cp.Minimize(sum(cp.sum(cp.pos(1 - m)) for m in margins)), xs)


def tied_twice(rng):
    xs = [cp.Variable(2) for _ in range(3)]
    cost = sum(cp.norm1(x) + cp.sum_squares(x - rng.normal(3, 1, 2)) for x in xs)
    return tied(cp.Minimize(cost), xs, cg.consensus(TRIANGLE, xs))


@pytest.mark.parametrize(
    "model",
    [
        *(covariances, portfolio, dispatch, house_prices, classifier_with_an_intercept),
        *(every_cone, a_linear_agent_and_an_idle_one, no_objective, separable_classes, tied_twice),
    ],
)
def test_a_model_as_people_write_it(model):
    assert_matches_clarabel(model(np.random.default_rng(0)))


def test_an_optimum_on_the_edge_of_a_domain_has_a_value():
    xs = [cp.Variable(2) for _ in range(3)]
    # Entry 0 is least at 1, and entry 1 at 0, below which the power has no value.
    cost = sum(cp.sum(x**1.5) + cp.sum_squares(x - [1.75, -1]) for x in xs)
    assert tied(cp.Minimize(cost), xs).solve(method=METHOD) == pytest.approx(3 * 2.5625, rel=1e-5)


def far_from_the_origin(node, x):
    return least_squares(node, x - 1e5)


def slopes_that_cancel(node, x):
    return least_squares(node, x)[0] + 1e7 * (node - 1) * x[0], []


def a_long_shallow_slope(node, x):
    return least_squares(node, x[1:])[0] - 1e-5 * x[0], [x[0] <= 1e5]


def unlike_features(node, x):
    return least_squares(node, cp.multiply([1e3, 1, 1e-3], x))


def one_exact_fit(node, x):
    return cp.square(data(node, 3)[0][0] @ (x - [1, 2, 3])) + 1, []


@pytest.mark.parametrize(
    "cost",
    [far_from_the_origin, slopes_that_cancel, a_long_shallow_slope, unlike_features, one_exact_fit],
)
def test_small_residuals_do_not_pass_for_a_right_value(cost):
    problem, _ = build(TRIANGLE, cost)
    assert problem.solve(method=METHOD) == pytest.approx(centralised(TRIANGLE, cost)[1], rel=1e-4)
    assert problem.status == "optimal"


@pytest.mark.parametrize("rho", [1e-9, 1e9, 1e14])
@pytest.mark.parametrize("graph", [TRIANGLE, GRAPHS["single"]], ids=["three", "one"])
@pytest.mark.parametrize("cost", ["least_squares", "lasso"])
def test_an_absurd_rho_gives_no_wrong_optimum(cost, graph, rho):
    def on_a_plane(node, x):
        return COSTS[cost](node, x)[0], [cp.sum(x) == 1]

    problem, _ = build(graph, on_a_plane)
    problem.solve(method=METHOD, rho=rho, max_iters=60)
    if problem.status != "user_limit":
        assert problem.value == pytest.approx(centralised(graph, on_a_plane)[1], rel=1e-4)


@pytest.mark.parametrize("rho", [1e16, 1e40])
@pytest.mark.parametrize("cost", [cp.norm1, cp.norm2])
def test_a_rho_that_hides_the_costs_in_rounding_proves_nothing(cost, rho):
    xs = [cp.Variable(2) for _ in range(3)]
    problem = tied(cp.Minimize(sum(cost(x - k) for k, x in enumerate(xs))), xs)
    problem.solve(method=METHOD, rho=rho, max_iters=40)
    assert problem.status == "user_limit"


def test_the_automatic_method_picks_it_and_explains_who_gets_what():
    graph = cg.Graph([("north", "south")])
    x, y, slack = cp.Variable(name="x"), cp.Variable(name="y"), cp.Variable(name="slack")
    constraints = [cg.consensus(graph, {"south": y, "north": x}), y >= 3 - slack]
    problem = cp.Problem(cp.Minimize(x**2 + 2 * slack**2), constraints)
    roles = [role for _, role in cg.explain(problem).parts]
    assert roles == ["consensus", "agent 'south'", "agent 'north'", "agent 'south'"]
    assert problem.solve(method="cvxgraph") == pytest.approx(6, rel=1e-5)
    assert problem.solver_stats.solver_name == METHOD


def test_solve_agents_fills_in_each_local_problem():
    graph, agents = GRAPHS["star"], {}
    for node in range(graph.num_nodes):
        cost, limits = svm(node, x := cp.Variable(3))
        agents[node] = x, cp.Problem(cp.Maximize(-cost), limits)
    result, (point, value) = cg.solve_agents(graph, agents), centralised(graph, svm)
    assert (result.status, result.value) == ("optimal", pytest.approx(-value, rel=1e-5))
    np.testing.assert_allclose(result.x, point, atol=1e-4)
    for x, problem in agents.values():
        margins, signs, _ = problem.constraints
        assert problem.status == "optimal"
        np.testing.assert_allclose(x.value, point, atol=1e-4)
        np.testing.assert_allclose(margins.dual_value + signs.dual_value, 1, atol=1e-6)
    again = cg.solve_agents(graph, agents, warm_start=True)
    assert again.report.history[-1].iteration < result.report.history[-1].iteration / 4


def test_solve_agents_shares_a_list_of_variables():
    agents = {}
    for node in range(3):
        w, b = cp.Variable((2, 2)), cp.Variable()
        cost = cp.sum_squares(w - node * np.array([[1, 2], [3, 4]])) + (b + node) ** 2
        agents[node] = [w, b], cp.Problem(cp.Minimize(cost))
    w, b = cg.solve_agents(TRIANGLE, agents).x
    np.testing.assert_allclose(np.r_[w.ravel(), b], [1, 2, 3, 4, -1], atol=1e-4)


def test_piecewise_linear_agents_on_a_path_do_not_circle():
    targets = np.cumsum(np.random.default_rng(1).normal(size=11))
    path, xs = cg.Graph([(i, i + 1) for i in range(10)]), [cp.Variable() for _ in targets]
    cost = sum(cp.abs(x - target) for x, target in zip(xs, targets, strict=True))
    problem = cp.Problem(cp.Minimize(cost), [cg.consensus(path, xs)])
    value = problem.solve(method=METHOD, max_iters=600)
    assert problem.status == "optimal"
    assert value == pytest.approx(np.abs(targets - np.median(targets)).sum(), rel=1e-5)


def test_a_norm_is_not_read_as_its_square():
    """The least sum of distances to three corners is at Fermat's point, and not at their mean."""
    xs, corners = [cp.Variable(2) for _ in range(3)], np.array([[0, 0], [1, 0], [0, 1]])
    cost = sum(cp.norm(x - corner) for x, corner in zip(xs, corners, strict=True))
    problem = cp.Problem(cp.Minimize(cost), [cg.consensus(TRIANGLE, xs)])
    assert problem.solve(method=METHOD) == pytest.approx((2 + 3**0.5) ** 0.5, rel=1e-5)

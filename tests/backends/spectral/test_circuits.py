"""Designs of effective resistances, against stock cvxpy, closed forms and brute force."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.engines.loop import Loop
from tests.resistors import by_dense_solve, faces, in_stock_cvxpy

MASK = np.zeros((5, 6), bool)
MASK[2, 2:4] = True
GRID = cg.Grid(MASK.shape, spacing=(1, 1.5), mask=MASK)
ENDS = np.array(nx.gnm_random_graph(9, 16, seed=1).edges)
GRAPH, PATH = cg.Graph(ENDS), cg.Graph([(0, 1), (1, 2), (3, 4)])
PAIRS = ([0], [7]), ([1, 2], [8]), ([3], [5, 6])

MODELS = {
    "budget": lambda x, r: (r[0], [x >= 0.05, x <= 1, cp.sum(x) <= 5]),
    "from_nothing": lambda x, r: (r[0], [x >= 0, cp.sum(x) == 5]),
    "sum_and_price": lambda x, r: (r[0] + 2 * r[1] + cp.sum(x) / 4, [x >= 0]),
    "worst": lambda x, r: (cp.maximum(*r), [x >= 0, cp.sum(x) <= 5]),
    "least_cost": lambda x, r: (cp.sum(x), [x >= 0, r[0] <= 1, r[2] <= 2]),
    "slack_limit": lambda x, r: (cp.sum(x), [x >= 0, r[0] <= 1, r[2] <= 200]),
    "own_terms": lambda x, r: (r[1] + cp.sum_squares(x), [x >= 0.01, cp.abs(cp.diff(x)) <= 0.1]),
}


def both(domain, model):
    """Return the problem with the atom, and in stock cvxpy."""
    x = cp.Variable(GRID.size if domain is GRID else len(ENDS))
    if domain is GRID:
        w = cp.reshape(x, GRID.shape, order="C")
        places = [[[divmod(node, 6) for node in nodes] for nodes in pair] for pair in PAIRS]
        network = GRID.size, *faces(GRID, x)
    else:
        w, places, network = x, PAIRS, (9, ENDS, x)
    cost, limits = model(x, [cg.effective_resistance(domain, w, *pair) for pair in places])
    powers, flows = zip(*(in_stock_cvxpy(*network, *pair) for pair in PAIRS), strict=True)
    stock_cost, stock_limits = model(x, powers)
    used = {id(v) for part in [stock_cost, *stock_limits] for v in part.variables()}
    for power, flow in zip(powers, flows, strict=True):
        stock_limits += flow * (id(power.variables()[0]) in used)
    return cp.Problem(cp.Minimize(cost), limits), cp.Problem(cp.Minimize(stock_cost), stock_limits)


def check(problem, optimum, tol=1e-3):
    problem.solve(method="spectral", tol=tol)
    report = problem.solver_stats.extra_stats
    assert problem.status == "optimal"
    assert report.lower_bound - 1e-6 * abs(optimum) <= optimum
    assert optimum <= report.upper_bound + 1e-6 * abs(optimum)
    assert problem.value == pytest.approx(optimum, rel=tol + 1e-6)
    assert max(np.max(limit.violation()) for limit in problem.constraints) < 1e-7


@pytest.mark.parametrize("domain", [GRID, GRAPH], ids=["grid", "graph"])
@pytest.mark.parametrize("name", MODELS)
def test_a_design_agrees_with_stock_cvxpy(name, domain):
    problem, stock = both(domain, MODELS[name])
    assert cg.explain(problem).method == "spectral"
    check(problem, stock.solve(solver="CLARABEL"))


@pytest.mark.parametrize("name", ["from_nothing", "worst", "slack_limit"])
def test_the_finish_alone_proves_it(name, monkeypatch):
    monkeypatch.setattr(Loop, "with_interior_point", lambda self, steps, cost, finish: [finish])
    problem, stock = both(GRID, MODELS[name])
    check(problem, stock.solve(solver="CLARABEL"), tol=1e-5)


def test_beside_the_connectivity():
    def model(x, r):
        laplacian = cg.laplacian(GRAPH, x) + np.ones((9, 9))
        is_own = "effective_resistance" in r[0].name()
        lowest = cg.algebraic_connectivity(GRAPH, x) if is_own else cp.lambda_min(laplacian)
        return r[0], [x >= 0, cp.sum(x) <= 5, lowest >= 0.2]

    problem, stock = both(GRAPH, model)
    check(problem, stock.solve(solver="CLARABEL"))


def test_a_budget_goes_to_the_shortest_route_and_has_its_price():
    w, budget = cp.Variable(16, nonneg=True), cp.Parameter(value=2.0)
    spent, hops = cp.sum(w) <= budget, nx.shortest_path_length(nx.Graph(ENDS.tolist()), 0, 7)
    problem = cp.Problem(cp.Minimize(cg.effective_resistance(GRAPH, w, 0, 7)), [spent])
    for budget.value in (2.0, 1e6):
        check(problem, hops**2 / budget.value, tol=1e-6)
        assert spent.dual_value == pytest.approx((hops / budget.value) ** 2, rel=1e-3)
        report, found = problem.solver_stats.extra_stats, cg.circuit(GRAPH, w, 0, 7)
        np.testing.assert_allclose(report.potential, found.voltage)
        np.testing.assert_allclose(report.flow, found.current)


def test_multigrid_spreads_a_budget_evenly_between_two_sides():
    w, side = cp.Variable((60, 60), nonneg=True), np.zeros((60, 60), bool)
    side[0] = True
    bumps = np.random.default_rng(0).random((60, 60))
    resistance = cg.effective_resistance(cg.Grid((60, 60)), w, side, side[::-1], base=bumps)
    # A budget that counts the two sides by half buys 59 layers of 60 faces, each conducting 1.
    charges = np.where(side | side[::-1], 0.5, 1.0)
    spent = cp.sum(cp.multiply(charges, w + bumps))
    check(cp.Problem(cp.Minimize(resistance), [spent <= 59 * 60]), 59 / 60)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_bounds_hold_wherever_it_stops():
    problem, stock = both(GRID, MODELS["from_nothing"])
    optimum = stock.solve(solver="CLARABEL")
    for steps in (1, 4, 12):
        problem.solve(method="spectral", max_iters=steps, warm_start=False)
        report = problem.solver_stats.extra_stats
        assert 0 < report.lower_bound <= optimum <= report.upper_bound < np.inf


@pytest.mark.filterwarnings("ignore:infeasible")
@pytest.mark.parametrize(
    ("model", "status", "value"),
    [
        (lambda w, r: (r(0, 4), [cp.sum(w) <= 1]), "infeasible", np.inf),
        (lambda w, r: (r(0, 2), [cp.sum(w) <= 1, w[1] == 0]), "infeasible", np.inf),
        (lambda w, r: (cp.sum(w), [r(0, 2) <= 1, w <= 1]), "infeasible", np.inf),
        (lambda w, r: (cp.sum(w), [r(0, 2) <= 0]), "infeasible", np.inf),
        (lambda w, r: (r(0, 2) - w[1], []), "unbounded", -np.inf),
        (lambda w, r: (r(0, [0, 4]) + cp.sum(w), [w[0] >= 2]), "optimal", 2),
        (lambda w, r: (cp.maximum(r(1, 1), r(0, 2)), [cp.sum(w) <= 1]), "optimal", 4),
        (lambda w, r: (cp.sum(w), [r(1, 1) <= -1]), "infeasible", np.inf),
    ],
)
def test_statuses(model, status, value):
    w = cp.Variable(3)
    cost, limits = model(w, lambda *ends: cg.effective_resistance(PATH, w, *ends))
    problem = cp.Problem(cp.Minimize(cost), limits)
    assert problem.solve(method="spectral") == pytest.approx(value, rel=1e-3)
    assert problem.status == status


def test_codes_under_a_mask_are_ignored_and_numbers_are_noted():
    def solved(hidden):
        w = cp.Variable(GRID.shape)
        limits = [w >= np.where(MASK, hidden, 0.1), cp.sum(w) <= 6]
        problem = cp.Problem(cp.Minimize(cg.effective_resistance(GRID, w, (0, 0), (4, 5))), limits)
        return problem.solve(method="spectral"), problem.solver_stats.extra_stats.message

    (clean, plain), (coded, _), (charged, note) = solved(0), solved(np.nan), solved(1)
    assert coded == pytest.approx(clean, rel=1e-3) and charged > 1.1 * clean
    assert "masked cells use up" in note and "masked" not in plain


@pytest.mark.parametrize(("combine", "base"), [(sum, 0), (max, 0.1)])
def test_whole_edges_agree_with_brute_force(combine, base):
    ends, pairs = ENDS[:12], PAIRS[:2]
    rates = np.random.default_rng(0).uniform(1, 3, 12)
    best = min(
        combine(
            by_dense_solve(9, ends, base + rates * np.isin(range(12), chosen), *pair)[0]
            for pair in pairs
        )
        for chosen in itertools.combinations(range(12), 4)
    )
    x = cp.Variable(12, boolean=True)
    w = base + cp.multiply(rates, x)
    each = [cg.effective_resistance(cg.Graph(ends, 9), w, *pair) for pair in pairs]
    cost = sum(each) if combine is sum else cp.maximum(*each)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 4])
    assert problem.solve(method="spectral", exact=True, tol=1e-6) == pytest.approx(best)
    assert problem.status == "optimal"

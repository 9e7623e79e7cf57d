"""Trip tables by the path-based master, against potentials and flows in stock cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.geodesic import solve
from cvxgraph.backends.geodesic.engines import path_based

SIDE = 5
CELLS = np.arange(SIDE**2).reshape(SIDE, SIDE)
STREETS = np.r_[
    np.c_[CELLS[:, :-1].ravel(), CELLS[:, 1:].ravel()], np.c_[CELLS[:-1].ravel(), CELLS[1:].ravel()]
]
LINKS = np.r_[STREETS, STREETS[:, ::-1]]
TRIPS = np.zeros((SIDE**2, SIDE**2))
ZONES = [0, 4, 12, 21, 24]
TRIPS[np.ix_(ZONES, ZONES)] = np.random.default_rng(0).uniform(1, 3, (5, 5)) * (1 - np.eye(5))


@pytest.fixture
def only_paths(monkeypatch):
    monkeypatch.setattr(path_based, "TUNING", path_based.Tuning(fewest_arcs=0))
    monkeypatch.setattr(solve, "_OPENINGS", (solve.PATH_BASED,))


def incidence(edges):
    return np.eye(SIDE**2)[edges[:, 1]] - np.eye(SIDE**2)[edges[:, 0]]


def by_atom(edges, w):
    return cg.total_travel_cost(cg.Graph(edges, SIDE**2, directed=edges is LINKS), w, TRIPS), []


def by_potentials(edges, w):
    times = cp.Variable((len(ZONES), SIDE**2))
    rises = [incidence(edges) @ each for each in times]
    rows = [(rise if edges is LINKS else cp.abs(rise)) <= w for rise in rises]
    return cp.sum(cp.multiply(TRIPS[ZONES], times)), [*rows, times[range(5), ZONES] == 0]


def model(kind, edges, travel):
    size, rng = len(edges), np.random.default_rng(1)
    free, x = rng.uniform(0.5, 1.5, size), cp.Variable(size, nonneg=True)
    weights, cost, rows = [free + x], 0, [cp.sum(x) <= 6]
    if kind == "budgets":
        rows += [x <= free, cp.sum(x[: size // 2]) == 2]
    elif kind == "units":
        units = 10 ** rng.uniform(-3, 3, size) * (rng.random(size) < 0.8)
        weights, rows = [free + cp.multiply(units, x)], [units @ x <= 6, x <= 1e3]
    elif kind == "shared and falling":
        weights, rows = [free + 1 - x[np.arange(size) // 3]], [x <= 1, cp.sum(x[: size // 3]) >= 9]
    elif kind == "scenarios":
        weights.append(free[::-1] + 2 * x)
    elif kind == "price":
        cost, rows = 4 * cp.sum(x), [x <= 2]
    elif kind == "ball":
        rows = [cp.norm(x) <= 2]
    elif kind == "smooth":
        cost = 5 * cp.sum_squares(cp.diff(x))
    totals, own = zip(*(travel(edges, w) for w in weights), strict=True)
    return cp.Problem(cp.Maximize(sum(totals) - cost), sum(own, rows))


@pytest.mark.parametrize(
    "kind",
    ["budget", "budgets", "units", "shared and falling", "scenarios", "price", "ball", "smooth"],
)
@pytest.mark.parametrize("edges", [STREETS, LINKS], ids=["undirected", "directed"])
def test_the_bounds_hold_the_optimum(kind, edges, only_paths):
    problem, optimum = model(kind, edges, by_atom), model(kind, edges, by_potentials).solve()
    assert problem.solve(method="gdmp_admm") == pytest.approx(optimum, rel=1e-3)
    report = problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL and report.engines == ("path-based",)
    assert report.lower_bound - 1e-5 <= optimum <= report.upper_bound + 1e-5
    assert all(row.violation().max() <= 1e-8 for row in problem.constraints)


def test_the_flows_are_those_of_a_traffic_equilibrium(only_paths):
    free, capacity = np.random.default_rng(2).uniform((0.5, 1), (1.5, 3), (len(LINKS), 2)).T
    delay = cp.Variable(len(LINKS), nonneg=True)
    conjugate = (0.8 * capacity * (0.15 * free) ** -0.25) @ delay**1.25
    problem = cp.Problem(cp.Maximize(by_atom(LINKS, free + delay)[0] - conjugate))
    problem.solve(method="gdmp_admm", tol=1e-6)

    flows = cp.Variable((len(ZONES), len(LINKS)), nonneg=True)
    demand, traffic = (TRIPS - np.diag(TRIPS.sum(axis=1)))[ZONES], cp.sum(flows, axis=0)
    beckmann = free @ traffic + (0.03 * free * capacity) @ (traffic / capacity) ** 5
    least = cp.Problem(cp.Minimize(beckmann), [flows @ incidence(LINKS) == demand]).solve()
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(least, rel=2e-6)
    assert problem.solver_stats.extra_stats.engines == ("path-based",)
    found = np.array(problem.solver_stats.extra_stats.flow)
    assert found @ incidence(LINKS) == pytest.approx(demand, abs=1e-9)
    assert found.sum(axis=0) == pytest.approx(traffic.value, abs=0.02)


def test_a_solve_that_is_cut_short_keeps_true_bounds(only_paths):
    problem, optimum = (
        model("budget", LINKS, by_atom),
        model("budget", LINKS, by_potentials).solve(),
    )
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="gdmp_admm", max_iters=3)
    report = problem.solver_stats.extra_stats
    assert 0 < report.lower_bound < optimum < report.upper_bound < np.inf


@pytest.mark.parametrize("change", [{"patience": 1}, {"entries_per_arc": 0}])
def test_the_simplex_master_goes_on_after_a_stall_or_without_room(change, monkeypatch):
    monkeypatch.setattr(path_based, "TUNING", path_based.Tuning(fewest_arcs=0, **change))
    optimum = model("budget", LINKS, by_potentials).solve()
    problem = model("budget", LINKS, by_atom)
    assert problem.solve(method="gdmp_admm", tol=1e-6) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("status", [cp.UNBOUNDED, cp.INFEASIBLE])
def test_a_problem_without_an_optimum_is_proved_so(status, monkeypatch):
    monkeypatch.setattr(path_based, "TUNING", path_based.Tuning(fewest_arcs=0))
    x = cp.Variable(len(LINKS), nonneg=True)
    rows = [x[0] <= 1] if status == cp.UNBOUNDED else [cp.norm(x) <= 1, cp.sum(x) >= 20]
    problem = cp.Problem(cp.Maximize(by_atom(LINKS, 1 + x)[0]), rows)
    problem.solve(method="gdmp_admm")
    assert problem.status == status

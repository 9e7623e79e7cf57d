"""Designs for supplies and trip tables, against models in stock cvxpy and brute force."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import cvxgraph as cg
from tests import reference

RNG = np.random.default_rng(0)
STREETS = cg.Graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).to_directed())
TRIPS = RNG.random((16, 16)) * (RNG.random((16, 16)) < 0.5) * (np.arange(16) % 3 == 0)[:, None]
DEPOTS = cg.Graph([(i, 3 + j) for i in range(3) for j in range(4)] + [(7, 8)], directed=True)
MASK = np.arange(42).reshape(6, 7) % 7 == 3
MASK[4] = False


def noise(where):
    supply = RNG.normal(size=where.shape) * where
    return supply - supply[where].mean() * where


def stock_transport(domain, w, supply):
    phi = cp.Variable(supply.size)
    return -supply.ravel() @ phi, [reference.slope_norms(domain, phi) <= reference.flat(w)]


def stock_travel(domain, w, trips):
    rows = [row.sum() * np.eye(len(row))[o] - row for o, row in enumerate(trips) if row.any()]
    values, limits = zip(*(stock_transport(domain, w, row) for row in rows), strict=True)
    return sum(values), list(itertools.chain(*limits))


CASES = {
    "upwind": (cg.Grid(MASK.shape, mask=MASK), noise(~MASK)),
    "forward": (cg.Grid(MASK.shape, scheme="forward", spacing=(1, 2)), noise(MASK | True)),
    "depots": (DEPOTS, np.array([3, 2, 4, -1, -3, -2.5, -2.5, 1, -1])),
    "trips": (STREETS, TRIPS),
}
MODELS = {
    "budget": lambda cost, x: (cp.Maximize(3 * cost), [cp.mean(x) <= 0.2]),
    "least cost": lambda cost, x: (cp.Minimize(cp.sum(x)), [cost >= 1.3]),
    "slack": lambda cost, x: (cp.Maximize(cp.sum(x)), [cp.mean(x) <= 0.2, cost >= 0.5]),
    "polyhedral": lambda cost, x: (cp.Maximize(cost - cp.max(x) / 9), [cp.norm1(x - 0.1) <= 3]),
    "curved": lambda cost, x: (cp.Maximize(cp.sqrt(cost) - cp.sum_squares(x) / 50), []),
}


def twins(case, model):
    domain, data = CASES[case]
    atom = cg.total_travel_cost if case == "trips" else cg.transport_cost
    base = reference.landscape(domain._weight_shape, 1, 0.3)
    x, unit = cp.Variable(base.shape, bounds=[0, 2]), atom(domain, base, data).value
    cost, limits = (stock_travel if case == "trips" else stock_transport)(domain, base + x, data)
    objective, constraints = model(cost / unit, x)
    optimum = cp.Problem(objective, constraints + limits).solve(cp.CLARABEL)
    x.value = None
    return cp.Problem(*model(atom(domain, base + x, data) / unit, x)), optimum


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", CASES)
def test_a_design_matches_stock_cvxpy(case, model):
    problem, optimum = twins(case, MODELS[model])
    problem.solve(method="cvxgraph")
    assert problem.solver_stats.solver_name == "gdmp_admm"
    reference.assert_solved(problem, optimum)
    if case == "trips" and model != "curved":
        assert problem.solver_stats.num_iters <= 25  # rounds of cuts, where ADMM takes hundreds


@pytest.mark.parametrize("case", ["depots", "trips"])
def test_bounds_hold_wherever_a_solve_stops(case):
    problem, optimum = twins(case, MODELS["budget"])
    with pytest.warns(UserWarning, match="max_iters"):
        problem.solve(method="gdmp_admm", max_iters=2)
    report = problem.solver_stats.extra_stats
    assert report.certified
    reference.assert_encloses(report, optimum)


@pytest.mark.parametrize("case", ["depots", "trips"])
def test_statuses(case):
    domain, data = CASES[case]
    w = cp.Variable(domain.num_edges)
    atom = cg.total_travel_cost if case == "trips" else cg.transport_cost
    cost = atom(domain, w, data) / atom(domain, 1, data).value
    for objective, constraints, status in [
        (cp.Minimize(cp.sum(w)), [w >= 1, cp.mean(w) <= 1.01, cost >= 2], cp.INFEASIBLE),
        (cp.Maximize(cost - cp.mean(w) / 2), [w >= 1], cp.UNBOUNDED),
        (cp.Maximize(cost), [w >= 1], cp.UNBOUNDED),
        (cp.Maximize(cp.minimum(cost, 5)), [w >= 1], cp.OPTIMAL),
    ]:
        (problem := cp.Problem(objective, constraints)).solve(method="gdmp_admm")
        assert problem.status == status
    assert problem.value == pytest.approx(5)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_an_earth_movers_distance_is_proven_without_a_variable(sense):
    y, x = np.mgrid[:30, :40]
    disc = 1.0 * (np.hypot(y - 15, x - 10) <= 6)
    cost = cg.transport_cost(cg.Grid(disc.shape), 2, disc - np.roll(disc, 17, axis=1))
    (problem := cp.Problem(sense(cost))).solve(method="cvxgraph")
    assert problem.solver_stats.extra_stats.certified
    reference.assert_solved(problem, 2 * 17 * disc.sum())


def test_a_table_without_a_variable_is_assigned_to_its_shortest_routes():
    ring = cg.Graph([(0, 1), (1, 2), (2, 0)], directed=True)
    problem = cp.Problem(
        cp.Minimize(cg.total_travel_cost(ring, [1, 2, 4], {(0, 2): 10, (2, 1): 2}))
    )
    assert problem.solve(method="gdmp_admm") == pytest.approx(40)
    assert problem.solver_stats.extra_stats.flow == pytest.approx(
        np.array([[10, 10, 0], [2, 0, 2]])
    )


def test_admm_takes_over_where_cuts_stall():
    graph = cg.Graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12)))
    trips, w = np.zeros((144, 144)), cp.Variable(graph.num_edges, bounds=[1, 5])
    trips[0, 143] = trips[11, 132] = 1
    cost, limits = stock_travel(graph, w, trips)
    optimum = cp.Problem(cp.Maximize(cost), [cp.mean(w) <= 2, *limits]).solve(cp.HIGHS)
    problem = cp.Problem(cp.Maximize(cg.total_travel_cost(graph, w, trips)), [cp.mean(w) <= 2])
    problem.solve(method="gdmp_admm")
    reference.assert_solved(problem, optimum)
    history = problem.solver_stats.extra_stats.history
    assert history[-1].iteration > len(history)  # cuts prove bounds at every step, and ADMM not


def test_the_report_has_the_flows_that_meet_the_demand():
    tail, head = reference.edge_ends(STREETS)
    leaving = np.eye(16)[tail] - np.eye(16)[head]
    w, supply = cp.Variable(STREETS.num_edges, bounds=[1, 3]), noise(np.ones(16, bool))
    trips = cg.total_travel_cost(STREETS, w, TRIPS)
    congested = cg.transport_cost(STREETS, w, supply, power=2)
    for cost, expected in [
        (trips, (np.diag(TRIPS.sum(axis=1)) - TRIPS)[::3]),
        (congested, supply),
    ]:
        (problem := cp.Problem(cp.Maximize(cost), [cp.mean(w) <= 1.2])).solve(method="gdmp_admm")
        report = problem.solver_stats.extra_stats
        assert report.flow @ leaving == pytest.approx(expected, abs=1e-9)
        rise = -np.sum(report.potential * expected)
        assert rise == pytest.approx(problem.value * (1 if cost is trips else 2), rel=1e-2)
        assert problem.constraints[0].dual_value == pytest.approx(report.budget_price)


@pytest.mark.parametrize("method", ["gdmp_flow", "gdmp_subgradient"])
def test_the_methods_for_one_distance_refuse(method):
    w = cp.Variable(STREETS.num_edges, bounds=[1, 3])
    for cost in (
        cg.total_travel_cost(STREETS, w, TRIPS),
        cg.transport_cost(STREETS, w, {0: 2, 5: -1, 9: -1}),
    ):
        with pytest.raises(cg.StructureError, match="takes one distance"):
            cp.Problem(cp.Maximize(cost), [cp.mean(w) <= 2]).solve(method=method)


def test_yes_or_no_choices_match_brute_force():
    graph = cg.Graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3)))
    base, trips = reference.landscape(12, 2, 0.3), TRIPS[:9, :9]

    def by_hand(chosen):
        lengths = base * (1 + 3 * np.isin(np.arange(12), chosen))
        times = dijkstra(
            sp.csr_array((lengths, reference.edge_ends(graph)), (9, 9)).toarray(), False
        )
        moved = min(times[0, 5] + times[2, 7], times[0, 7] + times[2, 5])
        return np.sum(trips * times) + moved + times[1, 8]

    x = cp.Variable(12, boolean=True)
    w = cp.multiply(base, 1 + 3 * x)
    total = cg.total_travel_cost(graph, w, trips) + cg.geodesic_distance(graph, w, 1, 8)
    total += cg.transport_cost(graph, w, {0: 1, 2: 1, 5: -1, 7: -1})
    (problem := cp.Problem(cp.Maximize(total), [cp.sum(x) <= 3])).solve(method="cvxgraph")
    assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, "gdmp_integer")
    best = max(map(by_hand, itertools.combinations(range(12), 3)))
    assert problem.value == pytest.approx(by_hand(np.flatnonzero(x.value > 0.5)), rel=1e-3)
    assert problem.value == pytest.approx(best, rel=1e-3)


def test_a_place_that_is_cut_off_is_named():
    line = cg.Graph([("mine", "mill"), ("mill", "port"), ("port", "isle")])
    w, phi, level = cp.Variable(3, nonneg=True), cp.Variable(4), cp.Variable()
    near, far = (cg.geodesic_distance(line, w, "mine", end) for end in ("port", "isle"))
    for gain, limits, words in [
        (near + far, [], "from 'mine' to 'isle'"),
        (near + level, [level <= far], "from 'mine' to 'isle'"),
        (cg.transport_cost(line, w, [3, 0, -1, -2]), [], "from 'mine' to 'isle'"),
        (
            cg.total_travel_cost(line, w, {("mine", "mill"): 1, ("port", "isle"): 1}),
            [],
            "'port' to",
        ),
        (phi[3] - phi[0], [cg.gradient_cone(line, phi, w)], "to 'isle'"),
    ]:
        problem = cp.Problem(cp.Maximize(gain), [w[:2] <= 1, *limits])
        assert problem.solve(method="gdmp_admm") == np.inf
        assert words in problem.solver_stats.extra_stats.message

    ohms = [cg.effective_resistance(line, w, "mine", end) for end in ("port", "isle")]
    with pytest.warns(UserWarning, match="from 'mine' to 'isle'"):
        cp.Problem(cp.Minimize(sum(ohms)), [w <= [1, 1, 0]]).solve(method="spectral")

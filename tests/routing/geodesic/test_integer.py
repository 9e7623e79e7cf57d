"""gdmp_integer as a user meets it: statuses, limits, routing and errors."""

from dataclasses import replace

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.geodesic.integer import route_tree
from cvxgraph.routing.generic import handover

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
TWO_STAGES = cg.Graph([(0, 1), (0, 1), (1, 2), (1, 2)])


def interdiction(side=6, arcs=4):
    graph = cg.Graph.from_networkx(nx.grid_2d_graph(side, side))
    lengths, delays = np.random.default_rng(0).uniform(1, 10, (2, graph.num_edges))
    x = cp.Variable(graph.num_edges, boolean=True)
    ends = ([(row, column) for row in range(side)] for column in (0, side - 1))
    delay = cg.geodesic_distance(graph, lengths + cp.multiply(delays, x), *ends)
    return cp.Problem(cp.Maximize(delay), [cp.sum(x) <= arcs])


def delay(w):
    return cp.Maximize(cg.geodesic_distance(TWO_STAGES, w, 0, 2))


@pytest.fixture(scope="module")
def optimum():
    return interdiction().solve(solver=cp.HIGHS, mip_rel_gap=1e-9)


def test_cvxgraph_proves_what_highs_would(optimum, capsys):
    problem = interdiction()
    assert cg.explain(problem).method == "gdmp_integer"
    assert problem.solve(method="cvxgraph", verbose=True) == pytest.approx(optimum, rel=1e-4)
    history = problem.solver_stats.extra_stats.history
    assert problem.status == cp.OPTIMAL and history[0].gap > 1e-2 > 1e-4 >= history[-1].gap
    assert len(capsys.readouterr().out.splitlines()) == len(history) + 3


@pytest.mark.parametrize("stop", [{"time_limit": 0}, {"max_iters": 1}, {"callback": bool}], ids=str)
def test_a_stopped_solve_has_a_choice_and_a_bound(stop, optimum):
    problem = interdiction()
    value = problem.solve(method="gdmp_integer", exact=True, **stop)
    (x,), report = problem.variables(), problem.solver_stats.extra_stats
    assert problem.status == cp.USER_LIMIT and set(x.value) <= {0, 1} and x.value.sum() <= 4
    assert value == pytest.approx(report.lower_bound) and value <= optimum <= report.upper_bound


def test_a_warm_start_keeps_a_better_choice(optimum):
    problem = interdiction()
    assert problem.solve(method="gdmp_integer", max_iters=1) < optimum
    problem.solve(method="gdmp_integer", exact=True, tol=1e-6)
    again = problem.solve(method="gdmp_integer", max_iters=1, warm_start=True)
    assert again == pytest.approx(optimum)


def test_a_long_search_is_handed_to_highs(optimum, monkeypatch):
    monkeypatch.setattr(handover, "_FEWEST_STEPS", 1)
    monkeypatch.setattr(handover, "_STEPS_PER_ROOT", 0)
    problem = interdiction()
    assert problem.solve(method="cvxgraph") == pytest.approx(optimum, rel=1e-4)
    assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, cp.HIGHS)


def test_a_full_pool_of_routes_gives_way(monkeypatch):
    roomy = interdiction(12, 9).solve(method="gdmp_integer", exact=True, tol=1e-7)
    thin, calls = route_tree.Pool._thin, []
    monkeypatch.setattr(route_tree, "TUNING", replace(route_tree.TUNING, route_entries=0))
    monkeypatch.setattr(route_tree.Pool, "_thin", lambda rows: calls.append(thin(rows)))
    tight = interdiction(12, 9).solve(method="gdmp_integer", exact=True, tol=1e-7)
    assert calls and tight == pytest.approx(roomy)


def test_a_barrier_is_closed_where_rounding_leaves_holes():
    """Two walls fit the budget, each adding 30 to any route. The relaxation spreads them out."""
    grid, x = cg.Grid((14, 16)), cp.Variable((14, 16), boolean=True)
    sides = ([(row, column) for row in range(14)] for column in (0, 15))
    fire = cg.geodesic_distance(grid, 1 + 30 * x, *sides)
    problem = cp.Problem(cp.Maximize(fire), [cp.sum(x) <= 28])
    assert problem.solve(method="cvxgraph", tol=0.1) >= 0.9 * (15 + 2 * 30)
    assert x.value.sum() <= 28 and problem.solver_stats.extra_stats.upper_bound >= 75 - 1e-9


def test_weights_tied_to_whole_numbers_by_a_fraction():
    w, z = cp.Variable(4), cp.Variable(4, integer=True)
    problem = cp.Problem(delay(w), [w == z + np.array([0.5, 0.25, 1, 1]), z >= 0, cp.sum(z) <= 3])
    assert problem.solve(method="gdmp_integer", exact=True) == pytest.approx(2.5)
    assert not (z.value % 1).any()


def test_only_the_declared_entries_are_whole():
    x = cp.Variable(4, boolean=([0, 1],))
    problem = cp.Problem(delay(1 + cp.multiply([5, 5, 1, 1], x)), [x >= 0, cp.sum(x) <= 1.5])
    assert problem.solve(method="gdmp_integer", exact=True) == pytest.approx(2.75)


@pytest.mark.parametrize(
    "limit",
    [
        lambda x: 2 * cp.sum(x) == 3,
        lambda x: x[0] == x[1] + 0.5,
        lambda x: cp.abs(x[0] - 0.5) <= 0.4,
        lambda x: cp.norm(x - 0.5) <= 0.9,
    ],
)
def test_infeasible_though_the_relaxation_is_not(limit):
    x = cp.Variable(4, boolean=True)
    problem = cp.Problem(delay(1 + x), [limit(x)])
    assert problem.solve(method="gdmp_integer") == -np.inf and problem.status == cp.INFEASIBLE


@pytest.mark.parametrize(("total", "status"), [(2, cp.UNBOUNDED), (3, cp.INFEASIBLE)])
def test_unbounded_needs_a_feasible_choice(total, status):
    x, extra = cp.Variable(4, boolean=True), cp.Variable(4, nonneg=True)
    problem = cp.Problem(delay(x + extra), [2 * cp.sum(x) == total, extra[0] <= extra[1]])
    problem.solve(method="gdmp_integer")
    assert problem.status == status


def test_an_optimum_of_zero_is_proved():
    x = cp.Variable(4, boolean=True)
    problem = cp.Problem(delay(cp.multiply([np.pi, 1, np.e, 2], x)), [cp.sum(x) <= 1])
    assert problem.solve(method="gdmp_integer", exact=True) == 0 and problem.status == cp.OPTIMAL


@pytest.mark.parametrize("least", [0, 1e-13])
def test_a_transport_cost_of_zero_is_proved_and_a_tiny_one_is_no_zero(least):
    """Each of two crossings has two roads, and the budget can make only one of them dear."""
    graph = cg.Graph([(0, 1), (0, 1), (2, 3), (2, 3), (1, 2)])
    x = cp.Variable(5, boolean=True)
    w = cp.multiply([np.pi, 1, np.e, 2, 0.3], x) + np.array([0, least, 0, 0, 0.7])
    cost = cg.transport_cost(graph, w, {0: 1, 1: -1, 2: 0.3, 3: -0.3})
    problem = cp.Problem(cp.Maximize(cost), [cp.sum(x) <= 1])
    problem.solve(method="gdmp_integer", exact=True, tol=0.1)
    assert least <= problem.solver_stats.extra_stats.upper_bound < 1e-9
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(least, 0.1, abs=1e-20)


def test_what_is_refused_says_why_and_goes_to_cvxpy():
    z = cp.Variable(4, integer=True, name="z")
    problem = cp.Problem(cp.Minimize(cp.sum(z)), [z >= 0, delay(1 + z).expr >= 4.5])
    with pytest.raises(cg.StructureError, match=r"finite bounds.*limits z"):
        problem.solve(method="gdmp_integer")
    with pytest.raises(cg.StructureError, match='Use method="gdmp_integer"'):
        problem.solve(method="gdmp_admm")
    assert problem.solve(method="cvxgraph") == pytest.approx(6)
    with pytest.raises(TypeError, match="exact must be True or False"):
        interdiction().solve(method="gdmp_integer", exact="yes")

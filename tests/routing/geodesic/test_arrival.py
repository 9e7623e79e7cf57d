"""Models on ``arrival_time``, against the same models on a potential in stock cvxpy."""

import copy
import itertools
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import skfmm

import cvxgraph as cg
from cvxgraph.backends.geodesic.engines.admm.arrival import ArrivalAdmm
from cvxgraph.routing.geodesic.methods import read
from tests.reference import assert_solved, flat, landscape, numbers, slope_norms


def walled():
    """Its last corner is open, but cut off."""
    mask = np.zeros((7, 9), bool)
    mask[2:5, 4] = mask[5, 7:] = mask[6, 7] = True
    return cg.Grid(mask.shape, mask=mask, spacing=(1, 1.5))


def roads(directed):
    """No edge leads to node 20, and none touches node 21."""
    ring = [(i, (i + hop) % 20) for hop in (1, 3, 17) for i in range(20)]
    return cg.Graph([*ring, (20, 9)], 22, directed=directed)


DOMAINS = {
    "grid": (cg.Grid((7, 9)), [(3, 0), (4, 0)]),
    "walled": (walled(), [(3, 0)]),
    "cube": (cg.Grid((3, 4, 4)), [(0, 0, 0)]),
    "graph": (roads(False), [0]),
    "one way": (roads(True), [0, 1]),
}


def stock(domain, w, sources):
    phi = cp.Variable(domain._node_shape)
    return phi, [
        flat(slope_norms(domain, phi)) <= flat(w),
        flat(phi)[numbers(domain, sources)] == 0,
    ]


def at_risk(t, x, far, late):
    value = landscape((t.size,), 1)
    return value @ cp.minimum(t, late * landscape((t.size,), 2, 0.1)), []


MODELS = {
    "at risk": at_risk,
    "priced": lambda t, x, far, late: (cp.mean(cp.minimum(t, late)) - cp.sum_squares(x) / 9, []),
    "two horizons": lambda t, x, far, late: (cp.sum(cp.minimum(t, late) + cp.minimum(t, 3)), []),
    "tail": lambda t, x, far, late: (cp.sum_smallest(t[np.r_[far, -1]], 3) + t[far[0]] / 9, []),
    "first": lambda t, x, far, late: (cp.min(t[far]), []),
    "logs": lambda t, x, far, late: (cp.sum(cp.log(t[far])), []),
    "nested": lambda t, x, far, late: (cp.sqrt(cp.sum(cp.minimum(t[far], late))), []),
    "sum": lambda t, x, far, late: (cp.sum(t[far]), []),
    "entry": lambda t, x, far, late: (2 * t[far[-1]], []),
    "one limit": lambda t, x, far, late: (-cp.sum(x), [t[far[-1]] >= 1.05 * late]),
    "limits": lambda t, x, far, late: (-cp.sum(x), [t[np.r_[far[-3:], -1]] >= 1.02 * late]),
}


def problems(name, model, **attributes):
    domain, sources = DOMAINS[name]
    base, x = (
        landscape(domain._weight_shape, 0, 0.4),
        cp.Variable(domain._weight_shape, **attributes),
    )
    bare = cg.geodesic(domain, base, sources).arrival_time.ravel()
    far = np.argsort(bare)[: np.isfinite(bare).sum()][-8:]
    w, limits = cp.multiply(base, 1 + 3 * x), [x >= 0, x <= 1, cp.sum(x) <= 5]
    for t, cones in (stock(domain, w, sources), (cg.arrival_time(domain, w, sources), [])):
        objective, more = MODELS[model](flat(t), x, far, bare[far[-1]])
        yield cp.Problem(cp.Maximize(objective), limits + more + cones)


@pytest.mark.parametrize(
    ("name", "model"),
    [*itertools.product(("walled", "one way"), MODELS), *((name, "at risk") for name in DOMAINS)],
)
def test_a_concave_function_takes_one_potential_and_proves_its_gap(name, model):
    reference, problem = problems(name, model)
    optimum = reference.solve(solver=cp.CLARABEL)
    problem.solve(method="gdmp_admm")
    assert_solved(problem, optimum)
    assert problem.solver_stats.extra_stats.potential.shape == DOMAINS[name][0]._node_shape
    assert problem.value == pytest.approx(problem.objective.value, rel=1e-12)
    assert all(np.max(limit.violation()) <= 1e-7 for limit in problem.constraints)


@pytest.mark.parametrize("model", ["at risk", "priced", "tail", "first", "logs"])
def test_one_term_of_the_times_keeps_the_weights_eliminated(model):
    _, problem = problems("walled", model)
    assert ArrivalAdmm.accepts(read(problem, "gdmp_admm").instance)


@pytest.mark.parametrize("name", ["walled", "one way"])
@pytest.mark.parametrize(
    "options", [{"solver": "CLARABEL"}, {"solver": "SCS"}, {"method": "cvxgraph"}]
)
def test_other_solvers_agree_also_on_copies(name, options):
    reference, problem = problems(name, "at risk")
    copies = pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)
    optimum = reference.solve(solver=cp.CLARABEL)
    for each in copies:
        assert each.solve(**options) == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("model", ["at risk", "tail", "limits"])
def test_wind_takes_one_potential_too(model, reverse):
    mask, heading = walled().mask, 60 + 30 * np.log(landscape((7, 9), 4))
    grid = cg.Grid(mask.shape, mask=mask, heading=heading, elongation=1 + landscape((7, 9), 5, 0.5))
    base, x = landscape(grid.shape, 0, 0.4), cp.Variable(grid.shape, bounds=[0, 1])
    bare = cg.arrival_time(grid, base, (3, 0), reverse=reverse).value.ravel()
    far = np.argsort(bare)[: np.isfinite(bare).sum()][-8:]
    t = cg.arrival_time(grid, cp.multiply(base, 1 + 3 * x), (3, 0), reverse=reverse)
    objective, limits = MODELS[model](flat(t), x, far, bare[far[-1]])
    problem = cp.Problem(cp.Maximize(objective), [cp.sum(x) <= 5, *limits])
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method="gdmp_admm")
    assert_solved(problem, optimum)


def test_the_way_back_is_against_the_wind():
    grid, e = cg.Grid((1, 5), heading=90, elongation=2), 3**0.5 / 2
    there, back = (cg.arrival_time(grid, 1, (0, 0), reverse=flag) for flag in (False, True))
    assert there.value[0] == pytest.approx(np.arange(5))
    assert back.value[0] == pytest.approx(np.arange(5) * (1 + e) / (1 - e))


def test_whole_edges_match_brute_force():
    graph = cg.Graph([(0, 1), (0, 2), (1, 2), (1, 3), (2, 4), (3, 4), (3, 5), (4, 5)], 7)
    base, x = landscape((8,), 3, 0.5), cp.Variable(8, boolean=True)
    safety = np.arange(7) @ cp.minimum(cg.arrival_time(graph, base + 4 * x, 0), 6)

    def worth(chosen):
        w = base + 4 * np.isin(np.arange(8), chosen)
        return np.arange(7) @ np.minimum(cg.geodesic(graph, w, 0).arrival_time, 6)

    best = max(map(worth, itertools.combinations(range(8), 3)))
    problem = cp.Problem(cp.Maximize(safety), [cp.sum(x) <= 3])
    for method in ("gdmp_integer", "cvxgraph"):
        problem.solve(method=method)
        assert problem.status == cp.OPTIMAL
        assert problem.value == pytest.approx(worth(np.flatnonzero(x.value))) == pytest.approx(best)


def test_values_are_those_of_fast_marching_and_of_dijkstra():
    w, front = landscape((9, 8), 0, 0.5), np.ones((9, 8))
    front[2, 3] = 0
    marched = skfmm.travel_time(front, 1 / w, order=1)
    assert cg.arrival_time(cg.Grid(w.shape), w, (2, 3)).value == pytest.approx(marched)

    graph, w = roads(True), landscape((61,), 1)
    G = graph.to_networkx(w)
    for reverse, H in ((False, G), (True, G.reverse())):
        known = nx.multi_source_dijkstra_path_length(H, {4, 9})
        times = cg.arrival_time(graph, w, [4, 9], reverse=reverse).value
        assert times == pytest.approx([known.get(node, np.inf) for node in range(22)])


WINDY = cg.Grid((7, 9), mask=walled().mask, heading=40, elongation=3), [(3, 0)]


@pytest.mark.parametrize(("domain", "sources"), [DOMAINS["walled"], DOMAINS["one way"], WINDY])
def test_the_gradient_predicts_a_small_change(domain, sources):
    start, step = (landscape(domain._weight_shape, seed, 0.3) for seed in (0, 1))
    w = cp.Variable(start.shape, value=start)
    t = cp.minimum(cg.arrival_time(domain, w, sources), 1e3)
    before, predicted = t.value, t.grad[w].T @ step.ravel("F")
    w.value = start + 1e-7 * step
    assert (t.value - before).ravel("F") / 1e-7 == pytest.approx(predicted, abs=1e-4)


def test_parameters_are_read_at_each_solve():
    grid, x = cg.Grid((6, 7)), cp.Variable((6, 7), bounds=[0, 2])
    base, horizon = cp.Parameter(grid.shape, nonneg=True), cp.Parameter()
    t = cg.arrival_time(grid, base + x, (2, 0))
    problem = cp.Problem(cp.Maximize(cp.sum(cp.minimum(t, horizon))), [cp.sum(x) <= 4])
    for seed, horizon.value in enumerate((6.0, 9.0, 4.0)):
        base.value = landscape(grid.shape, seed, 0.3)
        optimum = copy.deepcopy(problem).solve(solver=cp.CLARABEL)
        problem.solve(method="gdmp_admm")
        assert_solved(problem, optimum)


def test_unreached_places_are_infinite():
    grid, w = walled(), cp.Variable((7, 9), bounds=[1, 2])
    t, budget = cg.arrival_time(grid, w, (3, 0)), [cp.sum(w) <= 70]
    problem = cp.Problem(cp.Maximize(t[6, 8] + t[0, 0]), budget)
    assert problem.solve(method="gdmp_admm") == np.inf
    assert "(6, 8)" in problem.solver_stats.extra_stats.message
    assert cp.Problem(cp.Maximize(cp.minimum(t[6, 8], 5)), budget).solve(method="gdmp_admm") == 5

    reached = np.isfinite(t.value)
    optimum = cp.Problem(cp.Maximize(cp.sum(t[reached])), budget).solve(solver=cp.CLARABEL)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(1.0 * reached, t))), budget)
    with np.errstate(invalid="ignore"):
        problem.solve(method="gdmp_admm")
    assert_solved(problem, optimum)


def test_times_that_nothing_limits_leave_a_finite_bound():
    """Their multipliers must vanish exactly: at unreached places, and behind free weights."""
    graph, value = roads(True), landscape((22,), 1)
    w = landscape((61,), 0, 0.4) + cp.Variable(61, nonneg=True)
    safeties = [value @ cp.minimum(cg.arrival_time(graph, w, source), 4) for source in (0, 1)]
    problem = cp.Problem(cp.Maximize(cp.minimum(*safeties)))
    problem.solve(method="gdmp_admm", max_iters=400)
    assert_solved(problem, 4 * (value.sum() - value[:2].max()))


def test_a_source_cannot_be_delayed():
    w = cp.Variable((3, 3), bounds=[1, 2])
    problem = cp.Problem(cp.Minimize(cp.sum(w)), [cg.arrival_time(cg.Grid((3, 3)), w, (0, 0)) >= 1])
    problem.solve(method="gdmp_admm")
    assert problem.status == cp.INFEASIBLE


def test_times_combine_with_distances_and_with_each_other():
    graph, w = roads(True), cp.Variable(61, bounds=[1, 3])
    there, back = (cg.arrival_time(graph, w, 0, reverse=flag) for flag in (False, True))
    inner = cg.geodesic_distance(graph, w + there[7] / 10, 2, 11)
    problem = cp.Problem(cp.Maximize(cp.min((there + back)[5:15]) + inner), [cp.sum(w) <= 75])
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method="gdmp_admm")
    assert_solved(problem, optimum)


@pytest.mark.parametrize(
    ("domain", "w", "source", "cause"),
    [
        (cg.Grid((3, 3), scheme="forward"), 1, (0, 0), "forward grid"),
        (cg.Grid((3, 3), scheme="forward"), np.ones((3, 3, 2, 2)), (0, 0), "metric"),
        (cg.Graph([(0, 1), (1, 2)], groups=[0, 0]), 1, 0, "share a group"),
        (cg.Grid((3, 3)), -1, (0, 0), "nonnegative"),
        (walled(), 1, (3, 4), "sources"),
    ],
)
def test_what_defines_no_times_is_refused(domain, w, source, cause):
    with pytest.raises(ValueError, match=cause):
        cg.arrival_time(domain, w, source)

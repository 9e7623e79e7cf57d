"""A warm start takes no step where the last proof still holds, and never keeps a stale one."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg

GRAPH = cg.Graph.from_networkx(nx.connected_watts_strogatz_graph(10, 4, 0.3, seed=1))
GRID = cg.Grid((6, 6), diagonals=False)
LOWER = np.random.default_rng(0).uniform(1, 2, 36)


def on_grid(budget, more=lambda w: []):
    w = cp.Variable(GRID.shape, bounds=[LOWER.reshape(6, 6), 5])
    delay = cg.geodesic_distance(GRID, w, (0, 1), (5, 4))
    return cp.Problem(cp.Maximize(delay), [cp.sum(w) <= 70 * budget, *more(w)])


def smooth(budget):
    return on_grid(budget, lambda w: [cp.abs(cp.diff(w)) <= 0.5])


def worst_of_two(budget):
    w = cp.Variable(20, bounds=[LOWER[:20], 5])
    delays = [cg.geodesic_distance(GRAPH, w, source, 5) for source in (0, 9)]
    return cp.Problem(cp.Maximize(cp.minimum(*delays)), [cp.sum(w) <= 36 * budget])


def connectivity(budget):
    w = cp.Variable(20, nonneg=True)
    return cp.Problem(cp.Maximize(cg.algebraic_connectivity(GRAPH, w)), [cp.sum(w) <= budget])


def agents(centre):
    xs = [cp.Variable() for _ in range(10)]
    costs = [cp.square(x - k * centre) for k, x in enumerate(xs)]
    return cp.Problem(cp.Minimize(sum(costs)), [cg.consensus(GRAPH, xs)])


def warm(problem, **options):
    problem.solve(method="cvxgraph", warm_start=True, **options)
    assert problem.status == cp.OPTIMAL
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("build", [on_grid, smooth, worst_of_two, connectivity, agents])
def test_the_bounds_follow_a_parameter_and_an_unchanged_one_takes_no_step(build):
    problem = build(level := cp.Parameter(value=1.0))
    first, level.value = warm(problem), 1
    again = warm(problem)
    assert (again.lower_bound, again.upper_bound) == (first.lower_bound, first.upper_bound)
    assert first.history[-1].iteration > problem.solver_stats.num_iters == 0
    for level.value in (1 + 1e-6, 1 - 1e-6, 1.003, 0.97):
        report, optimum = warm(problem), build(level.value).solve(solver=cp.CLARABEL)
        assert report.lower_bound <= optimum * (1 + 1e-7) <= report.upper_bound * (1 + 2e-7)
        assert max(np.max(each.violation()) for each in problem.constraints) < 1e-4
        if build is not agents and abs(level.value - 1) < 1e-5:
            assert problem.solver_stats.num_iters <= 1


def test_arrays_that_change_in_place_are_seen():
    lower, upper = cp.Parameter(20, value=np.ones(20)), np.full(20, 2.0)
    w = cp.Variable(20, bounds=[0, upper])
    delay = cg.geodesic_distance(GRAPH, w + lower, 0, 5)
    problem = cp.Problem(cp.Maximize(delay), [cp.sum(w) <= 100])
    third = warm(problem).lower_bound / 3
    upper[:] = 3
    assert warm(problem).lower_bound == pytest.approx(4 * third)
    lower.value[:] = 2
    assert warm(problem).lower_bound == pytest.approx(5 * third)
    w.value[:] = 0
    warm(problem)
    assert delay.value == pytest.approx(5 * third)


def test_a_tighter_tol_or_another_solve_in_between_is_no_repeat():
    problem = on_grid(1.0)
    assert warm(problem).gap > 1e-6 >= warm(problem, tol=1e-6).gap
    problem.solve(solver=cp.CLARABEL)
    assert warm(problem).engines and problem.solver_stats.solver_name == "gdmp_admm"


def test_a_parameter_that_a_callback_changed_is_seen():
    problem = connectivity(budget := cp.Parameter(value=1.0))
    first = warm(problem, callback=lambda entry: setattr(budget, "value", 2.0))
    assert warm(problem).lower_bound == pytest.approx(2 * first.lower_bound, rel=2e-3)

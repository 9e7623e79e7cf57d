"""A warm start takes no step where the last proof still holds, and never keeps a stale one."""

import gc
import pickle
import weakref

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


def edited(problem, *more, factor=1.0):
    return cp.Problem(factor * problem.objective, [*problem.constraints, *more])


def encloses(report, problem, factor=1.0):
    optimum = factor * pickle.loads(pickle.dumps(edited(problem))).solve(solver=cp.CLARABEL)
    return report.lower_bound <= optimum * (1 + 1e-7) <= report.upper_bound * (1 + 2e-7)


@pytest.mark.parametrize("build", [on_grid, smooth, worst_of_two, connectivity, agents])
def test_a_new_problem_finds_what_the_last_solve_of_its_variables_left(build):
    first = build(level := cp.Parameter(value=1.0))
    first.solve(method="cvxgraph")
    cold = first.solver_stats.num_iters
    assert encloses(warm(same := edited(first)), same) and same.solver_stats.num_iters <= 1
    level.value = 1.02
    assert encloses(warm(moved := edited(first)), moved) and moved.solver_stats.num_iters < cold
    assert encloses(warm(scaled := edited(first, factor=1e-3)), first, 1e-3)
    assert scaled.solver_stats.num_iters <= 1.5 * cold


@pytest.mark.parametrize("build", [on_grid, connectivity])
def test_an_added_constraint_is_met_and_a_slack_one_costs_no_more_than_a_proof(build):
    warm(first := build(1.0))
    (w,) = first.variables()
    cap, spare = 0.9 * w.value.max(), cp.Variable()
    assert encloses(warm(slack := edited(first, cp.sum(w[:3]) <= 1e3)), slack)
    assert build is connectivity or slack.solver_stats.num_iters == 0
    assert encloses(warm(capped := edited(first, w + spare <= cap, spare >= 0)), capped)
    assert w.value.max() <= cap * (1 + 1e-9)


@pytest.mark.parametrize(
    "atom", [cg.algebraic_connectivity, lambda graph, w: cg.geodesic_distance(graph, 1 + w, 0, 5)]
)
def test_the_multipliers_of_another_graph_prove_nothing(atom):
    w = cp.Variable(20, nonneg=True)
    for seed in range(3):
        graph = cg.Graph.from_networkx(nx.connected_watts_strogatz_graph(10, 4, 0.9, seed=seed))
        problem = cp.Problem(cp.Maximize(atom(graph, w)), [cp.sum(w) <= 5])
        assert encloses(warm(problem), problem)


@pytest.mark.parametrize(
    "build", [lambda b: on_grid(b, lambda w: [cp.log_sum_exp(w) <= 5.7]), connectivity, agents]
)
def test_what_a_solve_leaves_does_not_keep_its_variables_alive(build):
    warm(problem := build(1.0))
    references = [weakref.ref(variable) for variable in problem.variables()]
    del problem
    gc.collect()  # the problem, and then what was kept for as long as it lived
    gc.collect()
    assert all(reference() is None for reference in references)


def trees(budget):
    w = cp.Variable(20, nonneg=True)
    return cp.Problem(cp.Maximize(cg.log_spanning_trees(GRAPH, w)), [cp.sum(w) <= 40 * budget])


def holding(problem, values):
    for variable, value in zip(problem.variables(), values, strict=True):
        variable.value = variable.project(value)
    return problem


@pytest.mark.parametrize("build", [trees, agents])
def test_the_optimal_values_alone_give_the_multipliers(build):
    warm(first := build(1.0))
    problem = holding(build(1.0), [variable.value for variable in first.variables()])
    assert encloses(warm(problem), problem)
    assert problem.solver_stats.num_iters <= first.solver_stats.num_iters / 3


@pytest.mark.parametrize("nodes, has_masses", [(14, False), (40, True), (130, False)])
def test_a_multiple_eigenvalue_is_proven_from_the_point_and_a_poor_point_is_not(nodes, has_masses):
    graph = cg.Graph.from_networkx(nx.connected_watts_strogatz_graph(nodes, 4, 0.3, seed=1))
    masses = np.linspace(1, 3, nodes) if has_masses else None

    def build():
        w = cp.Variable(2 * nodes, bounds=[0, 1])
        value = cg.algebraic_connectivity(graph, w, masses=masses)
        return cp.Problem(cp.Maximize(value), [cp.sum(w) <= nodes])

    exact = warm(first := build(), tol=1e-5)
    best = first.variables()[0].value
    for start, is_proven in ((best, True), (0.99 * best, False), (best[::-1], False)):
        report = warm(problem := holding(build(), [start]))
        assert report.lower_bound <= exact.upper_bound and exact.lower_bound <= report.upper_bound
        assert (problem.solver_stats.num_iters == 1) == is_proven


@pytest.mark.parametrize("value", [1e6, -3.0])
def test_agents_ignore_values_that_are_far_off_or_break_a_constraint(value):
    def build():
        xs = [cp.Variable() for _ in range(10)]
        cost = sum(cp.square(x + k) + cp.abs(x - k) for k, x in enumerate(xs))
        return cp.Problem(cp.Minimize(cost), [cg.consensus(GRAPH, xs), xs[0] >= 0.5])

    warm(cold := build())
    warm(problem := holding(build(), [value] * 10))
    assert problem.value == pytest.approx(cold.value, rel=1e-5)
    assert problem.solver_stats.num_iters <= 1.1 * cold.solver_stats.num_iters


def test_agents_keep_their_design_only_if_the_same_is_asked_for():
    problem = agents(centre := cp.Parameter(value=1.0))

    def design(asked):
        centre.value += 0.1
        problem.solve(method="consensus_admm", warm_start=True, design=asked)
        return problem.solver_stats.extra_stats.design

    assert design("tight") is design("tight")
    own = design(cg.design_consensus(GRAPH, "degree"))
    assert own.name == "degree" and design("degree") is not own

"""``method="online_primal_dual"`` plays the same game, and refuses what it cannot honour."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests import online_reference as ref
from tests.online_reference import OBJECTIVES, TREES

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

METHOD = "online_primal_dual"
BASE, OFFERS = ref.weighted_instance(8, 9, seed=0)
CANDIDATES = cg.Graph([o[:2] for o in OFFERS], 8, weights=[o[2] for o in OFFERS])


def trees(x):
    return cg.log_spanning_trees(CANDIDATES, cp.multiply(CANDIDATES.weights, x), base=BASE)


@pytest.mark.parametrize(("terms", "boolean"), [({"budget": 3}, True), ({"price": 0.3}, False)])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_it_plays_the_game_of_the_class(objective, terms, boolean):
    problem = cg.formation_problem(BASE, CANDIDATES, objective, boolean=boolean, **terms)
    best = ref.best(BASE, objective, OFFERS, **terms)
    for order in (None, np.random.default_rng(0).permutation(9)):
        problem.solve(method=METHOD, order=order)
        arrivals = np.arange(9) if order is None else order
        game = cg.OnlineFormation(BASE, objective, horizon=9, **terms)
        answers = ref.play(game, [OFFERS[i] for i in arrivals])
        assert problem.var_dict["edges"].value[arrivals].tolist() == answers
        assert problem.value == pytest.approx(game.net_value, rel=1e-10)

        report = problem.solver_stats.extra_stats
        assert report.lower_bound - 1e-9 <= best <= report.upper_bound + 1e-9
        assert report.competitive_ratio == pytest.approx(game.competitive_ratio())
        assert problem.status == ("optimal" if report.gap <= 1e-3 else "optimal_inaccurate")
        assert all(constraint.dual_value is None for constraint in problem.constraints)
        assert problem.solver_stats.num_iters == 9


@pytest.mark.parametrize("policy", ["paced_threshold", "paced_forecast"])
def test_the_policy_and_its_settings_are_passed_on(policy):
    problem = cg.formation_problem(BASE, CANDIDATES, TREES, budget=4)
    problem.solve(method=METHOD, policy=policy, theta=1.4, eta=2)
    answers = ref.decisions(BASE, TREES, OFFERS, policy, budget=4, theta=1.4, eta=2)
    assert problem.var_dict["edges"].value.tolist() == answers


def test_a_scaled_problem_with_a_fractional_budget_is_bounded_as_written():
    x = cp.Variable(9, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(5 - 2 * trees(x)), [2 * cp.sum(x) <= 5.8])
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method=METHOD)
    report = problem.solver_stats.extra_stats
    assert x.value.sum() == 2
    assert optimum - 1e-3 <= report.lower_bound <= optimum + 1e-6
    taken = [offer for offer, share in zip(OFFERS, x.value, strict=True) if share]
    expected = 5 - 2 * ref.value(TREES, ref.laplacian(BASE, taken))
    assert [problem.value, report.upper_bound] == pytest.approx([expected, expected])


def test_a_price_is_in_the_units_of_the_objective():
    x = cp.Variable(9, boolean=True)
    cp.Problem(cp.Maximize(4 * trees(x) - 4.4 * cp.sum(x))).solve(method=METHOD)
    assert x.value.tolist() == ref.decisions(BASE, TREES, OFFERS, "exact_gain", theta=1.1)
    assert 0 < x.value.sum() < 9


@pytest.mark.parametrize(("budget", "taken"), [(0, 0), (9, 9), (None, 9)])
def test_a_forced_choice_is_optimal(budget, taken):
    problem = cg.formation_problem(BASE, CANDIDATES, TREES, budget=budget)
    problem.solve(method=METHOD)
    assert (problem.status, problem.var_dict["edges"].value.sum()) == ("optimal", taken)
    assert problem.solver_stats.extra_stats.competitive_ratio == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("budget", [0, 0.5, 1])
def test_a_lone_candidate_keeps_to_its_budget(budget):
    problem = cg.formation_problem(BASE, cg.Graph([(0, 7)]), TREES, budget=budget)
    problem.solve(method=METHOD)
    assert problem.var_dict["edges"].value.tolist() == [budget == 1]


def test_candidates_that_can_do_nothing_use_no_budget():
    candidates = cg.Graph([(1, 1), (0, 7), (2, 5)], weights=[1, 1, 0])
    problem = cg.formation_problem(BASE, candidates, TREES, budget=1)
    problem.solve(method=METHOD)
    assert problem.var_dict["edges"].value.tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("limit", "played"),
    [({"max_iters": 3}, 3), ({"time_limit": 0}, 0), ({"callback": lambda p: p.iteration > 1}, 2)],
)
def test_a_limit_refuses_the_later_offers(limit, played):
    problem = cg.formation_problem(BASE, CANDIDATES, TREES, budget=8)
    problem.solve(method=METHOD, **limit)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", played)
    assert not problem.var_dict["edges"].value[played:].any()
    best = ref.best(BASE, TREES, OFFERS, budget=8)
    assert problem.solver_stats.extra_stats.upper_bound >= best - 1e-9


@pytest.mark.parametrize("terms", [{"budget": 5}, {"price": 0.05}])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_one_iteration_sets_every_result(objective, terms):
    problem = cg.formation_problem(BASE, CANDIDATES, objective, **terms)
    problem.solve(method=METHOD, max_iters=1)
    stats, game = problem.solver_stats, cg.OnlineFormation(BASE, objective, horizon=9, **terms)
    assert problem.var_dict["edges"].value.tolist() == [game.offer(*OFFERS[0])] + [0] * 8
    assert (problem.status, stats.solver_name, stats.num_iters) == ("user_limit", METHOD, 1)
    assert problem.value == pytest.approx(game.net_value)
    report, best = stats.extra_stats, ref.best(BASE, objective, OFFERS, **terms)
    assert report.lower_bound - 1e-9 <= best <= report.upper_bound + 1e-9
    assert report.certified and report.history[-1].gap == report.gap > 1e-3


def test_copies_of_a_solved_problem_agree_in_two_threads():
    problem = cg.formation_problem(BASE, CANDIDATES, TREES, budget=3)
    copies = [copy.deepcopy(problem)]
    value = problem.solve(method=METHOD)
    copies.append(pickle.loads(pickle.dumps(problem)))
    assert copies[1].solver_stats.extra_stats.history == problem.solver_stats.extra_stats.history
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda p: p.solve(method=METHOD), copies)) == [value, value]


def test_a_parameter_is_read_at_each_solve():
    budget = cp.Parameter(nonneg=True)
    problem = cg.formation_problem(BASE, CANDIDATES, TREES, budget=budget)
    for budget.value in (2, 5):
        problem.solve(method=METHOD, policy="quantile")
        answers = ref.decisions(BASE, TREES, OFFERS, "quantile", budget=budget.value)
        assert problem.var_dict["edges"].value.tolist() == answers


def test_a_candidate_that_would_erase_the_base_is_bad_data():
    problem = cg.formation_problem(BASE, cg.Graph([(0, 7)], weights=1e20), TREES, budget=1)
    with pytest.raises(ValueError, match="a candidate's weight is 1e"):
        problem.solve(method=METHOD)


def test_a_negative_budget_is_infeasible():
    x = cp.Variable(9, boolean=True)
    problem = cp.Problem(cp.Maximize(trees(x)), [cp.sum(x) <= -1])
    assert (problem.solve(method=METHOD), problem.status) == (-math.inf, "infeasible")


@pytest.mark.parametrize("boolean", [False, True])
@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x: x[0] + x[1] <= 1, "constraint 0"),
        (lambda x: x[0] == 0, "constraint 0"),
        (lambda x: x[0] >= 1, "constraint 0"),
        (lambda x: x <= 0.5, "constraint 0"),
        (lambda x: x[0] == x[1], "constraint 0|ties entries"),
        (lambda x: cp.sum(x) == 3, "constraint 0"),
        (lambda x: cp.sum(x) >= 3, "constraint 0"),
        (lambda x: np.arange(1, 10) @ x <= 7, "constraint 0"),
        (lambda x: cp.sum_squares(x) <= 2, "constraint 0"),
        (lambda x: cp.log_sum_exp(x) <= 3, "constraint 0"),
        (lambda x: trees(x) >= 3, "second|in no constraint"),
    ],
)
@pytest.mark.parametrize("budget", [False, True])
def test_a_constraint_that_cannot_be_honoured_is_named(constraint, message, boolean, budget):
    x = cp.Variable(9, boolean=True) if boolean else cp.Variable(9, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(trees(x)), [constraint(x)] + [cp.sum(x) <= 4] * budget)
    with pytest.raises(cg.StructureError, match=message):
        problem.solve(method=METHOD)
    assert x.value is None


def test_other_problems_are_refused():
    x, free = cp.Variable(9, bounds=[0, 1]), cp.Variable(9, nonneg=True)
    apart = cg.Graph([(0, 1)], 8)
    problems = {
        "budget or a price": cg.formation_problem(BASE, CANDIDATES, TREES, budget=2, price=1),
        "one nonnegative price": cg.formation_problem(BASE, CANDIDATES, TREES, price=np.arange(9)),
        "disconnected": cg.formation_problem(apart, CANDIDATES, TREES, budget=7),
        "ranges from 0 to inf": cp.Problem(cp.Maximize(trees(free)), [cp.sum(free) <= 3]),
        "weight of one edge": cp.Problem(cp.Maximize(trees(1 - x))),
        "objective's term": cp.Problem(cp.Maximize(trees(x) - cp.sum_squares(x))),
        "is a second": cp.Problem(cp.Maximize(trees(x) - cp.sum(free))),
        "has none": cp.Problem(cp.Maximize(cp.sum(x))),
    }
    for message, problem in problems.items():
        with pytest.raises(cg.StructureError, match=message):
            problem.solve(method=METHOD)


@pytest.mark.parametrize(
    "order", [[0, 1], [0] * 9, list(range(1, 10)), np.arange(9.0), "random", [[0], [1, 2]], 3]
)
def test_an_order_must_be_a_permutation(order):
    with pytest.raises(ValueError, match="order must list"):
        cg.formation_problem(BASE, CANDIDATES, TREES, budget=2).solve(method=METHOD, order=order)

"""The working set, made to serve a graph so small that Clarabel can solve the whole problem."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.working_set import rounds
from tests.reference import assert_encloses, assert_solved

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
SIZE = 12
PATH = cg.Graph([(node, node + 1, 0.2) for node in range(SIZE - 1)])
NEW = PATH.complement()
PRICES = np.random.default_rng(0).uniform(1, 4, NEW.num_edges)
MASSES = np.linspace(1, 5, SIZE)
OBJECTIVES = {
    "connectivity": lambda w: cg.algebraic_connectivity(NEW, w, base=PATH, masses=MASSES),
    "trees": lambda w: cg.log_spanning_trees(NEW, w) + 30,
    "resistance": lambda w: -cg.total_effective_resistance(NEW, w, base=PATH),
    "pair": lambda w: -cg.effective_resistance(NEW, w, 0, SIZE - 1, base=PATH),
    "mixing": lambda w: -cg.mixing_rate(NEW, w, base=PATH),
}
LIMITS = {
    "budget": lambda w: [PRICES @ w <= 2],
    "more than the set can hold": lambda w: [cp.sum(w) == 1.5, w <= 0.06, PRICES @ w <= 3],
    "rows": lambda w: [PRICES @ w <= 2, cg.degrees(NEW, w) >= 0.1, cp.abs(cp.diff(w)) <= 0.2],
    "ball": lambda w: [PRICES @ w <= 2, cp.norm(w) <= 0.5, cp.sum(w[40:43]) == 0.1],
}


@pytest.fixture(autouse=True)
def small_sets(monkeypatch):
    sizes = {"fewest": 0, "fewest_per_node": 2, "first_per_node": 1, "fewest_entering": 6}
    monkeypatch.setattr(rounds, "TUNING", rounds.Tuning(**sizes, largest_share=0.8))


def model(objective, limits="budget"):
    w = cp.Variable(NEW.num_edges, nonneg=True)
    return cp.Problem(cp.Maximize(OBJECTIVES[objective](w)), LIMITS[limits](w))


@pytest.mark.parametrize(
    "objective, limits",
    [(name, "budget") for name in OBJECTIVES] + [("resistance", name) for name in list(LIMITS)[1:]],
)
def test_the_bounds_cover_every_candidate(objective, limits):
    problem = model(objective, limits)
    optimum, price = problem.solve(solver=cp.CLARABEL), problem.constraints[0].dual_value
    for steps in (2, 9):
        problem.solve(method="spectral", max_iters=steps, warm_start=False)
        assert_encloses(problem.solver_stats.extra_stats, optimum)
        assert problem.solver_stats.num_iters <= steps
    problem.solve(method="spectral", warm_start=False)
    assert_solved(problem, optimum)
    assert problem.constraints[0].dual_value == pytest.approx(price, rel=0.1)
    report = problem.solver_stats.extra_stats
    assert report.engines[0] == "working set"
    assert all(a.iteration < b.iteration for a, b in pairwise(report.history))


def test_a_spectral_term_may_be_a_constraint():
    w = cp.Variable(NEW.num_edges, nonneg=True)
    cost = PRICES @ w + cp.sum_squares(w - 0.01)
    problem = cp.Problem(cp.Minimize(cost), [OBJECTIVES["resistance"](w) >= -250])
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method="spectral", warm_start=False)
    assert_solved(problem, optimum)


def test_no_verdict_rests_on_the_set_alone():
    w = cp.Variable(NEW.num_edges, nonneg=True)
    value = OBJECTIVES["connectivity"](w)
    too_much = cp.Problem(cp.Minimize(PRICES @ w), [value >= 1, cp.sum(w) <= 2])
    assert too_much.solve(method="spectral") == np.inf and too_much.status == cp.INFEASIBLE
    endless = cp.Problem(cp.Maximize(OBJECTIVES["trees"](w) - PRICES[1:] @ w[1:]))
    assert endless.solve(method="spectral") == np.inf and endless.status == cp.UNBOUNDED


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_an_infeasible_set_still_leaves_a_point(steps):
    w = cp.Variable(NEW.num_edges, bounds=[0, 1])
    problem = cp.Problem(cp.Minimize(PRICES @ w), [OBJECTIVES["trees"](w) >= 52])
    problem.solve(method="spectral", max_iters=steps)
    assert problem.status == cp.USER_LIMIT and np.isfinite(w.value).all()


def test_a_callback_stops_a_round():
    problem = model("resistance")
    problem.solve(method="spectral", tol=1e-9, callback=lambda progress: progress.iteration >= 3)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters <= 11


def test_a_warm_start_keeps_the_set():
    w, budget = cp.Variable(NEW.num_edges, nonneg=True), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Maximize(OBJECTIVES["resistance"](w)), [PRICES @ w <= budget])
    problem.solve(method="spectral")
    steps, budget.value = problem.solver_stats.num_iters, 2.02
    problem.solve(method="spectral", warm_start=True)
    assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters < steps / 2


@pytest.mark.parametrize("ridge", [0.5, 1e-7])
@pytest.mark.parametrize("is_limited", [False, True])
def test_squares_of_the_weights_get_their_best_duals(ridge, is_limited):
    w = cp.Variable(NEW.num_edges, nonneg=True)
    degrees = cg.degrees(NEW, w)
    cost = PRICES @ w - cp.sum(cp.log(degrees)) + ridge * cp.sum_squares(2 * w - 0.1)
    problem = cp.Problem(cp.Minimize(cost), [degrees <= 0.5, w <= 0.2] * is_limited)
    optimum = problem.solve(solver=cp.CLARABEL)
    problem.solve(method="spectral", warm_start=False)
    assert_solved(problem, optimum)

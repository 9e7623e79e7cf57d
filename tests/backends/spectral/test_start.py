"""Where a solve starts: connectable graphs, the data's units, and the user's guess."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.backends.spectral.test_relaxation import (
    ATOMS,
    LAMBDA,
    RESISTANCE,
    TREES,
    assert_optimal,
    best,
)

PATH = cg.Graph([(0, 1), (1, 2), (2, 3)])
WEB = cg.Graph([(i, (i + k) % 12) for k in (1, 3, 4) for i in range(12)])
PRICES = np.random.default_rng(0).uniform(0.5, 2, 36)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("atom", "optimum"), [(LAMBDA, 2 - 2**0.5), (TREES, 0), (RESISTANCE, 10)])
def test_a_graph_that_only_a_corner_of_the_box_connects(atom, optimum, unit):
    x = cp.Variable(6, bounds=[0, unit])
    problem = cp.Problem(best(atom(PATH, (x[:3] - 3 * x[3:]) / unit)))
    problem.solve(method="spectral")
    assert_optimal(problem, optimum, unit=optimum or 3)


@pytest.mark.parametrize("atom", ATOMS)
def test_a_bridge_that_only_several_rows_together_forbid(atom):
    w = cp.Variable(3, bounds=[0, 1])
    problem = cp.Problem(
        best(atom(PATH, w)), [w[0] + 2 * w[1] <= 3 * w[2], 3 * w[2] <= w[0] + w[1]]
    )
    with pytest.warns(UserWarning, match="can connect"):
        problem.solve(method="spectral")
    assert (problem.status, problem.value) == (
        (cp.OPTIMAL, 0)
        if atom is LAMBDA
        else (cp.INFEASIBLE, np.inf if atom is RESISTANCE else -np.inf)
    )


def test_a_degree_limit_of_zero_cuts_its_node_off():
    w = cp.Variable(36, bounds=[0, 1])
    limits = [cp.diag(cg.laplacian(WEB, w)) <= np.arange(12)]
    problem = cp.Problem(cp.Maximize(LAMBDA(WEB, w)), limits)
    with pytest.warns(UserWarning, match="can connect"):
        assert problem.solve(method="spectral") == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_chained", [False, True])
def test_budgets_of_zero_cut_the_graph_despite_rounding(is_chained, seed):
    rng, w = np.random.default_rng(seed), cp.Variable(36, bounds=[0, 1])
    closed = np.arange(36) % 3 == np.arange(2)[:, None]  # one class of edges is left
    closed[0] |= np.array(WEB.edges).min(axis=1) == 0
    spent = closed * rng.uniform(1, 100, 36) @ w
    limits = [spent[0] <= 0.3 * spent[1], spent[1] <= 0] if is_chained else [spent <= 0]
    limits.append(cp.sum(w) <= 1)
    problem = cp.Problem(cp.Maximize(LAMBDA(WEB, cp.multiply(PRICES, w))), limits)
    with pytest.warns(UserWarning, match="can connect"):
        assert problem.solve(method="spectral") == 0


@pytest.mark.parametrize("budget", [1e-13, 1])
def test_a_tiny_budget_still_connects(budget):
    w = cp.Variable(3, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(TREES(PATH, w)), [cp.sum(w) == budget])
    problem.solve(method="spectral")
    assert_optimal(problem, 3 * np.log(budget / 3), unit=3)


def test_a_graph_in_two_parts_still_has_duals():
    w = cp.Variable(2, bounds=[0, 1])
    budget = cp.sum(w) <= 1.5
    gain = LAMBDA(cg.Graph([(0, 1), (2, 3)]), w) + np.array([2, 3]) @ w
    with pytest.warns(UserWarning, match="can connect"):
        cp.Problem(cp.Maximize(gain), [budget]).solve(method="spectral")
    assert budget.dual_value == pytest.approx(2, rel=1e-2)


def least_cost(atom, w, unit):
    value, level = atom(WEB, w), atom(WEB, np.full(36, unit)).value
    return cp.Problem(
        cp.Minimize(PRICES @ w), [value >= level if value.is_concave() else value <= level]
    )


def priced(atom, w, unit):
    worth = {LAMBDA: unit, TREES: 1, RESISTANCE: 1 / unit}[atom]
    return cp.Problem(best(atom(WEB, w), worth * cp.sum_squares(cp.multiply(PRICES, w) / unit)))


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("model", [least_cost, priced])
def test_units_change_the_steps_by_less_than_two_times(model, atom):
    steps, designs = [], []
    for unit in (1e-6, 1.0, 1e5):
        problem = model(atom, w := cp.Variable(36, nonneg=True), unit)
        problem.solve(method="spectral")
        assert problem.status == cp.OPTIMAL
        steps.append(problem.solver_stats.num_iters)
        designs.append(PRICES @ w.value / unit)
    assert max(steps) < 2 * min(steps) and np.ptp(designs) < 0.02 * max(designs)


@pytest.mark.parametrize("atom", [TREES, RESISTANCE])
@pytest.mark.parametrize("is_constraint", [False, True])
def test_a_good_guess_saves_steps(atom, is_constraint):
    def solved(guess):
        w = cp.Variable(36, nonneg=True, value=guess)
        problem = cp.Problem(best(atom(WEB, w)), [PRICES @ w <= 9])
        problem = least_cost(atom, w, 1.0) if is_constraint else problem
        problem.solve(method="spectral", tol=1e-6 if guess is None else 1e-3, warm_start=True)
        assert problem.status == cp.OPTIMAL
        return w.value, problem.solver_stats.num_iters

    assert solved(solved(None)[0])[1] == 1 < solved(np.ones(36))[1]


def test_values_set_after_a_solve_are_the_next_start():
    w, prices = cp.Variable(36, nonneg=True), cp.Parameter(36, value=PRICES)
    problem = cp.Problem(cp.Maximize(TREES(WEB, w)), [prices @ w <= 9])
    problem.solve(method="spectral", tol=1e-6)
    first, prices.value = w.value, PRICES[::-1]
    problem.solve(method="spectral")
    w.value, prices.value = first, PRICES
    problem.solve(method="spectral", warm_start=True)
    assert problem.solver_stats.num_iters == 1


def test_an_epigraph_of_trees_without_a_budget_claims_no_optimum():
    w, t = cp.Variable(3, nonneg=True), cp.Variable()
    problem = cp.Problem(cp.Maximize(t), [TREES(PATH, w) >= t])
    problem.solve(method="spectral", max_iters=205)
    assert problem.status in (cp.UNBOUNDED, cp.USER_LIMIT)
    assert problem.solver_stats.extra_stats.upper_bound == np.inf

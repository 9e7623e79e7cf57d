"""Whole edges against a greedy method and single swaps that take a spectrum for each trial."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.integer import many_columns, swaps
from cvxgraph.backends.spectral.integer.heuristics import rounding, tabu
from cvxgraph.backends.spectral.working_set import rounds
from tests.backends.spectral.test_relaxation import ATOMS, LAMBDA, RESISTANCE, TREES, best
from tests.backends.spectral.test_rounding import merits
from tests.reference import landscape

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def instance(n, count):
    rng = np.random.default_rng(n)
    tree = [(rng.integers(max(i - 3, 0), i), i) for i in range(1, n)]
    pairs = cg.Graph(rng.integers(0, n, (count, 2)), n, weights=landscape(count, 0, 0.5))
    return cg.Graph(tree, weights=landscape(n - 1, 1, 0.5)), pairs


def greedy_and_swaps(score, size):
    """Return the values at which additions, and then all single moves, stop gaining."""
    x, steps, values = np.zeros(size), np.r_[np.eye(size), np.zeros((1, size))], []
    for may_remove in (False, True):
        while True:
            leaving = steps[np.r_[(x == 1) & may_remove, True]]
            trials = (x + steps[np.r_[x == 0, True], None] - leaving).reshape(-1, size)
            if (scores := score(trials)).max() <= scores[-1] + 1e-9 * abs(scores[-1]):
                break
            x = trials[scores.argmax()]
        values.append(scores[-1])
    return values


def stepwise_choices(monkeypatch):
    found, original = [], rounding._stepwise

    def spy(*args):
        candidates = original(*args)
        found.extend(each.x for each in candidates)
        return candidates

    monkeypatch.setattr(rounding, "_stepwise", spy)
    return found


def factor_only_present_edges(monkeypatch):
    monkeypatch.setattr(swaps, "_STEP", 0)
    monkeypatch.setattr(swaps, "_ORDERING", -1e6)


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("kind", ["budget", "degrees", "price", "groups", "sparse", "filled"])
def test_it_takes_the_steps_of_greedy_and_single_swaps(kind, atom, monkeypatch):
    base, graph = instance(40, 24)
    size = 12 if kind == "groups" else 24
    group, x = np.arange(24) % size, cp.Variable(size, boolean=True)
    rows, limits, price = np.ones((1, size)), np.array([5]), np.zeros(size)
    if kind == "degrees":
        rows, limits = np.r_[rows, np.eye(40)[np.array(graph.edges)].sum(1).T], np.r_[6, [1] * 40]
    if kind == "price":
        gain = np.ptp(merits(atom, base, graph, np.array([[0.0], [1.0]])))
        price = gain / 30 * landscape(size, 2, 0.5)
    if kind in ("sparse", "filled"):
        monkeypatch.setattr("cvxgraph.linalg.laplacian.DENSE_LIMIT", 10)
    if kind == "filled":
        factor_only_present_edges(monkeypatch)

    def score(trials):
        is_allowed = (trials @ rows.T <= limits).all(axis=1)
        scores = np.full(len(trials), -np.inf)
        scores[is_allowed] = merits(atom, base, graph, trials[is_allowed][:, group])
        return scores - trials @ price

    found = stepwise_choices(monkeypatch)
    value = atom(graph, cp.multiply(graph.weights, x[group]), base=base)
    # A gap that any answer meets must not end the solve before those steps.
    cp.Problem(best(value, price @ x), [rows @ x <= limits]).solve(method="spectral", tol=0.9)
    expected = greedy_and_swaps(score, size)
    assert score(np.array(found)) == pytest.approx(expected, rel=1e-7)
    assert score(x.value[None])[0] >= expected[1] - 1e-9 * abs(expected[1])


@pytest.mark.parametrize("atom", ATOMS)
def test_a_warm_sweep_over_budgets_never_falls(atom):
    budget, sign = cp.Parameter(value=5), -1 if atom is RESISTANCE else 1
    problem = cg.formation_problem(*instance(20, 40), atom.__name__, budget=budget, boolean=True)
    values = [sign * problem.solve(method="spectral", tol=0.05)]
    for budget.value in (5, 6):  # with no time, a cold solve has only a rounded relaxation
        values.append(sign * problem.solve(method="spectral", warm_start=True, time_limit=0))
    assert (np.diff(values) >= -1e-9 * abs(values[0])).all()


KINDS = ["budget", "exactly", "degrees", "price", "epigraph", "least cost", "two terms", "apart"]


@pytest.mark.parametrize(("kind", "atom"), list(zip(KINDS, itertools.cycle(ATOMS))))
def test_any_new_edge_on_a_working_set_against_brute_force(kind, atom, monkeypatch):
    monkeypatch.setattr(rounds, "TUNING", replace(rounds.TUNING, fewest=0, fewest_per_node=2))
    monkeypatch.setattr(many_columns, "TUNING", replace(many_columns.TUNING, fewest_held=3))
    for module in (rounding, tabu):  # so that the first answers are poor, and quick
        monkeypatch.setattr(
            module,
            "TUNING",
            replace(module.TUNING, rounds=0, late_rounds=0, samples=1, tabu_work=0),
        )
    tree = instance(9, 1)[0]
    base = tree.edge_subgraph(np.arange(8) != 3) if kind == "apart" else tree
    graph, unit = tree.complement(), np.r_[np.eye(28), np.zeros((1, 28))]
    every = np.array([unit[0] * 0] + [a + b for a, b in itertools.combinations(unit, 2)])
    x, scores, cost = (
        cp.Variable(28, boolean=True),
        merits(atom, base, graph, every),
        landscape(28, 3),
    )
    value = (-1 if atom is RESISTANCE else 1) * atom(graph, x, base=base)
    limits, is_allowed = [cp.sum(x) <= 2], np.ones(len(every), bool)
    if kind == "exactly":
        limits, is_allowed = [cp.sum(x) == 2, x[5] + x[9] >= 1], every[:, [5, 9]].any(axis=1)
    elif kind == "degrees":
        ends = np.eye(9)[np.array(graph.edges)].sum(axis=1)
        limits, is_allowed = [*limits, x @ ends <= 1], (every @ ends <= 1).all(axis=1)
    elif kind == "price":
        value, scores = value - 0.05 * cost @ x, scores - 0.05 * every @ cost
    elif kind == "epigraph":
        limits, value = [*limits, (t := cp.Variable()) <= value], t
    elif kind == "least cost":
        limits.append(value >= (level := np.quantile(scores, 0.9)))
        is_allowed, value, scores = scores >= level, -cost @ x, -every @ cost
    elif kind == "two terms":
        value, scores = (
            value + TREES(graph, x, base=base),
            scores + merits(TREES, base, graph, every),
        )
    problem, optimum = cp.Problem(cp.Maximize(value), limits), scores[is_allowed].max()
    for options in ({"time_limit": 0}, {"exact": True, "tol": 1e-6}):
        problem.solve(method="spectral", **options)
        report, slack = problem.solver_stats.extra_stats, 1e-7 * abs(optimum)
        assert report.lower_bound - slack <= optimum <= report.upper_bound + slack
        assert all(np.max(limit.violation()) < 1e-8 for limit in limits)
    assert "working set" in report.engines
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("atom", [LAMBDA, RESISTANCE])
@pytest.mark.parametrize("is_apart", [False, True])
def test_interlacing_bounds_any_two_new_edges(atom, is_apart, monkeypatch):
    monkeypatch.setattr(rounds, "TUNING", replace(rounds.TUNING, fewest=0, fewest_per_node=2))
    monkeypatch.setattr("cvxgraph.linalg.laplacian.DENSE_LIMIT", 5)
    monkeypatch.setattr(rounding, "_improve", lambda *_: iter(()))
    monkeypatch.setattr(many_columns.Search, "_relax", lambda _: np.arange(3))
    tree = instance(12, 1)[0]
    base, graph = tree.edge_subgraph(np.arange(11) != 3) if is_apart else tree, tree.complement()
    x, sign = cp.Variable(55, boolean=True), -1 if atom is RESISTANCE else 1
    value = 3 * sign * atom(graph, 1e3 * x, base=base) + 1
    problem = cp.Problem(cp.Maximize(value), [np.linspace(2, 3, 55) @ x <= 5.9])
    problem.solve(method="spectral")
    every = np.array([a + b for a, b in itertools.combinations(np.eye(55), 2)])
    bound = (problem.solver_stats.extra_stats.upper_bound - 1) / 3
    assert merits(atom, base, graph, 1e3 * every).max() <= bound < np.inf
    if not is_apart:
        values = np.linalg.eigvalsh(cg.laplacian(base, base.weights).value)[3:]
        expected = values[0] if atom is LAMBDA else -12 * (1 / values).sum()
        assert bound == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("is_filled", [False, True])
@pytest.mark.parametrize("atom", [cp.lambda_min, cp.tr_inv])
def test_leaders_are_chosen_by_the_same_steps(atom, is_filled, monkeypatch):
    base, x = instance(14, 1)[0], cp.Variable(14, boolean=True)
    laplacian, gains = cg.laplacian(base, base.weights), landscape(14, 4)
    if is_filled:
        factor_only_present_edges(monkeypatch)

    def score(trials):
        pins = trials * gains + 1e-12  # so that no leader at all has a value too
        values = np.linalg.eigvalsh(laplacian.value + pins[:, None] * np.eye(14))
        scores = values[:, 0] if atom is cp.lambda_min else -(1 / values).sum(axis=1)
        return np.where(trials.sum(axis=1) <= 4, scores, -np.inf)

    found = stepwise_choices(monkeypatch)
    value = atom(laplacian + cp.diag(cp.multiply(gains, x)))
    cp.Problem(best(value), [cp.sum(x) <= 4]).solve(method="spectral", tol=0.9)
    assert score(np.array(found)) == pytest.approx(greedy_and_swaps(score, 14), rel=1e-7)

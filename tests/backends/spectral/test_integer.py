"""Whole numbers in any spectral design, and exact=True, against brute force."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from tests.backends.spectral.test_relaxation import ATOMS, LAMBDA, RESISTANCE, TREES
from tests.backends.spectral.test_rounding import merits
from tests.reference import landscape

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

NOTHING = cg.Graph([], 5)
EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (1, 3), (2, 4)]
ONE, OTHER = (cg.Graph(EDGES, weights=landscape(8, seed, 0.7)) for seed in (0, 1))
EVERY = np.array(list(itertools.product([0.0, 1.0], repeat=8)))
ENDS, COST, COUNT = np.eye(5)[np.array(EDGES)].sum(axis=1), landscape(8, 2, 0.4), EVERY.sum(axis=1)


def objective(atom, x, graph=ONE):
    return (-1 if atom is RESISTANCE else 1) * atom(graph, cp.multiply(graph.weights, x))


def check(objective, limits, optimum):
    """The heuristic's bounds enclose the optimum, and the exact search proves it."""
    problem = cp.Problem(cp.Maximize(objective), limits)
    for exact in (False, True):
        problem.solve(method="spectral", exact=exact, tol=1e-5 if exact else 1e-3)
        report, slack = problem.solver_stats.extra_stats, 1e-7 * abs(optimum)
        assert report.lower_bound - slack <= optimum <= report.upper_bound + slack
        assert problem.value == pytest.approx(report.lower_bound, rel=1e-7)
        assert all(np.max(limit.violation()) < 1e-8 for limit in limits)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(optimum, rel=1e-4)


KINDS = ["epigraph", "worst", "sum", "levels", "squares", "conic", "degree", "removed", "tied"]


@pytest.mark.parametrize(("kind", "atom"), list(zip(KINDS, itertools.cycle(ATOMS))))
def test_each_kind_matches_brute_force(kind, atom):
    x, t, degrees = cp.Variable(8, boolean=True), cp.Variable(), EVERY @ ENDS
    value, every = objective(atom, x), merits(atom, NOTHING, ONE, EVERY)
    other = merits(atom, NOTHING, OTHER, EVERY)
    limits, allowed = [cp.sum(x) <= 5], COUNT <= 5
    if kind == "epigraph":
        limits, value, every = [t <= value], t - 0.3 * COST @ x, every - 0.3 * EVERY @ COST
        allowed = COUNT >= 0
    elif kind == "worst":
        limits += [t <= value, t <= objective(atom, x, OTHER)]
        value, every = t, np.minimum(every, other)
    elif kind == "sum":
        value = value + 9 * objective(LAMBDA, x, OTHER)
        every = every + 9 * merits(LAMBDA, NOTHING, OTHER, EVERY)
    elif kind == "levels":
        trees = merits(TREES, NOTHING, OTHER, EVERY)
        limits = [value >= 0.5 * every[-1], objective(TREES, x, OTHER) >= trees[-1] - 1]
        allowed = (every >= 0.5 * every[-1]) & (trees >= trees[-1] - 1)
        value, every = -COST @ x, -EVERY @ COST
    elif kind == "squares":
        value, every = value - 0.1 * cp.sum_squares(x @ ENDS), every - 0.1 * (degrees**2).sum(1)
    elif kind == "conic":
        limits.append(cp.diag(x @ ENDS) + np.ones((5, 5)) << 7.2 * np.eye(5))
        allowed &= np.linalg.eigvalsh(degrees[:, :, None] * np.eye(5) + 1)[:, -1] <= 7.2
    elif kind == "degree":
        limits.append(x @ ENDS <= (most := cp.Variable(integer=True)))
        value, every = value - 0.2 * most, every - 0.2 * degrees.max(axis=1)
    elif kind == "removed":
        limits = [cp.sum(x) >= 3, t <= objective(atom, 1 - x), t <= objective(atom, ~x, OTHER)]
        value, every = t, np.minimum(every, other)
    else:
        limits.append((shifted := cp.Variable(8)) == x + 0.5)
        value = objective(atom, shifted - 0.5)
    check(value, limits, every[allowed].max())


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("most", [2, 4])
def test_spanning_trees_match_brute_force(most, atom):
    x, allowed = cp.Variable(8, boolean=True), (COUNT <= 4) & (most >= EVERY @ ENDS).all(axis=1)
    limits = [cp.sum(x) <= 4, x @ ENDS <= most, x[1] + x[5] >= 1]
    every = merits(atom, NOTHING, ONE, EVERY[allowed & EVERY[:, [1, 5]].any(axis=1)])
    check(objective(atom, x), limits, every.max())


def test_several_cables_with_falling_returns():
    graph, x = (
        cg.Graph([(0, 1), (1, 2), (2, 0), (2, 3)], weights=COST[:4]),
        cp.Variable(4, integer=True),
    )
    every = np.array([c for c in itertools.product(range(7), repeat=4) if sum(c) <= 6])
    optimum = merits(TREES, cg.Graph([], 4), graph, np.sqrt(every)).max()
    check(objective(TREES, cp.sqrt(x), graph), [x >= 0, cp.sum(x) <= 6], optimum)


def test_edges_are_chosen_and_weighted_at_once():
    """With weights that sum to one, the best tree is a star, at 1 / (n - 1)."""
    x, w = cp.Variable(8, boolean=True), cp.Variable(8, nonneg=True)
    check(LAMBDA(ONE, w), [w <= x, cp.sum(w) <= 1, cp.sum(x) <= 4], 1 / 4)
    with pytest.warns(UserWarning, match="can connect the graph"):
        check(LAMBDA(ONE, w), [w <= x, cp.sum(w) <= 1, cp.sum(x) <= 3], 0)


def test_other_quantities_match_brute_force():
    x, rises = cp.Variable(8, boolean=True), np.diff(np.eye(5)[np.array(EDGES)], axis=1)[:, 0]
    laplacians = (rises.T * EVERY[COUNT <= 5][:, None]) @ rises
    rates = np.abs(np.linalg.eigvalsh(np.eye(5) - 1 / 5 - 0.3 * laplacians)).max(axis=1)
    check(-cg.mixing_rate(ONE, 0.3 * x), [cp.sum(x) <= 5], -rates.min())
    # Three edges buy the direct one, and a route of two beside it.
    check(-cg.effective_resistance(ONE, x, 0, 1), [cp.sum(x) <= 3], -2 / 3)


def test_infeasible_and_unbounded_rest_on_the_choices():
    z, free = cp.Variable(3, boolean=True), cp.Variable()
    x, every = cp.hstack([np.ones(5), z]), EVERY[EVERY[:, :5].all(axis=1) & (COUNT <= 6)]
    most = merits(LAMBDA, NOTHING, ONE, every).max()
    for margin, status in ((1.001, cp.INFEASIBLE), (0.999, cp.UNBOUNDED)):
        limits = [cp.sum(z) <= 1.9, objective(LAMBDA, x) >= margin * most, free >= z[0]]
        problem = cp.Problem(cp.Maximize(free), limits)
        problem.solve(method="spectral", exact=True)
        assert problem.status == status


def complete(size, seed):
    edges = list(itertools.combinations(range(size), 2))
    graph = cg.Graph(edges, weights=landscape(len(edges), seed, 0.7))
    return cg.Graph([], size), graph


@pytest.mark.parametrize("seed", range(2))
def test_annealing_reaches_the_proven_tree(seed):
    problem = cg.formation_problem(*complete(12, seed), LAMBDA.__name__, budget=11, boolean=True)
    found = problem.solve(method="spectral", seed=seed)
    assert found == pytest.approx(problem.solve(method="spectral", exact=True), rel=1e-9)
    assert problem.status == cp.OPTIMAL and problem.var_dict["edges"].value.sum() == 11


def test_a_stopped_search_keeps_its_choice_and_a_true_bound():
    base, graph = complete(6, 0)
    every = np.array([np.isin(range(15), kept) for kept in itertools.combinations(range(15), 7)])
    optimum = merits(LAMBDA, base, graph, 1.0 * every).max()
    x = cp.Variable(15, boolean=True)
    problem = cp.Problem(cp.Maximize(objective(LAMBDA, x, graph)), [cp.sum_squares(x) <= 7.5])
    problem.solve(method="spectral", exact=True, max_iters=60)
    assert problem.status == cp.USER_LIMIT and x.value.sum() <= 7
    history = problem.solver_stats.extra_stats.history
    assert all(step.lower_bound - 1e-9 <= optimum <= step.upper_bound for step in history)
    assert history[-1].lower_bound == pytest.approx(problem.value)

"""method="spectral" with boolean variables, against brute force and greedy choice."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from tests.backends.spectral.test_relaxation import ATOMS, LAMBDA, RESISTANCE, TREES, best, degrees
from tests.reference import landscape

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def merits(atom, base, graph, choices):
    """Return the quantity for each row of choices, negated if less is better."""
    n = graph.num_nodes
    incidence = np.diff(np.eye(n)[np.array(base.edges + graph.edges)], axis=1)[:, 0]
    weights = np.c_[np.tile(base.weights, (len(choices), 1)), choices * graph.weights]
    values = np.linalg.eigvalsh((incidence.T * weights[:, None, :]) @ incidence)[:, 1:]
    connected, values = values[:, 0] > 1e-9, np.maximum(values, 1e-99)
    found = {
        LAMBDA: values[:, 0],
        TREES: np.log(values).sum(1) - np.log(n),
        RESISTANCE: -n * (1 / values).sum(1),
    }
    return np.where(connected, found[atom], 0 if atom is LAMBDA else -np.inf)


def small(seed):
    rng, kept = np.random.default_rng(seed), [6, 4, 0][seed % 3]
    base = cg.Graph([(i + 1, rng.integers(i + 1)) for i in range(kept)], 7)
    G = nx.connected_watts_strogatz_graph(7, 4, 0.6, seed=seed)
    return (
        base,
        cg.Graph(list(G.edges)[:13], 7, weights=landscape(13, seed, 0.7)),
        8 - kept + seed % 2,
    )


EVERY_CHOICE = np.array(list(itertools.product([0.0, 1.0], repeat=13)))
COST = landscape(13, 9, 0.4)


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["budget", "exactly", "degrees", "costs", "price", "least cost"])
def test_matches_brute_force(kind, seed, atom):
    base, graph, k = small(seed)
    x, every = cp.Variable(13, boolean=True), merits(atom, base, graph, EVERY_CHOICE)
    value, sign = (
        atom(graph, cp.multiply(graph.weights, x), base=base),
        -1 if atom is RESISTANCE else 1,
    )
    count, objective = EVERY_CHOICE.sum(axis=1), best(value)
    if kind == "budget":
        limits, allowed = [cp.sum(x) <= k], count <= k
    elif kind == "exactly":
        limits, allowed = (
            [cp.sum(x) == k, x[0] + x[1] >= 1],
            (count == k) & EVERY_CHOICE[:, :2].any(axis=1),
        )
    elif kind == "degrees":
        limits, allowed = (
            [degrees(graph, x) <= 2],
            (degrees(graph, EVERY_CHOICE.T) <= 2).all(axis=0),
        )
    elif kind == "costs":
        limits, allowed = [COST @ x <= k], k >= EVERY_CHOICE @ COST
    elif kind == "price":
        limits, allowed, every = [], count >= 0, every - 0.3 * count
        objective = best(value, 0.3 * cp.sum(x))
    else:
        level = np.quantile(every, 0.9) - 1e-6
        limits, allowed = [sign * value >= level], every >= level
        objective, every, sign = cp.Minimize(COST @ x), -EVERY_CHOICE @ COST, -1

    problem = cp.Problem(objective, limits)
    problem.solve(method="spectral")
    report, optimum = problem.solver_stats.extra_stats, sign * every[allowed].max()
    assert set(x.value) <= {0, 1} and all(np.max(c.violation()) < 1e-9 for c in limits)
    assert problem.value == pytest.approx(optimum, rel=1e-7)
    assert report.lower_bound - 1e-6 <= optimum <= report.upper_bound + 1e-6
    assert problem.status == (cp.OPTIMAL if report.gap <= 1e-3 else cp.OPTIMAL_INACCURATE)
    assert all(constraint.dual_value is None for constraint in limits)


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("way", ["removed", "integer", "norm"])
def test_other_ways_to_write_a_choice(way, atom):
    base, graph, k = small(1)
    x = cp.Variable(13, **{"integer" if way == "integer" else "boolean": True})
    kept = 1 - x if way == "removed" else x
    limits = [cp.norm1(x) <= k] if way == "norm" else [cp.sum(kept) <= k, x >= 0, x <= 1]
    value = atom(graph, cp.multiply(graph.weights, kept), base=base)
    found = cp.Problem(best(value, 0.01 * COST @ kept), limits).solve(method="spectral")
    every = merits(atom, base, graph, EVERY_CHOICE) - 0.01 * EVERY_CHOICE @ COST
    optimum = every[EVERY_CHOICE.sum(axis=1) <= k].max()
    assert found == pytest.approx(-optimum if atom is RESISTANCE else optimum, rel=1e-7)


def test_booleans_cannot_differ_by_a_fraction():
    base, graph, _ = small(0)
    x = cp.Variable(13, boolean=True)
    problem = cp.Problem(cp.Maximize(TREES(graph, x, base=base)), [x[0] == x[1] + 0.5])
    problem.solve(method="spectral")
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("n", [40, 210])
def test_is_no_worse_than_greedy_and_repeats(n, atom):
    base = cg.Graph.from_networkx(nx.path_graph(n))
    graph = cg.Graph(np.random.default_rng(n).integers(0, n, (30, 2)), n, weights=landscape(30, 0))
    chosen = np.zeros(30)
    for _ in range(5):
        options = np.maximum(chosen, np.eye(30))
        chosen = options[np.argmax(scores := merits(atom, base, graph, options))]
    problem = cg.formation_problem(base, graph, atom.__name__, budget=5, boolean=True)
    value = problem.solve(method="spectral", seed=3)
    assert (-value if atom is RESISTANCE else value) >= scores.max() - 1e-7 * abs(value)
    assert problem.solve(method="spectral", seed=3) == value


@pytest.mark.parametrize("boolean", [False, True])
@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize(("budget", "chosen"), [(0, 0), (99, 1)])
def test_no_budget_and_more_than_enough(budget, chosen, atom, boolean):
    base, graph, _ = small(0)
    problem = cg.formation_problem(base, graph, atom.__name__, budget=budget, boolean=boolean)
    problem.solve(method="spectral")
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(
        atom(graph, chosen * graph.weights, base=base).value, rel=1e-3, abs=1e-9
    )


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize(
    ("edges", "boolean"),
    [([(0, 1), (2, 3)], False), ([(0, 1), (2, 3)], True), ([(0, 1), (1, 2), (2, 3)], True)],
)
def test_it_says_so_if_no_choice_connects(edges, boolean, atom):
    problem = cg.formation_problem(
        cg.Graph([], 4), cg.Graph(edges), atom.__name__, budget=2, boolean=boolean
    )
    with pytest.warns(UserWarning, match="can connect the graph"):
        problem.solve(method="spectral")
    expected = {
        LAMBDA: (cp.OPTIMAL, 0),
        TREES: (cp.INFEASIBLE, -np.inf),
        RESISTANCE: (cp.INFEASIBLE, np.inf),
    }
    assert (problem.status, problem.value) == expected[atom]


def test_a_limit_still_gives_a_feasible_choice():
    base, graph, k = small(0)
    problem = cg.formation_problem(base, graph, "algebraic_connectivity", budget=k, boolean=True)
    problem.solve(method="spectral", time_limit=0)
    assert problem.status == cp.USER_LIMIT
    assert sorted(problem.var_dict["edges"].value) == [0] * (13 - k) + [1] * k


def test_an_integer_that_nothing_bounds_is_named():
    _, graph, _ = small(0)
    with pytest.raises(cg.StructureError, match="integer"):
        cp.Problem(cp.Maximize(LAMBDA(graph, cp.Variable(13, integer=True)))).solve(
            method="spectral"
        )


@pytest.mark.parametrize("seed", range(6))
def test_a_choice_is_found_or_proved_not_to_exist(seed):
    """Every node has two edges, so a connected choice is a Hamiltonian cycle."""
    G = nx.petersen_graph()  # has none, though its relaxation is connected
    G.add_edges_from([(0, 2)] * (seed % 2))
    graph = cg.Graph(list(G.edges), 10, weights=landscape(G.number_of_edges(), seed, 2))
    x, ends = cp.Variable(graph.num_edges, boolean=True), np.eye(10)[np.array(graph.edges)].sum(1)
    problem = cp.Problem(cp.Maximize(TREES(graph, cp.multiply(graph.weights, x))), [x @ ends == 2])
    problem.solve(method="spectral", seed=seed)
    assert (problem.status == cp.INFEASIBLE) == (seed % 2 == 0)
    if seed % 2:
        assert (x.value @ ends == 2).all() and np.isfinite(problem.value)


@pytest.mark.parametrize("atom", ATOMS)
def test_a_level_that_only_the_relaxation_reaches_is_infeasible(atom):
    base, graph, k = small(0)
    most = merits(atom, base, graph, EVERY_CHOICE[EVERY_CHOICE.sum(axis=1) <= k]).max()
    x, sign = cp.Variable(13, boolean=True), -1 if atom is RESISTANCE else 1
    term = atom(graph, cp.multiply(graph.weights, x), base=base)
    for margin in (1e-4, -1e-4):
        limits = [cp.sum(x) <= k, sign * term >= most + margin * abs(most)]
        problem = cp.Problem(cp.Minimize(cp.sum(x)), limits)
        problem.solve(method="spectral")
        assert (problem.status == cp.INFEASIBLE) == (margin > 0)

"""method="spectral" with continuous variables, against closed forms and stock cvxpy."""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.engines import sdp
from tests.atoms.test_spectral import ATOMS
from tests.reference import landscape

LAMBDA, TREES, RESISTANCE = ATOMS


def best(value, cost=0):
    return cp.Maximize(value - cost) if value.is_concave() else cp.Minimize(value + cost)


def assert_optimal(problem, optimum, unit=None, tol=1e-3):
    report, unit = problem.solver_stats.extra_stats, unit or abs(optimum)
    assert problem.status == cp.OPTIMAL
    assert abs(problem.value - optimum) <= 1.01 * tol * unit
    for entry in [report, *report.history]:
        assert entry.lower_bound - 1e-5 * unit <= optimum <= entry.upper_bound + 1e-5 * unit
    for constraint in problem.constraints:
        size = max(1, *(np.abs(arg.value).max() for arg in constraint.args))
        assert np.max(constraint.violation()) <= tol * size


def closed_forms(name, n):
    i, log = np.arange(1, n), np.log
    return {
        "path": (12 / (n * (n * n - 1)), -(n - 1) * log(n - 1), np.sqrt(i * (n - i)).sum() ** 2),
        "star": (1 / (n - 1), -(n - 1) * log(n - 1), (n - 1) ** 3),
        "complete": (
            2 / (n - 1),
            (n - 2) * log(n) - (n - 1) * log(n * (n - 1) / 2),
            n * (n - 1) ** 2 / 2,
        ),
        "cycle": ((2 - 2 * np.cos(2 * np.pi / n)) / n, -(n - 2) * log(n), n * n * (n * n - 1) / 12),
        "petersen": (2 / 15, log(2000) - 9 * log(15), 495),
    }[name]


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("petersen", 10),
        ("path", 2),
        ("complete", 25),
        *((name, n) for name in ("path", "star", "cycle") for n in (9, 230)),
    ],
)
def test_closed_forms(name, n, atom):
    G = nx.petersen_graph() if name == "petersen" else getattr(nx, f"{name}_graph")(range(n))
    graph = cg.Graph.from_networkx(G)
    w = cp.Variable(graph.num_edges, nonneg=True)
    problem = cp.Problem(best(atom(graph, w)), [cp.sum(w) == 1])
    problem.solve(method="spectral")
    assert_optimal(problem, closed_forms(name, n)[ATOMS.index(atom)], (n - 1) * (atom is TREES))
    assert problem.solver_stats.extra_stats.gap <= 1e-3


@pytest.mark.parametrize(("name", "n"), [("star", 60), ("path", 60), ("complete", 30)])
def test_a_small_connectivity_problem_reaches_high_accuracy(name, n):
    graph = cg.Graph.from_networkx(getattr(nx, f"{name}_graph")(range(n)))
    w = cp.Variable(graph.num_edges, nonneg=True)
    problem = cp.Problem(best(LAMBDA(graph, w)), [cp.sum(w) <= 1])
    problem.solve(method="spectral", tol=1e-7)
    assert_optimal(problem, closed_forms(name, n)[0], tol=1e-7)
    assert problem.solver_stats.num_iters < 40


def stock(atom, graph, w, base=None):
    n = graph.num_nodes
    basis = np.linalg.qr(np.eye(n) - 1 / n)[0][:, :-1]
    L = 0
    for each, weights in [(graph, w), *([(base, base.weights)] if base else [])]:
        incidence = np.diff(basis[np.array(each.edges)], axis=1)[:, 0]
        L = L + incidence.T @ cp.diag(weights) @ incidence
    if atom is LAMBDA:
        return cp.lambda_min(L)
    return cp.log_det(L) - np.log(n) if atom is TREES else n * cp.matrix_frac(np.eye(n - 1), L)


def random_graphs(seed, n=10):
    rng = np.random.default_rng(seed)
    base = cg.Graph(
        [(i, rng.integers(i)) for i in range(1, n - seed % 3)],
        n,
        weights=landscape(n - 1 - seed % 3, seed, 0.5),
    )
    return base, cg.Graph.from_networkx(nx.connected_watts_strogatz_graph(n, 6, 0.5, seed=seed))


def degrees(graph, x):
    return np.eye(graph.num_nodes)[np.array(graph.edges)].sum(axis=1).T @ x


def least_cost(f, x, graph):
    level = 0.4 * np.ones(x.size)
    bound = f(level).value
    return cp.Minimize(landscape(x.size, 1, 0.5) @ x), [
        f(x) >= bound if f(x).is_concave() else f(x) <= bound
    ]


MODELS = {
    "budget": lambda f, x, g: (best(f(x)), [cp.sum(x) <= 4]),
    "costs": lambda f, x, g: (best(f(x)), [landscape(x.size, 1) @ x <= 3]),
    "price": lambda f, x, g: (best(f(x), (3 if f(x).is_convex() else 0.2) * cp.sum(x)), []),
    "degrees": lambda f, x, g: (best(f(x)), [cp.sum(x) <= 6, degrees(g, x) <= 1.3]),
    "regular": lambda f, x, g: (best(f(x)), [degrees(g, x) == 1]),
    "ball": lambda f, x, g: (best(f(x)), [cp.norm(x) <= 1]),
    "quadratic": lambda f, x, g: (best(f(x), cp.sum_squares(x)), []),
    "smooth": lambda f, x, g: (best(f(x)), [cp.sum(x) <= 5, cp.abs(cp.diff(x)) <= 0.1]),
    "exponential": lambda f, x, g: (best(f(x)), [cp.sum(cp.exp(x)) <= x.size + 6]),
    "concave weights": lambda f, x, g: (best(f(cp.sqrt(x))), [cp.sum(x) <= 2]),
    "least cost": least_cost,
}


def twins(write, atom, seed):
    (base, graph), problems = random_graphs(seed), []
    for ours in (True, False):
        x, below = cp.Variable(graph.num_edges), cp.Variable(graph.num_edges)
        more = []

        def f(w, ours=ours, more=more, below=below):
            if ours:
                return atom(graph, w, base=base)
            if isinstance(w, cp.Expression) and not w.is_affine():
                more.append(below <= w)
                w = below
            return stock(atom, graph, w, base)

        objective, constraints = write(f, x, graph)
        problems.append(cp.Problem(objective, [x >= 0, x <= 1, *constraints, *more]))
    problems[1].solve(solver=cp.CLARABEL)
    return problems


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_stock_cvxpy(name, atom, seed):
    problem, reference = twins(MODELS[name], atom, seed)
    problem.solve(method="spectral")
    assert_optimal(problem, reference.value, 9 * (atom is TREES and name != "least cost"))


@pytest.mark.parametrize(
    ("name", "atom"),
    [
        *itertools.product(["budget", "ball", "least cost"], [TREES, RESISTANCE]),
        ("budget", LAMBDA),
        ("least cost", LAMBDA),
    ],
)
def test_duals_match_clarabel(name, atom):
    problem, reference = twins(MODELS[name], atom, 0)
    problem.solve(method="spectral", tol=1e-6)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("name", ["budget", "degrees", "least cost"])
def test_gradient_steps_agree_where_the_interior_point_method_is_out_of_reach(name, monkeypatch):
    monkeypatch.setattr(sdp, "TUNING", sdp.Tuning(most_nodes=0))
    problem, reference = twins(MODELS[name], LAMBDA, 1)
    problem.solve(method="spectral")
    assert_optimal(problem, reference.value)


def test_one_quantity_under_a_bound_on_another():
    (base, graph), problems = random_graphs(0), []
    for f in (
        lambda atom, x: atom(graph, x, base=base),
        lambda atom, x: stock(atom, graph, x, base),
    ):
        x = cp.Variable(graph.num_edges, bounds=[0, 1])
        problems.append(cp.Problem(cp.Maximize(f(TREES, x)), [cp.sum(x) <= 4, f(LAMBDA, x) >= 1.3]))
    problems[0].solve(method="cvxgraph")
    assert problems[0].solver_stats.solver_name == "spectral"
    assert_optimal(problems[0], problems[1].solve(solver=cp.CLARABEL), 9)


@pytest.mark.parametrize("atom", ATOMS)
def test_statuses(atom):
    base, graph = random_graphs(0)
    x = cp.Variable(graph.num_edges, nonneg=True)
    value = atom(graph, x, base=base)
    impossible = value >= 1e3 if value.is_concave() else value <= 1e-3
    for limits in (
        [cp.sum(x) <= -1],
        [degrees(graph, x) >= 2, cp.sum(x) <= 3],
        [x <= 1, impossible],
    ):
        problem = cp.Problem(best(value), limits)
        problem.solve(method="spectral")
        assert problem.status == cp.INFEASIBLE and problem.solver_stats.num_iters < 500
    if atom is not RESISTANCE:
        assert cp.Problem(best(value)).solve(method="spectral") == np.inf


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("atom", ATOMS)
def test_limits_and_warm_starts_on_a_sparse_graph(atom):
    rng, base = np.random.default_rng(0), cg.Graph.from_networkx(nx.cycle_graph(300))
    problem = cg.formation_problem(
        base, cg.Graph(rng.integers(0, 300, (120, 2)), 300), atom.__name__, budget=10
    )
    optimum = problem.solve(method="spectral", tol=1e-4)
    steps, unit = problem.solver_stats.num_iters, 299 if atom is TREES else optimum
    assert atom(
        problem.objective.expr.spec.graph, problem.var_dict["edges"].value, base=base
    ).value == pytest.approx(optimum, rel=1e-5)
    problem.solve(method="spectral", tol=1e-3, warm_start=True)
    assert problem.solver_stats.num_iters < steps
    problem.solve(method="spectral", tol=1e-9, max_iters=1)
    report = problem.solver_stats.extra_stats
    assert problem.status == cp.USER_LIMIT
    assert report.lower_bound - 1e-4 * unit <= optimum <= report.upper_bound + 1e-4 * unit


def test_weights_that_can_only_be_negative_are_bad_data():
    graph, x = cg.Graph([(0, 1), (1, 2)]), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(LAMBDA(graph, cp.multiply([1, -2], x))), [x <= 1])
    with pytest.raises(ValueError, match=r"w\[1\] is -2"):
        problem.solve(method="spectral")

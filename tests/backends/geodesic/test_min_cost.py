"""gdmp_flow, against HiGHS on the linear program."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import cvxgraph as cg
from cvxgraph.backends.geodesic.engines.admm.base import Admm
from tests.reference import assert_encloses, edge_ends


def by_highs(graph, sources, targets, low, high, price, budget):
    """The unknowns are the weights, the potential and the distance."""
    m, n = graph.num_edges, graph.num_nodes
    tail, head = edge_ends(graph)
    nodes = sp.eye_array(n, format="csr")
    rise = nodes[head] - nodes[tail]
    rows = [[-sp.eye_array(m), sign * rise, None] for sign in ([1] if graph.directed else [1, -1])]
    rows += [[None, -nodes[targets], np.ones((len(targets), 1))], [price[None], None, None]]
    matrix = sp.block_array(rows)
    potentials = [(0, 0) if node in sources else (None, None) for node in range(n)]
    return linprog(
        -np.eye(m + n + 1)[-1],
        matrix,
        np.r_[np.zeros(matrix.shape[0] - 1), budget],
        bounds=[*zip(low, high, strict=True), *potentials, (None, None)],
        options={"presolve": False},
    )


def random_case(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(6, 40), rng.integers(60, 140)
    graph = cg.Graph(rng.integers(0, n, (m, 2)), n, directed=bool(seed % 2))
    draw = (
        (lambda: rng.integers(0, 4, m).astype(float)) if seed % 3 else (lambda: 3 * rng.random(m))
    )
    low = draw()
    high = np.where(rng.random(m) < rng.choice([0, 0.3, 1]), np.inf, low + draw())
    price = np.ones(m) if seed % 4 == 0 else draw() + (rng.random(m) < 0.9)
    budget = price @ low + rng.choice([0, 0.5, 5, 50, 1e4])
    return graph, [0, 1][: 1 + seed % 2], [2, 3, 4][: 1 + seed % 3], low, high, price, budget


def problem_of(graph, sources, targets, low, high, price, budget):
    w = cp.Variable(graph.num_edges)
    delay = cg.geodesic_distance(graph, w, sources, targets)
    return cp.Problem(cp.Maximize(delay), [w >= low, w <= high, price @ w <= budget]), w


@pytest.mark.parametrize("seed", range(120))
def test_matches_highs(seed):
    graph, sources, targets, low, high, price, budget = case = random_case(seed)
    expected = by_highs(*case)
    problem, w = problem_of(*case)
    problem.solve(method="gdmp_flow")
    if expected.status == 3:
        assert problem.status == cp.UNBOUNDED
        return
    report, exactly = problem.solver_stats.extra_stats, {"rel": 1e-9, "abs": 1e-11}
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(-expected.fun, **exactly)
    assert report.upper_bound == pytest.approx(problem.value, **exactly)
    assert cg.geodesic(graph, w.value, sources, targets).distance == pytest.approx(
        problem.value, **exactly
    )
    assert (w.value >= low).all() and (w.value <= high).all()
    assert price @ w.value <= budget * (1 + 1e-12)

    # The duals prove the same value, and together they equal the flow.
    at_low, at_high, of_budget = (constraint.dual_value for constraint in problem.constraints)
    assert of_budget == report.budget_price
    proven = of_budget * budget - at_low @ low + at_high @ np.where(np.isinf(high), 0, high)
    assert proven == pytest.approx(problem.value, rel=1e-8, abs=1e-8)
    np.testing.assert_allclose(of_budget * price - at_low + at_high, abs(report.flow), atol=1e-9)


def test_zero_lengths_and_no_upper_bound_give_the_minimum_cut():
    nx = pytest.importorskip("networkx")
    G = nx.gnm_random_graph(40, 160, seed=1)
    graph = cg.Graph.from_networkx(G)
    problem = cg.gdmp_problem(graph, 0, 39, lower=0, upper=None, budget=1)
    problem.solve(method="gdmp_flow")
    assert problem.value == pytest.approx(1 / nx.edge_connectivity(G, 0, 39), rel=1e-12)


def test_labels_parallel_edges_and_self_loops_keep_their_places():
    graph = cg.Graph([("b", "c"), ("b", "b"), ("b", "a"), ("c", "b")], weights=[1, 7, 2, 3])
    problem = cg.gdmp_problem(graph, "a", "c", lower=graph.weights, upper=[9, 9, 2, 9], budget=17)
    assert problem.solve(method="cvxgraph") == pytest.approx(6)
    assert problem.solver_stats.solver_name == "gdmp_flow"
    np.testing.assert_allclose(problem.var_dict["weights"].value, [4, 7, 2, 4])
    np.testing.assert_allclose(problem.var_dict["potential"].value, [2, 6, 0])
    np.testing.assert_allclose(problem.solver_stats.extra_stats.flow, [0.5, 0, -1, -0.5])


@pytest.mark.parametrize("method", ["gdmp_flow", "gdmp_admm", "gdmp_subgradient"])
def test_a_budget_that_must_be_spent_and_no_budget_at_all(method):
    graph, w = cg.Graph([(0, 1), (1, 2), (2, 3)]), cp.Variable(3, bounds=[1, [2, 3, 9]])
    objective = cp.Maximize(cg.geodesic_distance(graph, w, 0, 2))
    assert cp.Problem(objective).solve(method=method) == pytest.approx(5, rel=1e-3)
    assert cp.Problem(objective, [cp.sum(w) == 12]).solve(method=method) == pytest.approx(
        5, rel=1e-3
    )
    assert w.value.sum() == pytest.approx(12)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_an_early_stop_keeps_its_bounds():
    case = random_case(12)
    problem, _ = problem_of(*case[:-1], case[-2] @ case[3] + 20)
    optimum = problem.solve(method="gdmp_flow")
    assert problem.solver_stats.num_iters > 3
    problem.solve(method="gdmp_flow", max_iters=2)
    assert problem.status == cp.USER_LIMIT
    assert_encloses(problem.solver_stats.extra_stats, optimum, 1e-12)


def parallel_routes(count):
    """Return the problem and its optimum: the level to which the budget fills the shortest."""
    lengths, stops = np.linspace(1, 2, count), np.arange(2, count + 2)
    graph = cg.Graph(np.r_[np.c_[0 * stops, stops], np.c_[stops, 0 * stops + 1]])
    low = np.tile(lengths / 2, 2)
    budget = low.sum() + np.maximum(1.8 - lengths, 0).sum()
    return cg.gdmp_problem(graph, 0, 1, lower=low, upper=3, budget=budget), 1.8


@pytest.mark.parametrize(
    ("count", "method", "solver"),
    [(300, "cvxgraph", "gdmp_flow"), (2000, "cvxgraph", "gdmp_admm"), (2000, *["gdmp_flow"] * 2)],
)
def test_only_the_automatic_choice_turns_to_admm_and_only_for_many_paths(count, method, solver):
    problem, optimum = parallel_routes(count)
    exact = solver == "gdmp_flow"
    assert problem.solve(method=method) == pytest.approx(optimum, rel=1e-9 if exact else 1e-3)
    assert problem.solver_stats.solver_name == solver
    assert exact or problem.solver_stats.num_iters < count / 4
    assert_encloses(problem.solver_stats.extra_stats, optimum, 1e-12)


def test_the_paths_go_on_where_admm_is_no_quicker(monkeypatch):
    monkeypatch.setattr(Admm, "certify", lambda *args: None)
    problem, optimum = parallel_routes(1200)
    assert problem.solve(method="cvxgraph") == pytest.approx(optimum, rel=1e-9)
    assert problem.solver_stats.extra_stats.engines == ("min-cost flow", "reduced ADMM")


@pytest.mark.parametrize("method", ["gdmp_flow", "gdmp_admm", "gdmp_subgradient"])
def test_an_unreachable_target_is_unbounded(method):
    graph = cg.Graph([(0, 1), (2, 1)], directed=True)
    problem = cg.gdmp_problem(graph, 0, 2, lower=1, upper=2, budget=3)
    assert (problem.solve(method=method), problem.status) == (np.inf, cp.UNBOUNDED)


@pytest.mark.parametrize("method", ["gdmp_flow", "gdmp_subgradient"])
@pytest.mark.parametrize(
    ("write", "named"),
    [
        (lambda w, d: (d, [cp.norm1(w - 1) <= 1]), "constraint 1, norm1"),
        (lambda w, d: (d, [cp.sum(w) <= 5, w[0] + w[1] <= 3]), "constraint 2.* is a second"),
        (lambda w, d: (d, [w[0] - w[1] <= 1]), "constraint 1"),
        (lambda w, d: (d - cp.sum_squares(w), []), "quad_over_lin"),
        (lambda w, d: (d - w[0], []), "further term"),
        (lambda w, d: (-cp.sum(w), [d >= 3]), "another use"),
    ],
)
def test_what_they_cannot_take_is_named(method, write, named):
    w = cp.Variable(3, nonneg=True)
    objective, constraints = write(
        w, cg.geodesic_distance(cg.Graph([(0, 1), (1, 2), (0, 2)]), w, 0, 2)
    )
    problem = cp.Problem(cp.Maximize(objective), [w <= 4, *constraints])
    with pytest.raises(cg.StructureError, match=f'{named}.*method="gdmp_admm"'):
        problem.solve(method=method)
    assert w.value is None
    assert cg.explain(problem).method == "gdmp_admm"

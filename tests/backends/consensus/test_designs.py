"""The designs against dense eigenvalues, closed forms and SDPs written without our atoms."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.consensus import spectrum
from cvxgraph.backends.consensus.tuning import DesignTuning
from tests.routing.consensus.cases import GRAPHS, METHOD, build, least_squares, matrices

OPTIMISED = ["connectivity", "spectrum", "joint", "condition"]
LOLLIPOP = cg.Graph.from_networkx(nx.lollipop_graph(5, 3))
MESSY = cg.Graph([("a", "b"), ("b", "a"), ("b", "b"), ("b", "c")], weights=[1e3, 2e3, 5, 40])


def assert_valid(design, rel=1e-9):
    W, L = matrices(design)
    q = L.diagonal() + design.proximal
    assert design.weights.min() >= 0 and design.proximal.min() >= 0
    assert np.linalg.eigvalsh(W + np.diag(design.proximal))[0] >= -1e-13 * q.max()
    assert design.condition == pytest.approx(q.mean() / np.linalg.eigvalsh(L)[1], rel=rel)


@pytest.mark.parametrize("graph", [GRAPHS["ring"], GRAPHS["star"], MESSY, cg.Graph([(0, 1)])])
@pytest.mark.parametrize("name", ["degree", "tight", *OPTIMISED])
def test_every_design_is_valid_and_knows_its_condition(graph, name):
    assert_valid(cg.design_consensus(graph, name))


def test_the_formulas_keep_the_weights():
    degree, tight = (cg.design_consensus(LOLLIPOP, name) for name in ("degree", "tight"))
    W, L = matrices(degree)
    top = nx.normalized_laplacian_spectrum(LOLLIPOP.to_networkx()).max()
    np.testing.assert_array_equal([degree.weights, tight.weights], [LOLLIPOP.weights] * 2)
    np.testing.assert_allclose(degree.proximal, W.sum(axis=1))
    np.testing.assert_allclose(tight.proximal, (top - 1) * L.diagonal())


def reference(graph, name, tradeoff):
    n, w = graph.num_nodes, cp.Variable(graph.num_edges, nonneg=True)
    B = np.array([np.eye(n)[u] - np.eye(n)[v] for u, v in graph.edges])
    L, level, q = B.T @ cp.diag(w) @ B, cp.Variable(), cp.Variable(n)
    constraints = [L + 100 * np.ones((n, n)) >> level * np.eye(n), cp.diag(q) >> L]
    if name == "condition":
        return cp.Problem(cp.Minimize(cp.mean(q)), [*constraints, level == 1]).solve(cp.CLARABEL)
    stiffness = {"connectivity": 0, "spectrum": cp.max(q), "joint": cp.mean(q)}[name]
    cost = cp.Minimize(cp.inv_pos(level) + (tradeoff or 0) * stiffness)
    return cp.Problem(cost, [*constraints, cp.sum(w) == graph.weights.sum()]).solve(cp.CLARABEL)


@pytest.mark.parametrize(("method", "rel"), [("sdp", 1e-5), ("first_order", 1e-2)])
@pytest.mark.parametrize("name", OPTIMISED)
def test_an_optimised_design_reaches_its_optimum(name, method, rel):
    tradeoff = 0.2 if name in ("spectrum", "joint") else None
    design = cg.design_consensus(LOLLIPOP, name, method=method, tradeoff=tradeoff)
    assert_valid(design)
    assert design.weights.sum() == pytest.approx(LOLLIPOP.weights.sum())
    value = (1 / design.connectivity) + (tradeoff or 0) * design.condition * design.connectivity
    value = design.condition if name == "condition" else value
    assert value == pytest.approx(reference(LOLLIPOP, name, tradeoff), rel=rel)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
def test_a_design_keeps_the_constraints_added_to_its_problem(solver):
    sdp = cg.consensus_design_problem(LOLLIPOP, "joint")
    weights, proximal = sdp.var_dict["weights"], sdp.var_dict["proximal"]
    capped = cp.Problem(sdp.objective, [*sdp.constraints, weights <= 1.5, proximal >= 9])
    with pytest.raises(ValueError, match="Solve it first"):
        cg.design_consensus(LOLLIPOP, capped)
    capped.solve(solver=solver)
    assert_valid(design := cg.design_consensus(LOLLIPOP, capped))
    assert design.weights.max() == pytest.approx(1.5, rel=1e-3) and design.proximal.min() > 8.99


def test_a_proximal_term_that_is_too_small_is_raised():
    sdp = cg.consensus_design_problem(LOLLIPOP, "condition")
    sdp.solve(solver=cp.SCS)
    sdp.var_dict["proximal"].value = 0.5 * sdp.var_dict["proximal"].value
    assert_valid(cg.design_consensus(LOLLIPOP, sdp))


@pytest.mark.parametrize(
    "G", [nx.ring_of_cliques(6, 15), nx.random_regular_graph(4, 90, 0), nx.path_graph(300)]
)
def test_the_sparse_eigensolvers_give_valid_designs(G, monkeypatch):
    graph = cg.Graph.from_networkx(G)
    monkeypatch.setattr(spectrum, "DESIGN", DesignTuning(dense_nodes=50, restarts=5))
    assert_valid(cg.design_consensus(graph, "tight"), rel=1e-6)


def test_the_sparse_path_finds_a_bottleneck(monkeypatch):
    graph = cg.Graph.from_networkx(nx.barbell_graph(20, 0))
    dense = cg.design_consensus(graph, "condition")
    monkeypatch.setattr(spectrum, "DESIGN", DesignTuning(dense_nodes=30))
    assert_valid(sparse := cg.design_consensus(graph, "condition"), rel=1e-6)
    assert sparse.condition <= 1.05 * dense.condition


def test_design_pays_on_a_barbell():
    problem, _ = build(cg.Graph.from_networkx(nx.barbell_graph(12, 0)), least_squares)
    rounds = []
    for name in ("degree", "condition"):
        problem.solve(method=METHOD, design=name)
        assert problem.status == "optimal"
        rounds.append(problem.solver_stats.num_iters)
    assert rounds[1] < rounds[0] / 2


@pytest.mark.parametrize(
    ("graph", "arguments", "error", "words"),
    [
        (cg.Graph([(0, 1), (2, 3)]), {}, ValueError, "disconnected"),
        (cg.Graph([(0, 1), (1, 2)], weights=[1, 0]), {}, ValueError, "of positive weights"),
        (LOLLIPOP, {"design": "joint", "tradeoff": -1}, ValueError, "positive and finite"),
        (LOLLIPOP, {"tradeoff": 1}, ValueError, "applies to 'spectrum' and 'joint'"),
        (LOLLIPOP, {"method": "exact"}, ValueError, "method must be"),
        (
            cg.Graph([(i, i + 1) for i in range(5000)]),
            {"design": "condition", "method": "sdp"},
            MemoryError,
            "5001 nodes needs about.*first_order",
        ),
    ],
)
def test_a_design_that_cannot_be_made_raises(graph, arguments, error, words):
    with pytest.raises(error, match=words):
        cg.design_consensus(graph, **arguments)

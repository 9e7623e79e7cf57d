"""The spectral atoms, against dense algebra."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from tests.reference import landscape

ATOMS = [cg.algebraic_connectivity, cg.log_spanning_trees, cg.total_effective_resistance]


def dense(atom, graph, w):
    """Return the value and the gradient."""
    incidence = np.diff(np.eye(graph.num_nodes)[np.array(graph.edges)], axis=1)[:, 0]
    values, vectors = np.linalg.eigh(incidence.T @ (w[:, None] * incidence))
    n, values, squares = graph.num_nodes, values[1:], (incidence @ vectors[:, 1:]) ** 2
    if atom is cg.algebraic_connectivity:
        return values[0], squares[:, 0]
    if atom is cg.log_spanning_trees:
        return np.log(values).sum() - np.log(n), squares @ (1 / values)
    return n * (1 / values).sum(), -n * squares @ values**-2


GRAPHS = {
    "edge": nx.path_graph(2),
    "tiny tree": nx.star_graph(3),
    "small": nx.connected_watts_strogatz_graph(30, 4, 0.3, seed=0),
    "path": nx.path_graph(300),
    "star": nx.star_graph(260),
    "lattice": nx.convert_node_labels_to_integers(nx.grid_2d_graph(18, 18)),
    "expander": nx.random_regular_graph(4, 260, seed=0),
    "complete": nx.complete_graph(210),
    "cube": nx.convert_node_labels_to_integers(nx.hypercube_graph(8)),
}


@pytest.mark.parametrize("atom", ATOMS)
@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients(name, atom):
    graph = cg.Graph.from_networkx(GRAPHS[name])
    assert atom(graph, 1).value == pytest.approx(
        dense(atom, graph, graph.weights)[0], rel=1e-8, abs=1e-9
    )
    w = cp.Variable(graph.num_edges, value=landscape(graph.num_edges, 0))
    expr, (value, gradient) = atom(graph, w), dense(atom, graph, w.value)
    assert expr.value == pytest.approx(value, rel=1e-7)
    found = expr.grad[w].toarray().ravel() if w.size > 1 else expr.grad[w]
    np.testing.assert_allclose(found, gradient, rtol=1e-5, atol=1e-4 * np.abs(gradient).max())


@pytest.mark.parametrize("n", [40, 3000])
def test_a_path_whose_weights_span_eight_decades(n):
    w = 10 ** np.random.default_rng(0).uniform(-4, 4, n - 1)
    graph, left = cg.Graph.from_networkx(nx.path_graph(n)), np.arange(1, n)
    assert cg.log_spanning_trees(graph, w).value == pytest.approx(np.log(w).sum(), abs=1e-6)
    expected = (left * (n - left) / w).sum()
    assert cg.total_effective_resistance(graph, w).value == pytest.approx(expected, rel=1e-7)
    vector = np.linspace(-1, 1, n)
    for _ in range(300):  # on a path, the pseudo-inverse is two running sums
        vector = np.r_[0, -np.cumsum(np.cumsum(vector / np.linalg.norm(vector))[:-1] / w)]
        vector -= vector.mean()
    assert cg.algebraic_connectivity(graph, w).value == pytest.approx(
        1 / np.linalg.norm(vector), rel=1e-7
    )


def test_a_disconnected_graph():
    graph = cg.Graph([(0, 1), (1, 2), (2, 3)])
    assert [atom(graph, [1, 0, 1]).value for atom in ATOMS] == [0, -np.inf, np.inf]


def test_parallel_edges_groups_self_loops_and_a_relabelled_base_add_up():
    graph = cg.Graph([("a", "b"), ("b", "a"), ("c", "c"), ("b", "c")], groups=[0, 1, 1, 0])
    base = cg.Graph([("c", "a"), ("b", "c")], weights=[5, 1])
    expected = [[8, -3, -5], [-3, 5, -2], [-5, -2, 7]]
    np.testing.assert_allclose(cg.laplacian(graph, [1, 2], base=base).value, expected)
    assert cg.log_spanning_trees(graph, [1, 2], base=base).value == pytest.approx(np.log(31))


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS, None])
@pytest.mark.parametrize("atom", ATOMS)
def test_the_conic_form_has_the_same_value(atom, solver):
    graph = cg.Graph.from_networkx(nx.petersen_graph())
    w, data, t = cp.Variable(15), landscape(15, 0, 0.5), cp.Variable()
    value = atom(graph, w, base=graph)
    sign = 1 if value.is_concave() else -1
    cp.Problem(cp.Maximize(sign * t), [sign * t <= sign * value, w <= data]).solve(solver=solver)
    assert t.value == pytest.approx(dense(atom, graph, data + 1)[0], rel=1e-3)


PATH = cg.Graph([(0, 1), (1, 2)])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cg.algebraic_connectivity(PATH, [1, -1]), r"w\[1\] is -1"),
        (lambda: cg.log_spanning_trees(PATH, [np.nan, 1]), r"w\[0\] is nan"),
        (lambda: cg.laplacian(PATH, [1j, 1]), "complex"),
        (lambda: cg.laplacian(PATH, cp.Variable(2, complex=True)), "complex"),
        (lambda: cg.laplacian(cg.Graph([(0, 1)], directed=True), 1), "directed"),
        (lambda: cg.laplacian(PATH, 1, base=cg.Graph([(0, 1)])), "same nodes"),
        (lambda: cg.formation_problem(PATH, PATH, "diameter"), "objective"),
        (lambda: cg.formation_problem(PATH, PATH, "log_spanning_trees", budget=-1), "budget"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

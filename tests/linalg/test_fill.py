"""A graph that is too dense to factor is refused early, and no other is."""

import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.domains import memory
from cvxgraph.linalg import laplacian
from tests.online_reference import OBJECTIVES, TREES

EXPANDER = nx.random_regular_graph(6, 600, seed=0)


@pytest.fixture
def allow(monkeypatch):
    def limit(amount):
        for module in (memory, laplacian):
            monkeypatch.setattr(module, "memory_limit", lambda: amount)

    return limit


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_base_that_cannot_fit_is_refused_before_any_offer(objective, allow):
    allow(2e6)
    hidden = nx.compose(EXPANDER, nx.path_graph(range(599, 700)))  # a tail closes the gap
    with pytest.raises(MemoryError, match="needs about"):
        cg.OnlineFormation(cg.Graph.from_networkx(hidden), objective, price=1)
    assert cg.OnlineFormation(cg.Graph.from_networkx(nx.path_graph(700)), TREES, price=1).offer(
        0, 9
    )


@pytest.mark.parametrize(("G", "limit"), [(EXPANDER, 1e6), (nx.path_graph(600), 1e5)])
def test_a_plain_case_is_refused_without_ordering_the_nodes(G, limit, allow, monkeypatch):
    allow(limit)
    monkeypatch.setattr(laplacian, "_minimum_degree", None)
    graph = cg.Graph.from_networkx(G)
    with pytest.raises(MemoryError, match="graph of 600 nodes needs about"):
        cg.OnlineFormation(graph, TREES, price=1)
    with pytest.raises(MemoryError, match="graph of 600 nodes needs about"):
        cg.formation_problem(graph, graph, TREES, budget=3).solve(method="spectral")


@pytest.mark.parametrize(
    "G",
    [
        EXPANDER,
        nx.grid_graph([9, 9, 9]),
        nx.star_graph(600),
        nx.wheel_graph(600),
        nx.balanced_tree(3, 5),
        nx.barabasi_albert_graph(600, 3, seed=0),
        nx.complete_bipartite_graph(10, 400),
        nx.disjoint_union(EXPANDER, nx.empty_graph(1)),
        nx.disjoint_union_all([nx.complete_graph(6)] * 100),
    ],
)
def test_the_estimate_of_the_core_is_not_too_high(G):
    graph = cg.Graph.from_networkx(nx.convert_node_labels_to_integers(G))
    ends = np.array(graph.edges)
    pattern = laplacian.Pattern(graph.num_nodes, *ends.T)
    estimate = laplacian.least_core(graph.num_nodes, *ends.T)
    assert estimate <= pattern.size - pattern.sparse

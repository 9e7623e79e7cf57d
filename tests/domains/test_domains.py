import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_networkx_graph_survives_the_round_trip(kind):
    G = kind()
    G.add_node("alone")
    G.add_weighted_edges_from(
        [("a", (0, 1), 2.0), ((0, 1), 3, 0.5), ("a", (0, 1), 4.0), (3, 3, 1.0)]
    )
    back = cg.Graph.from_networkx(G).to_networkx()
    assert type(back) is kind and list(back.nodes) == list(G.nodes)
    assert list(back.edges(data="weight")) == list(G.edges(data="weight"))


def test_a_symmetric_matrix_is_an_undirected_graph():
    matrix = sp.csr_array([[0, 2, 0], [2, 0, 3], [0, 3, 0]])
    graph, directed = cg.Graph.from_scipy(matrix), cg.Graph.from_scipy(sp.triu(matrix))
    assert (graph.edges, list(graph.weights)) == ([(0, 1), (1, 2)], [2, 3])
    assert (graph.directed, directed.directed) == (False, True)


def test_domains_compare_by_content_and_own_their_data():
    mask = np.eye(3, dtype=bool)
    grid = cg.Grid((3, 3), mask=mask)
    assert grid == cg.Grid([3, 3], mask=mask.copy()) != cg.Grid((3, 3))
    mask[:] = False
    assert grid.mask.sum() == 3


def test_every_way_to_name_places_agrees():
    grid, chosen = cg.Grid((3, 4)), np.zeros((3, 4), bool)
    chosen[0, 1] = True
    ways = [(0, 1), [(0, 1)], [0, 1], np.array([[0, 1]]), {(0, 1)}, chosen]
    assert len({cg.geodesic(grid, 1, way, (2, 3)).distance for way in ways}) == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cg.Grid((5,)), "2 or 3"),
        (lambda: cg.Grid((5, 0)), "positive integers"),
        (lambda: cg.Grid((5, 5), scheme="central"), "scheme"),
        (lambda: cg.Grid((5, 5), spacing=(1, -1)), r"spacing\[1\]"),
        (lambda: cg.Grid((5, 5), mask=np.zeros((5, 4))), "mask has shape"),
        (lambda: cg.geodesic(cg.Grid((2, 2), mask=np.eye(2)), 1, (0, 0), (0, 1)), "masked"),
        (lambda: cg.Graph([(0, 1)], weights=[-2]), r"weights\[0\] is -2"),
        (lambda: cg.Graph([(0, 1, 2, 3)]), r"edges\[0\]"),
        (lambda: cg.Graph([(0, 5)], 3), "num_nodes"),
        (lambda: cg.Graph([], 5.0), "num_nodes must be a nonnegative integer"),
        (lambda: cg.Graph([(0, 1), (1, 2)], groups=[0, 2]), "omits 1"),
        (lambda: cg.Graph.from_scipy(np.array([[0, -1], [1, 0]])), r"adjacency\[0, 1\]"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

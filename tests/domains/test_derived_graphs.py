"""Complete graphs, complements, subgraphs and degrees, against networkx."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
EDGES = [("c", "a"), ("a", "c"), ("c", "a"), ("b", "b"), ("d", "b"), ("a", "d")]


@pytest.mark.parametrize("n", [0, 1, 2, 7, np.int8(100)])
def test_a_complete_graph_is_in_the_order_of_the_upper_triangle(n):
    assert cg.Graph.complete(n) == cg.Graph(np.transpose(np.triu_indices(int(n), 1)), int(n))


@pytest.mark.parametrize("n", [-1, 2.0, True, ["a", "b"]])
def test_a_complete_graph_needs_a_count(n):
    with pytest.raises(ValueError, match="nonnegative integer"):
        cg.Graph.complete(n)


def test_too_many_pairs_are_refused():
    for make in (lambda: cg.Graph.complete(10**10), cg.Graph([(0, 1)], 10**7).complement):
        with pytest.raises(ValueError, match=r"GB of memory.*fewer candidates"):
            make()


@pytest.mark.parametrize("directed", [False, True])
def test_the_complement_keeps_the_labels_and_the_direction(directed):
    graph = cg.Graph.from_edgelist(EDGES, nodes="edcba", directed=directed)
    missing, place = graph.complement(), graph.nodes.index
    assert (missing.nodes, missing.directed) == (graph.nodes, directed)
    assert missing.edges == sorted(missing.edges, key=lambda edge: tuple(map(place, edge)))
    expected = nx.complement((nx.DiGraph if directed else nx.Graph)(graph.to_networkx()))
    assert missing.num_edges == expected.number_of_edges()
    assert all(expected.has_edge(*edge) for edge in missing.edges)


def test_the_complement_of_no_edges_joins_all_labels():
    graph = cg.Graph.from_edgelist([], nodes="xyz").complement()
    assert graph.edges == [("x", "y"), ("x", "z"), ("y", "z")]
    assert graph.complement().nodes == ["x", "y", "z"] and not graph.complement().edges


def test_a_subgraph_keeps_weights_keys_and_nodes():
    G = nx.MultiDiGraph([("a", "b", "old", {"weight": 2}), ("a", "b", "new", {"weight": 3})])
    G.add_edge("b", "c", weight=4)
    part = cg.Graph.from_networkx(G).edge_subgraph(np.array([0.0, 1.0, 0.0])).to_networkx()
    assert list(part.edges(keys=True, data="weight")) == [("a", "b", "new", 3)]
    assert list(part) == ["a", "b", "c"] and part.is_directed()


def test_a_subgraph_renumbers_its_groups():
    graph = cg.Graph([(0, 1), (1, 2), (2, 3), (3, 0)], groups=[2, 0, 1, 2])
    for flags in ([False, True, True], [1, 0, 1, 1], lambda u, v: u != 1):
        part = graph.edge_subgraph(flags)
        assert part.edges == [(0, 1), (2, 3), (3, 0)] and part.groups.tolist() == [1, 0, 1]


def test_a_subgraph_still_matches_a_series_to_its_rows():
    table = pd.DataFrame({"u": [0, 1, 2], "v": [1, 2, 0], "km": [5.0, 1, 7]}, index=list("pqr"))
    part = cg.Graph.from_edgelist(table, source="u", target="v").edge_subgraph(table.km > 2)
    assert cg.degrees(part, table.km[table.km > 2]).value.tolist() == [12, 5, 7]


@pytest.mark.parametrize(
    "flags", [True, [0, 2], [0, 1, 2], [0.5, 1, 0], [1, np.nan, 0], None, cp.Variable(3)]
)
def test_a_subgraph_refuses_what_is_not_a_flag(flags):
    with pytest.raises(ValueError, match="flags"):
        cg.Graph.complete(3).edge_subgraph(flags)


def test_degrees_are_the_diagonal_of_the_laplacian():
    graph = cg.Graph(EDGES, groups=[0, 1, 0, 2, 2, 3])
    base = cg.Graph([("e", "a", 5), ("b", "c", 7), ("d", "d", 1)])
    w = cp.Variable(4, value=[1, -2, 4, 8])
    for given in (None, base):
        expected = cg.laplacian(graph, w, base=given).value.diagonal()
        assert cg.degrees(graph, w, base=given).value.tolist() == expected.tolist()
    assert cg.degrees(cg.Graph([], 2), [], base=cg.Graph([(0, 1, 3)])).value.tolist() == [3, 3]
    with pytest.raises(ValueError, match="directed"):
        cg.degrees(cg.Graph(EDGES, directed=True), 1)

"""Edges and weights in the forms that users hold them. A warning that is not expected fails."""

import csv
import io
from collections import namedtuple

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = [(7, 3, 2.5), (3, 10, 4.0), (10, 7, 1.0), (3, 1, 0.5)]
COLUMNS = {"source": "a", "target": "b", "weight": "km"}
TABLE = pd.DataFrame(ROWS, columns=["a", "b", "km"])
Road = namedtuple("Road", "a b km")


def triples(graph):
    return [(*edge, weight) for edge, weight in zip(graph.edges, graph.weights, strict=True)]


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (TABLE, COLUMNS),
        (TABLE, {"weight": 2}),
        (TABLE.convert_dtypes()[["km", "b", "a"]], COLUMNS),
        (TABLE.astype({"a": "category", "b": float}), COLUMNS),
        (TABLE.to_records(), COLUMNS),
        (TABLE.to_dict("records"), COLUMNS),
        (TABLE.to_dict("list"), COLUMNS),
        (TABLE, {"weight": lambda row: row["km"]}),
        ([Road(*row) for row in ROWS], COLUMNS),
        (np.array(ROWS), {"weight": -1}),
        (iter(ROWS), {"weight": 2}),
    ],
)
def test_every_table_gives_the_same_graph(rows, columns):
    graph = cg.Graph.from_edgelist(rows, **columns)
    assert triples(graph) == ROWS and graph.nodes == [7, 3, 10, 1]


def test_a_csv_reader_and_an_order_of_nodes():
    rows = csv.DictReader(io.StringIO("a,b,km\nx,y,2.5\n"))
    graph = cg.Graph.from_edgelist(rows, **COLUMNS, nodes="zyx", directed=True)
    assert (triples(graph), graph.nodes, graph.directed) == ([("x", "y", 2.5)], list("zyx"), True)


@pytest.mark.parametrize(
    "edges",
    [
        ROWS,
        np.array(ROWS),
        TABLE,
        {(u, v, 0): w for u, v, w in ROWS},
        [(u, v, {"weight": w}) for u, v, w in ROWS],
    ],
)
def test_edges_bring_their_weights(edges):
    graph = cg.Graph(edges)
    assert triples(graph) == ROWS and graph.num_nodes == 11


@pytest.mark.parametrize(
    "pool",
    [
        np.arange(-20, 20),
        2**33 + 7 * np.arange(40),
        np.r_[2**62 + np.arange(20), -(2**62), np.arange(19)],
        np.r_[np.uint64(2**64 - 1) - np.arange(39, dtype=np.uint64), np.uint64(0)],
        # Their hashes differ in the last bit alone.
        np.array([k * pow(0x9E3779B97F4A7C15, -1, 2**64) % 2**64 for k in range(4)], np.uint64),
    ],
)
def test_ids_of_any_size_stay_exact(pool):
    ends = np.random.default_rng(0).choice(pool, (100, 2))
    pairs = list(map(tuple, ends.tolist()))
    for rows in (ends, pairs, pd.DataFrame({"u": ends[:, 0], "v": ends[:, 1], "w": 0.5})):
        graph = cg.Graph.from_edgelist(rows)
        assert graph.edges == pairs and graph.nodes == list(dict.fromkeys(ends.ravel().tolist()))
    if pool.max() > 2**31:
        assert cg.Graph(ends) == cg.Graph(pairs) == graph


def test_weights_by_edge_go_wherever_weights_do():
    graph, lengths = cg.Graph([("a", "b"), ("b", "c")]), {("c", "b"): 3, ("a", "b"): 2}
    for given in (lengths, pd.Series(lengths), lambda u, v: 2 + (v == "c")):
        assert list(cg.Graph(graph.edges, weights=given).weights) == [2, 3]
        assert cg.geodesic(graph, given, "a", "b").distance == 2
        assert cg.geodesic_distance(graph, given, "b", "c").value == 3
        assert list(cg.laplacian(graph, given).value.diagonal()) == [2, 5, 3]
        problem = cg.gdmp_problem(graph, "a", "b", lower=given, upper=given, budget=None)
        assert problem.solve(method="gdmp_flow") == pytest.approx(2)


def test_networkx_graphs_and_their_views():
    G = nx.MultiDiGraph([(5, 6, "north", {"weight": 2}), (6, 5, 3, {"weight": 4})])
    assert cg.Graph(G) == cg.Graph.from_networkx(G) and cg.Graph(G).directed
    assert list(cg.Graph(G).to_networkx([1, 7]).edges(keys=True, data="weight")) == [
        (5, 6, "north", 1),
        (6, 5, 3, 7),
    ]
    assert triples(cg.Graph(G.edges)) == [(5, 6, 1), (6, 5, 1)]
    assert triples(cg.Graph(nx.Graph([(0, 1, {"weight": 9})]).edges)) == [(0, 1, 1)]
    hidden = cg.Graph.from_networkx(G, lambda u, v, data: data["weight"] if u == 5 else None)
    assert list(hidden.weights) == [2, np.inf]
    assert list(cg.Graph.from_networkx(nx.path_graph(2)).weights) == [1]
    assert cg.Graph([]).to_networkx().number_of_edges() == 0


def test_a_missing_attribute_counts_as_one_and_warns():
    G = nx.Graph([("a", "b", {"length": 8}), ("b", "c", {})])
    with pytest.warns(UserWarning, match=r"1 of 2 edges, such as \('b', 'c'\)"):
        assert list(cg.Graph.from_networkx(G, "length").weights) == [8, 1]
    with pytest.warns(UserWarning, match="no edge has the attribute 'lenght'.*'length'"):
        cg.Graph.from_networkx(G, "lenght")


def test_matrices():
    frame = pd.DataFrame([[2, 0], [0, 2]], index=["x", "y"], columns=["y", "x"])
    assert triples(cg.Graph.from_scipy(frame)) == [("x", "y", 2)]
    from_csv = pd.read_csv(io.StringIO(",5,9\n5,0,1\n9,1,0"), index_col=0)
    assert cg.Graph.from_scipy(from_csv).edges == [(5, 9)]
    assert cg.Graph.from_scipy(np.eye(3, k=-1), directed=False).edges == [(1, 0), (2, 1)]
    for kind in (np.float32, np.float64):
        near = np.array([[0, 1], [1 + 4 * np.finfo(kind).eps, 0]], kind)
        with pytest.warns(UserWarning, match="directed=False for the first.* directed=True"):
            assert not cg.Graph.from_scipy(sp.csr_array(near)).directed
        assert [cg.Graph.from_scipy(near, directed=d).num_edges for d in (False, True)] == [1, 2]
    assert cg.Graph.from_scipy([[0, 1e-30], [1.001e-30, 0]]).directed
    closed = cg.Graph.from_scipy([[0, np.inf], [np.inf, 0]])
    assert not closed.directed and cg.geodesic(closed, 1, 0, 1).distance == np.inf
    assert cg.Graph.from_scipy(np.ma.masked_equal([[-1, 2], [-1, -1]], -1)).edges == [(0, 1)]


def test_stored_zeros():
    matrix = sp.csr_array(([0.0, 2, 9], ([0, 1, 0], [1, 2, 2])), shape=(3, 3))
    with pytest.warns(UserWarning, match=r"adjacency\[0, 1\] is a stored zero"):
        assert cg.Graph.from_scipy(matrix) == cg.Graph.from_scipy(matrix, keep_zeros=False)
    graph = cg.Graph.from_scipy(matrix, keep_zeros=True)
    expected = sp.csgraph.dijkstra(matrix, indices=0)
    assert list(cg.geodesic(graph, graph.weights, 0).arrival_time) == list(expected)
    assert cg.Graph.from_scipy(sp.csr_array(([0.0], ([0], [0])), shape=(2, 2))).num_edges == 0


def test_ids_from_one_warn_where_the_isolated_node_matters():
    graph = cg.Graph([(1, 2), (2, 3)])
    assert cg.geodesic_distance(graph, 1, 1, 3).value == 2
    assert cg.algebraic_connectivity(cg.Graph(graph.edges, 4), 1).value == 0
    with pytest.warns(UserWarning, match="node 0 is isolated.*from_edgelist"):
        assert cg.algebraic_connectivity(graph, 1).value == 0
    with pytest.raises(ValueError, match="from_edgelist"):
        cg.OnlineFormation(graph, "log_spanning_trees", price=1)


@pytest.mark.parametrize("names", [[0, 1, 2, 3], [3, 1, 4, 2], list("dcba"), [2**40, 5, 9, 2]])
def test_candidates_are_matched_by_label(names):
    a, b, c, d = names
    base, link = cg.Graph.from_edgelist([(a, b), (b, c), (c, d)]), cg.Graph([(c, a)])
    G = nx.Graph([*base.edges, (c, a)])
    expected = nx.laplacian_matrix(G, base.nodes).toarray()
    np.testing.assert_allclose(cg.laplacian(link, 1, base=base).value, expected)
    problem = cg.formation_problem(base, link, "log_spanning_trees", budget=1)
    assert problem.solve(method="spectral") == pytest.approx(np.log(3), rel=2e-3)


def test_a_game_takes_whole_floats_and_keeps_keys():
    base = cg.Graph(nx.MultiGraph([(0, 1, "x"), (1, 2, "y")]))
    game = cg.OnlineFormation(base, "log_spanning_trees", price=0.1)
    assert game.offer(*np.array([0, 2, 1.5]))
    assert set(game.graph.to_networkx().edges) == {(0, 1, "x"), (1, 2, "y"), (0, 2, 0)}


CLOSED = cg.Graph([(0, 1, 1.0), (1, 2, np.inf)])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cg.Graph(np.array([[0, 1.5]])), "whole numbers"),
        (lambda: cg.Graph(np.array([[0, 2.0**60]])), "cannot tell from its neighbours"),
        (lambda: cg.Graph(1 - np.eye(3)), "rows .* or as an adjacency matrix"),
        (lambda: cg.Graph(np.nonzero(np.eye(4, k=1))), "np.transpose"),
        (lambda: cg.Graph([(0, 1, 0), (0, 1, 1), (1, 2, 0)]), "weights or as a multigraph's keys"),
        (lambda: cg.Graph([(0, 1), (1, 2, 3)]), r"edges\[1\]"),
        (lambda: cg.Graph(ROWS, weights=1), "given too"),
        (lambda: cg.Graph([(0, 1)], weights={(0, 2): 1}), r"no entry for the edge \(0, 1\)"),
        (lambda: cg.Graph.from_edgelist(TABLE, source="from"), r"\['a', 'b', 'km'\]"),
        (lambda: cg.Graph.from_edgelist(TABLE.where(TABLE != 10)), r"rows\[1\].*NaN"),
        (lambda: cg.Graph.from_edgelist(TABLE.astype("string").shift()), r"rows\[0\]"),
        (lambda: cg.Graph.from_edgelist([("a", "b"), ("b", "")]), r"rows\[1\] lacks a node"),
        (lambda: cg.Graph.from_edgelist([(1, 2, 3), (2, 3)], weight=2), r"rows\[1\]"),
        (lambda: cg.Graph.from_edgelist(ROWS, nodes=[7, 3, 10]), "node 1, which nodes omits"),
        (lambda: cg.Graph.from_scipy([[0, 1], [2, 0]], directed=False), "not one triangle"),
        (lambda: cg.Graph.from_scipy(pd.DataFrame([[1]], ["a"], ["b"])), "no such column"),
        (lambda: cg.laplacian(cg.Graph([(0, 2)]), 1, base=CLOSED), "conductances"),
        (lambda: cg.OnlineFormation(CLOSED, "log_spanning_trees", price=1), "conductances"),
    ],
)
def test_what_cannot_be_read_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()

"""Places in the forms that users hold them. A warning that is not expected fails."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID, FLAGS = cg.Grid((3, 4)), np.eye(3, 4, k=1, dtype=bool)
NAMED = cg.Graph([("c", "a"), ("a", "b")])
SHUFFLED = cg.Graph.from_edgelist([(2, 0), (0, 1)])


def chosen(domain, sources):
    return cg.geodesic(domain, 1, sources).arrival_time == 0


@pytest.mark.parametrize(
    "sources",
    [
        np.where(FLAGS),
        np.argwhere(FLAGS),
        np.argwhere(FLAGS).astype(float),
        zip(*np.where(FLAGS), strict=True),
        FLAGS.tolist(),
        FLAGS.astype("u1"),
        np.where(FLAGS, 1, np.nan),
        np.ma.masked_equal(np.where(FLAGS, 1, 255), 255),
        np.ma.masked_array(np.ones((3, 4), bool), ~FLAGS),
        np.ma.masked_equal([*np.argwhere(FLAGS), (-1, -1)], -1),
        sp.csr_array(FLAGS),
        pd.DataFrame(FLAGS),
        pd.DataFrame(np.argwhere(FLAGS), columns=["row", "column"]),
    ],
)
def test_cells(sources):
    assert (chosen(GRID, sources) == FLAGS).all()


@pytest.mark.parametrize(
    ("graph", "sources"),
    [
        (NAMED, [False, False, True]),
        (NAMED, [0, 0, 1]),
        (NAMED, np.where([0, 0, 1])),
        (NAMED, np.argwhere([0, 0, 1])),
        (NAMED, np.ma.masked_array([True, False, True], [1, 0, 0])),
        (NAMED, pd.Series({"a": False, "b": True, "c": False})),
        (NAMED, pd.Series(["b"])),
        (NAMED, {"a": False, "b": True}),
        (cg.Graph.from_edgelist(SHUFFLED.edges, nodes=SHUFFLED.nodes), [False, False, True]),
        (SHUFFLED, np.array([1.0])),
        (cg.Graph([(0, 1), (1, 2)]), 2.0),
        (cg.Graph(nx.grid_2d_graph(1, 3)), np.argwhere([[0, 0, 1]])),
        (cg.Graph(nx.grid_2d_graph(1, 3)), np.where([[0, 0, 1]])),
    ],
)
def test_nodes(graph, sources):
    assert chosen(graph, sources).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("domain", "sources", "words"),
    [
        (GRID, np.where([[0, 0, 1], [1, 0, 0]]), "np.where.* or as the places"),
        (cg.Grid((3, 2)), np.array([[1, 0], [0, 0], [0, 0]]), "raster of flags or as a list"),
        (cg.Graph([(0, 1), (1, 2)]), [0, 0, 1], "flag for each node or as the nodes"),
        (SHUFFLED, np.where([0, 0, 1]), "positions .* or as the labels"),
        (SHUFFLED, pd.Series([False, False, True]), "by its labels or in the order"),
        (SHUFFLED, [True, False], "2 flags"),
        (SHUFFLED, "2", "It has 2"),
        (GRID, 255 * FLAGS, r"sources\[0, 1\] is 255"),
        (GRID, (0.5, 1), "whole numbers"),
        (cg.Grid((3, 4), mask=FLAGS), (0, 1), r"\(0, 1\), which is on a barrier"),
    ],
)
def test_ambiguous_and_bad_places_are_named(domain, sources, words):
    with pytest.raises(ValueError, match=words):
        chosen(domain, sources)


def test_a_source_on_an_infinite_cost():
    grid, cost = cg.Grid((1, 3)), np.array([[np.inf, 1, 1]])
    with pytest.warns(UserWarning, match="on a barrier"):
        assert np.isinf(cg.geodesic(grid, cost, (0, 0), (0, 2)).arrival_time).all()
    with pytest.warns(UserWarning, match="on a barrier"):
        route = cg.geodesic(grid, cost, np.array([[True, False, True]]), (0, 1))
    assert (route.distance, route.path) == (1, [(0, 2), (0, 1)])
    assert cg.geodesic(grid, cost, (0, 2), (0, 0)).distance == np.inf
    assert cg.geodesic_distance(grid, cost, (0, 2), (0, 0)).value == np.inf
    for function, given in (
        (cg.geodesic_distance, cost),
        (cg.geodesic, np.ma.masked_invalid(cost)),
    ):
        with pytest.raises(ValueError, match="on a barrier"):
            function(grid, given, (0, 0), (0, 2))


@pytest.mark.parametrize("method", [None, "cvxgraph", "gdmp_admm"])
@pytest.mark.parametrize(
    ("domain", "a", "b"),
    [(NAMED, "a", "b"), (cg.Grid((2, 3), scheme="forward", diagonals=False), (0, 0), (1, 2))],
)
def test_a_source_that_is_a_target_gives_zero(domain, a, b, method):
    route = cg.geodesic(domain, 1, [a, b], b)
    assert (route.distance, route.path) == (0, [b])
    w = cp.Variable(cg.gradient_norm(domain, 0).shape, bounds=[1, 2])
    none, some = (cg.geodesic_distance(domain, w, start, b) for start in ([a, b], a))
    far = cg.geodesic_distance(domain, 2, a, b).value
    for problem, expected in (
        (cp.Problem(cp.Maximize(none)), 0),
        (cp.Problem(cp.Maximize(none + some)), far),
        (cp.Problem(cp.Maximize(cp.minimum(none + 0.5, some))), 0.5),
        (cg.gdmp_problem(domain, [a, b], b, lower=1, upper=2, budget=9), 0),
    ):
        assert problem.solve(method=method) == pytest.approx(expected, rel=2e-3, abs=1e-4)
        assert problem.status == cp.OPTIMAL

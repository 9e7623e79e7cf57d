"""Labelled data is matched by label, or a doubt is voiced. An unexpected warning fails."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import cvxgraph as cg
from cvxgraph import plot

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COORDS = {"y": 45.3 - 0.1 * np.arange(4), "x": 7.1 + 0.1 * np.arange(4)}
COST = xr.DataArray(1 + np.random.default_rng(0).random((4, 4)), COORDS)
CELLS = COST.copy(data=np.arange(16).reshape(4, 4))
GRID = cg.Grid(COST.shape)
LAYOUTS = {
    "transposed": lambda raster: raster.T,
    "south up": lambda raster: raster.sortby("y"),
    "both": lambda raster: raster.sortby("y").T,
    "single precision": lambda raster: raster.assign_coords(x=raster.x.astype("f4")).T,
    "no coordinates": lambda raster: raster.drop_vars(["x", "y"]).T,
    "other names": lambda raster: raster.rename(x="lon", y="lat").T,
    "a frame": lambda raster: raster.to_pandas().T.rename_axis(index=None, columns=None),
}


def bounded(w, laid):
    ends = laid(CELLS == 1), laid(CELLS == 14)
    problem = cg.gdmp_problem(GRID, *ends, lower=w, upper=laid(COST * (1 + CELLS)), budget=None)
    return problem.solve(solver=cp.CLARABEL)


CALLS = {
    "geodesic": lambda w, laid: cg.geodesic(GRID, w, laid(CELLS < 3)).arrival_time,
    "distance": lambda w, laid: cg.geodesic_distance(GRID, w, (3, 2), laid(CELLS < 3)).value,
    "circuit": lambda w, laid: (
        cg.circuit(GRID, w, laid(CELLS < 3), (3, 2), base=laid(CELLS)).voltage
    ),
    "supply": lambda w, laid: (
        cg.transport_cost(GRID, w, laid(1.0 * (CELLS == 1) - (CELLS == 14))).value
    ),
    "cost": lambda w, laid: cg.gradient_cost(GRID, laid(CELLS), w, 2).value,
    "cone": lambda w, laid: cg.gradient_cone(GRID, laid(CELLS), w).violation(),
    "bounds": bounded,
    "plot": lambda w, laid: (
        plot.design(GRID, w, laid(CELLS == 1), (3, 2), ax=plt.Figure().add_subplot())
        .lines[0]
        .get_xydata()
    ),
}


@pytest.mark.parametrize(
    ("call", "layout"), [*((call, "both") for call in CALLS), *(("geodesic", k) for k in LAYOUTS)]
)
def test_rasters_are_laid_out_like_the_weights(call, layout):
    expected = CALLS[call](COST.to_numpy(), xr.DataArray.to_numpy)
    np.testing.assert_allclose(CALLS[call](COST, LAYOUTS[layout]), expected, rtol=1e-9)


def test_a_labelled_mask_sets_the_layout():
    grid = pickle.loads(pickle.dumps(cg.Grid(COST.shape, mask=CELLS == 6)))
    times = cg.geodesic(grid, COST.to_numpy(), (CELLS == 1).T).arrival_time
    assert times[0, 1] == 0 and times[1, 2] == np.inf
    for layout in ("transposed", "south up"):
        with pytest.raises(ValueError, match="different orders"):
            cg.geodesic(grid, LAYOUTS[layout](COST), (0, 0))


def test_rasters_that_cannot_be_matched():
    flags = CELLS == 1
    with pytest.raises(ValueError, match="cover different cells"):
        cg.geodesic(GRID, COST, flags.assign_coords(x=flags.x + 0.1))
    for other in (flags.assign_coords(x=flags.x + 50), xr.DataArray(flags.data, dims=["i", "j"])):
        with pytest.warns(UserWarning, match="read by position"):
            assert cg.geodesic(GRID, COST, other).arrival_time[0, 1] == 0
    with pytest.warns(UserWarning, match="'x' is read as the row"):
        cg.geodesic_distance(GRID, cp.Variable(GRID.shape), flags.T, (3, 3))
    with pytest.warns(UserWarning, match="'x' is read as the row"):
        cg.Grid(GRID.shape, mask=flags.T)
    with pytest.warns(UserWarning, match="'col' is read as the row"):
        cg.geodesic(GRID, 1, pd.DataFrame({"col": [1], "row": [2]}))


def test_default_labels_decide_nothing():
    flags = CELLS == 1
    for weights, sources in (
        (pd.DataFrame(COST.data), pd.DataFrame(flags.data, [3, 2, 1, 0])),
        (pd.DataFrame(COST.data), flags.T.assign_coords(x=range(4), y=range(4))),
    ):
        with pytest.warns(UserWarning, match="read by position"):
            times = cg.geodesic(GRID, weights, sources).arrival_time
        assert ((times == 0) == np.asarray(sources)).all()


def test_a_series_of_cells_follows_the_axes():
    indices = {"y": range(4), "x": range(4)}
    supply = (1.0 * (CELLS == 1) - (CELLS == 14)).assign_coords(indices)
    expected, by_x = cg.transport_cost(GRID, COST.data, supply.data).value, supply.T.to_series()
    assert cg.transport_cost(GRID, COST.assign_coords(indices), by_x).value == expected
    with pytest.warns(UserWarning, match="could hold coordinates"):
        assert cg.transport_cost(GRID, COST, by_x).value == expected
    with pytest.warns(UserWarning, match="'x' is read as the row"):
        cg.transport_cost(GRID, COST.data, by_x)


def test_a_dict_of_flags_on_a_grid():
    times = cg.geodesic(GRID, 1, {(0, 0): False, (0, 1): True}).arrival_time
    assert np.argwhere(times == 0).tolist() == [[0, 1]]


PATH = cg.Graph([("c", "a", 1.0), ("a", "b", 10.0)])


@pytest.mark.parametrize("form", [pd.Series, lambda d: pd.Series(d).to_xarray()])
def test_data_on_nodes_goes_by_label(form):
    assert cg.transport_cost(PATH, PATH.weights, form({"a": 1, "b": -1, "c": 0})).value == 10
    assert cg.gradient_norm(PATH, form({"a": 1, "b": 5, "c": 0})).value.tolist() == [1, 4]
    for kind in (bool, int, float):
        flags = form({"a": kind(0), "b": kind(1), "c": kind(0)})
        assert cg.geodesic(PATH, PATH.weights, flags).arrival_time.tolist() == [11, 10, 0]
    with pytest.raises(ValueError, match="0 entries for node 'c'"):
        cg.gradient_norm(PATH, form({"a": 1, "b": 5}))


def test_labelled_matrices_and_agents():
    trips = xr.DataArray([[0, 2], [0, 0]], {"origin": ["a", "b"], "destination": ["c", "b"]})
    assert cg.total_travel_cost(PATH, PATH.weights, trips).value == 20
    with pytest.warns(UserWarning, match="from 'destination' to 'origin'"):
        cg.total_travel_cost(PATH, PATH.weights, trips.T)
    links = xr.DataArray([[2, 0], [0, 0]], {"from": ["a", "b"], "to": ["b", "a"]})
    assert cg.Graph.from_scipy(links).edges == [("a", "b")]
    xs = {label: cp.Variable(value=value) for label, value in zip("abc", (1, 5, 0), strict=True)}
    assert cg.consensus(PATH, pd.Series(xs)).expr.value.ravel().tolist() == [-1, -4]


def test_a_default_index_is_no_label():
    with pytest.warns(UserWarning, match="read in the order of graph.nodes"):
        assert cg.transport_cost(PATH, PATH.weights, pd.Series([1, -1, 0])).value == 1
    with pytest.warns(UserWarning, match="read in the order of graph.nodes"):
        assert cg.geodesic(PATH, 1, pd.Series([True, False, False])).arrival_time[0] == 0
    foreign = pd.Series([1, -1, 0], [7, 8, 9])
    with pytest.warns(UserWarning, match="read in the order of graph.nodes"):
        assert cg.gradient_norm(PATH, foreign).value.tolist() == [2, 1]
    with pytest.warns(UserWarning, match="read in the order of graph.nodes"):
        assert cg.transport_cost(PATH, PATH.weights, foreign.to_xarray()).value == 1
    with pytest.warns(UserWarning, match="its values could be flags"):
        cg.geodesic(PATH, 1, {"a": 0, "b": 1})


TRIPS = np.eye(3, k=1)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    "call",
    [
        lambda graph: cg.total_travel_cost(graph, 1, TRIPS),
        lambda graph: cg.total_travel_cost(graph, 1, sp.coo_array(TRIPS)),
        lambda graph: cg.total_travel_cost(graph, 1, cp.Parameter((3, 3), nonneg=True)),
        lambda graph: cg.transport_cost(graph, 1, [1, -1, 0]),
        lambda graph: cg.transport_cost(graph, 1, cp.Parameter(3)),
        lambda graph: cg.gradient_norm(graph, np.arange(3)),
        lambda graph: cg.geodesic(graph, 1, np.arange(3) == 0),
        lambda graph: cg.circuit(graph, 1, [True, False, False], 1),
        lambda graph: cg.consensus(graph, [cp.Variable() for _ in range(3)]),
        lambda graph: plot.edges(graph, 1, np.eye(3, 2), ax=plt.Figure().add_subplot()),
    ],
)
def test_an_array_on_ids_that_are_out_of_order(call, first):
    rows = first + np.array([(2, 0), (0, 1)])
    with pytest.warns(UserWarning, match="order of graph.nodes.* order of the ids"):
        call(cg.Graph.from_edgelist(rows))
    call(cg.Graph.from_edgelist(rows, nodes=first + np.array([2, 0, 1])))
    call(cg.Graph.from_edgelist(first + np.array([(0, 1), (0, 2)])))


def test_no_doubt_is_voiced_where_the_readings_agree():
    graph, w = cg.Graph.from_edgelist([(2, 0), (0, 1)]), cp.Variable(2, bounds=[1, 2])
    cost = cg.total_travel_cost(graph, w, 1 - np.eye(3)) + cg.transport_cost(
        graph, w, {0: 1, 1: -1}
    )
    assert cp.Problem(cp.Maximize(cost)).solve(method="cvxgraph") == pytest.approx(18, rel=2e-3)
    problem = cg.gdmp_problem(graph, 2, 1, lower=1, upper=2, budget=3)
    assert problem.solve(method="cvxgraph") == pytest.approx(3, rel=2e-3)


TABLE = pd.DataFrame({"u": list("aab"), "v": list("bbc"), "km": [3.0, 1, 2]}, index=[7, 8, 9])


def test_a_column_goes_by_the_labels_of_its_rows():
    graph, shuffled = cg.Graph.from_edgelist(TABLE), TABLE.sort_values("km")
    for given in (TABLE.km, TABLE.km.reset_index(drop=True), TABLE.km.to_xarray()):
        assert cg.geodesic(graph, given, "a", "c").distance == 3
    with pytest.warns(UserWarning, match="It is read by label"):
        assert cg.geodesic_distance(graph, shuffled.km, "b", "c").value == 2
    with pytest.warns(UserWarning, match="It is read by label"):
        columns = {"u": TABLE.u, "v": shuffled.v}
        assert cg.Graph.from_edgelist(columns).edges == graph.edges
    with pytest.raises(ValueError, match="shape"):
        cg.geodesic(cg.Graph.from_edgelist(shuffled[:2]), TABLE.km, "a", "c")
    assert cg.Graph.from_edgelist(TABLE.to_xarray()).edges == graph.edges
    for unknown in (shuffled.km, TABLE.km.set_axis([(0, 1), (0, 2), (0, 3)])):
        with pytest.warns(UserWarning, match="read by position"):
            cg.Graph(graph.edges, weights=unknown)


def test_a_series_by_edge_may_repeat_parallel_edges():
    edges, by_edge = [("b", "c"), ("a", "b"), ("b", "a")], TABLE.set_index(["u", "v"]).km
    assert cg.Graph(edges, weights=by_edge).weights.tolist() == [2, 3, 1]
    with pytest.raises(ValueError, match="2 entries"):
        cg.Graph(edges[:2], weights=by_edge)
    keyed = TABLE.assign(key=[1, 0, 0]).set_index(["u", "v", "key"], drop=False)
    graph = cg.Graph.from_edgelist(keyed)
    assert cg.Graph(graph.edges, weights=keyed.km).weights.tolist() == [3, 1, 2]
    assert graph.to_networkx(keyed.km[::-1]).edges["a", "b", 0]["weight"] == 3
    groups = pd.Series({("a", "b"): 0, ("b", "c"): 1})
    for given in (groups, groups.to_dict(), groups.set_axis(groups.index.to_flat_index())):
        assert cg.Graph(edges, groups=given).groups.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    "call",
    [
        lambda: cg.Graph(TABLE[["v", "u"]]),
        lambda: cg.Graph.from_edgelist(TABLE[["v", "u"]]),
        lambda: cg.Graph(TABLE.rename(columns={"km": "key"})),
    ],
)
def test_a_header_that_contradicts_the_positions(call):
    with pytest.warns(UserWarning, match="their names suggest"):
        call()


def test_keys_are_not_taken_for_weights():
    G = nx.MultiDiGraph([(0, 1), (0, 1), (1, 2), (2, 3)])
    G.remove_edge(0, 1, key=0)
    with pytest.raises(ValueError, match="weights or as a multigraph's keys"):
        cg.Graph(list(G.edges))
    for edges in (np.array(list(G.edges)), [(0, 1, 2), (1, 2, 0)]):
        with pytest.warns(UserWarning, match="weights or as a multigraph's keys"):
            cg.Graph(edges)
    assert cg.Graph(G.edges([0, 1], keys=True)).weights.tolist() == [1, 1]
    assert cg.Graph(G.edges(data="toll", default=0)).weights.tolist() == [0, 0, 0]
    assert cg.Graph([(0, 1, 0), (1, 2, 9)]).weights.tolist() == [0, 9]


@pytest.mark.parametrize("kind", ["timedelta64[s]", "timedelta64[ns]", "datetime64[s]"])
def test_times_name_their_unit(kind):
    times = np.array([4, 5], kind)
    for call in (
        lambda: cg.Graph.from_edgelist(TABLE[:2].assign(km=times), weight="km").weights[0],
        lambda: cg.geodesic(PATH, list(times), "c", "a").distance,
        lambda: cg.geodesic_distance(cg.Grid((1, 2)), times[None], (0, 1), (0, 0)).value,
    ):
        with pytest.warns(UserWarning, match="unit that it is stored in, 'n?s'"):
            assert call() == 4


def test_durations_beside_a_closed_edge():
    with pytest.warns(UserWarning, match="unit that it is stored in"):
        cg.Graph(PATH.edges, weights=[np.timedelta64(5, "ns"), np.inf])


def test_where_the_releases_differ_both_readings_are_named():
    lengths = {(0, 1): 0, (1, 2): 5}
    with pytest.warns(UserWarning, match="read as weights, but the first release ignored"):
        assert cg.Graph(lengths) == cg.Graph(lengths, weights=lengths)
    with pytest.warns(UserWarning, match="every weight is 1"):
        cg.Graph({(0, 1): "2.5"})
    assert cg.Graph(dict.fromkeys(lengths)) == cg.Graph(list(lengths))

    frame = pd.DataFrame(np.diag([1, 10], 1), [1, 2, 3], [1, 2, 3])
    with pytest.warns(UserWarning, match="node 1 is its row 0, but the first release"):
        assert cg.Graph.from_scipy(frame) == cg.Graph.from_scipy(frame, nodes=frame.index)
    graph = cg.Graph.from_scipy(frame, nodes=[3, 2, 1])
    assert (graph.edges, graph.weights.tolist()) == ([(2, 3), (1, 2)], [10, 1])
    assert cg.Graph.from_scipy(frame.to_numpy(), nodes="abc").edges == [("a", "b"), ("b", "c")]
    with pytest.raises(ValueError, match="no such row"):
        cg.Graph.from_scipy(frame, nodes=[0, 1, 2])

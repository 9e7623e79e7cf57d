"""The file readers of the examples."""

import importlib
from pathlib import Path

import pytest

import cvxgraph as cg

POSE = "1 0 0 1 0 0 1 0"


@pytest.fixture
def read(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "examples")

    def read(module, function, text, *more, name="data"):
        (path := tmp_path / name).write_text(text)
        return getattr(importlib.import_module(f"inputs.{module}"), function)(path, *more)

    return read


def test_g2o_keys_stay_exact_and_skipped_edges_are_named(read):
    a, b, c = keys = [(ord("x") << 56) + k for k in range(3)]
    edges = [f"EDGE_SE2 {u} {v} {POSE} {w}" for u, v, w in [(a, b, 5), (b, c, 6), (c, a, 7)]]
    text = "\n".join([f"VERTEX_SE2 {b} 3 4 0", "FIX 0", *edges, f"EDGE_SE2_XY {a} 9 1 1 1 0 1"])
    with pytest.warns(UserWarning, match="other kinds: 1 EDGE_SE2_XY$"):
        graph = read("pose_graphs", "read_g2o", text)
    assert (graph.keys, graph.positions[1].tolist()) == (keys, [3, 4])
    assert (graph.odometry.edges, graph.closures.edges) == ([(0, 1), (1, 2)], [(2, 0)])
    assert graph.closures.weights.tolist() == [7]


@pytest.mark.parametrize(
    ("key", "words"), [("1.5", "whole"), ("8.6469E+18", "lost"), ("1,0", "point")]
)
def test_a_bad_g2o_key_is_named(read, key, words):
    with pytest.raises(ValueError, match=f"line 1: .*{words}"):
        read("pose_graphs", "read_g2o", f"EDGE_SE2 0 {key} {POSE} 1")


@pytest.mark.parametrize(
    ("declared", "written"),
    [
        ("-9999", "-9999.0"),
        ("nan", "nan"),
        ("-3.40282e+38", "-3.4028235e38"),
        ("-9999.9", "-9999.900390625"),
        ("-99.98999786", "-99.99"),
        ("-2147483647", "-2.14748e+09"),
        ("1.175494351e-38", "1.1754944e-38"),
        ("-1.7976931348623157e+308", "-3.4028235e38"),
    ],
)
def test_a_raster_masks_its_no_data(read, declared, written):
    text = f"NCOLS 2\nnrows 2\ndx 10\ndy 30\nNODATA_value {declared}\n{written} 1\n2 3\n"
    cells, spacing = read("rasters", "read_raster", text)
    assert (cells.tolist(), spacing) == ([[None, 1], [2, 3]], (30, 10))


def test_tntp_files_are_checked_against_their_totals(read):
    links = "<FIRST THRU NODE> 1\n<NUMBER OF LINKS> 2\t\n"
    links += "~ tail head\n\t1\t7\t90\t5\t1.5\t4\t;\n7 1 90 5 2;\n"
    graph = read("tntp", "read_network", links)
    assert (graph.edges, graph.weights.tolist()) == ([(1, 7), (7, 1)], [1.5, 2])
    trips = "<TOTAL OD FLOW> 9.5\nOrigin 1\n 1 : 0; 7 :\t4.5;\nOrigin 7\n1:5;"
    assert read("tntp", "read_trips", trips, graph) == {(1, 7): 4.5, (7, 1): 5}
    with pytest.raises(ValueError, match=r"promises 9\.5"):
        read("tntp", "read_trips", trips.removesuffix("1:5;"), graph)


@pytest.mark.parametrize(("first", "minutes"), [(1, 4 + 2 * 2), (4, 12 + 2 * 2)])
def test_no_trip_passes_through_a_closed_zone(read, first, minutes):
    links = [(1, 4, 1), (4, 5, 10), (5, 2, 1), (4, 3, 1), (3, 5, 1)]  # 3 offers a short cut
    net = f"<FIRST THRU NODE> {first}\n<NUMBER OF LINKS> 5\n"
    net += "".join(f"{u} {v} 1 1 {time};\n" for u, v, time in links)
    trips = "<TOTAL OD FLOW> 12\nOrigin 1\n1: 9; 2: 1; 3: 1;\nOrigin 2\n1: 0;\nOrigin 3\n2: 1;"
    with pytest.raises(ValueError, match=r"town_net\.tntp is missing"):
        read("tntp", "read_trips", trips, name="town_trips.tntp")
    roads = read("tntp", "read_network", net, name="town_net.tntp")
    table = read("tntp", "read_trips", trips, name="town_trips.tntp")
    assert cg.total_travel_cost(roads, roads.weights, table).value == pytest.approx(minutes)


def test_laplacianopt_files_keep_their_existing_edges(monkeypatch, tmp_path):
    pytest.importorskip("networkx")
    for folder in ("examples", "examples/benchmarks"):
        monkeypatch.syspath_prepend(Path(__file__).parent.parent / folder)
    (path := tmp_path / "3_1.json").write_text(
        '{"num_nodes": 3, "edges_existing": [[[1, 2], 5]], "edges_to_augment": [[[2, 3], 7]]}'
    )
    graphs = importlib.import_module("networks").read_laplacianopt(path)
    found = [(graph.num_nodes, graph.edges, graph.weights.tolist()) for graph in graphs]
    assert found == [(3, [(0, 1)], [5]), (3, [(1, 2)], [7])]

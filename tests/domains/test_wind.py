import pickle

import numpy as np
import pytest

import cvxgraph as cg

HOLE = np.where(np.eye(2, 3), np.nan, 2.0)


def test_wind_implies_diagonals_and_is_part_of_a_grid():
    windy = cg.Grid((2, 3), heading=40, elongation=2)
    same = cg.Grid((2, 3), diagonals=True, heading=np.full((2, 3), 40), elongation=2)
    assert windy.diagonals is True and windy.heading.shape == (2, 3)
    assert windy == same == pickle.loads(pickle.dumps(windy)) and hash(windy) == hash(same)
    calm, plain = cg.Grid((2, 3), diagonals=True), cg.Grid((2, 3))
    assert len({windy, cg.Grid((2, 3), heading=41, elongation=2), calm, plain}) == 4
    assert plain == cg.Grid((2, 3), diagonals=False)
    assert (plain.diagonals, calm.heading, calm.elongation) == (None, None, None)
    assert repr(windy).endswith("diagonals=True, heading=40, elongation=2)")


def test_rasters_are_not_read_under_the_mask():
    grid = cg.Grid((2, 3), mask=np.eye(2, 3), heading=HOLE, elongation=np.nan_to_num(HOLE, nan=-9))
    assert grid.elongation.tolist() == [[1, 2, 2], [2, 1, 2]] and not grid.heading.flags.writeable


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"heading": 0, "elongation": 0.5}, "elongation is 0.5"),
        ({"heading": 0, "elongation": np.inf}, "elongation is inf"),
        ({"heading": 0, "elongation": HOLE}, r"elongation\[0, 0\] is nan"),
        ({"heading": HOLE, "elongation": 2}, r"heading\[0, 0\] is nan"),
        ({"heading": np.zeros(3), "elongation": 2}, r"heading has shape \(3,\)"),
        ({"heading": 0, "elongation": 2, "diagonals": False}, "heading implies diagonals"),
        ({"diagonals": True, "scheme": "forward"}, "diagonals=True needs scheme='upwind'"),
        ({"elongation": 2, "shape": (2, 2, 2)}, "elongation.* needs a 2-D grid"),
    ],
)
def test_bad_wind_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        cg.Grid(**{"shape": (2, 3)} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"heading": 30}, "no effect"),
        ({"elongation": 2}, "without a heading"),
        ({"heading": -9999, "elongation": 2}, "no data"),
    ],
)
def test_doubtful_wind_is_warned_of(options, words):
    with pytest.warns(UserWarning, match=words):
        cg.Grid((2, 3), **options)


def test_labelled_wind_is_aligned():
    xr = pytest.importorskip("xarray")
    values = np.arange(6.0).reshape(2, 3)
    raster = xr.DataArray(values, {"y": [20, 10], "x": [5, 6, 7]})
    turned = raster.T.sortby("y")
    grid = cg.Grid((2, 3), mask=raster < 0, heading=turned, elongation=1 + turned)
    assert (grid.heading == values).all() and (grid.elongation == 1 + values).all()
    grid = cg.Grid((2, 3), heading=raster, elongation=1 + turned)
    assert (grid.elongation == 1 + values).all()
    with pytest.raises(ValueError, match="grid's heading"):
        cg.geodesic(grid, raster.sortby("y"), (0, 0))

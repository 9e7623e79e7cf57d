"""Flags are booleans, and the advice in an error cures it."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph import plot

PATH, LINK = cg.Graph([(0, 1), (1, 2)]), cg.Graph([(0, 2)])


def solve(**options):
    cg.gdmp_problem(PATH, 0, 2, lower=1, upper=2, budget=3).solve(method="cvxgraph", **options)


FLAGS = [
    ("directed", lambda flag: cg.Graph(PATH.edges, directed=flag)),
    ("directed", lambda flag: cg.Graph.from_edgelist(PATH.edges, directed=flag)),
    ("directed", lambda flag: cg.Graph.from_scipy(np.eye(2), directed=flag)),
    ("keep_zeros", lambda flag: cg.Graph.from_scipy(np.eye(2), keep_zeros=flag)),
    ("boolean", lambda flag: cg.formation_problem(PATH, LINK, "log_spanning_trees", boolean=flag)),
    ("verbose", lambda flag: solve(verbose=flag)),
    ("warm_start", lambda flag: solve(warm_start=flag)),
]


@pytest.mark.parametrize(
    ("name", "call"),
    [
        *FLAGS,
        ("exact", lambda flag: solve(exact=flag)),
        ("keep_iterates", lambda flag: cg.solve_agents(PATH, {}, keep_iterates=flag)),
        ("gap", lambda flag: plot.convergence(None, gap=flag)),
    ],
)
def test_what_is_true_by_accident_is_refused(name, call):
    for value in ("False", "oneway", [True, False], [], np.array([True, False]), 2, 0.5):
        with pytest.raises(TypeError, match=f"{name} must be True or False"):
            call(value)


def test_what_can_only_mean_a_boolean_is_taken():
    for value in (np.True_, np.False_, 1, 0, None):
        assert cg.Graph(PATH.edges, directed=value).directed is bool(value)
    for _, call in FLAGS:
        call(np.False_)


@pytest.mark.parametrize("off", [None, 0, np.False_])
@pytest.mark.parametrize("method", ["cvxgraph", "gdmp_admm"])
def test_attributes_that_are_no_booleans(off, method):
    names = set(cp.Variable().attributes) - {"bounds"}
    w = cp.Variable(2, **dict.fromkeys(names, off))
    slack = cp.Variable(**dict.fromkeys(names, off) | {"nonneg": 1})
    limits = [w >= 1, cp.sum(w) + slack <= 3.5]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(PATH, w, 0, 2)), limits)
    assert problem.solve(method=method) == pytest.approx(3.5, rel=2e-3)


def test_such_attributes_in_the_other_families():
    x = cp.Variable(1, boolean=1, nonneg=None)
    problem = cp.Problem(cp.Maximize(cg.log_spanning_trees(LINK, x, base=PATH)), [x <= 0.5])
    assert problem.solve(method="spectral") == pytest.approx(0, abs=1e-6)
    y = cp.Variable(nonneg=None, integer=0)
    agents = {0: (y, cp.Problem(cp.Minimize(cp.square(y + 1))))}
    assert cg.solve_agents(cg.Graph([], 1), agents).x == pytest.approx(-1, abs=1e-4)


def test_a_short_circuit_is_not_to_be_masked():
    grid, w = cg.Grid((1, 3)), np.array([[1, np.inf, 1]])
    for call in (
        lambda: cg.circuit(grid, w, (0, 0), (0, 2)),
        lambda: cg.circuit(grid, 1, (0, 0), (0, 2), base=w),
        lambda: cg.effective_resistance(grid, w + cp.Variable((1, 3)), (0, 0), (0, 2)),
        lambda: cg.circuit(PATH, [1, np.inf], 0, 2),
        lambda: cg.circuit(cg.Graph([(0, 1, np.inf)]), 1, 0, 1),
    ):
        with pytest.raises(ValueError, match="short circuit") as error:
            call()
        assert "mask" not in str(error.value)
    with pytest.raises(ValueError, match="solver's noise"):
        cg.geodesic(grid, [[1, -1e-9, 1]], (0, 0))


def test_a_code_that_equality_misses_at_single_precision():
    def raster(code):
        return np.array([[1, code], [1, 1]], np.float32).astype(float)

    with pytest.raises(ValueError, match=r"np\.isclose"):
        cg.geodesic(cg.Grid((2, 2), mask=raster(-9999.9) == -9999.9), raster(-9999.9), (0, 0))
    with pytest.warns(UserWarning, match=r"weights\[0, 1\] is 3.4.*np\.isclose"):
        cg.geodesic(cg.Grid((2, 2)), raster(3.4028235e38), (0, 0))
    for code in (-9999.9, 3.4028235e38, -3.4028235e38, 2.14748e9):
        grid = cg.Grid((2, 2), mask=np.isclose(raster(code), code))
        problem = cg.gdmp_problem(grid, (0, 0), (1, 1), lower=raster(code), upper=None, budget=4)
        assert problem.solve(solver=cp.CLARABEL) == pytest.approx(3, rel=1e-6)

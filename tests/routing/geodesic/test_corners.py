"""The warning that a design relies on walls whose cells touch only at their corners."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.routing.geodesic import corners
from tests.reference import landscape

pytestmark = pytest.mark.filterwarnings("error")

N = 12
Y, X = np.indices((N, N))
SOURCE, TARGET = (0, 0), (N - 1, N - 1)


def distance(grid, w):
    return cg.geodesic_distance(grid, w, SOURCE, TARGET), []


def at_risk(grid, w):
    return cp.sum(cp.minimum(cg.arrival_time(grid, w, SOURCE)[-3:, -3:], 200)), []


def worst(grid, w):
    return cp.minimum(*(cg.geodesic_distance(grid, w, s, TARGET) for s in (SOURCE, (2, 0)))), []


def transport(grid, w):
    return cg.transport_cost(grid, w, 1.0 * (Y + X == 1) - (Y + X == 2 * N - 3)), []


def potential(grid, w):
    phi = cp.Variable(grid.shape)
    return phi[TARGET], [cg.gradient_cone(grid, phi, w), phi[SOURCE] == 0]


def wall(model=distance, allowed=Y + X == N - 1, boolean=False, **grid):
    """Only the allowed cells can be treated, and the budget suffices for them all."""
    x = cp.Variable((N, N), boolean=boolean)
    delay, limits = model(cg.Grid((N, N), **grid), 1 + 49 * x)
    return cp.Problem(cp.Maximize(delay), [x >= 0, x <= allowed, *limits])


@pytest.mark.parametrize("model", [distance, at_risk, worst, transport, potential])
def test_a_wall_that_leaks_at_its_corners_warns_and_one_that_holds_does_not(model):
    problem = wall(model)
    with pytest.warns(UserWarning, match=r"about (9\d|100)% of its gain.*\.\., diagonals=True"):
        problem.solve(method="gdmp_admm")
    silent = wall(model, diagonals=False)
    assert silent.solve(method="gdmp_admm") == problem.value
    wall(model, allowed=Y == 6).solve(method="gdmp_admm")


@pytest.mark.parametrize(
    ("method", "boolean"), [("gdmp_integer", True), ("cvxgraph", True), ("cvxgraph", False)]
)
def test_the_answer_is_written_even_if_the_warning_is_an_error(method, boolean):
    problem = wall(boolean=boolean)
    with pytest.raises(UserWarning, match="diagonals=True"):
        problem.solve(method=method)
    assert problem.status == cp.OPTIMAL
    assert problem.value > 45


def test_a_forward_grid_is_told_to_change_its_scheme():
    with pytest.warns(UserWarning, match='scheme="upwind", diagonals=True'):
        wall(scheme="forward").solve(method="gdmp_admm")
    wall(scheme="forward", diagonals=False).solve(method="gdmp_admm")


def test_a_distance_in_a_constraint_is_checked_too():
    x = cp.Variable((N, N), bounds=[0, 1.0 * (Y + X == N - 1)])
    delay, _ = distance(cg.Grid((N, N)), 1 + 49 * x)
    with pytest.warns(UserWarning, match="diagonals=True"):
        cp.Problem(cp.Minimize(cp.sum(x)), [delay >= 40]).solve(method="gdmp_admm")


@pytest.mark.parametrize("is_masked", [False, True])
def test_closing_the_gap_in_a_wall_that_leaks_anyway_warns(is_masked):
    """A mask holds at its corners, and a large weight does not."""
    ridge, gap = (Y + X == N - 1) & (X < 4), (Y == N - 4) & (X >= 4)
    grid = cg.Grid((N, N), mask=ridge if is_masked else None)
    x = cp.Variable((N, N), bounds=[0, 1.0 * gap])
    delay = cg.geodesic_distance(grid, 1 + 1e3 * ridge + 20 * x, SOURCE, TARGET)
    with warnings.catch_warnings(record=True, action="always") as caught:
        cp.Problem(cp.Maximize(delay)).solve(method="gdmp_admm")
    assert len(caught) == (not is_masked)


@pytest.mark.parametrize("scheme", ["upwind", "forward"])
@pytest.mark.parametrize(("seed", "most"), [(0, 1.2), (1, 3), (2, 30), (3, 30)])
def test_the_loss_is_that_which_the_two_grids_give(scheme, seed, most):
    base, w = landscape((N, N), seed, 0.5), cp.Variable((N, N))
    grid, eight = cg.Grid((N, N), scheme=scheme), cg.Grid((N, N), diagonals=True)
    limits = [w >= base, w <= most * base, cp.sum(w) <= 1.3 * base.sum()]
    with warnings.catch_warnings(record=True, action="always") as caught:
        cp.Problem(cp.Maximize(distance(grid, w)[0]), limits).solve(method="gdmp_admm")
    claimed, kept = (
        distance(g, w.value)[0].value - distance(g, base)[0].value for g in (grid, eight)
    )
    assert len(caught) == (kept < 0.8 * claimed)
    for warning in caught:
        loss = int(re.search(r"(\d+)%", str(warning.message))[1])
        assert loss == pytest.approx(100 * (1 - kept / claimed), abs=2)
        assert warning.filename == __file__


@pytest.mark.parametrize("scheme", ["upwind", "forward"])
def test_a_smooth_design_is_cleared_without_a_sweep(scheme, monkeypatch):
    monkeypatch.delattr(corners, "_gains")
    grid = cg.Grid((40, 40), scheme=scheme)
    problem = cg.gdmp_problem(grid, (5, 5), (35, 35), lower=1, upper=5, budget=1.3 * grid.size)
    problem.solve(method="gdmp_admm")
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("scheme", ["upwind", "forward"])
def test_larger_cells_understate_the_gain_of_a_rough_design(scheme, monkeypatch):
    def screen(designs, point, dual):
        shares.append(corners._share_gained(designs[0], point))
        return True

    shares = []
    monkeypatch.setattr(corners, "_SCREENED_CELLS", 200)
    monkeypatch.setattr(corners, "_is_smooth", screen)
    base, w = landscape((61, 47), 0, 0.3), cp.Variable((61, 47))
    grid, ends = cg.Grid(base.shape, scheme=scheme, spacing=(1, 1.5)), ((4, 5), (60, 46))
    limits = [w >= base, w <= 5 * base, cp.sum(w) <= 2 * base.sum()]
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(grid, w, *ends)), limits)
    problem.solve(method="gdmp_admm")
    (share,) = shares
    assert 0 < share < 1 - cg.geodesic_distance(grid, base, *ends).value / problem.value


def test_the_check_is_skipped_where_it_would_not_fit(monkeypatch):
    x = cp.Variable((N, N), bounds=[0, 1.0 * (Y + X == N - 1)])
    problem = cp.Problem(cp.Maximize(distance(cg.Grid((N, N)), 1 + 49 * x)[0]))
    with pytest.warns(UserWarning, match="would lose"):
        problem.solve(method="gdmp_admm")
    monkeypatch.setattr(corners, "fits", lambda needed: needed <= 400 * N * N)
    monkeypatch.setattr(corners, "_gains", None)
    problem.solve(method="gdmp_admm")
    assert problem.status == cp.OPTIMAL

"""Rounding noise never becomes a constraint, and no real constraint passes for noise."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.columns import Columns

BASE = np.array([3.0, 1.0])
x = cp.Variable(2)


@pytest.mark.parametrize(
    "expr",
    [
        0.1 * x + 0.2 * x - 0.3 * x,
        1e6 * x + 1e-3 * x - 1e6 * x - 1e-3 * x,
        np.array([0.1, 0.2, -0.3]) @ cp.hstack([x[0], x[0], x[0]]),
        cp.sum(cp.hstack([0.1 * x + 0.1, 0.2 * x + 0.2, -0.3 * x - 0.3])),
        (BASE + x) / 10 - BASE / 10 - x / 10,
        cp.Parameter(value=0.1) + 0.2 - 0.3,
    ],
)
def test_what_cancels_to_rounding_is_zero(expr):
    affine = Columns([x]).affine(forms.read(expr))
    assert affine.sparse.nnz == 0 and not affine.offset.any()


def test_small_data_beside_large_data_stay():
    affine = Columns([x]).affine(forms.read(1e12 * x[0] + 1e-20 * x[1] + 1e-30))
    assert affine.sparse.data.tolist() == [1e12, 1e-20] and affine.offset[0] == 1e-30


def solved(limits):
    distance = cg.geodesic_distance(cg.Graph([(0, 1), (1, 2)]), BASE + x, 0, 2)
    problem = cp.Problem(cp.Maximize(distance), limits)
    problem.solve(method="gdmp_flow")
    return problem


@pytest.mark.parametrize("large", [1e6, 1e7, 1e8])
@pytest.mark.parametrize(
    "write",
    [
        lambda a: [a + x <= a + 1e-3, x >= 1e-3],
        lambda a: [a + x >= a + 1e-3, x <= 1e-3],
        lambda a: [a + x == a + 1e-3, x <= 1e-3, x >= 1e-3],
        lambda a: [cp.sum(a + x) <= 2 * a + 2e-3, x >= 1e-3],
        lambda a: [cp.sum(x) <= 2e-3, a + x >= a + 1e-3],
    ],
)
def test_a_limit_that_is_met_to_its_own_rounding_is_feasible(write, large):
    problem = solved(write(large))
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(4.002, abs=1e-6)


def test_a_cell_frozen_at_its_base_is_feasible():
    problem = solved([x >= 0, (BASE + x)[0] / 10 <= BASE[0] / 10, cp.sum(x) <= 1])
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(5)


@pytest.mark.parametrize(
    "limits",
    [
        [1e6 + x <= 1e6 + 1e-3, x >= 1.001e-3],
        [x >= 0, x <= 1, 0 * x + np.array([1e-6, -1e9]) <= 0],
        [1e9 + x <= 1e9 + 1e-3, x <= 1e-3, x >= 1e-3 + 1e-9],
        [1e9 + x >= 1e9 + 1e-3, x >= 1e-3, cp.sum(x) <= 2e-3 - 1e-9],
    ],
)
def test_no_tolerance_comes_from_another_row(limits):
    assert solved(limits).status == cp.INFEASIBLE

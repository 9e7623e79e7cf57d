"""A negative bound on a weight is valid. Only one that looks like a no-data code gets a warning."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PATH = cg.Graph([(0, 1), (1, 2), (2, 3)])


def solved(limits, weights=lambda x: x):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cg.geodesic_distance(PATH, weights(x), 0, 3)), limits(x))
    problem.solve(method="cvxgraph")
    return problem


@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("base", [[0.5, 2, 2], [0.5, 0.5, 2], [0, 1, 1.001]])
def test_a_band_around_a_base_may_reach_below_zero(base, unit):
    base = unit * np.array(base)
    problem = solved(lambda w: [cp.abs(w - base) <= unit, cp.sum(w) <= 4 * unit])
    assert problem.value == pytest.approx(4 * unit, rel=2e-3)


@pytest.mark.parametrize("weights", [lambda x: x, lambda x: x + x[::-1]])
def test_a_weight_that_must_be_negative_is_infeasible(weights):
    problem = solved(lambda x: [x >= -5, x <= np.array([1, 2, -3])], weights)
    assert problem.status == cp.INFEASIBLE


def test_a_no_data_code_in_a_bound_is_named_and_obeyed():
    data = np.array([1, -9999, 2])
    with pytest.warns(UserWarning, match=r"lower bound of weight\[1\] is -9999") as caught:
        assert solved(lambda w: [w >= data, w <= 3]).value == pytest.approx(9, rel=2e-3)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"upper bound of weight\[1\] is -9999"):
        assert solved(lambda w: [w <= data]).status == cp.INFEASIBLE

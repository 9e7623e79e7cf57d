"""An infinite cost closes an edge or a cell, but an infinite delay on a choice is refused."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgraph as cg

pytestmark = pytest.mark.filterwarnings("error")

ROADS = cg.Graph([("s", "a", 1), ("a", "t", 1), ("s", "b", 2), ("b", "t", 2), ("s", "t", 9)])
DELAY = np.array([np.inf, 0, np.inf, 0, 0])
COST = np.array([np.inf, 1, 2, 2, 9])
ATOMS = [
    lambda w: cg.geodesic_distance(ROADS, w, "s", "t"),
    lambda w: cg.transport_cost(ROADS, w, {"s": 1, "t": -1}),
    lambda w: cg.total_travel_cost(ROADS, w, {("s", "t"): 1}),
    lambda w: cg.gradient_cone(ROADS, cp.Variable(4), w),
]
DELAYS = [
    lambda x: cp.multiply(DELAY, x),
    lambda x: 2 * cp.multiply(1 - x, DELAY),
    lambda x: np.inf * x,
    lambda x: np.diag(DELAY) @ x,
    lambda x: sp.diags_array(DELAY) @ x,
    lambda x: x / np.array([0, 1, 0, 1, 1]),
    lambda x: cp.multiply(DELAY, x)[::-1],
    lambda x: cp.multiply(DELAY, cp.Parameter(5, value=[0, 1, 1, 1, 1])) + x,
]


@pytest.mark.parametrize("kind", [{"boolean": True}, {"integer": True}, {"bounds": [0, 1]}, {}])
def test_an_infinite_delay_on_a_choice_is_refused(kind):
    for atom in ATOMS:
        for delay in DELAYS:
            with pytest.raises(ValueError, match="use a finite delay"):
                atom(ROADS.weights + delay(cp.Variable(5, **kind)))


@pytest.mark.parametrize("how", [{"method": "cvxgraph"}, {"solver": cp.HIGHS}])
def test_the_advice_closes_only_what_is_chosen(how):
    x, delay = cp.Variable(5, boolean=True), np.where(DELAY > 0, ROADS.weights.sum(), 0)
    distance = ATOMS[0](ROADS.weights + cp.multiply(delay, x))
    assert cp.Problem(cp.Maximize(distance), [cp.sum(x) <= 1]).solve(**how) == pytest.approx(4)


def test_an_infinite_cost_times_something_positive_is_closed():
    x, scale = cp.Variable(5), cp.Parameter(pos=True, value=1)
    for w in (cp.multiply(COST, 1 + x), scale * COST + x, COST + cp.multiply(COST, x)):
        problem = cp.Problem(cp.Maximize(ATOMS[0](w)), [x == 0])
        assert problem.solve(cp.HIGHS) == pytest.approx(4)


def test_a_factor_that_only_the_constraints_keep_positive_is_warned_of():
    x = cp.Variable(5)
    for w in (cp.multiply(COST, x), cp.Parameter(value=1) * COST + x - 1):
        with pytest.warns(UserWarning, match=r"entry \[0\], which is therefore impassable"):
            distance = ATOMS[0](w)
        assert cp.Problem(cp.Maximize(distance), [x == 1]).solve(cp.HIGHS) == pytest.approx(4)


def test_an_infinite_delay_under_a_mask_is_ignored():
    delay, x = np.array([[1, np.inf], [1, 1]]), cp.Variable((2, 2), boolean=True)
    w, ends = 1 + cp.multiply(delay, x), ((0, 0), (1, 1))
    distance = cg.geodesic_distance(cg.Grid((2, 2), mask=np.isinf(delay)), w, *ends)
    x.value = np.ones((2, 2))
    assert distance.value == 4
    with pytest.raises(ValueError, match="infinite factor"):
        cg.geodesic_distance(cg.Grid((2, 2)), w, *ends)

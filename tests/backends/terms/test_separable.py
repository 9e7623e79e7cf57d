"""Sums over single variables, settled through their prices, against stock cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxgraph.backends.terms import Elementwise, Limit, NormCost, scalars
from cvxgraph.backends.terms.separable.prox import Separable
from cvxgraph.backends.terms.settle import ProximalTerm
from cvxgraph.backends.terms.sublevel import Sublevel
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.projections.polytope import Polytope

POINT, INVERSE = np.array([-1.5, 2.0, 0.4, 3.0, -0.2, 1.9]), np.array([1, 3, 0.5, 2, 8, 1.0])
CENTRE = np.array([0.5, 0.0, 1.0, 0.25, 0.0, 2.0])
ROWS = AffineMap(None, -CENTRE)


def projected(term, polytope):
    separable, x = Separable.of(polytope, None, [term]), CENTRE.copy()
    proximal, prices = ProximalTerm(POINT, INVERSE, POINT), separable.no_prices()
    assert separable.project(proximal, prices, x, 1e-10)
    return x


def nearest(x, cost, limits):
    distance = cp.sum(cp.square(x - POINT) / (2 * INVERSE))
    cp.Problem(cp.Minimize(distance + cost), limits).solve(solver=cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("box", [(0, 2), (-2, 0)])
@pytest.mark.parametrize(
    ("scalar", "stock"),
    [(scalars.Square(), cp.square), (scalars.Huber(), cp.huber), (scalars.Abs(), cp.abs)],
)
def test_a_limit_whose_centre_is_a_bound(scalar, stock, box):
    lower, upper, x = CENTRE + box[0], CENTRE + box[1], cp.Variable(6)
    sublevel = Sublevel([Elementwise.unweighted(scalar, 6)], np.zeros(6, int), np.array([1.0]))
    expected = nearest(x, 0, [x >= lower, x <= upper, cp.sum(stock(x - CENTRE)) <= 1])
    found = projected(Limit(ROWS, sublevel), Polytope.box(lower, upper))
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("rate", [0.3, 1.0, 50.0])  # the last keeps x at the centre
@pytest.mark.parametrize("budget", [4.5, 100.0])
def test_a_norm_as_a_cost(rate, budget):
    lower, upper, x = CENTRE, CENTRE + 2, cp.Variable(6)
    limits = [x >= lower, x <= upper, cp.sum(x) <= budget]
    expected = nearest(x, rate * cp.norm(x - CENTRE), limits)
    term = NormCost(
        AffineMap(rate * sp.eye_array(6, format="csr"), -rate * CENTRE), np.zeros(6, int)
    )
    total = sp.csr_array(np.ones((1, 6))), np.array([budget]), np.array([False])
    assert projected(term, Polytope(lower, upper, *total)) == pytest.approx(expected, abs=1e-4)

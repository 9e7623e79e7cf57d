"""Projection onto a box with budgets, against cvxpy."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxgraph.projections.polytope import Polytope
from cvxgraph.projections.simplex import onto_simplex
from tests.reference import landscape


@pytest.mark.parametrize("seed", range(10))
def test_projection_onto_a_polytope_and_its_support(seed, monkeypatch):
    rng, count = np.random.default_rng(seed), 1 + seed % 4
    budgets = rng.uniform(-0.3, 1, (count, 30)) * (rng.random((count, 30)) < 0.7)
    limits, equal = budgets @ rng.random(30), np.arange(count) == seed % 5
    polytope = Polytope(np.zeros(30), np.ones(30), sp.csr_array(budgets), limits, equal)
    point, inverse, out = 2 * rng.random(30), landscape(30, seed), np.empty(30)
    assert polytope.project(point, inverse, np.zeros(count), out, 1e-12)

    x = cp.Variable(30, bounds=[0, 1])
    rows = [a @ x == b if e else a @ x <= b for a, b, e in zip(budgets, limits, equal, strict=True)]
    cp.Problem(cp.Minimize(cp.square(x - point) @ (1 / inverse)), rows).solve(cp.CLARABEL)
    np.testing.assert_allclose(out, x.value, atol=1e-4)
    best = cp.Problem(cp.Maximize(point @ x), rows).solve(cp.CLARABEL)
    bound = polytope.support(point, np.zeros(count), polytope.lower, polytope.upper)[0]
    assert bound == pytest.approx(best) if count == 1 else bound >= best - 1e-6
    monkeypatch.setattr("cvxgraph.projections.polytope._PIECE", 7)
    for scaled in (polytope, replace(polytope, limits=limits / 10)):
        in_pieces = scaled.support(point, np.zeros(count), polytope.lower, polytope.upper)[0]
        with monkeypatch.context() as whole:
            whole.setattr("cvxgraph.projections.polytope._PIECE", 30)
            assert in_pieces == scaled.support(point, np.zeros(count), 0 * point, polytope.upper)[0]


@pytest.mark.parametrize(("entry", "price"), [(np.nan, 0.0), (np.inf, 0.0), (1.0, np.nan)])
def test_a_projection_gives_up_at_once_on_what_is_not_finite(entry, price, monkeypatch):
    ones, calls, respond = np.ones(3), [], Polytope._respond
    monkeypatch.setattr(Polytope, "_respond", lambda *args: calls.append(1) or respond(*args))
    polytope = Polytope(
        0 * ones, np.inf * ones, sp.csr_array([ones]), np.ones(1), np.zeros(1, bool)
    )
    with np.errstate(all="ignore"):
        assert not polytope.project(entry * ones, ones, np.array([price]), np.empty(3), 1e-9)
    assert len(calls) <= 1


@pytest.mark.parametrize("count", [1, 2])
def test_a_huge_guess_at_the_prices_leaves_the_bound_true(count):
    lower, upper, budgets = np.ones(4), np.full(4, 2.0), sp.csr_array(np.ones((count, 4)))
    polytope = Polytope(lower, upper, budgets, np.full(count, 6.5), np.zeros(count, bool))
    gain = np.array([0.8, 0.7, -0.2, -0.3])
    assert polytope.support(gain, np.full(count, 1e22), lower, upper)[0] >= 2.5 - 1e-12


@pytest.mark.parametrize(("total", "most"), [(1, np.inf), (4.5, 1), (30, 1), (1e-6, np.inf)])
def test_projection_onto_a_simplex(total, most):
    point, inverse_penalty = 3 * np.random.default_rng(0).normal(size=30), landscape(30, 1)
    x = cp.Variable(30, bounds=[0, most])
    cp.Problem(cp.Minimize((x - point) ** 2 @ (1 / inverse_penalty)), [cp.sum(x) == total]).solve()
    found = onto_simplex(point, inverse_penalty, total, most)
    assert found == pytest.approx(x.value, abs=1e-4) and found.sum() == pytest.approx(total)

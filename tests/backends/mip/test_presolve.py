"""Bound propagation and the objective step, against enumeration."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from cvxgraph.backends.mip.objective_step import ObjectiveStep
from cvxgraph.backends.mip.propagation import Box, Rows
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.projections.polytope import Polytope

POINTS = np.array(list(itertools.product(range(4), repeat=4)), float)
BOX, INTEGER = Box(np.zeros(4), np.full(4, 3.0)), np.ones(4, bool)


@pytest.mark.parametrize("seed", range(20))
def test_propagation_keeps_every_feasible_point(seed):
    rng = np.random.default_rng(seed)
    tenths, unit = rng.integers(-4, 9, (3, 4)), 10.0 ** rng.integers(-9, 9)
    limits = tenths @ rng.integers(2, size=4)
    feasible = POINTS[(limits >= POINTS @ tenths.T).all(axis=1)]
    lower, upper = Rows(sp.csr_array(tenths * unit), limits * unit, INTEGER).tightened(BOX)
    assert (lower <= feasible).all() and (feasible <= upper).all()


def test_propagation_follows_a_chain_of_free_columns():
    """x0 <= x1 <= x2 <= 2.5, and only x0 is integer."""
    chain = sp.csr_array(np.eye(3) - np.eye(3, k=1))
    rows = Rows(chain, np.array([0, 0, 2.5]), np.arange(3) == 0)
    free = Box(np.full(3, -np.inf), np.full(3, np.inf))
    assert rows.implied(free).upper == pytest.approx([2, 2.5, 2.5])
    assert rows.tightened(free).upper.tolist() == [2, np.inf, np.inf]
    assert rows.tightened(Box(np.full(3, 3.0), free.upper)) is None


@pytest.mark.parametrize(
    ("cost", "size"),
    [
        ([4, 6, 10, 0], 2),
        ([0.15, 0.25, 1, 2], 0.05),
        (np.pi * np.arange(4), np.pi),
        ([1, np.e] * 2, 0),
    ],
)
def test_no_value_is_rounded_down(cost, size):
    polytope = Polytope(*BOX, sp.csr_array((0, 4)), np.empty(0), np.empty(0, bool))
    step = ObjectiveStep.of(Instance(polytope, np.array(cost, float), 0.7, []), INTEGER, [])
    assert step.size == pytest.approx(size)
    values = 0.7 - POINTS @ cost
    assert [step.floor(value + 0.9 * size) for value in values] == pytest.approx(values)
    assert [step.floor(value - 1e-13) for value in values] == pytest.approx(values)

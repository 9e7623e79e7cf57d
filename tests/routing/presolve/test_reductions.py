"""Each reduction alone, on rows small enough to reduce by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.parse.parts import Part, Role
from cvxgraph.routing.parse.problem import ParsedProblem, Rows
from cvxgraph.routing.presolve import (
    budgets,
    crossed_bounds,
    doubletons,
    empty_rows,
    forcing_rows,
    singletons,
    substitution,
)
from cvxgraph.routing.presolve.solution import Solution


def frozen(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def rows(matrix, offset, equal=False, error=None):
    affine = AffineMap(sp.csr_array(frozen(matrix)), frozen(offset))
    return Rows(Part("row", 0), affine, np.arange(len(offset)), equal, error and frozen(error))


def problem(*blocks, lower=(0, 0, 0), upper=(9, 9, 9), **more):
    roles = {block.part: Role.LINEAR_ROWS for block in blocks}
    cost = rows([[1, 2, 3]], [0]).affine
    return ParsedProblem(cost, frozen(lower), frozen(upper), blocks, roles=roles, **more)


@pytest.mark.parametrize(("offset", "holds"), [(-1, True), (0, True), (1e-30, False)])
def test_empty_rows_hold_or_contradict(offset, holds):
    after, _ = empty_rows.apply(problem(rows([[0, 0, 0], [1, 1, 0]], [offset, -1e9])))
    assert (after.contradiction is None) == holds and after.rows[0].origin.tolist() == [1]


def test_the_tightest_singleton_sets_the_bound_and_takes_the_multiplier():
    loose, tight = rows([[1, 0, 0]], [-5]), rows([[2, 0, 0], [0, -1, 0]], [-6, 1])
    after, record = singletons.apply(before := problem(loose, tight))
    assert (after.lower.tolist(), after.upper.tolist(), after.rows) == ([0, 1, 0], [3, 9, 9], ())
    assert (after.roles[tight.part], before.roles[tight.part]) == (Role.BOUNDS, Role.LINEAR_ROWS)
    shares = singletons.invert(Solution(gain=frozen([4, -7, 0])), record).shares
    found = {(part, where.start): dual[0] for part, where, dual in shares}
    assert found == {(loose.part, 0): 0, (tight.part, 0): 2, (tight.part, 1): 7}


def test_a_doubleton_pools_bounds_and_carries_the_gain_to_the_tightest():
    tie = rows([[2, -2, 0]], [4], equal=True)  # x1 = x0 + 2
    after, record = doubletons.apply(problem(tie), np.full(3, doubletons.PLAIN))
    assert record.leader.tolist() == [0, 0, 2] and after.roles[tie.part] is Role.TIES
    assert_allclose([after.lower, after.upper, record.shift], [[0, 2, 0], [7, 9, 9], [0, 2, 0]])
    solution = doubletons.invert(Solution(gain=frozen([3, 1, 5])), record)
    assert_allclose(solution.gain, [0, 4, 5])
    assert_allclose(solution.shares[0][2], [1.5])


def test_substitution_keeps_the_value_of_cost_and_rows():
    before = problem(rows([[1, 4, 1]], [-3]))
    after, record = substitution.apply(
        before, np.array([0, 0, 2]), frozen([0, 2, 0]), np.ones(3, bool)
    )
    full = substitution.invert(Solution(x := frozen([5, 6])), record).x
    assert full.tolist() == [5, 7, 6]
    assert after.cost(x) == before.cost(full)
    assert after.rows[0].affine(x) == before.rows[0].affine(full)


@pytest.mark.parametrize(("least", "holds"), [(0.9, True), (1.05, False)])
def test_of_crossed_bounds_the_inexact_one_gives_way(least, holds):
    outer = frozen([least, 0, 0]), frozen([1, 9, 9])
    after, _ = crossed_bounds.apply(problem(lower=[1.1, 0, 0], upper=[1, 9, 9], outer=outer))
    assert (after.contradiction is None) == holds
    assert after.lower[0] == after.upper[0] == max(1, least)


def test_a_forcing_row_moves_by_no_more_than_its_own_error():
    block = rows([[1, 1, 0], [0, 1, 1]], [0.25, 0.25], error=[0.5, 0.125])
    assert forcing_rows.apply(problem(block))[0].rows[0].affine.offset.tolist() == [0, 0.25]


def test_a_budget_avoids_barred_columns_and_its_price_lowers_the_gain():
    barred, budget = rows([[0, 1, 1]], [-1]), rows([[1, 2, 0]], [-1])
    after, record = budgets.apply(problem(barred, budget), np.array([False, False, True]))
    assert list(after.roles.values()) == [Role.LINEAR_ROWS, Role.BUDGET]
    solution = budgets.invert(Solution(gain=frozen([0, 0, 0]), row_duals=frozen([1, 10])), record)
    assert solution.gain.tolist() == [-1, -12, -10]

"""Bounds that are written one by one."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.adapter import internals
from cvxgraph.routing.parse import forms, loops
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.parts import Part

W, T, P = cp.Variable((3, 4)), cp.Variable(), cp.Parameter(4, value=[1.0, -2, 3, 4])
DATA = np.arange(1.0, 13).reshape(3, 4)
BOUNDS = [
    *(W[1, 2] >= 1, W[-1, 0] <= np.float32(0.1), W[0][3] == 2, T >= True, W[0, 0] <= np.inf),
    *(-2 * W[0, 1] <= 3, W[2, 2] / 4 + 1 >= P[1], P[2] * (W[1, 1] - 1) <= cp.sqrt(P[3])),
    *(W[1] >= 0, W[:, ::-2] <= DATA[:, :2], W[[0, 2], [1, 1]] >= [1, 2], W[DATA > 9] <= 5),
    *((DATA + 2 * W)[2, 1:] >= P[1:], cp.multiply(P, W[0]) <= 1, W.T[3] >= 1, DATA[0] >= T),
    *(cp.vec(W, "F")[4] >= 1, W[:2] >= DATA[0], cp.NonNeg(W[1, 3] - 1), W[0, :1] + 1 >= 0),
]
OTHERS = [
    *(W[0, 0] + W[0, 1] <= 1, W[0, 0] >= T, cp.abs(W[0, 0]) <= 1, cp.sum(W[0]) <= 1),
    *(0 * W[0, 0] <= 1, W[0, 0] >= np.inf, W[0, 0] == -np.inf, P[0] <= 2, W[0, 0] / 0 <= 1),
    *(W[0] >= [1, np.nan, 1, 1], cp.hstack([T, W[0, 0]]) >= 0),
]


def test_a_loop_has_the_rows_of_the_general_reader_and_leaves_it_the_rest():
    parts = [Part(c, k, c) for k, c in enumerate(OTHERS + BOUNDS)]
    blocks, taken = loops.gather(parts, columns := Columns([T, W]))
    assert taken == set(parts[len(OTHERS) :])
    for rows in blocks:
        pairs = [internals.as_difference(part.item) for part in rows.part.members]
        assert {equal for _, equal in pairs} == {rows.equal}
        general = columns.affine(forms.Form.stack([forms.read(expr) for expr, _ in pairs]))
        np.testing.assert_allclose(rows.affine.sparse.toarray(), general.sparse.toarray(), 1e-15)
        np.testing.assert_allclose(rows.affine.offset, general.offset, 1e-15)


def test_only_what_is_real_and_linear_passes_for_it():
    assert internals.is_plainly_linear(P[0] * W[0, 1] / 2 - T <= 1)
    for constraint in T * W[0, 0] <= 1, 1 / T <= 1, cp.abs(T) >= 1, T == 1j, cp.FiniteSet(T, [1]):
        assert not internals.is_plainly_linear(constraint)


def problem(lower):
    w, path = cp.Variable(4), cg.Graph([(i, i + 1) for i in range(4)])
    limits = [(i + 1) * w[i] >= (i + 1) * lower[i] for i in range(4)]
    limits += [w[:2] <= [9, 2], w[0] <= 3, w[3] == 1.5]
    gain = cg.geodesic_distance(path, w, 0, 4) - np.array([0.5, 0.25, 3, 2]) @ w
    return cp.Problem(cp.Maximize(gain), limits)


def test_each_bound_has_its_own_dual_and_its_own_line():
    prob = problem(np.ones(4))
    assert prob.solve(method="gdmp_admm", tol=1e-6) == pytest.approx(-0.5, abs=1e-5)
    for limit, dual in zip(prob.constraints, [0, 0, 2 / 3, 0, [0, 0.75], 0.5, -1], strict=True):
        np.testing.assert_allclose(limit.dual_value, dual, atol=1e-4)
    assert [role for _, role in cg.explain(prob).parts].count("bounds") == 7


def test_a_bad_bound_is_named():
    with pytest.raises(ValueError, match="bad data in constraint 2"):
        problem([1, 1, np.nan, 1]).solve(method="gdmp_admm")
    (prob := problem([1, np.inf, 1, 1])).solve(method="gdmp_admm")
    assert prob.status == "infeasible" and "constraint 1" in prob.solver_stats.extra_stats.message

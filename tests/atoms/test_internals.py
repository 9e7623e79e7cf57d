"""Pins on cvxpy's internals, so that an upgrade which changes one fails here first."""

import cvxpy as cp
import numpy as np
import pytest
import scs

import cvxgraph as cg
from cvxgraph.adapter import internals, solutions
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.columns import Columns

X = cp.Variable((3, 4))
A = np.random.default_rng(0).standard_normal((4, 4))


@pytest.mark.parametrize(
    "expr",
    [
        *(X[1:, ::2], X[[0, 2], [1, 1]], X[A[:3] > 0], X.T, cp.vec(X, order="F"), X + A[0], -X / 2),
        *(
            cp.hstack([X, X]),
            cp.vstack([X, A]),
            cp.concatenate([X, X], axis=1),
            X @ A,
            A[:, :3] @ X,
        ),
        *(
            cp.sum(X, axis=0),
            cp.mean(X),
            cp.diff(X, axis=1),
            cp.cumsum(X, axis=1),
            cp.trace(X[:, :3]),
        ),
        *(cp.diag(X[0]), cp.diag(X[:, :3]), cp.upper_tri(X[:, :3]), cp.kron(A, X), X[0, 0] * A),
    ],
    ids=lambda expr: type(expr).__name__,
)
def test_an_affine_expression_is_read_as_cvxpy_evaluates_it(expr):
    X.value = np.random.default_rng(1).standard_normal(X.shape)
    affine = Columns([X]).affine(forms.read(expr))
    np.testing.assert_allclose(affine(X.value.ravel()), np.ravel(expr.value), atol=1e-12)


def test_substitution_keeps_ids_and_untouched_nodes():
    untouched, constraint = cp.Variable() + 1, cp.sum(X) <= 1
    changed = internals.substitute(constraint, {id(X): (other := cp.Variable(X.shape))})
    assert changed.id == constraint.id and changed.variables()[0] is other
    assert internals.substitute(untouched, {id(X): other}) is untouched


@pytest.mark.parametrize("key", [np.s_[::-1, 1], np.s_[:, [2, 0]], np.ix_([1], [0, 2])])
def test_an_index_keeps_its_key(key):
    matrix = cp.Constant(np.arange(9.0).reshape(3, 3))
    np.testing.assert_array_equal(matrix.value[internals.key_of(matrix[key])], matrix[key].value)


def test_the_conic_form_gives_the_value_and_the_duals():
    x = cp.Variable(3)
    constraints = [cp.norm(x) <= 2, x[0] == 1]
    problem = cp.Problem(cp.Minimize(cp.sum(x) + 5), constraints)
    form = internals.ConicForm.of(problem, x)
    cones = {"z": form.cones.zero, "l": form.cones.nonneg, "q": list(form.cones.soc)}
    data = {"A": -form.rows.tocsc(), "b": form.offset, "c": form.cost}
    found = scs.solve(data, cones, verbose=False, eps_abs=1e-9, eps_rel=1e-9)
    assert form.cost @ found["x"] + form.constant == pytest.approx(problem.solve(cp.CLARABEL))
    np.testing.assert_allclose(found["x"][form.first :][:3], x.value, atol=1e-4)
    for constraint in constraints:
        assert form.duals(found["y"])[constraint.id] == pytest.approx(
            constraint.dual_value, abs=1e-4
        )


def test_writing_a_solution_clears_old_duals():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 1])
    problem.solve()
    found = solutions.of_method("optimal", 0, {x.id: 3.0}, {}, seconds=(1, 2), iterations=7)
    solutions.write(problem, found, "m", "report")
    stats = problem.solver_stats
    assert (problem.value, problem.constraints[0].dual_value) == (3, None)
    assert (stats.solver_name, stats.num_iters, stats.extra_stats) == ("m", 7, "report")


def test_the_keywords_and_the_solver_of_a_plain_solve_are_known():
    assert solutions.solve_keywords().items() >= {"solver": None, "gp": False, "nlp": False}.items()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1)), [X >= 2])
    name = solutions.solver_for(problem, {})
    assert solutions.Compiled.of(problem, {}).run(False, {}).opt_val == pytest.approx(12, rel=1e-4)
    assert problem.status is None
    problem.solve()
    assert problem.solver_stats.solver_name == name


def test_a_registered_atom_steers_the_choice_of_solver():
    w = cp.Variable((3, 3))
    delay = cg.geodesic_distance(cg.Grid(w.shape), w, (0, 0), (2, 2))
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Maximize(delay), [w <= 1]).solve(solver=cp.SCIPY)

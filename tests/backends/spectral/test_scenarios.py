"""The worst, the mean and the tail of many spectral quantities, against stock cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.spectral.engines import scenarios, sdp
from cvxgraph.projections.low_rank import joined

# Clarabel ends some of the stock models a little short of its own tolerance.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate. Try another")

SIZE = 6
EDGES = [(node, (node + step) % SIZE) for step in (1, 2) for node in range(SIZE)]
GRAPH, EYE = cg.Graph(EDGES), np.eye(SIZE)
INCIDENCE = np.array([EYE[u] - EYE[v] for u, v in EDGES])
SHARES = np.random.default_rng(0).uniform(0.2, 1, (12, len(EDGES)))


def laplacian(w):
    return INCIDENCE.T @ cp.diag(w) @ INCIDENCE


# Each as our atom and in stock cvxpy, negated if it is convex.
QUANTITIES = {
    "connectivity": (
        lambda w: cg.algebraic_connectivity(GRAPH, w),
        lambda w: cp.lambda_min(laplacian(w) + 2),
    ),
    "mixing": (
        lambda w: -cg.mixing_rate(GRAPH, w),
        lambda w: -cp.sigma_max(EYE - 1 / SIZE - laplacian(w)),
    ),
    "resistance": (
        lambda w: -cg.effective_resistance(GRAPH, w, 0, 3),
        lambda w: -cp.matrix_frac(EYE[0] - EYE[3], laplacian(w) + 1),
    ),
}
FORMS = {
    "minimum": lambda each, t: (cp.Maximize(cp.minimum(*each)), []),
    "min": lambda each, t: (cp.Maximize(cp.min(cp.hstack(each))), []),
    "rows": lambda each, t: (cp.Maximize(t), [t <= one for one in each]),
    "max": lambda each, t: (cp.Minimize(cp.max(cp.hstack([-one for one in each]))), []),
    "mirrored rows": lambda each, t: (cp.Minimize(t), [-one <= t for one in each]),
    "mean": lambda each, t: (cp.Maximize(cp.mean(cp.hstack(each))), []),
    "tail": lambda each, t: (cp.Maximize(cp.sum_smallest(cp.hstack(each), 2)), []),
    "limits": lambda each, t: (cp.Maximize(each[0]), [one >= 0.9 for one in each[1:]]),
    "scaled rows": lambda each, t: (
        cp.Maximize(3 * t + 1),
        [(1 + k / 20) * t <= one + k / 30 for k, one in enumerate(each)],
    ),
    "capped rows": lambda each, t: (cp.Maximize(t), [t <= 0.5, t <= cp.hstack(each)]),
    "floored rows": lambda each, t: (cp.Maximize(t), [t >= 0, t <= cp.hstack(each)]),
}


def model(quantity, form, count=5):
    w = cp.Variable(len(EDGES), bounds=[0, 1])
    each = [quantity(cp.multiply(share, w)) for share in SHARES[:count]]
    objective, rows = FORMS[form](each, cp.Variable(name="t"))
    return cp.Problem(objective, [cp.sum(w) <= 7, *rows])


def checked(name, form, count=5, tol=1e-3):
    problem, stock = (model(quantity, form, count) for quantity in QUANTITIES[name])
    problem.solve(method="spectral", tol=tol)
    optimum, report = stock.solve(solver=cp.CLARABEL), problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL
    assert report.lower_bound - 1e-6 <= optimum <= report.upper_bound + 1e-6
    assert problem.objective.value == pytest.approx(optimum, rel=tol)
    assert all(row.violation().max() <= 1e-8 for row in problem.constraints)
    return problem, stock


@pytest.mark.parametrize("name", QUANTITIES)
def test_every_spelling_of_the_worst_case_takes_the_same_steps(name):
    first = checked(name, "minimum")[0]
    for form in ("min", "rows", "max", "mirrored rows"):
        problem = model(QUANTITIES[name][0], form)
        assert abs(problem.solve(method="spectral")) == pytest.approx(abs(first.value), rel=1e-3)
        assert problem.solver_stats.extra_stats.engines == first.solver_stats.extra_stats.engines
        assert problem.solver_stats.num_iters <= 1.5 * first.solver_stats.num_iters


@pytest.mark.parametrize("form", ["mean", "tail", "capped rows", "floored rows"])
def test_polyhedral_functions_of_scenarios_go_to_the_interior_point_method(form):
    problem, _ = checked("connectivity", form)
    assert problem.solver_stats.extra_stats.engines == ("SDP interior point",)


def test_the_rows_of_a_minimum_keep_their_duals():
    problem, stock = checked("connectivity", "scaled rows", tol=1e-6)
    for ours, theirs in zip(problem.constraints, stock.constraints, strict=True):
        assert ours.dual_value == pytest.approx(theirs.dual_value, abs=5e-3)


def test_a_floor_that_the_worst_case_cannot_reach_is_infeasible():
    problem = model(QUANTITIES["connectivity"][0], "rows")
    problem = cp.Problem(problem.objective, [*problem.constraints, problem.var_dict["t"] >= 9])
    problem.solve(method="spectral")
    assert problem.status == cp.INFEASIBLE


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("connectivity", "min"),
        ("connectivity", "tail"),
        ("connectivity", "limits"),
        ("mixing", "max"),
    ],
)
def test_a_working_set_proves_bounds_for_all_scenarios(name, form, monkeypatch):
    monkeypatch.setattr(scenarios, "_FIRST", 1)
    monkeypatch.setattr(scenarios, "_MOST", 1)
    sizes, follow = [], sdp._follow

    def counted(working, *arguments):
        sizes.append(working.is_held.sum())
        return follow(working, *arguments)

    monkeypatch.setattr(sdp, "_follow", counted)
    problem, _ = checked(name, form, len(SHARES))
    assert problem.solver_stats.extra_stats.engines == ("SDP interior point",)
    assert sizes[0] < len(SHARES)
    assert len(sizes) > 1 or form == "limits"  # whose first set holds all that bind


def test_gradient_steps_take_the_worst_case_too(monkeypatch):
    monkeypatch.setattr(sdp, "TUNING", sdp.Tuning(most_nodes=0))
    problem, _ = checked("connectivity", "rows")
    assert problem.solver_stats.extra_stats.engines[0] == "projected gradient"


def test_joined_directions_keep_their_curvature_or_else_the_stiffest():
    one, other = np.random.default_rng(0).normal(size=(2, 5, 8))
    exact = joined(one, other, np.ones(5), 6)
    assert exact.shape == (5, 5)
    assert exact @ exact.T == pytest.approx(one @ one.T + other @ other.T)
    assert set(joined(1e-3 * one[:, :3], other[:, :4], np.ones(5), 4)[0]) == set(other[0, :4])

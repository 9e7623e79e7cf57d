"""What every solve method promises: options, the report, limits and errors."""

import os
import signal

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.domains import memory
from tests import extras
from tests.reference import assert_encloses, assert_solved, landscape, lens

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
LENS_40 = 6.009017
GRID, LOW = cg.Grid((6, 7)), np.arange(42).reshape(6, 7) % 5 + 1


def plain(low=LOW, high=None, budget=150):
    w = cp.Variable(GRID.shape)
    limits = [w >= low, cp.sum(w) <= budget, *([] if high is None else [w <= high])]
    return cp.Problem(cp.Maximize(cg.geodesic_distance(GRID, w, (0, 0), (5, 6))), limits), w


def test_the_report_and_the_table(capsys):
    problem = lens(40)
    value = problem.solve(method="gdmp_admm", verbose=True)
    stats, report = problem.solver_stats, problem.solver_stats.extra_stats
    assert value == problem.value == problem.objective.value
    assert (stats.solver_name, stats.num_iters) == ("gdmp_admm", report.history[-1].iteration)
    assert report.gap == (report.upper_bound - report.lower_bound) / report.upper_bound
    assert (report.potential.shape, report.flow.shape) == ((40, 40), (40, 40, 2))
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split() == ["iteration", "lower", "bound", "upper", "bound", "gap", "time/s"]
    assert len(lines) == len(report.history) + 3


def test_the_same_call_gives_the_same_answer_in_silence(capsys):
    problem = lens(64)
    weights = [(problem.solve(method="gdmp_admm"), problem.var_dict["w"].value) for _ in range(2)]
    np.testing.assert_equal(*weights)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "options",
    [
        {"max_iters": 1},
        {"time_limit": 0},
        {"callback": lambda progress: progress.iteration >= 10},
        {"callback": lambda progress: os.kill(os.getpid(), signal.SIGINT)},
    ],
    ids=["max_iters", "time_limit", "callback", "Ctrl-C"],
)
def test_a_stop_keeps_the_best_point(options):
    problem = lens(40)
    problem.solve(method="gdmp_admm", tol=1e-9, **options)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.num_iters < 20
    assert_encloses(problem.solver_stats.extra_stats, LENS_40)
    assert 0 < problem.value <= LENS_40
    assert max(np.max(c.violation()) for c in problem.constraints) < 1e-9
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_early_stop_reports_the_value_of_its_point():
    problem = lens(40)
    value = problem.solve(method="gdmp_admm", max_iters=3)
    grid = cg.Grid((40, 40), scheme="forward")
    fresh = cg.geodesic_distance(grid, problem.var_dict["w"].value, (19, 4), (19, 34))
    assert value == pytest.approx(fresh.value, rel=1e-3)


@pytest.mark.parametrize("extra", [[], [extras.smooth]], ids=["plain", "smooth"])
def test_a_warm_start_is_right_and_shorter(extra):
    grid, budget = cg.Grid((30, 30), scheme="forward"), cp.Parameter()
    objective, constraints = extras.model(grid, extra)(cg.geodesic_distance)
    problem = cp.Problem(objective, [*constraints, cp.sum(objective.variables()[0]) <= budget])
    values, steps = {}, {}
    for warm in (False, True):
        runs = []
        for budget.value in (1100, 1110, 1120, 1130):
            problem.solve(method="gdmp_admm", warm_start=warm)
            runs.append((problem.value, problem.solver_stats.num_iters))
        values[warm], steps[warm] = np.transpose(runs)
    np.testing.assert_allclose(values[True], values[False], rtol=1e-3)
    assert steps[True][1:].sum() < steps[False][1:].sum()


@pytest.mark.parametrize("scheme", ["forward", "upwind"])
def test_a_warm_start_is_shorter_when_a_growing_budget_needs_new_routes(scheme):
    """Only the middle band can be built on, so the flow fans out as the budget grows."""
    grid, budget = cg.Grid((160, 160), scheme=scheme), cp.Parameter()
    w = cp.Variable(grid.shape, bounds=[0.1, 1])
    delay = cg.geodesic_distance(grid, w, (79, 19), (79, 139))
    limits = [w[:, :39] <= 0.1, w[:, 121:] <= 0.1, cp.mean(w) <= budget]
    problem = cp.Problem(cp.Maximize(delay), limits)
    steps = {False: 0, True: 0}
    for warm in steps:
        for budget.value in np.linspace(0.11, 0.13, 6):
            problem.solve(method="gdmp_admm", warm_start=warm and steps[warm] > 0)
            assert problem.status == cp.OPTIMAL
            steps[warm] += problem.solver_stats.num_iters
    assert steps[True] < 0.8 * steps[False]


def test_a_warm_start_follows_any_change_of_the_data():
    low, high = cp.Parameter(GRID.shape), cp.Parameter()
    problem, _ = plain(low, high, 1.5 * cp.sum(low))
    for seed, scale in enumerate([1, 1e3, 1e-3, 1]):
        low.value, high.value = scale * landscape(GRID.shape, seed, 0.3), scale * 4
        optimum = scale * plain(low.value / scale, 4, 1.5 * low.value.sum() / scale)[0].solve(
            cp.CLARABEL
        )
        problem.solve(method="gdmp_admm", warm_start=True)
        assert_solved(problem, optimum)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"max_iter": 5}, TypeError, "Did you mean 'max_iters'"),
        ({"rho": 1}, TypeError, "no option 'rho'"),
        ({"tol": 0}, ValueError, "tol"),
        ({"tol": "small"}, TypeError, "tol"),
        ({"max_iters": 2.5}, ValueError, "max_iters"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"callback": 3}, TypeError, "callback"),
    ],
)
@pytest.mark.parametrize("method", ["gdmp_admm", "cvxgraph"])
def test_bad_options(method, options, error, words):
    with pytest.raises(error, match=words):
        plain()[0].solve(method=method, **options)


def spoilt(value):
    data = LOW.astype(float)
    data[2, 3] = value
    return data


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"low": spoilt(np.nan)}, r"\[2, 3\] is nan"),
        ({"budget": np.nan}, "constraint 1.*nan"),
    ],
)
def test_bad_data_leaves_the_variables_alone(data, words):
    problem, w = plain(**data)
    w.value = LOW
    with pytest.raises(ValueError, match=words):
        problem.solve(method="gdmp_admm")
    assert (w.value == LOW).all() and problem.status is None


def test_no_data_in_the_base_of_the_weights():
    u = cp.Variable(GRID.shape, nonneg=True)
    delay = cg.geodesic_distance(GRID, spoilt(-9999) + u, (0, 0), (5, 6))
    with pytest.warns(UserWarning, match=r"\[2, 3\] is -9999"):
        cp.Problem(cp.Maximize(delay), [cp.sum(u) <= 5]).solve(method="gdmp_admm")


def test_any_kind_of_array_gives_the_same_answer_and_stays_unchanged():
    expected = plain(LOW.astype(float))[0].solve(method="gdmp_admm")
    frozen = LOW.astype(float)
    frozen.flags.writeable = False
    for low in (
        LOW.copy(),
        LOW.astype(np.uint8),
        LOW.astype(np.float32),
        np.asfortranarray(frozen),
        frozen,
    ):
        assert plain(low)[0].solve(method="gdmp_admm") == expected
        assert (low == LOW).all()


def test_cvxpy_raises_its_own_errors():
    problem, w = plain(budget=cp.Parameter())
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method="gdmp_admm")
    with pytest.raises(cp.error.DCPError):
        cp.Problem(cp.Minimize(problem.objective.expr), [w <= 1]).solve(method="gdmp_admm")


def test_what_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    with pytest.raises(MemoryError, match=r"needs about [0-9,.]+ GB"):
        cg.Grid((10**6, 10**6))
    problem = lens(40)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e5)
    with pytest.raises(MemoryError, match="needs about"):
        problem.solve(method="gdmp_admm")


@pytest.mark.parametrize("kind", ["boolean", "integer"])
def test_integers_are_never_relaxed(kind):
    graph, closed = cg.Graph([(0, 1), (0, 1), (1, 2), (1, 2)]), cp.Variable(4, **{kind: True})
    delay = cg.geodesic_distance(graph, 1 + closed, 0, 2)
    problem = cp.Problem(cp.Maximize(delay), [closed >= 0, cp.sum(closed) <= 3])
    for method in ("gdmp_admm", "gdmp_flow", "gdmp_subgradient"):
        with pytest.raises(cg.StructureError, match=kind):
            problem.solve(method=method)
    assert cg.explain(problem).method == "gdmp_integer"
    assert problem.solve(method="cvxgraph", time_limit=60) == pytest.approx(3)


def test_a_problem_without_our_atoms_goes_to_cvxpy():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.abs(x - 2) + 1))
    assert problem.solve(method="cvxgraph", max_iters=100) == pytest.approx(1)
    with pytest.raises(cg.StructureError, match="geodesic_distance"):
        problem.solve(method="gdmp_admm")


def test_explain_gives_each_part_its_role():
    chosen = [extras.tv_ball, extras.exponential, extras.quadratic_cost]
    explanation = cg.explain(cp.Problem(*extras.model(GRID, chosen)(cg.geodesic_distance)))
    roles = [
        "distance",
        "bounds",
        "bounds",
        "budget",
        "norm ball",
        "convex limit",
        "quadratic cost",
    ]
    assert explanation.method == "gdmp_admm"
    assert [role for _, role in explanation.parts] == roles
    assert "norm ball: constraint 3" in str(explanation)


@pytest.mark.filterwarnings("ignore:Your problem is mixed-integer")
def test_when_nothing_fits_the_error_says_why_for_both():
    chosen = cp.Variable(3)
    value = cg.algebraic_connectivity(cg.Graph([(0, 1), (1, 2), (2, 0)]), chosen)
    problem = cp.Problem(cp.Maximize(value), [cp.FiniteSet(chosen, [0, 1, 5])])
    with pytest.raises(cp.SolverError, match=r"No dedicated method fits.*FiniteSet.*No installed"):
        problem.solve(method="cvxgraph")

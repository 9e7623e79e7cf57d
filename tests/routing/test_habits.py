"""A solve method keeps cvxpy's habits, and ``"cvxgraph"`` is never worse than a plain solve."""

import os
import signal
import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.adapter import solutions
from cvxgraph.routing.generic import handover
from cvxgraph.runtime import highs
from tests.reference import assert_encloses, lens

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def fit(cost=cp.sum_squares):
    x, b = cp.Variable(15), cp.Parameter(25, value=np.linspace(0, 1, 25))
    A = np.random.default_rng(0).standard_normal((25, 15))
    return cp.Problem(cp.Minimize(cost(A @ x - b)), [cp.diff(x) >= 0])


def market_split(x):
    """Equations that branch and bound takes hours over."""
    rng = np.random.default_rng(0)
    A = rng.integers(0, 100, (6, x.size))
    return A @ x - A @ (rng.random(x.size) < 0.5)


def test_the_usual_keywords_are_accepted_at_their_defaults():
    problem, defaults = lens(12), solutions.solve_keywords()
    for method in ("gdmp_admm", "cvxgraph"):
        value = problem.solve(method=method, time_limit=np.inf, **defaults)
        assert (problem.solution.opt_val, problem.solver_stats.solver_name) == (value, "gdmp_admm")
    with pytest.raises(TypeError, match="'solver' only at its default"):
        problem.solve(method="gdmp_admm", solver=cp.SCS)


def test_a_named_solver_gets_its_own_options():
    problem = lens(12)
    problem.solve(method="cvxgraph", solver="clarabel", max_iter=3)
    assert (problem.solver_stats.solver_name, problem.solver_stats.num_iters) == (cp.CLARABEL, 3)


def test_other_kinds_of_solve_are_cvxpys():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    geometric = cp.Problem(cp.Maximize(x * y), [x + y <= 2])
    assert geometric.solve(method="cvxgraph", gp=True, max_iters=50) == pytest.approx(1)
    quasi = cp.Problem(cp.Maximize(cp.sqrt(x) / (x + 1)))
    assert quasi.solve(method="cvxgraph", qcp=True) == pytest.approx(0.5, rel=1e-4)


def test_backward_never_sees_an_earlier_solve():
    problem = lens(12)
    problem._solver_cache[cp.DIFFCP] = "what requires_grad=True leaves"
    problem.solve(method="gdmp_admm")
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_the_fallback_shares_the_cache_and_the_warm_start_of_a_plain_solve():
    problem = fit()
    problem.solve()
    compiled, cold = problem._cache.param_prog, problem.solver_stats.num_iters
    problem.solve(method="cvxgraph", warm_start=True, time_limit=60)
    assert problem._cache.param_prog is compiled and problem.solver_stats.num_iters < cold


@pytest.mark.parametrize("solver", [cp.OSQP, cp.CLARABEL, cp.SCS, cp.HIGHS])
def test_no_time_and_endless_time_in_the_fallback(solver):
    problem = fit(cp.sum_squares if solver == cp.OSQP else cp.norm1)
    problem.solve(method="cvxgraph", solver=solver, time_limit=0)
    assert problem.status == cp.USER_LIMIT
    problem.solve(method="cvxgraph", solver=solver, time_limit=np.inf)
    assert problem.status == cp.OPTIMAL


@pytest.fixture
def ctrl_c_in_highs(monkeypatch):
    run, polls = highs._run, iter(range(10**9))  # over all runs: a second Ctrl-C would raise

    def interrupted(solver, must_stop):
        def poll():
            if next(polls) == 20:
                os.kill(os.getpid(), signal.SIGINT)
            return must_stop()

        run(solver, poll)

    monkeypatch.setattr(highs, "_run", interrupted)


def test_ctrl_c_stops_highs_in_the_fallback(ctrl_c_in_highs):
    x = cp.Variable(50, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.norm1(market_split(x))))
    value = problem.solve(method="cvxgraph")
    assert problem.status == cp.USER_LIMIT and value == problem.objective.value > 0
    np.testing.assert_allclose(x.value, x.value.round(), atol=1e-6)


def test_highs_stopped_without_a_point_gives_none():
    x = cp.Variable(50, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [market_split(x) == 0])
    assert problem.solve(method="cvxgraph", time_limit=0) is None
    assert problem.status == cp.USER_LIMIT and x.value is None


@pytest.mark.parametrize("limit", [0, None])
def test_a_stopped_search_for_a_choice_claims_nothing(limit, request, monkeypatch):
    monkeypatch.setattr("cvxgraph.backends.spectral.integer.region._GRACE", 0.1)
    if limit is None:
        request.getfixturevalue("ctrl_c_in_highs")
    x, path = cp.Variable(50, boolean=True), cg.Graph([(i, i + 1) for i in range(51)])
    trees = cg.log_spanning_trees(cg.Graph([(i, i + 2) for i in range(50)]), x, base=path)
    problem = cp.Problem(cp.Maximize(trees), [market_split(x) == 0])
    with pytest.raises(cp.SolverError, match="interrupted" if limit is None else "time_limit"):
        problem.solve(method="cvxgraph", time_limit=limit)
    assert problem.status is None


@pytest.fixture
def short_budget(monkeypatch):
    monkeypatch.setattr(handover, "_FEWEST_STEPS", 5)
    monkeypatch.setattr(handover, "_STEPS_PER_ROOT", 0)


def ring():
    graph, w = cg.Graph([(i, (i + 1) % 7) for i in range(7)] + [(0, 3)]), cp.Variable(8)
    limits = [w >= 0, cp.sum(w) <= 8, cp.pnorm(w, 3) <= 2.05]
    return cp.Problem(cp.Maximize(cg.algebraic_connectivity(graph, w)), limits)


def agents():
    xs = [cp.Variable(), cp.Variable()]
    cost = cp.abs(xs[0] - 2) + 0.5 * cp.abs(xs[1] - 1)
    return cp.Problem(cp.Minimize(cost), [cg.consensus(cg.Graph([(0, 1)]), xs)])


@pytest.mark.parametrize("model", [lambda: lens(12), ring, agents])
def test_a_stall_is_handed_over(model, short_budget):
    problem, optimum = model(), model().solve(cp.CLARABEL)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        value = problem.solve(method="cvxgraph")
    report = problem.solver_stats.extra_stats
    assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, cp.CLARABEL)
    assert value == problem.solution.opt_val == pytest.approx(optimum, rel=1e-6)
    assert "CLARABEL" in report.message and "stalled" in report.message and not report.certified
    assert_encloses(report, optimum)


@pytest.mark.parametrize(
    "options", [{"max_iters": 7}, {"time_limit": 0}, {"callback": lambda progress: True}]
)
def test_the_users_own_stop_is_no_stall(options, short_budget):
    problem = lens(12)
    problem.solve(method="cvxgraph", tol=1e-9, **options)
    assert (problem.status, problem.solver_stats.solver_name) == (cp.USER_LIMIT, "gdmp_admm")


@pytest.mark.parametrize("fault", ["fails", "infeasible", "unbounded", "worse"])
def test_the_method_goes_on_if_the_conic_solver_does_no_better(fault, short_budget, monkeypatch):
    run, optimum = solutions.Compiled.run, lens(12).solve(cp.CLARABEL)

    def faulty(*args):
        if fault == "fails":
            raise cp.SolverError
        solution = run(*args)
        solution.status = cp.OPTIMAL if fault == "worse" else fault
        solution.primal_vars = {key: value / 9 for key, value in solution.primal_vars.items()}
        return solution

    monkeypatch.setattr(solutions.Compiled, "run", faulty)
    problem = lens(12)
    assert problem.solve(method="cvxgraph") == pytest.approx(optimum, rel=1e-3)
    assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, "gdmp_admm")

"""Bad input, problems that the method cannot take, and problems that have no solution."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.domains import memory
from tests.routing.consensus.cases import METHOD, TRIANGLE, build, least_squares, tied

TOWNS = cg.Graph([("a", "b"), ("b", "c")])


def variables(*shapes):
    return [cp.Variable(shape, name=f"x{i}") for i, shape in enumerate(shapes or [2, 2, 2])]


@pytest.mark.parametrize(
    ("graph", "xs", "error", "words"),
    [
        (cg.Graph([(0, 1)], 3), variables(), ValueError, "disconnected.*nodes 0 and 2"),
        (cg.Graph([(1, 2)]), variables(), ValueError, "disconnected.*ids start at 1"),
        (cg.Graph([(0, 1)], weights=[np.inf]), variables(2, 2), ValueError, "graph.*inf"),
        (cg.Graph([(0, 1), (1, 2)], directed=True), variables(), ValueError, "directed"),
        (TRIANGLE, variables(2, 2, 3), ValueError, r"xs\[2\] has shape \(3,\)"),
        (TRIANGLE, variables(2, 2), ValueError, "2 entries.*3 nodes"),
        (TOWNS, dict(zip("abd", variables(), strict=True)), ValueError, "no entry for node 'c'"),
        (TRIANGLE, cp.Variable((3, 2)), TypeError, "a list with a variable for each node"),
        (TRIANGLE, [1, 2, 3], TypeError, r"xs\[0\] must be a cvxpy variable"),
        ([(0, 1)], variables(2, 2), TypeError, "must be a cvxgraph Graph"),
    ],
)
def test_the_constraint_checks_its_arguments(graph, xs, error, words):
    with pytest.raises(error, match=words):
        cg.consensus(graph, xs)


def refused_problems():
    x, y, z = xs = variables()
    bias, cost = cp.Variable(name="bias"), cp.Minimize(cp.sum_squares(x))
    yield (
        tied(cp.Minimize(cp.norm(x - z)), xs),
        r"term .*x0 \+ -x2.* x0 of agent 0 and x2 of agent 2",
    )
    yield tied(cost, xs, x >= 0, y <= z), "constraint 2, x1 <= x2, spans"
    yield tied(cost, xs, x >= bias, y >= bias), "bias of agent 0 and x1 of agent 1"
    yield tied(cost, [x, y, 2 * z]), "Variable of its own.*agent 2"
    yield tied(cost, [x, y, y]), "Variable of its own.*agent 2"
    yield tied(cost, xs, cg.consensus(TOWNS, variables())), "one graph"
    yield tied(cost, xs, x >= cp.Variable(integer=True)), "integer"
    yield cp.Problem(cost, [x == y]), "needs a constraint made by consensus"


@pytest.mark.parametrize(("problem", "words"), list(refused_problems()))
def test_a_problem_that_does_not_split_is_named_and_left_alone(problem, words):
    with pytest.raises(cg.StructureError, match=words):
        problem.solve(method=METHOD)
    assert problem.status is None and all(x.value is None for x in problem.variables())
    assert cg.explain(problem).method is None


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"rho": 0}, ValueError, "rho must be positive"),
        ({"rho": "auto"}, TypeError, "rho must be a number"),
        ({"rounds": 5}, ValueError, "needs a fixed rho"),
        ({"rounds": 0, "rho": 1}, ValueError, "positive integer"),
        ({"rounds": 5, "rho": 1, "time_limit": 1}, ValueError, "cannot be combined"),
        ({"design": "best"}, ValueError, "design must be one of"),
        ({"design": cg.design_consensus(TOWNS)}, ValueError, "another graph"),
        ({"comm": "world"}, TypeError, r"cvxgraph\[mpi\]"),
        ({"desing": "tight"}, TypeError, "Did you mean 'design'"),
        ({"keep_iterates": True, "max_iters": 10**13}, MemoryError, "GB.*Lower max_iters"),
    ],
)
def test_a_bad_option_raises_before_the_first_round(options, error, words):
    problem, xs = build(TRIANGLE, least_squares)
    with pytest.raises(error, match=words):
        problem.solve(method=METHOD, **options)
    assert problem.status is None and xs[0].value is None


def test_bad_data_and_unset_parameters_raise():
    xs, target = variables(), cp.Parameter(2)
    with pytest.raises(cp.error.ParameterError):
        tied(cp.Minimize(cp.norm(xs[1] - target)), xs).solve(method=METHOD)
    with pytest.raises(cp.error.DCPError):
        tied(cp.Maximize(cp.norm(xs[1])), xs).solve(method=METHOD)
    with pytest.raises(ValueError, match="agent 1"):
        tied(cp.Minimize(cp.norm(xs[1] - np.array([1, np.nan]))), xs).solve(method=METHOD)


def test_a_solve_that_cannot_fit_is_refused(monkeypatch):
    problem, _ = build(TRIANGLE, least_squares)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e5)
    with pytest.raises(MemoryError, match=r"3 agents of 3 entries needs about.*more ranks"):
        problem.solve(method=METHOD)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize(
    "limits", [lambda x: [x >= 1, x <= 0], lambda x: [x == 1, x == 2], lambda x: [cp.norm(x) <= -1]]
)
def test_an_infeasible_agent_is_named(limits, sense):
    xs = variables()
    cost = sum(cp.sum_squares(x - 1) for x in xs)
    objective = cp.Minimize(cost) if sense == 1 else cp.Maximize(-cost)
    problem = cp.Problem(objective, [cg.consensus(TOWNS, xs), xs[0] >= 0])
    problem.solve(method=METHOD)
    problem = cp.Problem(objective, problem.constraints + limits(xs[1]))
    assert problem.solve(method=METHOD) == sense * np.inf
    report = problem.solver_stats.extra_stats
    assert (problem.status, report.agent) == ("infeasible", "b") and "'b'" in report.message
    assert xs[0].value is None and all(c.dual_value is None for c in problem.constraints)


def unsolvable_problems():
    x, y, z = xs = variables()
    cost = cp.Minimize(cp.sum_squares(y))
    yield tied(cost, xs, x >= 1, z <= 0.9), "infeasible", None
    yield tied(cost, xs, x[0] == 1, z[0] == 2), "infeasible", None
    yield tied(cp.Minimize(x[0] + cp.abs(y[1])), xs, z <= 1), "unbounded", None
    yield tied(cp.Minimize(slack := cp.Variable()), xs, slack <= z[0]), "unbounded", 2


@pytest.mark.parametrize(("problem", "status", "agent"), list(unsolvable_problems()))
def test_a_problem_without_a_solution_gets_clarabels_status(problem, status, agent):
    value = problem.solve(method=METHOD)
    assert (problem.status, problem.solver_stats.extra_stats.agent) == (status, agent)
    assert value == problem.solve(solver=cp.CLARABEL)


def test_a_feasible_set_far_away_is_not_taken_for_an_empty_one():
    xs = variables()
    problem = tied(cp.Minimize(0), xs, 1e-6 * cp.sum(xs[0]) >= 3, 1e-6 * xs[1][0] <= -1)
    problem.solve(method=METHOD)
    assert problem.status == "optimal" and xs[2].value[1] > 3.99e6


def local(shape=2, sense=cp.Minimize):
    x = cp.Variable(shape)
    return x, cp.Problem(sense(cp.sum(x)), [cp.abs(x) <= 1])


@pytest.mark.parametrize(
    ("agents", "error", "words"),
    [
        ({"a": local(), "b": local()}, ValueError, "node 'c' is passed 0 times"),
        ({"a": local(), "b": local(), "z": local()}, ValueError, "'z', which is not a node"),
        ({"a": local(), "b": local(3), "c": local()}, ValueError, r"agent 'b' has shape \(3,\)"),
        ({"a": local(), "b": local(), "c": local(2, cp.Maximize)}, ValueError, "some maximise"),
        (dict.fromkeys("abc", local()), cg.StructureError, "'a' and 'b' both use"),
        ({"a": local()[::-1]}, TypeError, "a pair of"),
        ([local()], TypeError, "must map nodes"),
    ],
)
def test_solve_agents_checks_its_agents(agents, error, words):
    with pytest.raises(error, match=words):
        cg.solve_agents(TOWNS, agents)


def test_the_package_never_imports_mpi():
    files = list(Path(cg.__file__).parent.rglob("*.py"))
    assert files and not any(
        re.search(r"(import|from) mpi4py", f.read_text("utf-8")) for f in files
    )

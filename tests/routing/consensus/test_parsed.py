"""Agents that the parser reads: their proxes against Clarabel's, and solves with no compile."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxgraph.backends.consensus.prox import newton
from cvxgraph.backends.consensus.prox.agents import Agents
from cvxgraph.routing.consensus import local, parsed
from cvxgraph.routing.consensus.split import Agent
from tests.routing.consensus.cases import (
    GRAPHS,
    METHOD,
    TRIANGLE,
    build,
    centralised,
    data,
    lasso,
    tied,
)


def fit(node, x):
    A, b = data(node, x.size, rows=5)
    return A @ x - b


def with_an_intercept(node, x):
    offset = cp.Variable()
    return cp.sum_squares(fit(node, x) + offset) / (node + 1) + node, [cp.sum(x) == node]


def with_a_slack(node, x):
    slack = cp.Variable(5, nonneg=True)
    return np.arange(1, 6) @ slack, [fit(node, x) <= slack, cp.abs(x[1:]) <= [np.inf, 0.1]]


def with_matrices(node, x):
    rng, U = np.random.default_rng(node), cp.Variable((2, 3), bounds=[-0.3, 0.2 + node])
    left, right = sp.csr_array(rng.normal(size=(4, 2))), rng.normal(size=(3, 2))
    columns = cp.norm1(left @ U @ right - rng.normal(size=(4, 2)), axis=0)
    mixed = cp.hstack([x @ right, (U - x).T[::-1, 1], np.ones(1)])
    return columns @ [1, 2] + cp.sum_squares(mixed) + cp.sum_squares(U), [x - 1 <= U.T @ [1, 2]]


def of_unlike_heights(node, x):
    A, b = data(node, 3, rows=1 + 3 * node)
    return cp.sum_squares(A @ x - b) + cp.Parameter(nonneg=True, value=node + 1) * cp.norm1(x), []


AGENTS = {
    "lasso": lasso,
    "absolute": lambda node, x: (cp.sum(cp.abs(fit(node, x))), [x >= -0.1 * node]),
    "huber": lambda node, x: (cp.sum(cp.huber(fit(node, x), 0.3)), []),
    "own width": lambda node, x: (cp.sum(cp.huber(fit(node, x), 0.1 + node)), []),
    "hinge": lambda node, x: (cp.sum(cp.maximum(fit(node, x), x[0] - node)), []),
    "squared hinge": lambda node, x: (cp.sum_squares(cp.pos(fit(node, x))), []),
    "logistic": lambda node, x: (cp.sum(cp.logistic(fit(node, x))), [cp.NonNeg(0.5 - x)]),
    "exp": lambda node, x: (cp.sum(cp.exp(fit(node, x))) + cp.sum(x**4), []),
    "log": lambda node, x: (-cp.sum(cp.log(fit(node, x) - 1 + cp.Variable(5, bounds=[0, 9]))), []),
    "entropy": lambda node, x: (cp.sum(cp.kl_div(x, 1 + node)), [cp.sum(x) == 1]),
    "root": lambda node, x: (cp.inv_pos(x[0]) - cp.sqrt(x[1] + node), [cp.square(x) <= 0.5]),
    "redundant": lambda node, x: (0 * x[0], [cp.sum(x) == node, 2 * cp.sum(x) == 2 * node]),
    **{f.__name__: f for f in (with_an_intercept, with_a_slack, with_matrices, of_unlike_heights)},
}


def never(*_):
    raise AssertionError("an agent was compiled")


@pytest.mark.parametrize("name", AGENTS)
def test_the_proxes_their_values_and_their_duals_are_clarabels(name):
    xs, rng = [cp.Variable(3) for _ in range(3)], np.random.default_rng(0)
    written = [AGENTS[name](node, x) for node, x in enumerate(xs)]
    found = parsed.read([Agent([x], [f], own) for x, (f, own) in zip(xs, written, strict=True)])
    agents = Agents([found[node].data for node in range(3)], 3, 1e-9, never)
    agents.prepare(stiffness := rng.uniform(0.5, 5, (3, 3)))
    agents.prox(rng.normal(0, 10, (3, 3)))  # leaves other pieces active
    points = agents.prox(centres := rng.normal(size=(3, 3)))
    for node, solution in enumerate(agents.solutions()):
        found[node].write(solution)
    cost, limits = sum(f for f, _ in written), [c for _, own in written for c in own]
    assert agents.values().sum() == pytest.approx(cost.value, rel=1e-10)

    duals = [c.dual_value for c in limits]
    pull = cp.sum(cp.multiply(stiffness / 2, cp.square(cp.vstack(xs) - centres)))
    ours = (cost + pull).value
    assert ours == pytest.approx(cp.Problem(cp.Minimize(cost + pull), limits).solve(cp.CLARABEL))
    np.testing.assert_allclose(points, [x.value for x in xs], atol=3e-4)
    for dual, limit in zip(duals, limits, strict=True) if name != "redundant" else ():
        assert np.shape(dual) == np.shape(limit.dual_value)
        np.testing.assert_allclose(dual, limit.dual_value, atol=3e-3)


def test_agents_of_one_pattern_are_parsed_once_and_never_compiled(monkeypatch):
    calls, parse = [], parsed.parse
    monkeypatch.setattr(parsed, "parse", lambda *args: calls.append(1) or parse(*args))
    monkeypatch.setattr(local, "Compiled", never)
    problem, _ = build(GRAPHS["ring"], with_a_slack)
    value = problem.solve(method=METHOD)
    assert value == pytest.approx(centralised(GRAPHS["ring"], with_a_slack)[1], rel=1e-5)
    assert len(calls) == 1 and problem.status == "optimal"


def test_a_lasso_has_exact_zeros():
    problem, xs = build(TRIANGLE, lambda node, x: (lasso(node, x)[0] + 10 * cp.norm1(x), []))
    problem.solve(method=METHOD)
    assert [x.value[2] for x in xs] == [0, 0, 0] and xs[0].value[1] < -0.5


@pytest.mark.parametrize("kind", ["nonneg", "pos", "nonpos", "neg"])
@pytest.mark.filterwarnings("ignore:consensus_admm finds nothing that links")
def test_a_declared_sign_binds(kind):
    def cost(node, x):
        own = cp.Variable(2, **{kind: True})
        return cp.sum_squares(own - [-1, 1]) + cp.sum_squares(x - node), []

    assert build(TRIANGLE, cost)[0].solve(method=METHOD) == pytest.approx(3 + 6, rel=1e-5)


def test_an_agent_that_the_kernel_gives_up_on_is_compiled_in_mid_solve(monkeypatch):
    proxes, calls = newton.proxes, iter(range(10**6))

    def failing(*args):
        proxes(*args)
        iterate = next(arg for arg in args if isinstance(arg, newton.Iterate))
        iterate.is_solved[1] &= next(calls) != 10

    monkeypatch.setattr(newton, "proxes", failing)
    problem, _ = build(TRIANGLE, AGENTS["absolute"])
    value = problem.solve(method=METHOD)
    assert value == pytest.approx(centralised(TRIANGLE, AGENTS["absolute"])[1], rel=1e-5)
    assert problem.status == "optimal" and problem.solver_stats.num_iters > 10


@pytest.mark.parametrize(
    ("loss", "slope", "is_unbounded"),
    [(cp.huber, 2.1, True), (cp.huber, 1.9, False), (cp.logistic, 1.1, True), (cp.exp, 9, False)],
)
def test_a_ray_is_judged_by_the_steepest_slope(monkeypatch, loss, slope, is_unbounded):
    monkeypatch.setattr(local, "Compiled", never)
    problem, _ = build(TRIANGLE, lambda node, x: (loss(x[0] - node) - slope * x[0], [x[1] >= 1]))
    problem.solve(method=METHOD)
    assert problem.status == ("unbounded" if is_unbounded else "optimal")


def test_a_domain_can_contradict_another_agents_constraint():
    xs = [cp.Variable(2) for _ in range(3)]
    problem = tied(cp.Minimize(-cp.log(cp.sum(xs[0]))), xs, xs[2] <= -1)
    assert problem.solve(method=METHOD) == np.inf


def test_an_indicator_beside_piecewise_linear_costs():
    xs = [cp.Variable(4) for _ in range(3)]
    cost = cp.norm1(xs[0] - 2) + 0.5 * cp.norm1(xs[1] - 1.2)
    problem = tied(cp.Minimize(cost), xs, cp.transforms.indicator([cp.sum(xs[0]) <= 5]) <= 0)
    problem.solve(method=METHOD, max_iters=500)
    assert problem.status == "optimal" and problem.value == pytest.approx(3.1, rel=1e-5)

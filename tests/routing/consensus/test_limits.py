"""Limits that agents share, against the same models in stock cvxpy."""

import copy
import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.consensus.certificates import diagnosis
from tests.routing.consensus.cases import GRAPHS, METHOD, TRIANGLE, assert_proves

RING = GRAPHS["ring"]
LIMIT = np.array([1.0, 2.5, 9.0])  # for each agent; the last entry does not bind


def wishes(us):
    return sum((1 + i) * cp.sum_squares(u - 3 - i % 2) for i, u in enumerate(us))


def boxes(us):
    return [c for u in us for c in (u >= 0, u <= 3.5)]


def beside_consensus(us, total, agree):
    xs = [cp.Variable(2) for _ in us]
    cost = sum(cp.sum_squares(x - u[:2] - i) for i, (x, u) in enumerate(zip(xs, us, strict=True)))
    shares = [u + x[0] for u, x in zip(us, xs, strict=True)]
    return wishes(us) + cost, [total(shares) <= 2 * len(us) * LIMIT], agree(xs)


def of(limits, cost=wishes, own=boxes):
    return lambda us, total, agree: (cost(us), limits(us, total, len(us)), own(us))


MODELS = {
    "at most": of(lambda us, total, n: [total(us) <= n * LIMIT]),
    "at least": of(lambda us, total, n: [total(us) >= n * np.array([3.3, 3.4, 0])]),
    "equation": of(lambda us, total, n: [n * LIMIT == total(us)], own=lambda us: []),
    "scalar": of(lambda us, total, n: [2 * n >= total([cp.sum(u) for u in us])]),
    "matrix": of(
        lambda us, total, n: [
            total([cp.vstack([u[:2], 2 * u[2] * np.eye(2)[0]]) for u in us])
            <= n * np.array([[1, 2], [3, 4]])
        ]
    ),
    "cone class": of(lambda us, total, n: [cp.NonNeg(n * LIMIT - total(us))]),
    "two limits": of(
        lambda us, total, n: [total(us) <= n * LIMIT, total([1e3 * u[2] for u in us]) == 2e3 * n]
    ),
    "two sums": of(
        lambda us, total, n: [total([u[0] for u in us]) == 2 * total([u[1] for u in us])]
    ),
    "mapped": of(lambda us, total, n: [np.array([[1, 1, 0], [0, 2, 1]]) @ total(us) + 1 <= 4 * n]),
    "idle agent": of(
        lambda us, total, n: [total([0, *us[1:]]) <= (n - 1) * LIMIT],
        lambda us: wishes(us[1:]),
        lambda us: [],
    ),
    "convex shares": of(lambda us, total, n: [total([cp.abs(u - 1) for u in us]) <= n * LIMIT / 2]),
    "large shares": of(lambda us, total, n: [total([1e5 * u for u in us]) <= 1e5 * n * LIMIT]),
    "never binds": of(lambda us, total, n: [total(us) <= 100 * n]),
    "infinite entry": of(lambda us, total, n: [total(us) <= n * np.array([1, np.inf, 2])]),
    "utilities": of(
        lambda us, total, n: [total(us) <= n * LIMIT],
        lambda us: -sum((1 + i) * cp.sum(cp.log(u)) for i, u in enumerate(us)),
    ),
    "merit order": of(
        lambda us, total, n: [total(us) == n * np.array([1.0, 2.0, 3.0])],
        lambda us: sum((1 + i) * cp.sum(u) for i, u in enumerate(us)),
    ),
    "beside consensus": beside_consensus,
    "too little": of(lambda us, total, n: [total(us) >= n * np.array([1, 3.5001, 1])]),
    "contrary limits": of(
        lambda us, total, n: [total(us) <= n, total([u[0] for u in us]) == n + 1], own=lambda us: []
    ),
    "unbounded": of(
        lambda us, total, n: [total(us) >= n],
        lambda us: sum((1 + i) * cp.sum(u) for i, u in enumerate(us)),
        lambda us: [],
    ),
}


def model(write, graph, *, is_stock=False):
    def equal(xs):
        return [x == xs[0] for x in xs[1:]] if is_stock else [cg.consensus(graph, xs)]

    us = [cp.Variable(3) for _ in range(graph.num_nodes)]
    cost, limits, others = write(us, sum if is_stock else partial(cg.network_sum, graph), equal)
    return cp.Problem(cp.Minimize(cost), limits + others), limits


def prices_of(limits):
    return np.concatenate([np.ravel(limit.dual_value) for limit in limits])


def reference(write, graph):
    problem, limits = model(write, graph, is_stock=True)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.status, problem.value, prices_of(limits) if np.isfinite(problem.value) else None


@pytest.mark.parametrize("name", MODELS)
def test_the_status_the_value_and_the_prices_are_clarabels(name):
    status, value, prices = reference(MODELS[name], RING)
    problem, limits = model(MODELS[name], RING)
    problem.solve(method=METHOD)
    assert (problem.status, problem.value) == (status, pytest.approx(value, rel=1e-6))
    if status == "optimal":
        np.testing.assert_allclose(prices_of(limits), prices, 0, 1e-6 * np.abs(prices).max() + 1e-9)
        assert all(np.shape(limit.dual_value) == limit.shape for limit in limits)
        assert_proves(problem.solver_stats.extra_stats, value)


@pytest.mark.parametrize("graph", ["single", "star"])
def test_it_is_chosen_automatically_and_follows_the_sense(graph):
    _, value, prices = reference(MODELS["at most"], GRAPHS[graph])
    problem, limits = model(MODELS["at most"], GRAPHS[graph])
    problem = cp.Problem(cp.Maximize(-problem.objective.expr), problem.constraints)
    assert cg.explain(problem).parts[0][1] == "shared limit"
    assert problem.solve(method="cvxgraph") == pytest.approx(-value, rel=1e-6)
    assert problem.solver_stats.solver_name == METHOD
    np.testing.assert_allclose(prices_of(limits), prices, atol=1e-4)


def test_entries_with_no_price_and_no_gradient_leave_the_bounds_proven():
    us, limit = [cp.Variable(50) for _ in range(6)], 0.6 * np.arange(50)
    cost = sum(cp.sum_squares(u - i) for i, u in enumerate(us))
    problem = cp.Problem(cp.Minimize(cost), [cg.network_sum(RING, us) <= limit])
    problem.solve(method=METHOD)
    assert_proves(problem.solver_stats.extra_stats, np.sum(np.maximum(15 - limit, 0) ** 2) / 6)


def dispatch():
    """Costs of c x^2 for c = 1, 2, 2 meet a demand b at the price b, for a cost of b^2 / 2."""
    us, demand = [cp.Variable(name=name) for name in "abc"], cp.Parameter(value=4.0, name="demand")
    gain = cp.Parameter(value=1.0, name="gain")
    cost = cg.network_sum(TRIANGLE, [c * cp.square(u) for c, u in zip([1, 2, 2], us, strict=True)])
    limit = cg.network_sum(TRIANGLE, {node: gain * us[node] for node in (2, 0, 1)}) >= demand
    return cp.Problem(cp.Minimize(cost), [limit])


@pytest.mark.parametrize(
    "options",
    [{"solver": cp.CLARABEL, "enforce_dpp": True}, {"solver": cp.OSQP}, {"method": METHOD}],
)
def test_parameters_copies_and_pickles(options):
    original = dispatch()
    original.get_problem_data(cp.CLARABEL)  # a pickle then holds the compiled form too
    stored = pickle.dumps(original)
    assert original.solve(**options) == pytest.approx(8, rel=1e-5)
    for problem in (pickle.loads(stored), copy.deepcopy(dispatch()), original):
        problem.param_dict["demand"].value, problem.param_dict["gain"].value = 12.0, 2.0
        assert problem.solve(warm_start=True, **options) == pytest.approx(18, rel=1e-5)
        assert problem.constraints[0].dual_value == pytest.approx(3, rel=1e-4)


def test_a_warm_start_resumes_from_the_prices():
    problem, rounds = model(MODELS["beside consensus"], RING)[0], []
    for _ in range(2):
        problem.solve(method=METHOD, warm_start=True)
        rounds.append(problem.solver_stats.num_iters)
    assert problem.status == "optimal" and rounds[1] <= rounds[0] / 4


def test_the_atom_is_a_sum():
    x, y = cp.Variable(2, value=[1, 2]), cp.Variable(2, nonneg=True, value=[3, 5])
    total = cg.network_sum(TRIANGLE, [2 * x, 1, y])
    assert total.is_affine() and total.value.tolist() == [6, 10]
    assert total.grad[x].toarray().tolist() == [[2, 0], [0, 2]]
    convex = cg.network_sum(TRIANGLE, [cp.abs(x), np.ones(2), y])
    assert convex.is_convex() and not convex.is_concave() and convex.is_nonneg()


@pytest.mark.parametrize(
    ("shares", "error", "message"),
    [
        (cp.Variable(3), TypeError, "must be a list with an expression for each node"),
        ([1, 2], ValueError, "has 2 entries"),
        ([cp.Variable(2), cp.Variable(), 0], ValueError, r"shares\[1\] has shape \(\)"),
        ([cp.Variable(), "much", 0], ValueError, r"shares\[1\] must be a number"),
        ([cp.Variable(), None, 0], ValueError, r"shares\[1\] must be finite"),
        ([cp.Variable(complex=True), 0, 0], ValueError, "must be real"),
    ],
)
def test_bad_shares_are_named(shares, error, message):
    with pytest.raises(error, match=message):
        cg.network_sum(TRIANGLE, shares)


def total(shares):
    return cg.network_sum(TRIANGLE, shares)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda us: [total(us) <= 1, sum(us) >= 0], "spans agents"),
        (lambda us: [total(us) <= 1, cp.Variable() + cp.Variable() <= 1], "nothing that links"),
        (lambda us: [total([us[0], us[0], us[2]]) <= 1], "its own agent's variables"),
        (lambda us: [total(us) <= cp.Variable()], "outside the sum"),
        (lambda us: [cp.abs(total(us)) <= 1], "is not linear"),
        (lambda us: [cp.SOC(cp.Constant(1), cp.hstack([total(us)]))], "is a cone"),
    ],
)
def test_what_cannot_be_assigned_is_refused_and_handed_to_cvxpy(constraints, message):
    us = [cp.Variable() for _ in range(3)]
    problem = cp.Problem(cp.Minimize(wishes(us)), constraints(us))
    with pytest.raises(cg.StructureError, match=message) as refusal:
        problem.solve(method=METHOD)
    assert "network_sum" in str(refusal.value) and us[0].value is None
    problem.solve(method="cvxgraph")
    assert problem.status == "optimal" and problem.solver_stats.solver_name != METHOD


def test_beside_consensus_alone_a_plain_sum_still_solves_but_warns():
    xs, us = ([cp.Variable() for _ in range(3)] for _ in range(2))
    cost = sum(cp.square(x - 1) + cp.square(u - 2) for x, u in zip(xs, us, strict=True))
    problem = cp.Problem(cp.Minimize(cost), [cg.consensus(TRIANGLE, xs), sum(us) <= 3])
    with pytest.warns(UserWarning, match=r"constraint 1.*goes to agent 0.*network_sum"):
        assert problem.solve(method=METHOD) == pytest.approx(3, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_penalty_that_holds_private_variables_back_is_not_taken_for_convergence():
    us = [cp.Variable() for _ in range(3)]
    limits = [total([1e4 * u for u in us]) <= 2e5, *boxes(us)]
    problem = cp.Problem(cp.Maximize(sum(us)), limits)
    problem.solve(method=METHOD, rho=10, max_iters=20)
    assert problem.status == "user_limit" or problem.value == pytest.approx(10.5, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_sets_of_only_some_agents_prove_nothing_about_a_limit(monkeypatch):
    monkeypatch.setattr(diagnosis, "takewhile", lambda _, sets: list(sets)[:2])
    problem, _ = model(MODELS["at least"], RING)
    problem.solve(method=METHOD)
    assert problem.status == "user_limit"

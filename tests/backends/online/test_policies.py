"""Each policy against a dense recomputation, on both kinds of inverse."""

import itertools
import math
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.online import inverse, policies
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.marginal import ConnectivityGain
from cvxgraph.backends.online.tuning import Tuning
from tests import online_reference as ref
from tests.online_reference import CONNECTIVITY, OBJECTIVES, RESISTANCE, TREES

SOFT = ["exact_gain", "fixed_threshold", "rising_threshold"]
HARD = ["quantile", "paced_threshold", "paced_forecast"]
# On ref.weighted_instance(24, ...), these accept some offers and refuse others.
PRICE = {CONNECTIVITY: 0.004, TREES: 0.55, RESISTANCE: 1.5}


@pytest.fixture(params=["dense", "sparse"])
def engine(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(inverse, "TUNING", Tuning(dense_nodes=0))


def terms(objective, policy, horizon):
    if policy in SOFT:
        return {"policy": policy, "price": PRICE[objective]}
    theta = {} if policy == "quantile" else {"theta": 2 * PRICE[objective]}
    return {"policy": policy, "budget": 30, "horizon": horizon, **theta}


@pytest.mark.parametrize("policy", SOFT + HARD)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_policy_matches_a_dense_recomputation(objective, policy, engine):
    base, offers = ref.weighted_instance(24, 120, seed=1)
    given = terms(objective, policy, len(offers))
    theta = given.get("theta", given.get("price"))
    eta = None if policy in ("quantile", "fixed_threshold") else 0.3 / theta
    answers = ref.play(cg.OnlineFormation(base, objective, eta=eta, **given), offers)
    budget = given.get("budget")
    assert answers == ref.decisions(
        base, objective, offers, policy, budget=budget, theta=theta, eta=eta
    )
    assert 3 < sum(answers) < 110


@pytest.mark.parametrize("policy", ["exact_gain", "fixed_threshold", "quantile", "paced_forecast"])
def test_sparse_eigenpairs_give_the_same_decisions(policy):
    base, offers = ref.weighted_instance(205, 12, seed=1)
    theta = {"quantile": None, "paced_forecast": 1e-2}.get(policy, 2e-4)
    budget = 6 if policy in HARD else None
    given = {"budget": budget, "theta": theta} if budget else {"price": theta}
    eta = None if policy in ("quantile", "fixed_threshold") else 0.3 / theta
    game = cg.OnlineFormation(base, CONNECTIVITY, horizon=12, policy=policy, eta=eta, **given)
    answers = ref.play(game, offers)
    assert answers == ref.decisions(
        base, CONNECTIVITY, offers, policy, budget=budget, theta=theta, eta=eta
    )
    assert 0 < sum(answers) < 12
    taken = itertools.compress(offers, answers)
    assert game.value == pytest.approx(ref.value(CONNECTIVITY, ref.laplacian(base, taken)), 1e-9)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_by_default_every_edge_that_pays_its_price_is_taken(objective):
    base, offers = ref.weighted_instance(40, 100, seed=0)
    answers = ref.play(cg.OnlineFormation(base, objective, price=PRICE[objective]), offers)
    assert answers == ref.decisions(base, objective, offers, "exact_gain", theta=PRICE[objective])
    assert any(answers)


def test_a_close_call_in_connectivity_is_settled_exactly():
    base, offers = ref.weighted_instance(40, 15, seed=2)
    marginal = ConnectivityGain(EdgeList.of(40, np.array(base.edges), base.weights))
    for offer in offers:
        gain = ref.gain(CONNECTIVITY, ref.laplacian(base), ref.vector(40, offer))
        assert marginal.gains_more(Edge(*offer), gain - 1e-9)
        assert not marginal.gains_more(Edge(*offer), gain + 1e-9)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_only_the_latest_refusals_are_ranked(objective, monkeypatch):
    monkeypatch.setattr(policies, "TUNING", Tuning(most_sample=12))
    base, offers = ref.weighted_instance(24, 150, seed=3)
    answers = ref.play(
        cg.OnlineFormation(base, objective, budget=20, horizon=150, policy="quantile"), offers
    )
    assert answers == ref.decisions(base, objective, offers, "quantile", budget=20, kept=12)
    assert answers != ref.decisions(base, objective, offers, "quantile", budget=20)


@pytest.mark.parametrize("objective", [TREES, RESISTANCE])
def test_scores_survive_a_base_far_weaker_than_the_offers(objective, engine):
    strong, offers = ref.weighted_instance(8, 150, seed=4)
    base = cg.Graph(strong.edges, weights=1e-7 * strong.weights)
    answers = ref.play(
        cg.OnlineFormation(base, objective, budget=40, horizon=150, policy="quantile"), offers
    )
    assert answers == ref.decisions(base, objective, offers, "quantile", budget=40)


def test_the_inverse_does_not_drift(engine):
    base, offers = ref.weighted_instance(30, 1500, seed=5)
    kept = inverse.inverse_of(EdgeList.of(30, np.array(base.edges), base.weights))
    for offer in offers:
        kept.add(Edge(*offer))
    exact = np.linalg.pinv(ref.laplacian(base, offers), hermitian=True) @ ref.vector(30, offers[0])
    assert np.abs(kept.potential(Edge(*offers[0])) - exact).max() < 1e-12 * np.abs(exact).max()


@pytest.mark.parametrize(
    ("objective", "policy"), list(zip(2 * OBJECTIVES, SOFT + HARD, strict=True))
)
def test_a_pickled_game_goes_on_with_the_same_decisions(objective, policy, engine):
    base, offers = ref.weighted_instance(24, 60, seed=6)
    game = cg.OnlineFormation(base, objective, **terms(objective, policy, len(offers)))
    ref.play(game, offers[:25])
    resumed = pickle.loads(pickle.dumps(game))
    assert ref.play(resumed, offers[25:]) == ref.play(game, offers[25:])
    assert (resumed.accepted, resumed.value) == (game.accepted, game.value)


def sample_optimum(base, offers, horizon, allowed):
    """The sample problem for log trees by cvxpy's own atom: its optimum and its dual price."""
    n, share = base.num_nodes, len(offers) / horizon
    rows = np.array([ref.vector(n, offer) for offer in offers])
    x = cp.Variable(len(offers), bounds=[0, 1])
    L = ref.laplacian(base) + 1 / n + rows.T @ cp.diag(x) @ rows / share
    problem = cp.Problem(cp.Maximize(share * cp.log_det(L)), [cp.sum(x) <= allowed])
    return problem.solve(solver=cp.CLARABEL), float(problem.constraints[0].dual_value)


@pytest.mark.parametrize("estimate", ["sample_slope", "sample_price"])
def test_an_estimate_of_theta_follows_its_sample_problem(estimate):
    base, offers = ref.weighted_instance(8, 40, seed=7)
    expected = {0: 0.0 if estimate == "sample_slope" else math.inf}
    for k in (1, 2, 4, 8, 16, 32):
        gamma = 1 / math.sqrt(k)
        if estimate == "sample_slope":
            wide, narrow = (
                sample_optimum(base, offers[:k], 40, k * (0.4 + slack))[0]
                for slack in (4 * gamma, gamma)
            )
            expected[k] = (wide - narrow) / (k * gamma)
        else:
            expected[k] = 2 * sample_optimum(base, offers[:k], 40, k * 0.4)[1]

    game = cg.OnlineFormation(
        base, TREES, budget=16, horizon=40, policy="paced_forecast", theta=estimate
    )
    used = []
    for t, offer in enumerate(offers):
        used.append(game._game._policy._theta.current())
        assert used[-1] == pytest.approx(expected[max(k for k in expected if k <= t)], 0.03, 1e-6)
        game.offer(*offer)
    answers = ref.decisions(
        base, TREES, offers, "paced_forecast", budget=16, theta=lambda t: used[t - 1]
    )
    assert game.accepted == [o[:2] for o, taken in zip(offers, answers, strict=True) if taken]


@pytest.mark.parametrize(
    ("objective", "expected"), [(TREES, 0.95), (RESISTANCE, 0.926), (CONNECTIVITY, 0.615)]
)
def test_the_default_gains_most_of_what_hindsight_could(objective, expected):
    G = nx.gnm_random_graph(15, 42, seed=0)
    base, offers, rng = cg.Graph.from_networkx(G), ref.non_edges(G), np.random.default_rng(0)
    values = []
    for _ in range(100):
        game = cg.OnlineFormation(base, objective, budget=10, horizon=63)
        ref.play(game, [offers[i] for i in rng.permutation(63)])
        values.append(game.value)
    start = ref.value(objective, ref.laplacian(base))
    assert (np.mean(values) - start) / (game.offline_bound() - start) > expected - 0.02

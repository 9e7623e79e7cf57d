"""What OnlineFormation promises its user."""

import itertools
import math
import pickle

import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from tests import online_reference as ref
from tests.online_reference import CONNECTIVITY, OBJECTIVES, RESISTANCE, TREES

PATH = cg.Graph([(0, 1), (1, 2), (2, 3)])


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_labelled_nodes_and_weights_reach_the_graph(objective):
    G = nx.grid_2d_graph(3, 4)
    game = cg.OnlineFormation(cg.Graph.from_networkx(G), objective, budget=2, horizon=2)
    assert game.offer((2, 3), (0, 0), 2.5) is True
    assert game.offer((0, 3), (2, 0)) is True
    assert game.accepted == [((2, 3), (0, 0)), ((0, 3), (2, 0))]
    assert game.graph.nodes == list(G.nodes)
    assert game.graph.edges == [*G.edges, *game.accepted]
    assert game.graph.weights[-2:].tolist() == [2.5, 1]
    L = nx.laplacian_matrix(game.graph.to_networkx()).toarray()
    assert game.value == game.net_value == pytest.approx(ref.value(objective, L), rel=1e-10)
    assert "2 of 2 offers accepted" in repr(game)


@pytest.mark.parametrize(
    "policy", ["paced_quantile", "quantile", "paced_threshold", "paced_forecast"]
)
@pytest.mark.parametrize("budget", [0, 1, 7, 50])
def test_a_hard_budget_is_never_exceeded(policy, budget):
    base, offers = ref.weighted_instance(12, 30, seed=0)
    rising = [(u, v, 1.5**t) for t, (u, v, _) in enumerate(offers)]
    eager = {} if "quantile" in policy else {"theta": 0}
    game = cg.OnlineFormation(base, TREES, budget=budget, horizon=30, policy=policy, **eager)
    assert sum(ref.play(game, rising)) == len(game.accepted) == min(budget, 30)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_looking_at_a_game_changes_no_decision(objective):
    base, offers = ref.weighted_instance(12, 20, seed=1)
    plain, watched = (cg.OnlineFormation(base, objective, budget=5, horizon=20) for _ in range(2))
    for t, offer in enumerate(offers):
        assert plain.offer(*offer) == watched.offer(*offer)
        if t in (0, 9):
            assert ref.sign(objective) * (watched.offline_bound() - watched.value) >= 0


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_value_is_exact_after_5000_acceptances(objective):
    base, offers = ref.weighted_instance(20, 5100, seed=2)
    game = cg.OnlineFormation(base, objective, budget=5000, horizon=5100)
    taken = list(itertools.compress(offers, ref.play(game, offers)))
    assert len(taken) == 5000
    assert game.value == pytest.approx(ref.value(objective, ref.laplacian(base, taken)), abs=1e-8)


def test_a_faint_edge_that_holds_nothing_together_is_harmless():
    base = cg.Graph([(0, 1), (1, 2), (0, 2), (1, 1)], weights=[1, 1, 1e-30, 5])
    game = cg.OnlineFormation(base, TREES, price=1)
    assert game.offer(0, 2) and game.value == pytest.approx(math.log(3))


@pytest.mark.parametrize("unit", [1, 0.1, 3, 7e5])
def test_a_tie_with_the_price_is_not_settled_by_rounding(unit):
    path = cg.Graph(PATH.edges, weights=unit)
    assert not cg.OnlineFormation(path, TREES, price=math.log(4)).offer(0, 3, unit)
    assert cg.OnlineFormation(path, TREES, price=0.75, policy="fixed_threshold").offer(0, 3, unit)


def test_the_ratio_is_one_where_nothing_can_be_gained():
    game = cg.OnlineFormation(PATH, TREES, price=50)  # a tree, whose value is 0
    assert not game.offer(0, 3)
    assert game.competitive_ratio() == 1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("terms", [{"budget": 3}, {"price": 0.4}, {"price": 0}, {"price": 500}])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_brute_force_never_beats_the_bound(objective, terms, seed):
    base, offers = ref.weighted_instance(7, 8, seed)
    game, sign = cg.OnlineFormation(base, objective, horizon=8, **terms), ref.sign(objective)
    start = ref.value(objective, ref.laplacian(base))
    assert game.offline_bound() == pytest.approx(start)
    for seen in (4, 8):
        ref.play(game, offers[seen - 4 : seen])
        best = ref.best(base, objective, offers[:seen], **terms)
        assert sign * game.net_value - 1e-9 <= sign * best <= sign * game.offline_bound() + 1e-9
    assert 0 <= game.competitive_ratio() <= 1
    assert game.competitive_ratio() * abs(best - start) <= abs(game.net_value - start) + 1e-9
    cost = sign * terms.get("price", 0) * len(game.accepted)
    assert game.net_value == pytest.approx(game.value - cost)


@pytest.mark.parametrize(("eta", "ratio"), [(None, 1 / 2), (0.2, 1 / 3)])
def test_exact_gain_keeps_its_ratio_for_log_trees_in_a_hostile_order(eta, ratio):
    for seed in range(10):
        base, offers = ref.weighted_instance(8, 8, seed)
        L = ref.laplacian(base)
        offers.sort(key=lambda offer: ref.gain(TREES, L, ref.vector(8, offer)))
        game = cg.OnlineFormation(base, TREES, price=1.0, eta=eta)
        best = ref.best(base, TREES, offers, budget=sum(ref.play(game, offers)))
        start = ref.value(TREES, L)
        assert game.value - start >= ratio * (best - start) - 1e-9


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_two_nodes_are_enough(objective):
    game = cg.OnlineFormation(cg.Graph([(0, 1)]), objective, price=0.1)
    assert ref.play(game, [(0, 1, 1e-3), (1, 0, 3.0)]) == [False, True]
    expected = {CONNECTIVITY: 8, TREES: math.log(4), RESISTANCE: 1 / 4}
    assert game.value == pytest.approx(expected[objective])


@pytest.mark.parametrize(
    ("offer", "message"),
    [
        ((0, 4), "v is 4, which is not a node"),
        ((-1, 2), "u is -1, which is not a node"),
        (([0], 2), "not a node"),
        ((2, 2), "self-loop"),
        *[((0, 2, w), "weight must be positive and finite") for w in (0, -1, np.inf, np.nan)],
        ((0, 2, 10**400), "weight must be positive and finite"),
        ((0, 2, 1e16), "Rounding would erase"),
        *[((0, 2, w), "weight must be a number") for w in ("1", None, 1j, True)],
    ],
)
def test_a_bad_offer_changes_nothing(offer, message):
    game = cg.OnlineFormation(PATH, TREES, budget=1, horizon=5)
    game.offer(0, 1)
    before = pickle.dumps(game)
    with pytest.raises(ValueError, match=message):
        game.offer(*offer)
    assert pickle.dumps(game) == before


@pytest.mark.parametrize("terms", [{"budget": 1}, {"price": 0.1}])
def test_an_offer_past_the_horizon_is_an_error(terms):
    game = cg.OnlineFormation(PATH, TREES, horizon=1, **terms)
    game.offer(0, 3)
    with pytest.raises(ValueError, match="horizon"):
        game.offer(0, 2)
    assert game.accepted == [(0, 3)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"base": cg.Graph([("a", "b"), ("c", "d")])}, "disconnected.*'a' to 'c'"),
        ({"base": cg.Graph([(0, 1), (1, 2)], weights=[1, 0])}, "disconnected"),
        ({"base": cg.Graph([(0, 1), (1, 2)], weights=[1, 1e-16])}, "Rounding would erase"),
        ({"base": cg.Graph([(0, 1)], weights=1e-200)}, "another unit"),
        ({"base": cg.Graph([(0, 1)], directed=True)}, "directed"),
        ({"base": cg.Graph([], 1)}, "at least 2 nodes"),
        ({"objective": "trees"}, "objective is 'trees'"),
        ({"horizon": None}, "needs a horizon"),
        ({"price": 1}, "not both"),
        ({"budget": None}, "or a price"),
        ({"rate": 0.1}, "a rate or a budget, not both"),
        ({"budget": None, "rate": 0.1, "price": 1}, "a rate or a price, not both"),
        *[({"budget": None, "rate": r}, "rate must be") for r in (0, -1, np.nan, "1", True)],
        ({"budget": None, "rate": 10}, "at most 1"),
        ({"budget": None, "rate": 1, "policy": "quantile"}, "a rate it must be 'paced_quantile'$"),
        ({"budget": 1.5}, "whole number"),
        ({"budget": -1}, "budget must be nonnegative"),
        ({"budget": None, "price": np.nan}, "price must be"),
        ({"policy": "exact_gain"}, "with a budget it must be 'paced_quantile'"),
        ({"theta": 1}, "'paced_quantile' has no theta"),
        ({"eta": 1}, "'paced_quantile' has no eta"),
        ({"policy": "paced_threshold", "theta": "guess"}, "sample_price"),
        ({"policy": "paced_threshold", "eta": 0}, "eta must be positive"),
    ],
)
def test_bad_terms_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        cg.OnlineFormation(
            **{"base": PATH, "objective": TREES, "budget": 2, "horizon": 5} | changes
        )


def test_a_networkx_graph_gets_a_hint():
    with pytest.raises(TypeError, match="from_networkx"):
        cg.OnlineFormation(nx.path_graph(3), TREES, price=1)

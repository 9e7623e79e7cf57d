"""The default policy in each order of the offers, against an even choice and the quantile rule."""

import itertools
import math
import pickle
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.online.edges import EdgeList
from tests import online_reference as ref
from tests.online_reference import CONNECTIVITY, OBJECTIVES, RESISTANCE, TREES


def laps(n=300, lap=30):
    return cg.Graph([(i, i + 1) for i in range(n - 1)]), [(i - lap, i, 1.0) for i in range(lap, n)]


def walk(seed, n=300):
    """A walk on a lattice, with a closure to the first and the last visit of each place."""
    moves = np.random.default_rng(seed).choice([1, -1, 1j, -1j], n // 3).repeat(3)
    visits, offers = {}, []
    for pose, place in enumerate(moves.cumsum()):
        earlier = visits.setdefault((place.real % 9, place.imag % 9), [])
        offers += [(other, pose, 1.0) for other in sorted({*earlier[:1], *earlier[-1:]})]
        earlier.append(pose)
    return laps(n)[0], offers


def scattered(seed):
    base, offers = ref.weighted_instance(30, 200, seed)
    return base, [(u, v, 1.0) for u, v, _ in offers]


def chosen(base, objective, offers, **terms):
    terms = terms if "rate" in terms else {"budget": len(offers) // 10} | terms
    game = cg.OnlineFormation(base, objective, horizon=len(offers), **terms)
    return list(itertools.compress(offers, ref.play(game, offers)))


def every_tenth(offers, first=0):
    return offers[first::10][: len(offers) // 10]


def gain(base, objective, edges):
    before, after = (ref.value(objective, ref.laplacian(base, some)) for some in ([], edges))
    return ref.sign(objective) * (after - before)


def merit(base, objective, edges):
    """A positive number, of which more is better."""
    if objective == TREES:
        return gain(base, TREES, edges)
    return ref.value(objective, ref.laplacian(base, edges)) ** ref.sign(objective)


@pytest.mark.parametrize("terms", [{}, {"rate": 0.1}])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_along_a_path_it_rivals_every_tenth_closure_and_beats_it_on_average(objective, terms):
    ratios = [
        merit(base, objective, chosen(base, objective, offers, **terms))
        / merit(base, objective, every_tenth(offers))
        for base, offers in [laps(), *map(walk, range(4))]
    ]
    assert min(ratios) > 0.8 and np.mean(ratios) > 1


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_sorted_by_gain_it_beats_an_even_choice_on_average(objective, direction):
    gains = []
    for base, offers in map(scattered, range(6)):
        L = ref.laplacian(base)
        offers.sort(key=lambda offer: direction * ref.gain(objective, L, ref.vector(30, offer)))
        choices = chosen(base, objective, offers), every_tenth(offers), every_tenth(offers, 5)
        gains.append([gain(base, objective, edges) for edges in choices])
    ours, *blind = np.mean(gains, axis=0)
    assert ours > max(blind)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_in_random_order_it_keeps_the_gain_of_the_quantile_rule(objective):
    G, rng = nx.gnm_random_graph(15, 42, seed=0), np.random.default_rng(0)
    base, offers, gains = cg.Graph.from_networkx(G), ref.non_edges(G), np.zeros((30, 2))
    for row in gains:
        order = [offers[k] for k in rng.permutation(63)]
        for column, policy in enumerate(["paced_quantile", "quantile"]):
            edges = chosen(base, objective, order, budget=10, policy=policy)
            row[column] = gain(base, objective, edges)
    margins = gains[:, 0] - 0.98 * gains[:, 1]
    assert margins.mean() > -2 * margins.std() / math.sqrt(30)  # within the sampling error


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_it_follows_a_change_of_order_and_so_does_a_copy_made_at_any_point(objective):
    base, along = laps(90, 20)
    mixed = ref.weighted_instance(90, 400, seed=0)[1]
    game, twin = (cg.OnlineFormation(base, objective, budget=47, horizon=470) for _ in range(2))
    ordered = []
    for t, offer in enumerate(along + mixed):
        was_ordered = game._game.history.pacing.is_ordered
        assert game.offer(*offer) == twin.offer(*offer)
        ordered.append(game._game.history.pacing.is_ordered)
        if t % 29 == 0 or ordered[-1] != was_ordered:
            np.testing.assert_equal(twin.__getstate__()["_game"], game.__getstate__()["_game"])
            twin = pickle.loads(pickle.dumps(twin))
    assert all(ordered[40:70]) and not any(ordered[-10:])
    assert len(game.accepted) == 47


@pytest.mark.parametrize("rate", ["0.07", "1/3", "0.9", "1"])
@pytest.mark.parametrize("growth", [0.9, 1, 1.1])
def test_a_rate_is_kept_after_every_offer(rate, growth):
    base, offers = ref.weighted_instance(12, 200, seed=1)
    game, rate = cg.OnlineFormation(base, RESISTANCE, rate=float(Fraction(rate))), Fraction(rate)
    counts = np.cumsum([game.offer(u, v, w * growth**t) for t, (u, v, w) in enumerate(offers)])
    assert all(rate * t - 3 < k <= math.ceil(rate * t) for t, k in enumerate(counts.tolist(), 1))
    assert rate < 1 or counts[-1] == 200


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_under_a_rate_the_bound_is_for_the_edges_allowed_so_far(objective):
    base, offers = ref.weighted_instance(7, 9, seed=2)
    game = cg.OnlineFormation(base, objective, rate=0.25)
    for seen, allowed in [(3, 1), (9, 3)]:
        ref.play(game, offers[game.num_offers : seen])
        best = ref.best(base, objective, offers[:seen], budget=allowed)
        assert ref.sign(objective) * (game.offline_bound() - best) >= -1e-9
        fixed = cg.OnlineFormation(base, objective, budget=allowed, horizon=seen)
        ref.play(fixed, offers[:seen])
        assert game.offline_bound() == pytest.approx(fixed.offline_bound())
    assert "rate 0.25, paced_quantile" in repr(game)


def test_an_interrupted_offer_leaves_no_trace_in_the_test_of_order(monkeypatch):
    base, offers = laps(120, 20)
    game, plain = (cg.OnlineFormation(base, CONNECTIVITY, rate=0.1) for _ in range(2))
    append = EdgeList.append

    def interrupted(self, edge):
        if self is game._game.history.offers:
            raise KeyboardInterrupt
        append(self, edge)

    for offer in offers[:40]:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(EdgeList, "append", interrupted)
            game.offer(*offer)
        assert game.offer(*offer) == plain.offer(*offer)
    assert game._game.history.pacing == pytest.approx(plain._game.history.pacing)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_it_is_the_default_of_the_solve_method_too():
    base, offers = laps(60, 10)
    problem = cg.formation_problem(base, cg.Graph(offers), TREES, budget=5)
    problem.solve(method="online_primal_dual")
    taken = list(itertools.compress(offers, problem.var_dict["edges"].value))
    assert taken == chosen(base, TREES, offers, policy="paced_quantile")
    assert taken != chosen(base, TREES, offers, policy="quantile")

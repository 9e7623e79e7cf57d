"""What must change nothing in a game: names, units, copies, threads and interruptions."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends.online import marginal
from cvxgraph.backends.online.edges import EdgeList
from tests import online_reference as ref
from tests.online_reference import CONNECTIVITY, OBJECTIVES, RESISTANCE, TREES

PRICE = {CONNECTIVITY: 0.01, TREES: 0.7, RESISTANCE: 2.0}
SYMMETRIC = {
    "star": nx.star_graph(14),
    "cycle": nx.cycle_graph(24),
    "cube": nx.convert_node_labels_to_integers(nx.hypercube_graph(4)),
    "large lattice": nx.convert_node_labels_to_integers(nx.grid_2d_graph(15, 15)),
}


def terms(objective, is_hard, scale=1.0):
    return {"budget": 6, "horizon": 50} if is_hard else {"price": scale * PRICE[objective]}


def relabelled(base, offers, seed):
    """New names, new orders of nodes and of edges, and each edge the other way round."""
    rng, G = np.random.default_rng(seed), nx.MultiGraph()
    G.add_nodes_from(f"n{node}" for node in rng.permutation(base.num_nodes))
    for k in rng.permutation(base.num_edges):
        G.add_edge(*(f"n{node}" for node in base.edges[k][::-1]), weight=base.weights[k])
    return cg.Graph.from_networkx(G), [(f"n{v}", f"n{u}", weight) for u, v, weight in offers]


@pytest.mark.parametrize(
    ("shape", "is_hard"),
    [*((shape, True) for shape in ["weighted", *SYMMETRIC]), ("weighted", False), ("cycle", False)],
)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_relabelling_the_nodes_changes_nothing(objective, shape, is_hard):
    base, offers = ref.weighted_instance(len(SYMMETRIC.get(shape, range(20))), 50, seed=0)
    if shape in SYMMETRIC:  # where scores tie, and eigenvalues repeat
        base, offers = cg.Graph.from_networkx(SYMMETRIC[shape]), [(*o[:2], 1.0) for o in offers]
    other_base, other_offers = relabelled(base, offers, seed=1)
    one, other = (
        cg.OnlineFormation(graph, objective, **terms(objective, is_hard))
        for graph in (base, other_base)
    )
    assert ref.play(one, offers) == ref.play(other, other_offers)
    assert one.value == pytest.approx(other.value, rel=1e-9)
    if shape == "weighted":
        assert one.offline_bound() == pytest.approx(other.offline_bound(), rel=1e-3)


@pytest.mark.parametrize(("unit", "is_hard"), [(1e-9, True), (1e9, False)])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_unit_of_the_weights_changes_nothing(objective, unit, is_hard):
    base, offers = ref.weighted_instance(20, 50, seed=2)
    scale = {CONNECTIVITY: unit, TREES: 1.0, RESISTANCE: 1 / unit}[objective]
    shift = 19 * np.log(unit) if objective == TREES else 0.0
    plain = cg.OnlineFormation(base, objective, **terms(objective, is_hard))
    scaled = cg.OnlineFormation(
        cg.Graph(base.edges, weights=unit * base.weights),
        objective,
        **terms(objective, is_hard, scale),
    )
    assert ref.play(plain, offers) == ref.play(scaled, [(u, v, unit * w) for u, v, w in offers])
    assert (scaled.value - shift) / scale == pytest.approx(plain.value, rel=1e-9)
    assert scaled.competitive_ratio() == pytest.approx(plain.competitive_ratio(), abs=2e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("objective", "policy"),
    [*((name, "paced_quantile") for name in OBJECTIVES), (TREES, "paced_threshold")],
)
def test_later_offers_change_no_earlier_decision(objective, policy):
    base, offers = ref.weighted_instance(8, 14, seed=3)
    choices = []
    for later in (1e-3, 1e3):
        weights = [w if t < 7 else later * w for t, (_, _, w) in enumerate(offers)]
        candidates = cg.Graph([offer[:2] for offer in offers], 8, weights=weights)
        problem = cg.formation_problem(base, candidates, objective, budget=6)
        problem.solve(method="online_primal_dual", policy=policy)
        choices.append(problem.var_dict["edges"].value[:7].tolist())
    assert choices[0] == choices[1]
    assert 0 < sum(choices[0]) < 7


@pytest.mark.parametrize(
    ("size", "clone"), [(20, copy.deepcopy), (1100, lambda game: pickle.loads(pickle.dumps(game)))]
)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_copy_is_a_game_of_its_own(objective, size, clone):
    base, offers = ref.weighted_instance(size, 30, seed=4)
    game = cg.OnlineFormation(base, objective, budget=4, horizon=30)
    ref.play(game, offers[:15])
    before, twin = game.accepted, clone(game)
    answers = ref.play(twin, offers[twin.num_offers :])
    assert (game.num_offers, game.accepted) == (15, before)
    assert ref.play(game, offers[15:]) == answers
    assert any(answers) and before


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_two_threads_play_on_one_base(objective):
    base, offers = ref.weighted_instance(210, 40, seed=5)

    def play(stream):
        game = cg.OnlineFormation(base, objective, budget=5, horizon=40)
        return ref.play(game, stream), game.value

    streams = [offers, offers[::-1]]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(play, streams)) == list(map(play, streams))


@pytest.mark.parametrize("owner", [EdgeList, marginal.SmoothGain])
def test_an_interrupted_offer_was_never_made(owner, monkeypatch):
    base, offers = ref.weighted_instance(12, 30, seed=6)
    expected = ref.decisions(base, RESISTANCE, offers, "quantile", budget=8)
    stop = expected.index(True, 10)
    game = cg.OnlineFormation(base, RESISTANCE, budget=8, horizon=30, policy="quantile")
    answers, name = ref.play(game, offers[:stop]), "add" if hasattr(owner, "add") else "append"
    original = getattr(owner, name)

    def interrupted(self, edge):
        original(self, edge)
        if owner is marginal.SmoothGain or self is game._game.history.offers:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, interrupted)
        game.offer(*offers[stop])
    assert (game.num_offers, len(game.accepted)) == (stop, sum(answers))
    assert answers + ref.play(game, offers[stop:]) == expected

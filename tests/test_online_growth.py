"""Games whose graph gains nodes, against dense linear algebra and networkx."""

import copy
import itertools
import math
import pickle

import networkx as nx
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph import plot
from cvxgraph.backends.online import inverse
from cvxgraph.backends.online.edges import EdgeList
from tests import online_reference as ref
from tests.online_reference import CONNECTIVITY, OBJECTIVES, RESISTANCE, TREES

PATH = cg.Graph([(0, 1), (1, 2), (2, 3)])
PRICE = {CONNECTIVITY: 0.01, TREES: 1.3, RESISTANCE: 40.0}


def events(count, seed):
    """Return calls on PATH: offers, and between them runs of new nodes, in chains and in trees."""
    rng, n, calls = np.random.default_rng(seed), 4, []
    for _ in range(count):
        for _ in range(rng.choice([0, 1, 5], p=[0.7, 0.25, 0.05])):
            neighbor = n - 1 if rng.random() < 0.5 else int(rng.integers(n))
            calls.append(("add_node", (n, neighbor, rng.uniform(0.5, 2))))
            n += 1
        calls.append(("offer", (*rng.choice(n, 2, replace=False).tolist(), rng.uniform(0.3, 3))))
    return calls


def make(game, calls):
    return [getattr(game, name)(*edge) for name, edge in calls]


def laplacian(edges):
    return ref.laplacian(cg.Graph(PATH.edges, 1 + max([3, *(max(e[:2]) for e in edges)])), edges)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_under_a_price_each_gain_is_that_of_the_graph_so_far(objective):
    game, edges = cg.OnlineFormation(PATH, objective, price=PRICE[objective]), []
    for name, edge in events(120, seed=0):
        if name == "offer":
            L = laplacian(edges)
            wanted = ref.gain(objective, L, ref.vector(len(L), edge)) > PRICE[objective]
            assert game.offer(*edge) == wanted
        else:
            game.add_node(*edge)
        edges += [edge] * (name == "add_node" or bool(wanted))
    assert 5 < len(game.accepted) < 115
    assert game.value == pytest.approx(ref.value(objective, laplacian(edges)), rel=1e-9)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_refused_offers_are_ranked_on_the_graph_so_far(objective):
    game = cg.OnlineFormation(PATH, objective, budget=40, horizon=150, policy="quantile")
    calls, edges, refused = events(150, seed=1), [], []
    calls = [calls.pop([name for name, _ in calls].index("add_node")), *calls]
    for name, edge in calls:
        left, to_come = 40 - len(game.accepted), 150 - game.num_offers
        answer = getattr(game, name)(*edge)
        if name == "offer":
            L = laplacian(edges)
            rows = np.array([ref.vector(len(L), each) for each in [edge, *refused]])
            own, *rest = ref.merits(TREES if objective == TREES else RESISTANCE, L, rows, None)
            higher = sum(score > own * (1 + 1e-9) for score in rest)
            assert answer == ((higher + 0.5) / len(rows) <= left / to_come)
        (refused if answer is False else edges).append(edge)


def test_a_long_path_grows_without_a_factor_for_each_node(monkeypatch):
    sizes, solver = [], inverse.Solver
    monkeypatch.setattr(inverse, "Solver", lambda *graph: sizes.append(graph[2]) or solver(*graph))
    game, G = cg.OnlineFormation(PATH, RESISTANCE, rate=0.25), nx.path_graph(600)
    for node in range(4, 600):
        game.add_node(node, node - 1)
        if node > 40 and node % 2 and game.offer(node - 37, node):
            G.add_edge(node - 37, node)
    assert len(sizes) <= 2 + len(game.accepted) // 24
    assert nx.utils.edges_equal(game.graph.to_networkx().edges, G.edges)
    L = nx.laplacian_matrix(G).toarray()
    assert game.value == pytest.approx(ref.value(RESISTANCE, L), rel=1e-8)


@pytest.mark.parametrize(
    ("objective", "terms"),
    [
        *((objective, {"rate": 0.5}) for objective in OBJECTIVES),
        (CONNECTIVITY, {"price": 0.01}),
        (RESISTANCE, {"price": 10}),
        (RESISTANCE, {"budget": 55, "horizon": 60}),
        (TREES, {"budget": 20, "horizon": 60, "policy": "paced_forecast", "theta": 2}),
        (TREES, {"budget": 20, "horizon": 60, "policy": "paced_threshold", "theta": 1.3}),
    ],
)
def test_a_game_stored_after_any_call_repeats_every_digit(objective, terms):
    game, twin = (cg.OnlineFormation(PATH, objective, **terms) for _ in range(2))
    for call in events(60, seed=2):
        assert make(twin, [call]) == make(game, [call])
        np.testing.assert_equal(twin.__getstate__()["_game"], game.__getstate__()["_game"])
        twin = pickle.loads(pickle.dumps(twin))
    assert twin.graph == game.graph and game.accepted


@pytest.mark.parametrize("terms", [{"rate": 0.3}, {"price": 0.5}])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_bound_and_the_ratio_are_for_all_nodes_so_far(objective, terms):
    game, calls = cg.OnlineFormation(PATH, objective, **terms), events(7, seed=3)
    make(game, calls)
    game.competitive_ratio()
    calls.append(("add_node", (game.graph.num_nodes, 0, 0.4)))
    make(game, calls[-1:])
    nodes, offers = (
        [edge for name, edge in calls if name == kind] for kind in ("add_node", "offer")
    )
    base = cg.Graph([(u, v, 1.0) for u, v in PATH.edges] + nodes)
    limit = {"budget": 3} if "rate" in terms else terms
    best, sign = ref.best(base, objective, offers, **limit), ref.sign(objective)
    assert sign * game.net_value - 1e-9 <= sign * best <= sign * game.offline_bound() + 1e-9
    start = ref.value(objective, ref.laplacian(base))
    assert game.competitive_ratio() * (game.offline_bound() - start) == pytest.approx(
        game.net_value - start, abs=1e-9
    )


def test_the_plot_ends_at_the_value_of_the_grown_graph():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    game = cg.OnlineFormation(PATH, TREES, rate=0.3)
    make(game, events(20, seed=4))
    values = plot.online_run(game, ax=figure.add_subplot()).lines[0].get_ydata()
    assert values[-1] == pytest.approx(game.value) and (np.diff(values) >= 0).all()


@pytest.mark.parametrize(
    ("base", "labels"),
    [
        (PATH, [4, np.int64(5), 6.0]),
        (PATH, [7, 4, -1]),
        (PATH, ["dock", (1, 2), 2**63]),
        (cg.Graph([("a", "b")]), [0, 1, "c"]),
        (cg.Graph.from_networkx(nx.MultiGraph([(5, 3), (5, 3)])), [0, 2, 4]),
    ],
)
def test_new_nodes_keep_their_labels(base, labels):
    game, first = cg.OnlineFormation(base, TREES, rate=1), base.nodes[0]
    chain = [(new, old) for old, new in itertools.pairwise([first, *labels])]
    for new, old in chain:
        game.add_node(new, old, 2)
    assert game.offer(labels[-1], first)
    for each in (game, pickle.loads(pickle.dumps(game))):
        assert each.graph.nodes == [*base.nodes, *labels]
        assert each.graph.edges == [*base.edges, *chain, *each.accepted]
        assert each.accepted == [(labels[-1], first)] and each.num_offers == 1
        L = nx.laplacian_matrix(each.graph.to_networkx()).toarray()
        assert each.value == pytest.approx(ref.value(TREES, L))


def test_a_shallow_copy_and_the_base_do_not_grow_with_the_game():
    game = cg.OnlineFormation(PATH, TREES, rate=1)
    twin = copy.copy(game)
    game.add_node("x", 0)
    twin.add_node("x", 3)
    assert (game.graph.edges[-1], twin.graph.edges[-1], PATH.num_nodes) == (("x", 0), ("x", 3), 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[((node, 0), "a node already") for node in (2, 2.0, np.int8(2), "x", np.str_("x"))],
        *[((node, 0), "a label must be") for node in ([9], math.nan, True, np.arange(2))],
        *[((9, other), "neighbor is .*not a node") for other in (9, 4, [0], None)],
        *[((9, 0, w), "weight must be") for w in (0, -1, np.inf, np.nan, "1", None)],
        *[((9, 0, w), "Rounding would erase") for w in (1e14, 1e-8)],
    ],
)
def test_a_bad_new_node_changes_nothing(call, message):
    game = cg.OnlineFormation(PATH, TREES, rate=0.5)
    game.add_node("x", 3)
    game.offer("x", 0, 1e6)
    before = pickle.dumps(game)
    with pytest.raises(ValueError, match=message):
        game.add_node(*call)
    assert pickle.dumps(game) == before


def test_a_light_first_edge_limits_later_offers():
    game = cg.OnlineFormation(PATH, TREES, rate=0.5)
    game.add_node(4, 3, 1e-10)
    for each in (game, copy.deepcopy(game)):
        with pytest.raises(ValueError, match="Rounding would erase"):
            each.offer(0, 2, 1e5)


def test_an_interrupted_new_node_was_never_added(monkeypatch):
    game, append = cg.OnlineFormation(PATH, TREES, rate=1), EdgeList.append

    def interrupted(self, edge):
        append(self, edge)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(EdgeList, "append", interrupted)
        game.add_node(4, 3)
    assert game.graph == PATH
    game.add_node(4, 3)
    assert game.offer(4, 0) and game.value == pytest.approx(math.log(5))


def test_a_game_stored_in_format_2_can_grow():
    game = cg.OnlineFormation(PATH, RESISTANCE, budget=15, horizon=66, policy="quantile")
    ref.play(game, [(u, v, 1 / (1 + u + 2 * v)) for u, v in itertools.combinations(range(4), 2)])
    state = game.__getstate__()
    data, memo = state["_game"], state["_game"]["memo"]
    del state["_added"], data["added"], data["pacing"], data["terms"]["rate"], memo["leaves"]
    data["format"], memo["measures"] = 2, memo["measures"][:4]
    opened = cg.OnlineFormation.__new__(cg.OnlineFormation)
    opened.__setstate__(state)
    calls = [("add_node", (4, 3, 0.1))] + [
        (name, (u + (u > 3), v + (v > 3), weight)) for name, (u, v, weight) in events(8, seed=5)
    ]
    assert make(opened, calls) == make(game, calls)
    kept, expected = (each.__getstate__()["_game"]["memo"]["measures"] for each in (opened, game))
    assert kept[:2] == pytest.approx(expected[:2], rel=1e-9)

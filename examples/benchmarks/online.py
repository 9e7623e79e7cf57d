"""Online formation under the default policy: the time of an offer, and the competitive ratio."""

import time
from collections.abc import Iterator
from pathlib import Path

import harness
import networks
import networkx as nx
import numpy as np
from harness import Settings, Table, duration
from inputs.pose_graphs import read_g2o

import cvxgraph as cg

OBJECTIVES = ["log_spanning_trees", "total_effective_resistance", "algebraic_connectivity"]


def play(
    base: cg.Graph, objective: str, offers: list, budget: int
) -> tuple[cg.OnlineFormation, np.ndarray]:
    """Return the game, and the time that each offer took."""
    game = cg.OnlineFormation(base, objective, budget=budget, horizon=len(offers))
    marks = [time.perf_counter()]
    for offer in offers:
        game.offer(*offer)
        marks.append(time.perf_counter())
    return game, np.diff(marks)


def speed(base: cg.Graph, objective: str, count: int, budget: int) -> list[str]:
    offers, atom = networks.random_candidates(base, count).edges, getattr(cg, objective)
    play(base, objective, offers[:4], 2)  # loads the kernels
    game, latency = play(base, objective, offers, budget)
    graph = game.graph
    afresh = np.median([harness.timed(lambda: atom(graph, graph.weights).value) for _ in range(5)])
    times = np.median(latency), latency.max(), afresh, harness.timed(game.offline_bound)
    return [f"`{objective}`", *map(duration, times), f"{game.competitive_ratio():.2f}"]


def quality(G: nx.Graph, count: int, budget: int, orders: int) -> list[str]:
    rng, base = np.random.default_rng(0), cg.Graph.from_networkx(G)
    candidates = rng.permutation(sorted(nx.non_edges(G)))[:count]
    row = [f"{len(G)} nodes, {len(candidates):,} offers, budget {budget}, {orders} orders"]
    for objective in OBJECTIVES:
        values = []
        for _ in range(orders):
            offers = rng.permutation(candidates).tolist()
            blind, game = (play(base, objective, s, budget)[0] for s in (offers[:budget], offers))
            values.append([game.value, blind.value])
        start = cg.OnlineFormation(base, objective, price=0).value
        ratios = (np.mean(values, axis=0) - start) / (game.offline_bound() - start)
        row.append("{:.2f} ({:.2f})".format(*ratios))
    return row


def as_met(path: Path, count: int | None) -> list[str]:
    """Offer the first ``count`` loop closures in the order of their later poses."""
    odometry, closures, *_ = read_g2o(path)
    weighted = zip(closures.edges, closures.weights, strict=True)
    offers = sorted(((u, v, w) for (u, v), w in weighted), key=lambda edge: max(edge[:2]))[:count]
    budget = len(offers) // 10
    row = [f"{path.stem}, {len(offers):,} closures"]
    for objective in OBJECTIVES:
        is_log = objective == "log_spanning_trees"
        start = cg.OnlineFormation(odometry, objective, price=0).value if is_log else 0
        streams = offers, offers[::10][:budget]
        ours, blind = (play(odometry, objective, s, budget)[0].value - start for s in streams)
        row.append(f"{ours / blind:.3f}")
    return row


def tables(settings: Settings) -> Iterator[Table]:
    orders = settings.size(100, 1), settings.size(10, 1)
    rows = [
        quality(nx.gnm_random_graph(15, 42, seed=0), 63, 10, orders[0]),
        quality(
            nx.random_geometric_graph(200, 0.14, seed=0), settings.size(2000, 40), 20, orders[1]
        ),
    ]
    yield Table("ratios", ["instance", *(f"`{name}`" for name in OBJECTIVES)], rows)

    names = ["intel", "sphere2500", "city10000"][: settings.size(3, 1)]
    first = 30 if settings.is_quick else None
    rows = [as_met(settings.data / f"pose_graphs/{name}.g2o", first) for name in names]
    yield Table("trajectories", ["pose graph", *(f"`{name}`" for name in OBJECTIVES)], rows)

    base = networks.read_gml(settings.data / "power.gml")
    count, budget = settings.size(20_000, 10), settings.size(100, 2)
    header = [f"{count:,} offers, budget {budget}", "median offer", "slowest offer"]
    header += ["one evaluation", "`offline_bound()`", "`competitive_ratio()`"]
    yield Table("offers", header, [speed(base, name, count, budget) for name in OBJECTIVES])

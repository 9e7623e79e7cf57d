"""Online formation: offers per second, latency, memory, and the share of hindsight's gain.

Usage: python examples/benchmarks/online.py power.gml [--parts speed lattice bound growth quality]
"""

import argparse
import resource
import sys
import time
import tracemalloc
from pathlib import Path

import harness
import networks
import networkx as nx
import numpy as np

import cvxgraph as cg

OBJECTIVES = ["log_spanning_trees", "total_effective_resistance", "algebraic_connectivity"]
PARTS = ["speed", "lattice", "bound", "growth", "quality"]


def timed_game(base: cg.Graph, objective: str, offers: list, budget: int) -> tuple:
    """Return the game, its seconds with the set-up, and the latency of each offer."""
    start = time.perf_counter()
    game = cg.OnlineFormation(base, objective, budget=budget, horizon=len(offers))
    marks = [time.perf_counter()]
    for u, v in offers:
        game.offer(u, v)
        marks.append(time.perf_counter())
    return game, marks[-1] - start, np.diff(marks)


def from_scratch(game: cg.OnlineFormation, objective: str, repeats: int) -> float:
    """Time one fresh value of the final graph: the least that an offer costs without updates."""
    graph, atom = game.graph, getattr(cg, objective)
    times = [harness.timed(lambda: atom(graph, graph.weights).value) for _ in range(repeats)]
    return float(np.median(times))


def speed(base: cg.Graph, count: int, budget: int, repeats: int) -> None:
    offers, unit = networks.random_candidates(base, count).edges, networks.eigsh_unit(base)
    print(f"{base}, {count} offers, budget {budget}; an eigsh unit is {1e3 * unit:.1f} ms")
    for objective in OBJECTIVES:
        game, seconds, latency = timed_game(base, objective, offers, budget)
        print(
            f"  {objective:<27} {seconds:6.2f} s, {count * unit / seconds:6.0f} offers per unit; "
            f"latency median {1e3 * np.median(latency):.3f} ms, worst {1e3 * latency.max():.0f} ms;"
            f" from scratch {1e3 * from_scratch(game, objective, repeats):.0f} ms",
            flush=True,
        )


def quality(title: str, G: nx.Graph, count: int, budget: int, orders: int) -> None:
    rng, base = np.random.default_rng(0), cg.Graph.from_networkx(G)
    candidates = rng.permutation(sorted(nx.non_edges(G)))[:count]
    print(f"{title}, {len(candidates)} offers, budget {budget}, {orders} orders")
    for objective in OBJECTIVES:
        online, blind = [], []
        for _ in range(orders):
            offers = rng.permutation(candidates).tolist()
            blind.append(timed_game(base, objective, offers[:budget], budget)[0].value)
            game = timed_game(base, objective, offers, budget)[0]
            online.append(game.value)
        start = cg.OnlineFormation(base, objective, price=0).value
        ratios = (np.array([online, blind]) - start) / (game.offline_bound() - start)
        error = ratios[0].std() / orders**0.5
        print(
            f"  {objective:<27} default {ratios[0].mean():.3f} +- {error:.3f}, "
            f"random {ratios[1].mean():.3f}",
            flush=True,
        )


def bound(base: cg.Graph, count: int, budget: int) -> None:
    offers = networks.random_candidates(base, count).edges
    print(f"{base}, {count} offers, budget {budget}")
    for objective in OBJECTIVES:
        game = timed_game(base, objective, offers, budget)[0]
        seconds = harness.timed(game.offline_bound)
        print(
            f"  {objective:<27} bound in {seconds:5.1f} s, "
            f"ratio at least {game.competitive_ratio():.3f}",
            flush=True,
        )


def growth(side: int, count: int, budget: int) -> None:
    """Take ten times the nodes, then ten times the offers. Memory is traced in a second run."""
    for nodes, length in [(side, count), (round(side * 10**0.5), count), (side, 10 * count)]:
        base = networks.lattice(nodes)
        offers = networks.random_candidates(base, length).edges
        print(f"{base}, {length} offers, budget {budget}")
        for objective in OBJECTIVES:
            seconds = timed_game(base, objective, offers, budget)[1]
            tracemalloc.start()
            timed_game(base, objective, offers, budget)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"  {objective:<27} {seconds:6.2f} s, peak {peak / 1e6:5.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", type=Path, help="a GML file of a connected graph")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seed", type=int, default=0, help="of the graphs of the quality part")
    args = parser.parse_args()
    for objective in OBJECTIVES:  # compile the kernels
        small = networks.lattice(16)
        from_scratch(timed_game(small, objective, [(0, 99), (5, 77)], 2)[0], objective, 1)

    if "speed" in args.parts:
        speed(networks.read_gml(args.network), 20_000, 100, repeats=5)
    if "lattice" in args.parts:
        speed(networks.lattice(317), 1000, 30, repeats=1)
        unit = 1e9 if sys.platform == "darwin" else 1e6
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
        print(f"  peak memory of the process {peak:.2f} GB")
    if "bound" in args.parts:
        bound(networks.read_gml(args.network), 20_000, 100)
    if "growth" in args.parts:
        growth(70, 2000, 20)
    if "quality" in args.parts:
        quality("15 nodes, 42 edges", nx.gnm_random_graph(15, 42, seed=args.seed), 63, 10, 200)
        geometric = nx.random_geometric_graph(200, 0.14, seed=args.seed)
        quality("200 nodes, geometric", geometric, 2000, 20, 30)


if __name__ == "__main__":
    main()

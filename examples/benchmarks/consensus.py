"""Consensus ADMM: against a central solve and against tvopt, and under each design of weights."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import harness
import networkx as nx
import numpy as np
from harness import COMPARISON, Settings, Table, duration, figure, peers

import cvxgraph as cg

METHOD = "consensus_admm"
DESIGNS = "degree", "tight", "connectivity", "spectrum", "joint", "condition"
MOST_ROUNDS = 50_000

Loss = Callable[[np.ndarray, np.ndarray, cp.Variable], cp.Expression]


def squares(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return cp.sum_squares(A @ x - b)


def lasso(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return squares(A, b, x) + 3 * cp.norm1(x)


def hinge(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x))) + 0.1 * cp.sum_squares(x)


# Each with its number of agents.
LOSSES = {"least squares": (squares, 400), "lasso": (lasso, 400), "hinge loss": (hinge, 60)}


def samples(agents: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each agent has ten rows of data on five shared entries."""
    rng = np.random.default_rng(1)
    truth = rng.standard_normal(5)
    return [(A, A @ truth + rng.standard_normal(10)) for A in rng.standard_normal((agents, 10, 5))]


def build(graph: cg.Graph, loss: Loss = squares) -> cp.Problem:
    xs = [cp.Variable(5) for _ in range(graph.num_nodes)]
    costs = [loss(A, b, x) for (A, b), x in zip(samples(len(xs)), xs, strict=True)]
    return cp.Problem(cp.Minimize(cp.sum(cp.hstack(costs))), [cg.consensus(graph, xs)])


def regular(agents: int) -> cg.Graph:
    return cg.Graph.from_networkx(nx.random_regular_graph(6, agents, seed=0))


def weighted(G: nx.Graph) -> cg.Graph:
    """Draw the weights from [1, 10], as the dissertation does."""
    weights = np.random.default_rng(0).uniform(1, 10, G.number_of_edges())
    return cg.Graph(list(G.edges), len(G), weights=weights)


def rounds(problem: cp.Problem, **options: Any) -> float:
    harness.solve(problem, method=METHOD, **options)
    return problem.solver_stats.num_iters if problem.status == cp.OPTIMAL else np.inf


def automatic_and_best(problem: cp.Problem, design: Any) -> tuple[float, float]:
    """Return the rounds with automatic rho, and with the best fixed one on a grid around it."""
    automatic = rounds(problem, design=design, max_iters=MOST_ROUNDS)
    rho = problem.solver_stats.extra_stats.rho
    best = rounds(problem, design=design, rho=rho, max_iters=MOST_ROUNDS)
    for direction in (2**0.5, 2**-0.5):
        trial, misses = rho, 0
        while misses < 3:
            trial *= direction
            count = rounds(problem, design=design, rho=trial, max_iters=min(best, MOST_ROUNDS))
            best, misses = (count, 0) if count < best else (best, misses + 1)
    return automatic, best


def one_round(title: str, G: nx.Graph) -> list[str]:
    """Our rounds are those of a whole solve, with their stopping tests."""
    from tvopt import costs, distributed_solvers, networks

    problem, times, count = build(cg.Graph.from_networkx(G)), [], 20
    rho = harness.once(problem, METHOD).report.rho
    for _ in range(5):
        first, *_, last, _ = harness.once(problem, METHOD, rho=rho).report.history
        times.append((last.time - first.time) / (last.iteration - first.iteration))
    terms = [costs.Quadratic(2 * A.T @ A, -2 * A.T @ b) for A, b in samples(len(G))]
    theirs = {"f": costs.SeparableCost(terms), "network": networks.Network(nx.to_numpy_array(G))}
    admm = partial(distributed_solvers.admm, theirs, 1.0, 0.5, num_iter=count)
    own = statistics.median(times)
    peer = statistics.median(harness.timed(admm) for _ in range(3)) / count
    title = f"one round of {len(G)} agents on {title}"
    return [title, duration(own), f"tvopt, {duration(peer)}", figure(peer / own)]


def design_row(name: str, dense: cg.Graph, barbell: cg.Graph) -> list[str]:
    found = []
    seconds = harness.timed(lambda: found.append(cg.design_consensus(dense, name)))
    counts = automatic_and_best(build(barbell), cg.design_consensus(barbell, name))
    return [f'`"{name}"`', duration(seconds), f"{found[0].condition:.3f}", *map(str, counts)]


def tables(settings: Settings) -> Iterator[Table]:
    rows = []
    for name, (loss, count) in LOSSES.items():
        problem = partial(build, regular(agents := settings.size(count, 8)), loss)
        own = harness.ours(problem, METHOD)
        rivals = peers("Clarabel", "SCS", tol=1e-6)
        rows.append(harness.compare(f"{name}, {agents} agents", own, problem, rivals, cap=20))
    n = settings.size(60, 8)
    rows.append(one_round("a dense graph", nx.gnp_random_graph(n, 0.5, seed=0)))
    rows.append(one_round("a ring", nx.cycle_graph(n)))
    yield Table("consensus", COMPARISON, rows)

    dense = weighted(nx.gnp_random_graph(size := settings.size(500, 8), 0.5, seed=0))
    barbell = weighted(nx.barbell_graph(n // 2, 0))
    header = ["design", f"time on G({size}, 0.5)", "κ there", f"rounds on a barbell of {n}"]
    rows = [design_row(name, dense, barbell) for name in DESIGNS]
    yield Table("designs", [*header, "rounds with the best fixed penalty"], rows)

"""Consensus ADMM: the design of weights, the choice of rho, a round's cost, ranks and threads.

Usage: python examples/benchmarks/consensus.py [--parts PART...]
       python examples/benchmarks/consensus.py --release PATH

The second times 400 agents, here and in the checkout of cvxgraph at PATH.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import harness
import networkx as nx
import numpy as np

import cvxgraph as cg

PARTS = ["design", "barbell", "rho", "round", "ranks", "threads", "growth"]
METHOD = "consensus_admm"
CUTOFF = 120
LOOPBACK = {"UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}  # no open ports


def weighted(G: nx.Graph) -> cg.Graph:
    """Draw the weights from [1, 10], as the dissertation does."""
    weights = np.random.default_rng(0).uniform(1, 10, G.number_of_edges())
    return cg.Graph(list(G.edges), len(G), weights=weights)


def samples(agents: int, rows: int, size: int, spread: float = 0) -> list[tuple]:
    """The agents' scales span ``spread`` decades."""
    rng = np.random.default_rng(1)
    truth, scales = rng.standard_normal(size), 10 ** (spread * rng.uniform(-0.5, 0.5, agents))
    tables = rng.standard_normal((agents, rows, size)) * scales[:, None, None]
    return [(A, A @ truth + rng.standard_normal(rows)) for A in tables]


def squares(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return cp.sum_squares(A @ x - b)


def lasso(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return squares(A, b, x) + 3 * cp.norm1(x)


def hinge(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x))) + 0.1 * cp.sum_squares(x)


def logistic(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return cp.sum(cp.logistic(-cp.multiply(np.sign(b), A @ x))) + 0.1 * cp.sum_squares(x)


def distance(A: np.ndarray, b: np.ndarray, x: cp.Variable) -> cp.Expression:
    return cp.norm(A @ x - b)


def build(graph: cg.Graph, data: list[tuple], loss: Callable = squares) -> cp.Problem:
    xs = [cp.Variable(A.shape[1]) for A, _ in data]
    cost = cp.sum(cp.hstack([loss(A, b, x) for (A, b), x in zip(data, xs, strict=True)]))
    return cp.Problem(cp.Minimize(cost), [cg.consensus(graph, xs)])


def rounds(problem: cp.Problem, **options: Any) -> float:
    harness.solve(problem, method=METHOD, **options)
    return problem.solver_stats.num_iters if problem.status == "optimal" else np.inf


def automatic_and_best(problem: cp.Problem, design: Any) -> tuple[float, float]:
    """Return the rounds with automatic rho, and with the best fixed one on a grid around it."""
    automatic = rounds(problem, design=design, max_iters=50_000)
    rho = problem.solver_stats.extra_stats.rho
    best = rounds(problem, design=design, rho=rho, max_iters=50_000)
    for direction in (2**0.5, 2**-0.5):
        trial, misses = rho, 0
        while misses < 3:
            trial *= direction
            count = rounds(problem, design=design, rho=trial, max_iters=min(best, 50_000))
            best, misses = (count, 0) if count < best else (best, misses + 1)
    return automatic, best


def solve_by_scs(graph: cg.Graph, eps: float) -> None:
    problem = cg.consensus_design_problem(graph, "condition")
    seconds = harness.solve(problem, solver="SCS", eps=eps).seconds
    condition = cg.design_consensus(graph, problem).condition
    print(f"  SCS, eps {eps:g}: {seconds:.1f} s, condition {condition:.3f}", flush=True)


def design(peers: bool) -> None:
    graph, found = weighted(nx.gnp_random_graph(500, 0.5, seed=0)), []
    print(graph)
    for name in ("degree", "tight", "connectivity", "spectrum", "joint", "condition"):
        seconds = harness.timed(lambda name=name: found.append(cg.design_consensus(graph, name)))
        print(f"  {name:<13} {seconds:5.2f} s, condition {found[-1].condition:.3f}", flush=True)
    for eps in (1e-3, 1e-4, 1e-5) if peers else ():
        peer = multiprocessing.get_context("fork").Process(target=solve_by_scs, args=[graph, eps])
        peer.start()
        peer.join(CUTOFF)
        if peer.is_alive():
            peer.kill()
            print(f"  SCS, eps {eps:g}: cut off at {CUTOFF} s")
            break


def barbell() -> None:
    G = nx.barbell_graph(30, 0)
    for title, graph in (("random", weighted(G)), ("unit", cg.Graph.from_networkx(G))):
        problem = build(graph, samples(60, 10, 5))
        print(f"barbell of 60 agents, {title} weights: rounds with automatic and best fixed rho")
        for name in ("degree", "tight", "connectivity", "spectrum", "joint", "condition"):
            counts = automatic_and_best(problem, cg.design_consensus(graph, name))
            print(f"  {name:<13} {counts[0]:5} {counts[1]:5}", flush=True)


def rho() -> None:
    graphs = {
        "ring": nx.cycle_graph(20),
        "star": nx.star_graph(19),
        "dense": nx.gnp_random_graph(20, 0.5, seed=0),
        "barbell": nx.barbell_graph(10, 0),
    }
    cases = {
        "squares, 20 rows": (samples(20, 20, 5), squares),
        "squares, 5 rows": (samples(20, 5, 5), squares),
        "squares, 1 row": (samples(20, 1, 5), squares),
        "squares, unlike agents": (samples(20, 10, 5, spread=2), squares),
        "lasso": (samples(20, 5, 5), lasso),
        "hinge": (samples(20, 10, 5), hinge),
    }
    print("rounds with automatic and best fixed rho")
    for (case, (data, loss)), (name, G) in itertools.product(cases.items(), graphs.items()):
        counts = automatic_and_best(build(cg.Graph.from_networkx(G), data, loss), "tight")
        ratio = counts[0] / counts[1]
        print(f"  {case:<23} {name:<8} {counts[0]:5} {counts[1]:5} {ratio:5.2f}", flush=True)


def seconds_per_round(problem: cp.Problem, rho: float) -> float:
    """Time the rounds of a whole solve, with their stopping tests."""
    harness.solve(problem, method=METHOD, rho=rho)
    first, *_, last, _ = problem.solver_stats.extra_stats.history
    return (last.time - first.time) / (last.iteration - first.iteration)


def one_round(peers: bool) -> None:
    data = samples(60, 10, 5)
    for name, G in (("G(60, 0.5)", nx.gnp_random_graph(60, 0.5, 0)), ("ring", nx.cycle_graph(60))):
        problem = build(cg.Graph.from_networkx(G), data)
        rounds(problem)
        settled = problem.solver_stats.extra_stats.rho
        own = statistics.median(seconds_per_round(problem, settled) for _ in range(5))
        print(f"a round of 60 least-squares agents, {name}: {1e6 * own:.0f} microseconds")
        if peers:
            theirs = tvopt_round(G, data)
            print(f"  tvopt {1e6 * theirs:.0f} microseconds, {theirs / own:.0f} times as long")


def tvopt_round(G: nx.Graph, data: list[tuple], count: int = 50) -> float:
    from tvopt import costs, distributed_solvers, networks

    cost = costs.SeparableCost([costs.Quadratic(2 * A.T @ A, -2 * A.T @ b) for A, b in data])
    problem = {"f": cost, "network": networks.Network(nx.to_numpy_array(G))}
    times = [
        harness.timed(lambda: distributed_solvers.admm(problem, 1.0, 0.5, num_iter=count))
        for _ in range(5)
    ]
    return statistics.median(times) / count


def ranks() -> None:
    launcher = Path(sys.executable).with_name("mpiexec.gforker")
    if not launcher.exists():
        sys.exit("The part 'ranks' needs MPI: pip install 'cvxgraph[mpi-bundled]'")
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for count in (1, 2) * 9:  # a stall of either core holds up both ranks, so runs vary
        command = [launcher, "-n", str(count), sys.executable, "-m", "mpi4py", __file__, "--rank"]
        seconds[count].append(float(subprocess.check_output(command, env=os.environ | LOOPBACK)))
    one, two = map(statistics.median, seconds.values())
    print(
        f"40 logistic agents: one rank {one:.2f} s, two {two:.2f} s, {one / two:.2f} times as fast"
    )


def as_rank() -> None:
    from mpi4py import MPI

    graph = cg.Graph.from_networkx(nx.gnp_random_graph(40, 0.3, seed=0))
    problem = build(graph, samples(40, 20, 5), logistic)
    MPI.COMM_WORLD.Barrier()
    seconds = harness.solve(problem, method=METHOD, comm=MPI.COMM_WORLD, threads=1).seconds
    if problem.status != "optimal":
        raise RuntimeError(f"the solve ended as {problem.status}")
    if MPI.COMM_WORLD.rank == 0:
        print(seconds)


def threads() -> None:
    graph = cg.Graph.from_networkx(nx.random_regular_graph(6, 40, seed=0))
    for loss, rows, size in (logistic, 400, 30), (distance, 60, 20):
        problem = build(graph, samples(40, rows, size), loss)
        runs = [harness.solve(problem, method=METHOD, threads=n).seconds for n in (1, 2) * 3]
        one, two = statistics.median(runs[::2]), statistics.median(runs[1::2])
        print(
            f"40 {loss.__name__} agents of {rows} x {size}, {problem.status}: one thread "
            f"{one:.2f} s, two {two:.2f} s, {one / two:.2f} times as fast"
        )


def grown(agents: int, size: int, loss: Callable) -> None:
    graph = cg.Graph.from_networkx(nx.random_regular_graph(6, agents, seed=0))
    problem = build(graph, samples(agents, 2 * size, size), loss)
    seconds, stats = harness.solve(problem, method=METHOD).seconds, problem.solver_stats
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"  {loss.__name__:<8} {agents:5} agents, {size:3} entries: {seconds:6.2f} s, of which "
        f"set-up {stats.setup_time:5.2f} s; {stats.num_iters} rounds, {problem.status}; peak "
        f"{peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB",
        flush=True,
    )


def growth() -> None:
    print("growth, each solve in a process of its own")
    sizes = [(60, 5), (600, 5), (60, 50)]
    for case in [*((*s, loss) for loss in (squares, lasso) for s in sizes), (6000, 5, squares)]:
        process = multiprocessing.get_context("fork").Process(target=grown, args=case)
        process.start()
        process.join()


def against_release(path: Path) -> None:
    """Each checkout runs in a process of its own, after a small solve that loads its code."""
    sides = []
    for root in (Path(cg.__file__).parents[1], path.resolve()):
        environment = os.environ | {"PYTHONPATH": str(root)}
        output = subprocess.check_output([sys.executable, __file__, "--batch"], env=environment)
        package, *runs = map(json.loads, output.splitlines())
        if Path(package) != root / "cvxgraph":
            sys.exit(f"{root} holds no checkout of cvxgraph")
        sides.append(runs)
    print("400 agents of 10 rows and 5 entries on a 6-regular graph, from problem to answer")
    for own, theirs in zip(*sides, strict=True):
        for side, (name, seconds, status, value, count) in (("here", own), ("release", theirs)):
            print(f"  {name:<8} {side:<8} {seconds:6.2f} s, {status}, {value:.8g}, {count} rounds")
        print(f"  {theirs[1] / own[1]:.1f} times the release")


def time_batch() -> None:
    print(json.dumps(str(Path(cg.__file__).parent)))
    graph = cg.Graph.from_networkx(nx.random_regular_graph(6, 400, seed=0))
    for loss in (squares, lasso):
        seconds, problem = harness.solve(build(graph, samples(400, 10, 5), loss), method=METHOD)
        answer = problem.status, problem.value, problem.solver_stats.num_iters
        print(json.dumps([loss.__name__, seconds, *answer]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--no-peers", action="store_true", help="time only cvxgraph")
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--batch", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--release", type=Path, help="compare with the checkout in this folder")
    args = parser.parse_args()
    if args.release:
        against_release(args.release)
        return
    rounds(build(cg.Graph([(0, 1)]), samples(2, 4, 2), lasso))  # loads the method's modules
    parts = {
        "design": lambda: design(not args.no_peers),
        "barbell": barbell,
        "rho": rho,
        "round": lambda: one_round(not args.no_peers),
        "ranks": ranks,
        "threads": threads,
        "growth": growth,
    }
    hidden = [as_rank] * args.rank + [time_batch] * args.batch
    for part in hidden or [parts[name] for name in args.parts]:
        part()


if __name__ == "__main__":
    main()

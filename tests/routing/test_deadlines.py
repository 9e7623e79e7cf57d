"""A solve that is out of time does little more work, and what it reports is still true.

The clock is a fake one, which each factorisation or compilation advances by a second.
"""

import signal
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.backends import monitor
from cvxgraph.backends.consensus.prox.conic import ConicProx
from cvxgraph.backends.geodesic.bounds.lower import GeodesicIncumbent
from cvxgraph.backends.geodesic.engines import path_based
from cvxgraph.backends.spectral.oracles import signed
from cvxgraph.linalg.laplacian import Pattern
from cvxgraph.linalg.multigrid import poisson
from cvxgraph.routing.consensus.compiled import Compiled

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture
def clock(monkeypatch):
    """``charge(owner, name)`` makes each call take a second. Ctrl-C comes at ``interrupt``."""
    clock = SimpleNamespace(now=0, interrupt=None)

    def charge(owner, name):
        def timed(*args, work=getattr(owner, name), **kwargs):  # noqa: B008
            clock.now += 1
            if clock.now == clock.interrupt:
                signal.raise_signal(signal.SIGINT)
            return work(*args, **kwargs)

        monkeypatch.setattr(owner, name, timed)

    def start(self, method, options, sign=1, started=None, init=monitor.Monitor.__init__):
        init(self, method, options, sign, 0)

    clock.charge, clock.perf_counter = charge, lambda: clock.now
    clock.process_time = clock.perf_counter
    monkeypatch.setattr(monitor, "time", clock)
    monkeypatch.setattr(monitor.Monitor, "__init__", start)
    monkeypatch.setattr(monitor, "compiling", SimpleNamespace(seconds_since=lambda _: 0))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield clock
    signal.signal(signal.SIGINT, handler)


def ring_with_chords(size):
    ring = np.c_[0:size, np.r_[1:size, 0]]
    chords = np.random.default_rng(0).integers(size, size=(size // 4, 2))
    return cg.Graph(np.r_[ring, chords[chords[:, 0] != chords[:, 1]]])


def spectrum(graph, w):
    incidence = np.eye(graph.num_nodes)[np.array(graph.edges)].transpose(1, 0, 2)
    edges = incidence[0] - incidence[1]
    return np.linalg.eigvalsh(edges.T * w @ edges)[1:]


SPECTRAL = {
    cg.mixing_rate: lambda values: np.abs(1 - values).max(),
    cg.algebraic_connectivity: lambda values: values[0],
    cg.log_spanning_trees: lambda values: np.log(values).sum() - np.log(values.size + 1),
    cg.total_effective_resistance: lambda values: (values.size + 1) * (1 / values).sum(),
}


@pytest.mark.parametrize("atom", SPECTRAL)
@pytest.mark.parametrize(("limit", "interrupt"), [(0, None), (6, None), (None, 5)])
def test_a_spectral_solve_stops_within_a_few_factors(clock, monkeypatch, atom, limit, interrupt):
    monkeypatch.setattr(signed, "_LARGE", 200)
    graph = ring_with_chords(320)
    w = cp.Variable(graph.num_edges, bounds=[0.01, 1])
    value = atom(graph, w)
    goal = cp.Minimize(value) if value.is_convex() else cp.Maximize(value)
    problem = cp.Problem(goal, [cp.mean(w) <= 0.2, cp.abs(cp.diff(w)) <= 0.1])
    clock.charge(Pattern, "eliminated")
    clock.interrupt = interrupt
    problem.solve(method="spectral", time_limit=limit, tol=1e-9)
    assert problem.status == "user_limit" and clock.now <= (interrupt or limit) + 6

    report, truth = problem.solver_stats.extra_stats, SPECTRAL[atom](spectrum(graph, w.value))
    slack = 1e-9 * abs(truth)
    assert report.lower_bound - slack <= truth <= report.upper_bound + slack
    assert report.lower_bound <= problem.value <= report.upper_bound
    assert value.value == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("shift", [0.0, 0.1])
def test_a_large_graphs_ends_are_proven_from_a_few_counts(clock, monkeypatch, shift):
    monkeypatch.setattr(signed, "_LARGE", 200)
    graph, function = ring_with_chords(320), cg.mixing_rate(cg.Graph([(0, 1)]), [1]).function
    w = np.random.default_rng(1).random(graph.num_edges) - shift
    oracle = signed.ExtremesOracle(function, graph.num_nodes, *np.array(graph.edges).T)
    clock.charge(Pattern, "eliminated")
    rate, truth = -oracle.value(oracle.factor(w), 1e-5), np.abs(1 - spectrum(graph, w)).max()
    assert truth <= rate <= truth + 1e-9 and clock.now < 48


@pytest.mark.parametrize("engine", ["ADMM", "paths"])
def test_a_table_of_trips_is_abandoned_within_a_step(clock, engine, monkeypatch):
    graph, trips = ring_with_chords(300), {(k, k + 150): 1 for k in range(30)}
    w = cp.Variable(graph.num_edges, bounds=[1, 3])
    cost = cg.total_travel_cost(graph, w, trips)
    problem = cp.Problem(cp.Maximize(cost), [cp.mean(w) <= 2, cp.norm(w) <= 45])
    if engine == "ADMM":
        monkeypatch.setattr(path_based, "accepts", lambda instance: False)
    clock.charge(poisson, "symmetric_solver")
    clock.charge(path_based.path_flows, "improvable")
    problem.solve(method="gdmp_admm", time_limit=3)
    routes = sum(cg.geodesic(graph, w.value, *pair).distance for pair in trips)
    assert problem.status == "user_limit" and 3 <= clock.now <= 5
    assert problem.solver_stats.extra_stats.lower_bound <= routes * (1 + 1e-9)
    assert problem.value == pytest.approx(routes)


def test_a_slow_last_proof_starts_before_the_limit(clock):
    problem = cg.gdmp_problem(cg.Grid((12, 12)), (6, 1), (6, 10), lower=1, upper=5, budget=190)
    clock.charge(GeodesicIncumbent, "complete")
    problem.solve(method="gdmp_admm", time_limit=3.5, tol=1e-12)
    report = problem.solver_stats.extra_stats
    assert clock.now == 4 and report.certified and "time_limit" in report.message


def agents(count=8):
    xs = [cp.Variable(3) for _ in range(count)]
    costs = [cp.log_sum_exp(x) + cp.norm(x - k, 3) for k, x in enumerate(xs)]
    return cg.Graph([(k, k + 1) for k in range(count - 1)]), xs, costs


def test_consensus_stops_while_it_compiles_its_agents(clock):
    graph, xs, costs = agents()
    clock.charge(Compiled, "__init__")
    problem = cp.Problem(cp.Minimize(sum(costs)), [cg.consensus(graph, xs)])
    problem.solve(method="consensus_admm", time_limit=2)
    assert (problem.status, problem.value, xs[0].value, clock.now) == ("user_limit", None, None, 3)

    local = {k: (x, cp.Problem(cp.Minimize(costs[k]))) for k, x in enumerate(xs)}
    result = cg.solve_agents(graph, local, time_limit=2)
    assert (result.status, result.value, result.x) == ("user_limit", np.inf, None)
    assert "time_limit" in result.report.message and local[0][1].status == "user_limit"


@pytest.mark.parametrize(("limit", "interrupt"), [(2, None), (10, None), (None, 10)])
def test_consensus_stops_within_a_round(clock, limit, interrupt):
    graph, xs, costs = agents()
    clock.charge(ConicProx, "solution")
    clock.interrupt = interrupt
    problem = cp.Problem(cp.Minimize(sum(costs)), [cg.consensus(graph, xs)])
    problem.solve(method="consensus_admm", time_limit=limit, rho=1, threads=1)
    assert problem.status == "user_limit" and np.isfinite(problem.value)
    assert clock.now == (limit or interrupt) + 1


def test_consensus_stops_while_it_compiles_for_a_diagnosis(clock):
    graph, xs, costs = agents()
    apart = [x[0] == k for k, x in enumerate(xs)]
    problem = cp.Problem(cp.Minimize(sum(costs)), [cg.consensus(graph, xs), *apart])
    clock.charge(Compiled, "feasible_set")
    problem.solve(method="consensus_admm", time_limit=0.5)
    assert problem.status == "user_limit" and clock.now == 1

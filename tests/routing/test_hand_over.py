"""A generic solver's answer is rounded, valued and checked, and it leaves nothing behind."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
import pytest

import cvxgraph as cg
from cvxgraph.adapter import solutions
from cvxgraph.routing.generic import handover, verification
from cvxgraph.runtime import highs

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
STAGES, BUDGET = 16, 8


class Chain:
    """Stages of two parallel arcs. Blocking one of the ``closed`` arcs makes it very long."""

    def __init__(self, long, closed, unit=1.0, directed=True):
        self.base, self.delay = unit * np.random.default_rng(1).uniform(1, 10, (2, STAGES, 2))
        self.delay[:, closed] = unit * long
        arcs = [(i, i + 1) for i in range(STAGES) for _ in range(2)]
        self.x = cp.Variable(2 * STAGES, boolean=True)
        w = self.base.ravel() + cp.multiply(self.delay.ravel(), self.x)
        self.travel = cg.geodesic_distance(cg.Graph(arcs, directed=directed), w, 0, STAGES)

    def length(self, x):
        return (self.base + self.delay * x.reshape(STAGES, 2)).min(axis=1).sum()

    def best(self, budget):
        """By dynamic programming over the stages."""
        totals = {0: 0.0}
        for base, delay in zip(self.base, self.delay, strict=True):
            earlier, totals = totals, {}
            for spent, total in earlier.items():
                for x in [(0, 0), (0, 1), (1, 0), (1, 1)]:
                    length = total + (base + delay * x).min()
                    totals[spent + sum(x)] = max(totals.get(spent + sum(x), 0), length)
        return max(total for spent, total in totals.items() if spent <= budget)


@pytest.fixture
def short_budget(monkeypatch):
    monkeypatch.setattr(handover, "_FEWEST_STEPS", 1)
    monkeypatch.setattr(handover, "_STEPS_PER_ROOT", 0)


@pytest.mark.parametrize(
    ("long", "unit", "directed"),
    [(1e7, 1, True), (1e12, 1, False), (1e7, 1e-8, True), (9, 1e9, True)],
)
@pytest.mark.parametrize("goal", ["longest", "fewest", "one arc a stage"])
def test_long_delays_are_handed_over_and_come_back_whole(goal, long, unit, directed, short_budget):
    chain = Chain(long, [0, 1] if goal == "one arc a stage" else [0], unit, directed)
    x, optimum = chain.x, chain.best(BUDGET)
    problem = cp.Problem(cp.Maximize(chain.travel), [cp.sum(x) <= BUDGET])
    if goal == "fewest":
        level, optimum = 0.999 * optimum, BUDGET
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [chain.travel >= level])
    elif goal == "one arc a stage":
        problem = cp.Problem(problem.objective, [*problem.constraints, x[::2] + x[1::2] <= 1])
        optimum = chain.base.min(axis=1).sum() + np.sort(np.ptp(chain.base, axis=1))[-BUDGET:].sum()
    value = problem.solve(method="cvxgraph")
    assert problem.status == cp.OPTIMAL and set(x.value) <= {0, 1}
    assert value == pytest.approx(optimum, rel=1e-4, abs=0)
    if goal == "fewest":
        assert chain.length(x.value) >= level
    else:
        assert value == pytest.approx(chain.length(x.value), rel=1e-12, abs=0)
    assert problem.solver_stats.solver_name == cp.HIGHS


def test_highs_gets_its_turn_long_before_the_budget_is_spent():
    chain = Chain(1e7, [0])
    problem = cp.Problem(cp.Maximize(chain.travel), [cp.sum(chain.x) <= 14])
    assert problem.solve(method="cvxgraph") == pytest.approx(chain.best(14), rel=1e-4)
    assert problem.status == cp.OPTIMAL
    assert problem.solver_stats.extra_stats.history[-1].iteration < handover._FEWEST_STEPS


@pytest.mark.parametrize("fault", ["leaks", "overspends"])
def test_a_false_answer_of_highs_is_not_written(fault, short_budget, monkeypatch):
    chain, run = Chain(1e7, [0]), solutions.Compiled.run_highs

    def faulty(*args, **kwargs):
        solution = run(*args, **kwargs)
        x = solution.primal_vars[chain.x.id]
        solution.primal_vars[chain.x.id] = 1e-6 * x if fault == "leaks" else np.ones(x.size)
        return solution

    monkeypatch.setattr(solutions.Compiled, "run_highs", faulty)
    problem = cp.Problem(cp.Maximize(chain.travel), [cp.sum(chain.x) <= 3])
    assert problem.solve(method="cvxgraph") == pytest.approx(chain.best(3), rel=1e-4)
    assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, "gdmp_integer")


def test_a_better_choice_of_a_stopped_solver_is_kept(short_budget, monkeypatch):
    chain, run = Chain(1e7, [0]), solutions.Compiled.run_highs

    def stopped(*args, **kwargs):
        solution = run(*args, **kwargs)
        solution.status = cp.USER_LIMIT
        return solution

    monkeypatch.setattr(solutions.Compiled, "run_highs", stopped)
    problem = cp.Problem(cp.Maximize(chain.travel), [cp.sum(chain.x) <= BUDGET])
    turns = iter([False])
    value = problem.solve(method="cvxgraph", callback=lambda progress: next(turns, True))
    assert problem.status == cp.USER_LIMIT and value == pytest.approx(chain.best(BUDGET), rel=1e-4)
    assert problem.solver_stats.extra_stats.lower_bound == pytest.approx(value)


def plants(large, unit=1.0, *, exactly=True):
    """Three plants, of which the second is the cheapest way to make 5 units: it costs 20."""
    made, built = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    cost = np.array([1, 2, 4]) @ made + unit * np.array([20, 10, 5]) @ built
    demand = cp.sum(made) == 5 * unit if exactly else cp.sum(made) >= 5 * unit
    return cp.Problem(cp.Minimize(cost), [made <= large * unit * built, demand]), made, built


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("large", [1e2, 1e7, 1e11])
def test_a_fixed_charge_is_paid_in_the_fallback(large, unit):
    problem, _, built = plants(large, unit)
    assert problem.solve(method="cvxgraph") / unit == pytest.approx(20)
    assert problem.status == cp.OPTIMAL and list(built.value) == [0, 1, 0]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_first_choice_bounds_what_no_constraint_does(unit):
    problem, _, built = plants(1e12, unit, exactly=False)
    assert problem.solve(method="cvxgraph") / unit == pytest.approx(20)
    assert problem.status == cp.OPTIMAL and list(built.value) == [0, 1, 0]


def test_a_leak_that_cannot_be_cut_down_is_never_called_optimal():
    made, built = cp.Variable(3, nonneg=True), cp.Variable(3, boolean=True)
    limits = [made <= 1e13 * built, cp.sum(made) >= 5]
    problem = cp.Problem(cp.Minimize(np.array([20, 10, 5]) @ built + made[2]), limits)
    value = problem.solve(method="cvxgraph")
    assert (made.value <= 1e13 * built.value).all() and set(built.value) <= {0, 1}
    assert value >= 10 - 1e-6 and (problem.status != cp.OPTIMAL or value == pytest.approx(10))


def test_a_leak_under_the_users_own_solver_options_is_not_optimal():
    problem = plants(1e7, exactly=False)[0]
    value = problem.solve(method="cvxgraph", solver=cp.HIGHS, presolve="off")
    assert problem.status == cp.OPTIMAL_INACCURATE or value == pytest.approx(20)


def raster(unit=1.0):
    least, w = unit * np.random.default_rng(0).uniform(1, 2, (6, 6)), cp.Variable((6, 6))
    delay = cg.geodesic_distance(cg.Grid((6, 6)), w, (2, 0), (3, 5))
    limits = [w >= least, w <= 4 * least, cp.sum(w) <= 1.5 * least.sum()]
    return cp.Problem(cp.Maximize(delay), limits)


@pytest.mark.parametrize("unit", [1e-10, 1e-5, 1e6])
def test_a_conic_hand_over_is_the_same_in_any_units(unit, short_budget):
    plain, problem = raster(), raster(unit)
    optimum = plain.solve(cp.CLARABEL)
    assert problem.solve(method="cvxgraph") / unit == pytest.approx(optimum, rel=1e-3)
    assert problem.status == cp.OPTIMAL
    price = problem.constraints[2].dual_value
    assert price == pytest.approx(plain.constraints[2].dual_value, rel=0.02)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_violation_is_judged_in_the_users_units(unit):
    w = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(w)), [w >= 0, w[0] - w[1] == 0, cp.norm(w) <= 2 * unit])
    for point, holds in [
        ([1, 1 + 1e-8, -1e-8], True),
        ([1, 1, -1e-4], False),
        ([1, 1.001, 0], False),
    ]:
        assert verification.judge(problem, {w.id: unit * np.array(point)})[1] == holds


def knapsack():
    x = cp.Variable(6, boolean=True)
    return cp.Problem(cp.Maximize(np.arange(6) @ x), [np.arange(2, 8) @ x <= 11])


def blocked():
    chain = Chain(9, [0])
    return cp.Problem(cp.Maximize(chain.travel), [cp.sum(chain.x) <= 3])


def fit(loss=cp.norm1):
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(loss(x - 1)), [cp.sum(x) <= 1])


def agents():
    xs = [cp.Variable(), cp.Variable()]
    cost = cp.abs(xs[0] - 2) + cp.exp(xs[1])
    return cp.Problem(cp.Minimize(cost), [cg.consensus(cg.Graph([(0, 1)]), xs)])


def edges():
    x, ring = cp.Variable(6, boolean=True), cg.Graph([(i, (i + 1) % 6) for i in range(6)])
    return cp.Problem(cp.Maximize(cg.algebraic_connectivity(ring, 1 + x)), [cp.sum(x) <= 2])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (raster, {}),
        (raster, {"method": "gdmp_admm", "callback": lambda progress: False, "warm_start": True}),
        (blocked, {}),
        (blocked, {"method": "gdmp_integer", "time_limit": 0}),
        (edges, {"method": "spectral", "exact": True}),
        (agents, {"method": "consensus_admm", "warm_start": True}),
        (agents, {}),
        (knapsack, {}),
        (knapsack, {"time_limit": 0}),
        (knapsack, {"solver": cp.HIGHS, "mip_rel_gap": 0.1}),
        (lambda: fit(cp.sum_squares), {}),
        *[(fit, {"solver": name}) for name in (cp.CLARABEL, cp.HIGHS, cp.SCS, cp.SCIPY)],
    ],
)
def test_a_solved_problem_can_be_pickled_and_copied(model, options, short_budget):
    problem, options = model(), {"method": "cvxgraph"} | options
    for _ in range(2):
        problem.solve(**options)
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert (twin.status, twin.value) == (problem.status, problem.value)
        assert twin.solver_stats.solver_name == problem.solver_stats.solver_name


def test_a_problem_can_be_pickled_after_its_solver_failed():
    problem = fit()
    problem.solve(cp.CLARABEL)
    with pytest.raises(TypeError):
        problem.solve(method="cvxgraph", solver=cp.CLARABEL, no_such_option=1)
    assert pickle.loads(pickle.dumps(problem)).value == problem.value


@pytest.mark.parametrize(
    ("model", "options"),
    [(knapsack, {}), (blocked, {}), (edges, {"exact": True}), (fit, {"solver": cp.HIGHS})],
)
def test_the_users_own_highs_may_have_any_number_of_threads(model, options, short_budget):
    """HiGHS refuses a run whose number differs from that of the calling thread's pool."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        for _ in range(2):  # first without a pool of the user's, and then beside one
            problem = model()
            problem.solve(method="cvxgraph", **options)
            assert problem.status == cp.OPTIMAL
            assert knapsack().solve(cp.HIGHS, threads=3) == 7
    finally:
        highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="it counts Linux's threads")
def test_no_worker_of_highs_is_left_for_a_fork():
    script = """
import os, time, cvxpy as cp, numpy as np, cvxgraph
from cvxgraph.runtime import highs
x = cp.Variable(30, boolean=True)
sizes = np.random.default_rng(0).integers(9, 99, (2, 30))
problem = cp.Problem(cp.Maximize(sizes[0] @ x), [sizes[1] @ x == 501])
before = len(os.listdir("/proc/self/task"))
problem.solve(method="cvxgraph")
problem.solve(method="cvxgraph", solver=cp.HIGHS, threads=4)
problem.solve(method="cvxgraph", solver=cp.SCIPY)
highs.linprog([1.0], bounds=(0, 1))
while len(os.listdir("/proc/self/task")) > before:
    time.sleep(0.01)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_a_phase_of_highs_that_never_calls_back_is_stopped():
    size, rng = 60, np.random.default_rng(0)
    rows = rng.integers(100, size=(6, size)).astype(float)
    ends, box = [rows.sum(axis=1) // 2] * 2, (np.zeros(size), np.ones(size))
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.passModel(highs._model(highs.LinearProgram(box[0], rows, *ends, *box, box[1] > 0)))
    highs.run(solver, lambda: True)
    assert solver.getModelStatus() == highspy.HighsModelStatus.kTimeLimit


def test_ctrl_c_ends_the_thread_of_highs():
    stopped = threading.Event()

    def work():
        time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)
        stopped.wait(60)

    with pytest.raises(KeyboardInterrupt):
        highs.apart(work, stop=stopped.set)
    assert stopped.is_set() and "cvxgraph" not in [each.name for each in threading.enumerate()]

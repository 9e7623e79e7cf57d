"""Limits that agents share: how the rounds and the time grow with the number of agents."""

from collections.abc import Iterator

import cvxpy as cp
import harness
import numpy as np
from consensus import METHOD, regular
from harness import Settings, Table, duration

import cvxgraph as cg

HOURS = np.arange(12)
# Clarabel's prices are the reference, so it must be well within our tolerance.
ACCURATE = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)


def charging(n: int) -> cp.Problem:
    rng, tariff = np.random.default_rng(0), 0.2 + 0.1 * np.cos(2 * np.pi * HOURS / 14)
    rates, own = [cp.Variable(HOURS.size) for _ in range(n)], []
    for rate in rates:
        is_home = np.isin(HOURS, range(rng.integers(0, 4), rng.integers(9, 13)))
        own += [rate >= 0, rate <= 7.0 * is_home, cp.sum(rate) == rng.uniform(8, 30)]
    costs = [tariff @ rate + 0.005 * cp.sum_squares(rate) for rate in rates]
    feeder = cg.network_sum(regular(n), rates) <= 2.2 * n
    return cp.Problem(cp.Minimize(cp.sum(cp.hstack(costs))), [feeder, *own])


def dispatch(n: int) -> cp.Problem:
    outputs = [cp.Variable() for _ in range(n)]
    data = np.random.default_rng(0).uniform([10, 0.02, 50], [30, 0.1, 200], (n, 3))
    costs, own = [], []
    for output, (linear, quadratic, capacity) in zip(outputs, data, strict=True):
        costs.append(linear * output + quadratic * cp.square(output))
        own += [output >= 0, output <= capacity]
    demand = cg.network_sum(regular(n), outputs) == 70 * n
    return cp.Problem(cp.Minimize(cp.sum(cp.hstack(costs))), [demand, *own])


def row(name: str, problem: cp.Problem, agents: int) -> list[str]:
    own = harness.once(problem, METHOD).seconds
    rounds, prices = problem.solver_stats.num_iters, problem.constraints[0].dual_value
    peer = harness.solve(problem, solver=cp.CLARABEL, **ACCURATE).seconds
    error = np.abs(problem.constraints[0].dual_value - prices).max() / np.abs(prices).max()
    return [name, f"{agents:,}", str(rounds), duration(own), duration(peer), f"{error:.0e}"]


def tables(settings: Settings) -> Iterator[Table]:
    harness.once(charging(8), METHOD)  # loads the kernels
    sizes = sorted({settings.size(n, 8) for n in (20, 200, 2000)})
    rows = [row(build.__name__, build(n), n) for build in (charging, dispatch) for n in sizes]
    header = ["problem", "agents", "rounds", "cvxgraph", "Clarabel", "difference in price"]
    yield Table("sharing", header, rows)

"""Problems made of scenarios, with our atom or in stock cvxpy."""

import functools
import warnings

import cvxpy as cp
import numpy as np

import cvxgraph as cg
from tests import reference


def below_each(times):
    level = cp.Variable()
    return level, [level <= time for time in times]


SPELLINGS = {
    "mean": lambda times: (cp.mean(cp.hstack(times)), []),
    "min": lambda times: (cp.min(cp.hstack(times)), []),
    "minimum": lambda times: (cp.minimum(*times), []),
    "each": below_each,
    "tail": lambda times: (cp.sum_smallest(cp.hstack(times), 3), []),
    "blend": lambda times: (sum(times[:4]) / 4 + cp.min(cp.hstack(times[3:])), []),
    "limits": lambda times: (times[0], [time >= 8.1 for time in times[1:]]),
}


def atom(domain, weights, sources, targets):
    return cg.geodesic_distance(domain, weights, sources, targets), []


def scenarios(spelling, count, side=8, distance=atom, budget=1.5, least=1, **grid):
    """Each has its own source and factors. The town has two cells, and one cell is masked."""
    rng, mask = np.random.default_rng(count), np.zeros((side, side), bool)
    mask[side // 2, 2] = True
    domain, w = cg.Grid((side, side), mask=mask, **grid), cp.Variable((side, side), name="w")
    town, times = [(side - 1, 3), (side - 1, 4)], []
    limits = [cp.sum(w) <= budget * side**2, w >= least, w <= 4]
    for _ in range(count):
        source = int(rng.integers(3)), int(rng.integers(side))
        weights = cp.multiply(rng.uniform(0.8, 1.2, w.shape), w) + 0.1 * least
        time, rows = distance(domain, weights, [source], town)
        times.append(time)
        limits += rows
    objective, rows = SPELLINGS[spelling](times)
    return cp.Problem(cp.Maximize(objective), limits + rows)


@functools.cache
def in_stock_cvxpy(spelling, count, **options):
    problem = scenarios(spelling, count, distance=reference.distance, **options)
    with warnings.catch_warnings(action="ignore"):  # it may stop a little short of eight digits
        problem.solve(solver=cp.CLARABEL)
    return problem

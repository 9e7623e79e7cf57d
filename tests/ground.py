"""A grid with diagonals and wind, in stock cvxpy: the cheapest flow, where the package's own conic
form is that of the potential.
"""

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

RING = [(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)]


def random_ground(rng, shape, *, longest=6.0, masked=0.12, keep=()):
    """Return the arguments of a Grid. The cells to ``keep`` are open, and joined."""
    mask = rng.random(shape) < masked
    for (i, j), (k, m) in itertools.pairwise(keep):
        mask[min(i, k) : max(i, k) + 1, j] = mask[k, min(j, m) : max(j, m) + 1] = False
    options = {"spacing": tuple(rng.uniform(0.6, 1.6, 2)), "mask": mask, "diagonals": True}
    if longest > 1:
        spread = rng.choice([0, 30, 360])
        options["heading"] = rng.uniform(0, 360) + rng.uniform(0, spread, shape)
        options["elongation"] = rng.uniform(1 + (longest - 1) / 3, longest, shape)
    return options


def _moves(grid):
    """Yield, for both ends of the segment between two neighbours: segment, cell, start, move."""
    closed = ~np.pad(np.ones(grid.shape, bool) if grid.mask is None else ~grid.mask, 1)
    for cell, k in itertools.product(np.ndindex(grid.shape), range(8)):
        i, j = cell[0] + 1, cell[1] + 1
        for a, b in (RING[k - 1], RING[k]):
            is_squeezed = a and b and closed[i + a, j] and closed[i, j + b]
            if not (closed[i, j] or closed[i + a, j + b] or is_squeezed):
                here, there = np.ravel_multi_index(
                    [[i - 1, i - 1 + a], [j - 1, j - 1 + b]], grid.shape
                )
                yield 8 * here + k, here, there, -a * grid.spacing[0], -b * grid.spacing[1]


def flow_costs(grid):
    """Return what each cell receives from a new flow, and its cost there per unit of weight."""
    segment, head, tail, down, right = map(np.array, zip(*_moves(grid), strict=True))
    mass, each = cp.Variable(head.size, nonneg=True), np.arange(head.size)

    def summed(values, rows, count):
        return sp.csr_array((values + 0.0 * each, (rows, each)), shape=(count, each.size)) @ mass

    angle = np.radians(0 * head if grid.heading is None else grid.heading.ravel()[head])
    ratio = np.ones(grid.size) if grid.heading is None else grid.elongation.ravel()
    e = np.sqrt(1 - ratio**-2.0)
    vectors = cp.vstack([summed(part, segment, 8 * grid.size) for part in (down, right)])
    lengths = cp.sum(cp.reshape(cp.norm(vectors, axis=0), (grid.size, 8), order="C"), axis=1)
    ahead = summed(right * np.sin(angle) - down * np.cos(angle), head, grid.size)
    received = summed(1, head, grid.size) - summed(1, tail, grid.size)
    return received, cp.multiply(1 / (1 - e), lengths - cp.multiply(e, ahead))


def route_costs(grid, sources, targets):
    """Return a unit flow's cost in each cell, and the constraints that take it to some target."""
    received, costs = flow_costs(grid)
    starts, ends = (np.ravel_multi_index(np.transpose(p), grid.shape) for p in (sources, targets))
    rest = np.setdiff1d(np.arange(grid.size), np.r_[starts, ends])
    return costs, [received[rest] == 0, received[ends] >= 0, cp.sum(received[ends]) == 1]


def supply_costs(grid, supply):
    received, costs = flow_costs(grid)
    return costs, [received == -supply.ravel()]


def best_design(costs, constraints, lower, upper=None, budget=0.0):
    """Return the largest cost under weights in a box that add at most the budget to ``lower``."""
    total = costs @ np.ravel(lower)
    if upper is not None:
        price = cp.Variable(nonneg=True)
        total += budget * price + cp.pos(costs - price) @ np.ravel(upper - lower)
    return cp.Problem(cp.Minimize(total), constraints).solve(solver=cp.CLARABEL)

"""Points of a polytope, and multipliers, to start from."""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.projections.polytope import Polytope


def nearest(polytope: Polytope, point: Floats) -> Floats:
    """Return the Euclidean projection of ``point``."""
    x = np.empty(point.size)
    polytope.project(point, np.ones(point.size), np.zeros(polytope.limits.size), x, ROUNDING)
    return x


def least(polytope: Polytope) -> Floats:
    """Return the lower bounds, with a finite stand-in where there is none."""
    return np.where(np.isfinite(polytope.lower), polytope.lower, np.minimum(polytope.upper, 0))


def design(polytope: Polytope) -> Floats:
    """Return a plausible x: the budgets spread evenly, or without any, the middle of the box."""
    low, high = least(polytope), polytope.implied_upper
    return nearest(polytope, np.where(np.isfinite(high), (low + high) / 2, low))


def completed(polytope: Polytope, given: Floats) -> Floats:
    """Return the point of the polytope nearest to the user's values, which are NaN if missing."""
    return nearest(polytope, np.where(np.isfinite(given), given, design(polytope)))


def spending(instance: Instance, x: Floats, prices: Floats) -> Floats:
    """Return a point near x that uses up each priced budget, in proportion to what x spends."""
    polytope, moved = instance.polytope, np.empty(x.size)
    if instance.terms or polytope.blocks is not None or not prices.any():
        return nearest(polytope, x)
    binding = replace(polytope, equal=polytope.equal | (prices > 0))
    spent = np.abs(x - least(polytope))
    spent += ROUNDING * (spent.max() or 1.0)
    is_met = binding.project(x, spent, np.zeros(prices.size), moved, ROUNDING)
    return moved if is_met else nearest(polytope, x)


def term_duals(instance: Instance, x: Floats, duals: list[Floats]) -> list[Floats]:
    """Return nearby multipliers that are dual feasible, as those of a proximal step are."""
    admitted = []
    for term, dual in zip(instance.terms, duals, strict=True):
        rows = term.rows(x)
        size = 1e-4 * (np.abs(dual).max(initial=0) or 1e-9) / (np.abs(rows).max(initial=0) or 1)
        shifted, penalty = rows + dual / size, np.full(rows.size, size)
        admitted.append(size * (shifted - term.prox(shifted, penalty)))
    return admitted

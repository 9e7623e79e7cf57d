"""Points of a polytope to start from."""

import numpy as np

from cvxgraph._typing import Floats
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

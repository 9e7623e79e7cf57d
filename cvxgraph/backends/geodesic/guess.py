"""First guesses at the sizes of things, from which the penalties start."""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.instance import Field, Instance
from cvxgraph.linalg.polytope import ROUNDING, Polytope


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


def amount(instance: Instance, field: Field) -> float:
    """Return a plausible total flow."""
    if field.supply.size:
        return float(np.abs(field.supply).sum())
    if instance.cost is not None:
        if own := np.abs(instance.cost[field.link_columns]).sum():
            return float(own)
        # Where weights are bought, the flow in a group equals its price.
        reach = np.abs(field.weights.adjoint(np.ones(field.weights.size))).sum()
        if reach and (price := np.abs(instance.cost).sum() / reach):
            return float(price * math.sqrt(field.stencil.num_nodes) * max(field.stencil.scale))
    return 1.0

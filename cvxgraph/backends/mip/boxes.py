"""Bounds on integers. A node's are kept as the changes that led to it from the root."""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats

_FRACTION, _ROUNDING = 1e-9, 1e-15  # the second is relative


class Branch(NamedTuple):
    """``lower <= x[column] <= upper``, within the ``parent``. None stands for the root."""

    parent: "Branch | None"
    column: int
    lower: float
    upper: float


def whole_below(ends: Floats) -> Floats:
    """Round upper bounds down, but not past an integer that only rounding has missed."""
    return np.floor(ends + np.minimum(_FRACTION + _ROUNDING * np.abs(ends), 0.25)) + 0.0


def whole_above(ends: Floats) -> Floats:
    return 0.0 - whole_below(-ends)


def box_of(branch: Branch | None, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return a node's own box, given the root's."""
    lower, upper = lower.copy(), upper.copy()
    while branch is not None:
        branch, column, least, most = branch
        lower[column], upper[column] = max(lower[column], least), min(upper[column], most)
    return lower, upper


def split(parent: Branch | None, column: int, below: float) -> tuple[Branch, Branch]:
    """Return the parts with ``x[column] <= below`` and with ``x[column] >= below + 1``."""
    return Branch(parent, column, -math.inf, below), Branch(parent, column, below + 1, math.inf)

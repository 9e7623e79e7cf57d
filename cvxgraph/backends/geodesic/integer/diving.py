"""Diving: fix the largest shares of a relaxed design, relax again, and repeat.

Rounding all shares at once leaves holes in a barrier. After each batch the relaxation sees them,
and moves what is left of the budget there. A batch that leaves no feasible point is halved, and a
single column that does so is fixed the other way.

Berthold, *Primal Heuristics for Mixed Integer Programs* (2006), section 3.1.
"""

import math

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.integer.choices import Choices
from cvxgraph.backends.geodesic.integer.relaxations import Relaxation
from cvxgraph.backends.geodesic.integer.rows import SLACK, Box

ROUGH = 3e-3  # the gap at which a relaxed design is good enough to round
_NEARLY_ONE = 0.999
_GRACE = 200  # trials that a rounding may take even when time is up


def dive(
    choices: Choices, relaxation: Relaxation, box: Box, x: Floats, batches: int
) -> Floats | None:
    """Offer and return the choice that the dive ends in. ``x`` is a relaxed design in the box."""
    for left in [*range(batches, 0, -1), *[1] * batches]:
        order, shares = _ranked(choices, box, x)
        fractions = shares[shares < _NEARLY_ONE]
        if not fractions.size or choices.monitor.is_hurried:
            break
        count = shares.size - fractions.size + math.ceil(fractions.sum() / left)
        while True:
            narrower = _rounded(choices, box, x, order[:count], 1)
            relaxed = None if narrower is None else relaxation.relax(narrower, ROUGH)
            if count == 0 or (relaxed is not None and relaxed.bound > -math.inf):
                break
            if (count := count // 2) == 0:
                box = _rounded(choices, box, x, order[:1], -1) or box
        if narrower is None or relaxed is None or relaxed.x is None:
            break
        if relaxed.bound <= choices.value:
            return None
        box, x = narrower, relaxed.x
    return round_off(choices, box, x)


def round_off(choices: Choices, box: Box, x: Floats) -> Floats | None:
    """Offer and return a choice near x. The largest shares go up while the rows allow."""
    order, shares = _ranked(choices, box, x)
    rest = np.r_[np.setdiff1d(np.flatnonzero(choices.integer), order), order[::-1]]
    # A budget has room for the sum of the shares, while a required distance may need them all.
    found = []
    for count in dict.fromkeys([round(shares.sum()), order.size]):
        raised = _rounded(choices, box, x, order[:count], 1)
        if raised is not None and (end := _rounded(choices, raised, x, rest, -1)) is not None:
            found.append(
                choices.offer(np.where(choices.integer, np.where(choices.way > 0, *end), x))
            )
    points = [point for point, _ in found if point is not None]
    return max(points, key=lambda point: point.value).x if points else None


def _ranked(choices: Choices, box: Box, x: Floats) -> tuple[Ints, Floats]:
    """Return the integer columns that add weight beyond the box's least, and their last shares."""
    level = choices.way * x
    top = np.ceil(level - SLACK)
    columns = np.flatnonzero(
        choices.integer & (top > choices.way * np.where(choices.way > 0, *box))
    )
    shares = (1 - top + level)[columns]
    order = np.argsort(-shares, kind="stable")
    return columns[order], shares[order]


def _rounded(choices: Choices, box: Box, x: Floats, order: Ints, sense: int) -> Box | None:
    """Round these columns in turn towards more weight, or less. None says that it went wrong."""
    sign = sense * choices.way
    wanted, pending, trials = np.ceil(sign * x - SLACK), [order], 0
    while pending:
        columns, trials = pending.pop(), trials + 1
        trial = _at_least(box, columns, sign[columns], wanted[columns])
        if (narrower := choices.rows.tightened(trial)) is not None:
            box = narrower
        elif trials > _GRACE and choices.monitor.is_hurried:
            return None
        elif columns.size > 1:
            pending += np.array_split(columns, 2)[::-1]
        else:
            other = _at_least(box, columns, -sign[columns], 1 - wanted[columns])
            if (narrower := choices.rows.tightened(other)) is None:
                return None
            box = narrower
    return box


def _at_least(box: Box, columns: Ints, sign: Floats, wanted: Floats) -> Box:
    """Require ``sign * x >= wanted`` of these columns, as far as the box allows."""
    box, ends = box.copy(), np.clip(sign * wanted, box.lower[columns], box.upper[columns])
    box.lower[columns[sign > 0]], box.upper[columns[sign < 0]] = ends[sign > 0], ends[sign < 0]
    return box

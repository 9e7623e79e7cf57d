"""A first choice for any design: raise the largest shares to integers, and relax again."""

import math
from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral import solve
from cvxgraph.backends.spectral.integer.completion import Completion
from cvxgraph.backends.spectral.integer.mixed import MixedDesign

_BATCHES, _MOST_SOLVES = 6, 12
_STEPS, _TOL = 100, 1e-2  # the shares need only be in the right order
_INTEGRAL = 0.02  # a share this near an integer counts as one


def dive(mixed: MixedDesign, x: Floats, completion: Completion) -> Iterator[Floats]:
    """Yield roundings of ever narrower relaxations, from the first one's point x."""
    lower, upper, count = mixed.lower.copy(), mixed.upper.copy(), 0
    for solves in range(_MOST_SOLVES):
        below = np.clip(np.floor(x + _INTEGRAL), lower, upper)
        shares = np.where(mixed.integer & (below < upper), x - below, 0.0)
        if not count:
            yield from (np.round(x), below, below + (shares > _INTEGRAL))
            count = math.ceil(shares.sum() / max(_BATCHES - solves, 1))
        if shares.max() <= _INTEGRAL or completion.must_stop():
            return
        raised, least = np.argsort(-shares, kind="stable")[:count], lower.copy()
        raised = raised[shares[raised] > 0]
        least[raised] = below[raised] + 1
        if (found := _relaxed(mixed, least, upper, completion)) is not None:
            x, lower, count = found, least, 0
        elif not (count := count // 2):
            upper[raised] = below[raised]
            if (found := _relaxed(mixed, lower, upper, completion)) is None:
                return
            x = found


def _relaxed(
    mixed: MixedDesign, lower: Floats, upper: Floats, completion: Completion
) -> Floats | None:
    try:
        outcome = solve.solve(mixed.within(lower, upper), completion.side_monitor(_STEPS, _TOL))
    except FloatingPointError:
        return None
    point = outcome.point
    return point.x if point is not None and point.violation <= _TOL else None

"""Diving for any instance: round the largest fractional values up, and relax again."""

import math
from collections.abc import Iterator

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.spectral import solve
from cvxgraph.backends.spectral.integer.completion import Completion
from cvxgraph.backends.spectral.integer.mixed import MixedInstance
from cvxgraph.backends.spectral.integer.tuning import TUNING

_INTEGRAL = 0.02  # a value this near an integer counts as one


def dive(mixed: MixedInstance, x: Floats, completion: Completion) -> Iterator[Floats]:
    """Yield roundings of ever narrower relaxations, from the first one's point x."""
    lower, upper, count = mixed.lower.copy(), mixed.upper.copy(), 0
    for solves in range(TUNING.dive_solves):
        below = np.clip(np.floor(x + _INTEGRAL), lower, upper)
        fractional = np.where(mixed.integer & (below < upper), x - below, 0.0)
        if not count:
            yield from (np.round(x), below, below + (fractional > _INTEGRAL))
            count = math.ceil(fractional.sum() / max(TUNING.dive_batches - solves, 1))
        if fractional.max() <= _INTEGRAL or completion.must_stop():
            return
        raised, least = np.argsort(-fractional, kind="stable")[:count], lower.copy()
        raised = raised[fractional[raised] > 0]
        least[raised] = below[raised] + 1
        if (found := _relaxed(mixed, least, upper, completion)) is not None:
            x, lower, count = found, least, 0
        elif not (count := count // 2):
            upper[raised] = below[raised]
            if (found := _relaxed(mixed, lower, upper, completion)) is None:
                return
            x = found


def _relaxed(
    mixed: MixedInstance, lower: Floats, upper: Floats, completion: Completion
) -> Floats | None:
    try:
        outcome = solve.solve(
            mixed.within(lower, upper), completion.side_monitor(TUNING.dive_steps, TUNING.dive_tol)
        )
    except FloatingPointError:
        return None
    point = outcome.point
    return point.x if point is not None and point.violation <= TUNING.dive_tol else None

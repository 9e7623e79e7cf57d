"""Recognising an unbounded problem by the way its iterates drift."""

import numpy as np

from cvxgraph.backends.geodesic.instance import Instance, Point
from cvxgraph.backends.geodesic.lower import complete

_FAR = 1e12  # steps; so far out that only the growth rates matter
_VIOLATION = 1e-7


def is_improving_ray(instance: Instance, earlier: Point, later: Point) -> bool:
    """Tell whether the objective rises steadily, and no constraint tightens, along this step."""
    if not later.value > earlier.value:
        return False
    polytope = instance.polytope
    step = np.clip(
        later.x - earlier.x,
        np.where(np.isinf(polytope.lower), -np.inf, 0),
        np.where(np.isinf(polytope.implied_upper), np.inf, 0),
    )
    guesses = [
        new + _FAR * (new - old)
        for new, old in zip(later.potentials, earlier.potentials, strict=True)
    ]
    with np.errstate(all="ignore"):
        far = complete(instance, later.x + _FAR * step, guesses)
        gains = far.value - later.value >= 0.1 * _FAR * (later.value - earlier.value)
        # A gain that is a mere rounding error of the far point's own terms shows nothing.
        gains &= far.value > 1e-6 * abs(far.reward)
    return bool(gains and far.violation <= _VIOLATION)

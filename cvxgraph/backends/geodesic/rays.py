"""Recognising an unbounded problem by the way its iterates drift."""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.instance import FieldInstance
from cvxgraph.backends.geodesic.lower import complete
from cvxgraph.backends.shared.outcome import Point

_FAR = 1e12  # steps; so far out that only the growth rates matter
_VIOLATION = 1e-7


def is_improving_ray(instance: FieldInstance, earlier: Point, later: Point) -> bool:
    """Tell whether the objective rises steadily, and no constraint tightens, along this step."""
    if not later.value > earlier.value:
        return False
    polytope = instance.polytope
    step = np.clip(
        later.x - earlier.x,
        np.where(np.isinf(polytope.lower), -np.inf, 0),
        np.where(np.isinf(polytope.implied_upper), np.inf, 0),
    )
    # The same rise in every variable that drifts up keeps any limit on their differences exactly.
    rising = step > 0.01 * step.max()
    even = rising * (step[rising].mean() if rising.any() else 0.0)
    return any(_improves(instance, earlier, later, direction) for direction in (step, even))


def _improves(instance: FieldInstance, earlier: Point, later: Point, step: Floats) -> bool:
    guesses = [
        new + _FAR * (new - old)
        for new, old in zip(later.potentials, earlier.potentials, strict=True)
    ]
    with np.errstate(all="ignore"):
        far = complete(instance, instance.polytope.clip(later.x + _FAR * step), guesses)
        gains = far.value - later.value >= 0.01 * _FAR * (later.value - earlier.value)
        # A gain that is a mere rounding error of the far point's own terms shows nothing.
        gains &= far.value > 1e-6 * abs(far.reward)
    return bool(gains and far.violation <= _VIOLATION)

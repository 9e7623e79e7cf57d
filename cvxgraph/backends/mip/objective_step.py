"""An objective that moves in steps, such as a count or a cost in cents, lets bounds round down."""

import math
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.problem.instance import Instance

_DECIMALS = 4


class ObjectiveStep(NamedTuple):
    """Each assignment is worth ``constant`` plus a multiple of ``size``. Size 0 says nothing."""

    constant: float = 0.0
    size: float = 0.0

    @classmethod
    def of(cls, instance: Instance, integer: Bools, rewards: list[Floats]) -> "ObjectiveStep":
        """The instance's atoms must earn a sum of integer multiples of the ``rewards``."""
        lower, upper = instance.polytope.lower, instance.polytope.upper
        cost = np.zeros(instance.size) if instance.cost is None else instance.cost
        is_linear = instance.compiled is None and all(t.is_constraint for t in instance.terms)
        if not is_linear or cost[~integer & (lower < upper)].any():
            return cls()
        fixed = cost @ np.where(integer | (lower < upper), 0.0, lower)
        values = np.concatenate([cost[integer], [fixed], *rewards])
        return cls(instance.constant, _common_divisor(values))

    def floor(self, bound: float) -> float:
        """Round a bound down to a possible value, after allowing for its own rounding error."""
        if not (self.size and math.isfinite(bound)):
            return bound
        count = (bound - self.constant) / self.size
        count += 1e-6 + 1e-9 * abs(count) + 1e-14 * abs(self.constant) / self.size
        return self.constant + self.size * math.floor(count)


def _common_divisor(values: Floats) -> float:
    """Return the greatest one if the values are decimals or multiples of the least, or else 0."""
    values = np.unique(np.abs(values[values != 0]))
    for unit in [*values[:1], 10.0**-_DECIMALS] if values.size else ():
        counts = values / unit
        if counts[-1] < 1e12 and (np.abs(counts - np.round(counts)) <= 1e-14 * counts).all():
            return float(unit * np.gcd.reduce(np.round(counts).astype(np.int64)))
    return 0.0

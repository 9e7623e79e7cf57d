"""How the agents' shared entries are coupled."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cvxgraph._typing import Floats


@dataclass(frozen=True)
class Coupling:
    """The agents must agree on their first ``common`` shared entries.

    The other entries are their allocations of the ``limits``, which must add up to those.
    """

    common: int
    limits: tuple[Floats, ...] = ()

    @cached_property
    def totals(self) -> Floats:
        return np.concatenate([np.zeros(0), *self.limits])

    @property
    def width(self) -> int:
        return self.common + self.totals.size

    @cached_property
    def limit_columns(self) -> list[slice]:
        ends = np.cumsum([self.common, *(limit.size for limit in self.limits)])
        return [slice(*pair) for pair in pairwise(ends.tolist())]

"""Penalties that follow how ADMM moves late in a solve: in each group,

    rho  ->  |change of flow| / |change of slopes|,   between two refits.

Near the optimum, a group whose weight is at a bound has settled slopes while its flow still
creeps, and one whose weight is free has the opposite. Each creeps at a speed that rho sets, so no
common value suits both. This is the primal weight of PDLP (Applegate and others, 2021), taken
group by group.
"""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.domains.stencil import Stencil

_DAMPING = 0.4
_AT_REST = 3e-3  # of the mean squared change: a group that moves less keeps its penalty
_LARGEST_MOVE, _RANGE = 10.0, (1e-2, 1e3)


class PrimalWeight:
    """``stretch`` multiplies each group's inverse penalty."""

    def __init__(self, potential: Floats, flow: Floats) -> None:
        self._potential, self._flow = potential.copy(), flow
        self.stretch: Floats | float = 1.0

    def follow(self, stencil: Stencil, inverse: Floats, potential: Floats, flow: Floats) -> None:
        changes = stencil.slopes(potential - self._potential), flow - self._flow
        of_slopes, of_flow = (stencil.group_norms(c, 2, overwrite=True) ** 2 for c in changes)
        of_slopes /= inverse
        of_flow *= inverse
        self._potential, self._flow = potential.copy(), flow
        if of_slopes.any() and of_flow.any():
            ratio = (of_slopes + _AT_REST * of_slopes.mean()) / (
                of_flow + _AT_REST * of_flow.mean()
            )
            move = np.clip(ratio ** (_DAMPING / 2), 1 / _LARGEST_MOVE, _LARGEST_MOVE)
            self.stretch = np.clip(self.stretch * move, *_RANGE)

"""The master problem of a cutting-plane method, over z = (x, further columns):

    maximise  reward @ z - the instance's costs   subject to  its constraints,  cuts @ z <= limits

Where the instance's terms are polyhedral this is a linear program, and after new cuts the simplex
method goes on from its last basis. It only proposes a point and multipliers, for the certificates.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.backends.certificates.repair import Multipliers
from cvxgraph.backends.cones import barriers
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.mip.lp import ScaledLP
from cvxgraph.backends.problem.instance import Instance


class Proposal(NamedTuple):
    """``of_cuts`` are the cuts' multipliers. Without a ``z``, all multipliers are Farkas'.

    The master's optimum is about a constant less ``cost``.
    """

    z: Floats | None
    multipliers: Multipliers
    of_cuts: Floats
    cost: float


class Master:
    """``sizes`` are plausible magnitudes of z. It can be used only if it ``is_linear``."""

    def __init__(self, instance: Instance, reward: Floats, sizes: Floats) -> None:
        size, free = instance.size, np.full(instance.size, np.inf)
        unboxed = replace(instance, polytope=replace(instance.polytope, lower=-free, upper=free))
        self._lifting = Lifting(unboxed, sizes[:size])
        self._lifting.unknown(sizes[size:])
        program = self._lifting.program()
        self.is_linear = all(isinstance(cone, barriers.Orthant) for cone, _ in program.cones)
        if not self.is_linear:
            return
        # The terms' helpers lie between x and the further columns.
        self._columns = np.r_[:size, program.cost.size - (sizes.size - size) : program.cost.size]
        sizes, cost = np.where(program.sizes > 0, program.sizes, 1.0), program.cost.copy()
        cost[self._columns] -= reward
        # A typical column should cost about 1, or the tolerances would hide its gain.
        unit = float(np.abs(cost * sizes)[cost != 0].mean()) if cost.any() else 1.0
        self._lp, self._count, self._width = (
            ScaledLP(cost, sizes, unit),
            program.offset.size,
            cost.size,
        )
        most = np.where(np.arange(self._count) < program.zeros, -program.offset, np.inf)
        self._lp.add_rows(sp.csr_array(program.rows), most, -program.offset)

    def add(self, cuts: Sparse, limits: Floats) -> None:
        entries = cuts.data, self._columns[cuts.indices], cuts.indptr
        self._lp.add_rows(sp.csr_array(entries, shape=(limits.size, self._width)), limits)

    def solve(self, lower: Floats, upper: Floats, must_stop: Callable[[], bool]) -> Proposal | None:
        """``lower`` and ``upper`` bound x. Returns None if the program is unbounded, or fails."""
        free = np.full(self._width - lower.size, np.inf)
        vertex = self._lp.solve(np.r_[lower, -free], np.r_[upper, free], must_stop)
        if vertex.x is None and vertex.bound < math.inf:
            return None
        own, of_cuts = np.split(vertex.duals, [self._count])
        z = None if vertex.x is None else vertex.x[self._columns]
        return Proposal(z, self._lifting.multipliers_of(own), np.maximum(-of_cuts, 0), vertex.bound)

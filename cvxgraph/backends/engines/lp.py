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
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.runtime.highs import LinearProgram
from cvxgraph.runtime.simplex import Simplex


class Proposal(NamedTuple):
    """``of_cuts`` are the cuts' multipliers. Without a ``z``, all multipliers are Farkas'."""

    z: Floats | None
    multipliers: Multipliers
    of_cuts: Floats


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
        self._sizes = np.where(program.sizes > 0, program.sizes, 1.0)
        cost = program.cost.copy()
        cost[self._columns] -= reward
        cost *= self._sizes
        # A typical column should cost about 1, or the tolerances would hide its gain.
        self._unit = float(np.abs(cost[cost != 0]).mean()) if cost.any() else 1.0

        self._count, self._scales = program.offset.size, np.empty(0)
        rows, least = self._scaled(program.rows, -program.offset)
        most = np.where(np.arange(self._count) < program.zeros, least, np.inf)
        free, integer = np.full(cost.size, np.inf), np.zeros(cost.size, dtype=bool)
        linear = LinearProgram(cost / self._unit, rows, least, most, -free, free, integer)
        self._simplex = Simplex(linear)

    def add(self, cuts: Sparse, limits: Floats) -> None:
        entries = cuts.data, self._columns[cuts.indices], cuts.indptr
        rows = sp.csr_array(entries, shape=(limits.size, self._sizes.size))
        self._simplex.add_rows(*self._scaled(rows, limits))

    def solve(self, lower: Floats, upper: Floats, must_stop: Callable[[], bool]) -> Proposal | None:
        """``lower`` and ``upper`` bound x. Returns None if the program is unbounded, or fails."""
        free = np.full(self._sizes.size - lower.size, np.inf)
        box = np.r_[lower, -free] / self._sizes, np.r_[upper, free] / self._sizes
        vertex = self._simplex.solve(*box, must_stop)
        if vertex.x is None and vertex.bound < math.inf:
            return None
        own, of_cuts = np.split(self._unit * vertex.duals / self._scales, [self._count])
        z = None if vertex.x is None else (vertex.x * self._sizes)[self._columns]
        return Proposal(z, self._lifting.multipliers_of(own), np.maximum(-of_cuts, 0))

    def _scaled(self, rows: Sparse, limits: Floats) -> tuple[Sparse, Floats]:
        rows, scales = sp.csr_array(rows @ sp.diags_array(self._sizes)), np.zeros(limits.size)
        owner = np.repeat(np.arange(limits.size), np.diff(rows.indptr))
        np.maximum.at(scales, owner, np.abs(rows.data))
        scales[scales == 0] = 1
        self._scales = np.r_[self._scales, scales]
        rows.data /= scales[owner]
        return rows, limits / scales

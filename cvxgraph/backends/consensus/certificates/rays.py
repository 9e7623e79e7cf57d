"""Checked certificates that the agents have no common solution.

Stack the agents' problems, with the shared entries once: minimise z'Pz / 2 + c'z, b - Az in K.

    infeasible:  y in the dual of K,  A'y = 0,  b'y < 0
    unbounded:   a feasible point, and u with  -Au in K,  Pu = 0,  c'u < 0

Each equation must hold to the rounding of its own terms, and each strict inequality by a far wider
margin. Neither test depends on the units of a row or a variable, or on where the iterates are.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.consensus.certificates.violation import ConicSystem, Deadline, without_small
from cvxgraph.backends.consensus.coupling import Coupling
from cvxgraph.backends.consensus.prox.local import LocalProblem
from cvxgraph.backends.consensus.tuning import CERTIFICATES
from cvxgraph.runtime.ranks import Communicator

_ROUNDING = 1e-13
_MARGIN = 1e-9
# A curved cone feels a small entry only by its square, which must still exceed the rounding.
_NEGLIGIBLE = 1e-6


class FeasibilitySearch:
    """Looks for a common point or a Farkas certificate. Each call goes on from the last."""

    def __init__(
        self,
        problems: Sequence[LocalProblem],
        coupling: Coupling,
        start: Floats,
        comm: Communicator,
        is_late: Deadline,
    ) -> None:
        system = self._system = ConicSystem(map(_denoised, problems), coupling, comm, is_late)
        self._point = np.r_[start, np.zeros(system.units.size - start.size)] / system.units
        self.is_feasible = False

    def proves_infeasible(self, steps: int) -> bool:
        system = self._system
        for _ in range(2):  # the second pass sees rows that larger violations hid from the first
            if self.is_feasible:
                return False
            move, _ = system.descend(system.slack(self._point), steps)
            self._point = self._point + move
            self.is_feasible = self._is_met(self._point)
            if not self.is_feasible:  # an entry that tends to zero is tried at zero
                least = _ROUNDING * system.largest(self._point)
                self.is_feasible = self._is_met(without_small(self._point, least))
            if not self.is_feasible and self._finds_certificate(steps):
                return True
        return False

    def _is_met(self, point: Floats) -> bool:
        """Judge the violation of each cone against its own terms."""
        system = self._system
        excess = np.abs(system.violation(system.slack(point))) - _MARGIN * system.terms(point)
        return system.comm.all((system.cone_sums(excess) <= 0).all())

    def _finds_certificate(self, steps: int) -> bool:
        """Project the violation y on A'y = 0 in the dual cone, until it passes the check."""
        system, comm = self._system, self._system.comm
        terms = system.terms(self._point)
        y = without_small(system.violation(system.slack(self._point)), _ROUNDING * terms)
        for _ in range(CERTIFICATES.passes):
            y = without_small(y, _NEGLIGIBLE * system.largest(y))
            gap, scale = comm.total([-system.offset @ y, terms @ np.abs(y)])
            if not gap > _MARGIN * scale:
                return False
            error = _ROUNDING * system.summed(system.magnitudes.T @ np.abs(y))
            cancels = (np.abs(system.summed(system.rows.T @ y)) <= error).all()
            if comm.all(cancels and system.cones.contains(y, _ROUNDING * np.abs(y), dual=True)):
                return True
            _, y = system.descend(-y, steps, rows=y != 0)
        return False


def proves_ray(
    problems: Sequence[LocalProblem],
    coupling: Coupling,
    guesses: Sequence[Floats],
    shared: Floats,
    comm: Communicator,
    is_late: Deadline,
    steps: int,
) -> bool:
    """Tell whether a guess can be repaired into an improving ray.

    ``guesses`` has a direction for each problem. ``shared`` takes the place of its common entries.
    """
    directions = Coupling(coupling.common, (0 * coupling.totals,))
    system = ConicSystem(map(_recession, problems), directions, comm, is_late)
    ray, moving = system.assemble(guesses, shared), np.ones(system.units.size, dtype=bool)
    for _ in range(CERTIFICATES.passes):
        move, _ = system.descend(-system.rows @ ray, steps, columns=moving)
        ray = without_small(ray + move, _NEGLIGIBLE * system.largest(ray + move))
        moving, direction = ray != 0, ray * system.units
        terms = [p.cost * direction[c] for p, c in zip(problems, system.columns, strict=True)]
        cost = np.concatenate([np.zeros(0), *terms])
        slope, scale = comm.total([cost.sum(), np.abs(cost).sum()])
        if not slope < -_MARGIN * scale:
            return False
        error = _ROUNDING * (system.magnitudes @ np.abs(ray))
        if comm.all(system.cones.contains(-system.rows @ ray, error)):
            return True
    return False


def _recession(problem: LocalProblem) -> LocalProblem:
    """Return the recession cone of the constraints, within the null space of the quadratic."""
    rows = sp.vstack([problem.quadratic, problem.rows], format="csc")
    cones = replace(problem.cones, zero=problem.cones.zero + problem.cost.size)
    return replace(problem, rows=rows, offset=np.zeros(rows.shape[0]), cones=cones)


def significant_rows(problem: LocalProblem) -> Bools:
    """Leave out the equations that are only rounding, as cvxpy's for a symmetry can be."""
    entries, others = problem.rows.tocoo(), slice(problem.cones.zero, None)
    sizes, largest = np.abs(entries.data), np.zeros(problem.cost.size)
    np.maximum.at(
        largest, entries.col[entries.row >= others.start], sizes[entries.row >= others.start]
    )
    kept = np.abs(problem.offset) > _ROUNDING * np.abs(problem.offset[others]).max(initial=0)
    kept[entries.row[sizes > _ROUNDING * largest[entries.col]]] = kept[others] = True
    return kept


def _denoised(problem: LocalProblem) -> LocalProblem:
    if not problem.cones.zero:
        return problem
    kept = significant_rows(problem)
    cones = replace(problem.cones, zero=int(kept[: problem.cones.zero].sum()))
    rows = sp.csc_array(sp.csr_array(problem.rows)[np.flatnonzero(kept)])
    return replace(problem, rows=rows, offset=problem.offset[kept], cones=cones)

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
from cvxgraph.backends.consensus.certificates.membership import in_cones
from cvxgraph.backends.consensus.certificates.violation import ConicSystem, Deadline
from cvxgraph.backends.consensus.prox.local import LocalProblem
from cvxgraph.runtime.ranks import Communicator

_ROUNDING = 1e-13
_MARGIN = 1e-9
# A curved cone feels a small entry only by its square, which must still exceed the rounding.
_NEGLIGIBLE = 1e-6
_PASSES = 4


class FeasibilitySearch:
    """Looks for a common point or a Farkas certificate. Each call goes on from the last."""

    def __init__(
        self, problems: Sequence[LocalProblem], start: Floats, comm: Communicator, is_late: Deadline
    ) -> None:
        system = self._system = ConicSystem(map(_denoised, problems), start.size, comm, is_late)
        self._point = np.r_[start, np.zeros(system.units.size - start.size)] / system.units
        self.is_feasible = False

    def proves_infeasible(self, steps: int) -> bool:
        system, sizes = self._system, abs(self._system.rows)
        for _ in range(2):  # the second pass sees rows that larger violations hid from the first
            if self.is_feasible:
                return False
            move, _ = system.descend(system.offset - system.rows @ self._point, steps)
            self._point = self._point + move
            y = system.violation(system.offset - system.rows @ self._point)
            terms = np.abs(system.offset) + sizes @ np.abs(self._point)
            if not (is_met := self._is_met(y, terms)) and self._refines(y, terms, steps):
                return True
            self.is_feasible = is_met
        return False

    def _is_met(self, y: Floats, terms: Floats) -> bool:
        """Judge each cone by its own terms. An entry that tends to zero is tried at zero."""
        system = self._system
        if system.comm.all(_within(system, y, _MARGIN * terms)):
            return True
        point = _rounded(system.comm, self._point, _ROUNDING)
        terms = np.abs(system.offset) + abs(system.rows) @ np.abs(point)
        y = system.violation(system.offset - system.rows @ point)
        return system.comm.all(_within(system, y, _MARGIN * terms))

    def _refines(self, y: Floats, terms: Floats, steps: int) -> bool:
        """Project y on the solutions of A'y = 0 in the dual cone, until it passes the check."""
        system, comm = self._system, self._system.comm
        y = np.where(np.abs(y) > _ROUNDING * terms, y, 0.0)
        for _ in range(_PASSES):
            y = _rounded(comm, y, _NEGLIGIBLE)
            gap, scale = comm.total([-system.offset @ y, terms @ np.abs(y)])
            if not gap > _MARGIN * scale:
                return False
            error = _ROUNDING * system.joined(abs(system.rows).T @ np.abs(y))
            cancels = (np.abs(system.joined(system.rows.T @ y)) <= error).all()
            if comm.all(cancels and in_cones(system.cones, y, _ROUNDING * np.abs(y), dual=True)):
                return True
            _, y = system.descend(-y, steps, rows=y != 0)
        return False


def proves_descent(
    problems: Sequence[LocalProblem],
    guesses: Sequence[Floats],
    shared: Floats,
    comm: Communicator,
    is_late: Deadline,
    steps: int,
) -> bool:
    """Tell whether a guess at a ray can be repaired into one along which the total cost falls.

    ``guesses`` has a direction for each problem. ``shared`` takes the place of its shared entries.
    """
    system = ConicSystem(map(_recession, problems), shared.size, comm, is_late)
    ray = np.zeros(system.units.size)
    for guess, columns in zip(guesses, system.columns, strict=True):
        ray[columns] = guess
    ray[: shared.size] = shared
    ray, moving = ray / system.units, np.ones(ray.size, dtype=bool)
    for _ in range(_PASSES):
        move, _ = system.descend(-system.rows @ ray, steps, columns=moving)
        ray = _rounded(comm, ray + move, _NEGLIGIBLE)
        moving, direction = ray != 0, ray * system.units
        terms = [p.cost * direction[c] for p, c in zip(problems, system.columns, strict=True)]
        cost = np.concatenate([np.zeros(0), *terms])
        slope, scale = comm.total([cost.sum(), np.abs(cost).sum()])
        if not slope < -_MARGIN * scale:
            return False
        error = _ROUNDING * (abs(system.rows) @ np.abs(ray))
        if comm.all(in_cones(system.cones, -system.rows @ ray, error)):
            return True
    return False


def _recession(problem: LocalProblem) -> LocalProblem:
    """Return the constraints on a direction that meets no bound and no curvature."""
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


def _within(system: ConicSystem, y: Floats, limits: Floats) -> bool:
    sizes = system.cones.sizes
    excess = np.bincount(np.repeat(np.arange(sizes.size), sizes), np.abs(y) - limits)
    return bool((excess <= 0).all())


def _rounded(comm: Communicator, vector: Floats, share: float) -> Floats:
    """Set to zero what is negligible beside the largest entry on any rank."""
    largest = comm.each(np.abs(vector).max(initial=0)).max()
    return np.where(np.abs(vector) > share * largest, vector, 0.0)

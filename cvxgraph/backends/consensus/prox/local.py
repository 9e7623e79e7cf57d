"""An agent's private problem as conic data, and one-off solves of it by an interior point."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.projections.cones import ConeProduct


class Claim(StrEnum):
    """What Clarabel says of a local problem. It is unchecked, so no status rests on it."""

    SOLVED = "Solved"
    ALMOST_SOLVED = "AlmostSolved"
    INFEASIBLE = "PrimalInfeasible"
    UNBOUNDED = "DualInfeasible"


class LocalFailure(Exception):
    """A local solver found no solution. If it claims that there is none, it may give a ``ray``."""

    def __init__(self, claim: Claim | None = None, ray: Floats | None = None) -> None:
        self.claim, self.ray = claim, ray


@contextmanager
def guarded() -> Iterator[None]:
    """Turn a numerical library's exception into a ``LocalFailure``."""
    try:
        yield
    except BaseException as error:
        # A panic in Clarabel is no Exception, and its class cannot be imported.
        is_panic = type(error).__name__ == "PanicException"
        if isinstance(error, LocalFailure | MemoryError) or not (
            is_panic or isinstance(error, Exception)
        ):
            raise
        raise LocalFailure from error


class Solution(NamedTuple):
    """``error`` estimates how far the shared entries are from exact, relative to their size."""

    point: Floats
    duals: Floats
    error: float = 0.0


@dataclass(frozen=True)
class LocalProblem:
    """``minimise z' quadratic z / 2 + cost @ z + constant``, ``offset - rows @ z`` in the cones.

    The entries ``z[shared]`` must agree with the other agents'. Matrices are in CSC form.
    """

    quadratic: Sparse
    cost: Floats
    constant: float
    rows: Sparse
    offset: Floats
    cones: ConeProduct
    shared: Ints

    def value(self, point: Floats) -> float:
        return float(point @ (self.quadratic @ point / 2 + self.cost) + self.constant)

    @property
    def num_duals(self) -> int:
        return self.offset.size

    @property
    def slope(self) -> float:
        return float(np.abs(self.cost).max())

    def recession_form(self, move: Floats) -> tuple["LocalProblem", Floats]:
        """Return a conic problem with the same rays, and ``move`` in its columns."""
        return self, move

    @cached_property
    def curvatures(self) -> Floats:
        """Estimate the cost's second derivative along each shared entry, or return 0 for it.

        It is exact for sums of squares. A bound or an absolute value of one entry is written alike
        in any unit, so a row that is not squared counts only if it mixes several entries.
        """
        entries, count, diagonal = self.rows.tocoo(), self.offset.size, self.quadratic.diagonal()
        used = entries.data != 0
        row, column, size = entries.row[used], entries.col[used], np.abs(entries.data[used])
        is_shared = np.isin(column, self.shared)
        squared = np.bincount(row, ~is_shared * diagonal[column] / size**2, count)
        linear_cost = np.bincount(row, ~is_shared * np.abs(self.cost[column]) / size, count)
        in_cone = np.arange(count) >= self.cones.zero + self.cones.nonneg
        linear_cost = np.where(in_cone & (linear_cost == 0), np.abs(self.cost).max(), linear_cost)
        weights = squared + linear_cost * (np.bincount(row, is_shared, count) > 1)
        return (diagonal + np.bincount(column, weights[row] * size**2, diagonal.size))[self.shared]

    def share_coefficients(self, common: int) -> tuple[Sparse, Floats]:
        """Return each share's squared coefficients, and the curvatures along their columns."""
        squares, allocations = self.rows.power(2), self.shared[common:]
        shares = sp.csc_array(squares[:, allocations].T @ squares)
        columns = np.setdiff1d(np.flatnonzero(np.diff(shares.indptr)), allocations)
        return shares[:, columns], replace(self, shared=columns).curvatures

    def proximal(self, units: Floats, weight: float) -> "LocalProblem":
        """Return ``f / weight + |y[shared]|^2 / 2``, for the y with ``z = units * y``."""
        entries = np.ones(self.shared.size), (self.shared, self.shared)
        square = sp.csc_array(entries, shape=self.quadratic.shape)
        curved = _scale_columns(self.quadratic, units / weight)
        curved.data *= units[curved.indices]
        rows, cost = _scale_columns(self.rows, units), self.cost * units / weight
        return replace(self, quadratic=curved + square, cost=cost, rows=rows)

    def cost_towards(self, centre: Floats) -> Floats:
        """Return the cost that moves the centre of a proximal problem's square."""
        cost = self.cost.copy()
        cost[self.shared] -= centre
        return cost

    def interior_point(self, accuracy: float) -> Solution:
        """Solve with no objective, which gives a point deep inside the constraints."""
        linear = replace(self, quadratic=sp.csc_array(self.quadratic.shape))
        return InteriorPoint(linear, accuracy).solve(np.zeros(self.cost.size))

    def with_shared_fixed(self) -> "LocalProblem":
        """Add the equations ``z[shared] == 0``."""
        selection = sp.eye_array(self.cost.size, format="csr")[self.shared]
        rows = sp.vstack([selection, self.rows], format="csc")
        cones = replace(self.cones, zero=self.cones.zero + self.shared.size)
        offset = np.r_[np.zeros(self.shared.size), self.offset]
        return replace(self, rows=rows, offset=offset, cones=cones)


class InteriorPoint:
    """Clarabel, set up once for a problem whose cost changes."""

    def __init__(self, problem: LocalProblem, accuracy: float) -> None:
        self._order = _clarabel_order(problem.cones)
        self._quadratic = sp.triu(problem.quadratic, format="csc")
        rows = sp.csc_array(sp.csr_array(problem.rows)[self._order])
        self._constraints = rows, problem.offset[self._order], _clarabel_cones(problem.cones)
        self._accuracy = accuracy

    def solve(self, cost: Floats) -> Solution:
        """Raise ``LocalFailure`` unless a solution is found, if need be at a lower accuracy."""
        for accuracy, step in ((self._accuracy, 0.99), (max(self._accuracy, 1e-8), 0.8)):
            settings = clarabel.DefaultSettings()
            settings.verbose, settings.max_threads, settings.max_step_fraction = False, 1, step
            settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
            with guarded():
                solver = clarabel.DefaultSolver(self._quadratic, cost, *self._constraints, settings)
                result = solver.solve()
            claim = next((known for known in Claim if known == str(result.status)), None)
            if claim not in (None, Claim.ALMOST_SOLVED):
                break
        if not np.isfinite(result.x).all():
            raise LocalFailure
        if claim not in (Claim.SOLVED, Claim.ALMOST_SOLVED):
            raise LocalFailure(claim, np.array(result.x) if claim is Claim.UNBOUNDED else None)
        duals = np.empty(self._order.size)
        duals[self._order] = result.z
        gap = abs(result.obj_val - result.obj_val_dual) / max(1, abs(result.obj_val))
        return Solution(np.array(result.x), duals, max(result.r_prim, result.r_dual, gap))


def _scale_columns(matrix: Sparse, factors: Floats) -> Sparse:
    scaled = matrix.copy()
    scaled.data *= np.repeat(factors, np.diff(matrix.indptr))
    return scaled


def _clarabel_cones(cones: ConeProduct) -> list[Any]:
    return [
        *([clarabel.ZeroConeT(cones.zero)] if cones.zero else []),
        *([clarabel.NonnegativeConeT(cones.nonneg)] if cones.nonneg else []),
        *map(clarabel.SecondOrderConeT, cones.soc),
        *map(clarabel.PSDTriangleConeT, cones.psd),
        *(clarabel.ExponentialConeT() for _ in range(cones.exp)),
        *map(clarabel.PowerConeT, cones.power),
    ]


def _clarabel_order(cones: ConeProduct) -> Ints:
    """Clarabel lists a lower triangle row by row, and SCS column by column."""
    order, start = np.arange(cones.sizes.sum()), cones.zero + cones.nonneg + sum(cones.soc)
    for side in cones.psd:
        column, row = np.triu_indices(side)
        order[start : start + row.size] = start + np.lexsort((column, row))
        start += row.size
    return order

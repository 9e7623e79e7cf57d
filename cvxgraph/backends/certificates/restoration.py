"""Restoring primal feasibility: a point near an iterate that meets the linear rows exactly.

Sweeps of Kaczmarz's projections repair inequalities where they break, at little cost. Limits on
differences can also be met exactly, by lowering x, which no packing budget minds. Equations get
Gauss-Newton steps, each the least relative change that meets them and the rows broken so far.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates.repair import CANCELLED, VANISHED, least_change
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.terms import LinearRows
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.projections.kaczmarz import lower_to_rows, sweep_rows
from cvxgraph.projections.polytope import Polytope

_ROUNDS, _SWEEPS = 3, 16
_FIRST_SWEEPS, _MOST_SWEEPS = 4, 200  # before x is lowered, and to lower it
_STEPS = 12


def by_sweeps(instance: Instance, x: Floats) -> Floats:
    polytope = instance.polytope
    for term in instance.terms:
        if isinstance(term, LinearRows) and polytope.blocks is None:
            x = _within_rows(term, polytope, x)
    for term in instance.terms:
        term.restore_feasibility(x, polytope)
    return x


def _within_rows(term: LinearRows, polytope: Polytope, x: Floats) -> Floats:
    data = term.rows.rows, term.rows.offset, term.equal, polytope.lower, polytope.upper
    if polytope.is_packing and term.compares_pairs:
        sweep_rows(*data, _FIRST_SWEEPS, x)
        if (lowered := _lowered(term.rows, polytope, guess.nearest(polytope, x))) is not None:
            return lowered
    for _ in range(_ROUNDS):
        sweep_rows(*data, _SWEEPS, x)
        x = guess.nearest(polytope, x)
    return x


def _lowered(rows: AffineMap, polytope: Polytope, x: Floats) -> Floats | None:
    """Return a point of the polytope that meets the rows, or None if lowering x finds none."""
    floor = polytope.lower.copy()
    for _ in range(_ROUNDS):
        lower_to_rows(rows.rows, rows.offset, _MOST_SWEEPS, floor, x)
        if not (floor <= polytope.upper).all():
            break
        if (polytope.excess(x) <= ROUNDING).all():
            value = rows(x)
            broken = np.flatnonzero(value > 0)
            size = abs(rows.sparse[broken]) @ np.abs(x) + np.abs(rows.offset[broken])
            return x if (value[broken] <= CANCELLED * size).all() else None
        x = guess.nearest(replace(polytope, lower=floor), x)
    return None


def has_equations(instance: Instance) -> bool:
    return any(isinstance(term, LinearRows) and term.equal.any() for term in instance.terms)


def by_newton(instance: Instance, x: Floats, movable: Bools) -> Floats:
    """Return the point that the steps reach, which may still be infeasible."""
    polytope = instance.polytope
    budgets = LinearRows(AffineMap(polytope.budgets, -polytope.limits), polytope.equal)
    terms = [term for term in (budgets, *instance.terms) if isinstance(term, LinearRows)]
    matrix = sp.vstack([term.rows.sparse for term in terms], format="csr")
    offset = np.concatenate([term.rows.offset for term in terms])
    equal = np.concatenate([term.equal for term in terms])
    held, movable = equal.copy(), movable & (polytope.lower < polytope.upper)
    for _ in range(_STEPS if movable.any() else 0):
        value, size = matrix @ x + offset, abs(matrix) @ np.abs(x) + np.abs(offset)
        if not (broken := np.where(equal, np.abs(value), value) > CANCELLED * size).any():
            break
        held |= broken
        scale = movable * (np.abs(x) + 1e-3 * np.abs(x).mean())
        rows = sp.csr_array(matrix[held] @ sp.diags_array(scale))
        moved = x + scale * least_change(rows, -value[held])
        moved[np.abs(moved) < VANISHED * np.abs(x)] = 0
        x = np.where(movable, polytope.clip(moved), x)
        movable &= (x == moved) | (polytope.blocks is not None)
    return x

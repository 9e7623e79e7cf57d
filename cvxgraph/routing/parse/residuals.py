"""Judging points and directions by the user's own expressions, row by row."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.backends.certificates.incumbent import FEASIBLE
from cvxgraph.backends.terms import Assessment

_JITTER = 1e-7
_FAR, _FARTHER = 1e60, 1e120  # steps at which only the rates of growth are left of a function


class Residuals:
    """``objective`` and ``constraints`` are expressions of the one vector variable ``x``."""

    def __init__(self, x: cp.Variable, objective: Any, constraints: list[cp.Constraint]) -> None:
        self._x, self._objective = x, objective
        arguments = [objective, *(arg for item in constraints for arg in item.args)]
        self._checks = constraints + [limit for arg in arguments for limit in arg.domain]

    def assess(self, x: Floats) -> Assessment:
        here = self._at(x)
        if (here.excess <= FEASIBLE * here.scale).all():
            return here
        # A row whose sides vanish is judged by its inner terms, which show in its sensitivity.
        jitter = _JITTER * np.random.default_rng(0).standard_normal(x.size)
        with np.errstate(invalid="ignore"):
            change = np.abs(self._at(x * (1 + jitter)).excess - here.excess) / _JITTER
        return here._replace(scale=here.scale + np.where(np.isfinite(change), change, 0))

    def recession(self, x: Floats, direction: Floats) -> Assessment:
        """Return the rates of growth along a direction: infinite, unless they have settled.

        The secants of a convex function rise to its recession function.
        """
        far, farther = (self._at(x + reach * direction) for reach in (_FAR, _FARTHER))
        here = self._at(x)

        def rate(first: Any, second: Any, third: Any) -> Any:
            with np.errstate(all="ignore"):
                early, late = (second - first) / _FAR, (third - second) / _FARTHER
                has_settled = np.abs(late - early) <= 1e-9 * np.abs(late)
                return np.where(has_settled, late, np.where(third <= second, 0.0, np.inf))

        cost = float(rate(here.cost, far.cost, farther.cost))
        excess = rate(here.excess, far.excess, farther.excess)
        return Assessment(cost, excess, np.zeros(excess.size))

    def _at(self, x: Floats) -> Assessment:
        internals.set_value(self._x, x[: self._x.size])
        with np.errstate(all="ignore"):
            rows = [np.broadcast_arrays(*_excess(constraint)) for constraint in self._checks]
            cost = float(self._objective.value)
        excess, scale = (np.concatenate([[], *(np.ravel(r[k]) for r in rows)]) for k in (0, 1))
        # An infinite limit leaves all the room there is, which still has to be a number.
        excess = np.maximum(np.where(np.isnan(excess), np.inf, excess), -1e300)
        return Assessment(cost, excess, np.where(np.isfinite(scale), scale, 0))


def _excess(constraint: Any) -> tuple[Any, Any]:
    """Return each row's excess, which is convex and negative where it has room, and its scale."""
    if (difference := internals.as_difference(constraint)) is not None:
        expr, equal = difference
        summands = [sign * np.asarray(node.value, dtype=float) for sign, node in _summands(expr)]
        return np.abs(sum(summands)) if equal else sum(summands), sum(map(np.abs, summands))
    sides = [np.asarray(arg.value, dtype=float) for arg in constraint.args]
    if isinstance(constraint, cp.SOC):
        table = np.atleast_1d(sides[1])
        norms = np.linalg.norm(table, axis=constraint.axis if table.ndim > 1 else 0)
        return norms - sides[0], norms
    if isinstance(constraint, cp.constraints.PSD):
        matrix = (sides[0] + sides[0].mT) / 2
        if not np.isfinite(matrix).all():
            return np.full(matrix.shape[:-2], np.inf), 0.0
        lowest = np.linalg.eigh(matrix)[1][..., 0]
        terms = lowest[..., :, None] * matrix * lowest[..., None, :]
        return -terms.sum(axis=(-2, -1)), np.abs(terms).sum(axis=(-2, -1))
    if isinstance(constraint, cp.ExpCone):
        x, y, z = sides
        return x + rel_entr(y, z), np.abs(x) + np.abs(y)
    if isinstance(constraint, cp.PowCone3D):
        alpha = np.reshape(constraint.alpha.value, -1)
        bases, exponents = np.stack([s.ravel() for s in sides[:2]]), np.stack([alpha, 1 - alpha])
        return _power_excess(bases, exponents, sides[2].ravel(), 0)
    if isinstance(constraint, cp.PowConeND):
        axis = constraint.axis if sides[0].ndim > 1 else 0
        return _power_excess(sides[0], constraint.alpha.value, sides[1], axis)
    return constraint.residual, min(np.abs(side).max() for side in sides)


def _power_excess(bases: Floats, exponents: Floats, limited: Floats, axis: int) -> tuple[Any, Any]:
    mean = np.prod(np.maximum(bases, 0) ** exponents, axis=axis)
    excess = np.r_[np.ravel(np.abs(limited) - mean), -bases.ravel()]
    return excess, np.r_[np.ravel(mean), np.abs(bases).ravel()]


def _summands(expr: Any, sign: float = 1.0) -> list[tuple[float, Any]]:
    if isinstance(expr, internals.Add):
        return [pair for arg in expr.args for pair in _summands(arg, sign)]
    return _summands(expr.args[0], -sign) if isinstance(expr, internals.Negate) else [(sign, expr)]

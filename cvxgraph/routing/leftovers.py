"""The constraints and costs with no fast form: cvxpy compiles these alone, to conic rows."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.atoms import internals
from cvxgraph.backends.shared.terms import Assessment, Cones
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.columns import Columns
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parts import Part


class Leftovers:
    """``term`` and ``cost`` are over the columns followed by ``helpers`` new ones."""

    def __init__(self, parts: list[Part], columns: Columns) -> None:
        # Copies on one plain variable have a known layout, and leave the user's values alone.
        self._x = x = cp.Variable(columns.size)
        stand_ins = {
            id(variable): internals.with_sign_of(variable, columns.entries(variable, x))
            for variable in columns.variables
        }
        items = [internals.substitute(part.item, stand_ins) for part in parts]
        constraints = [item for item in items if isinstance(item, cp.Constraint)]
        self._objective = sum((item for item in items if isinstance(item, cp.Expression)), 0 * x[0])
        try:
            problem = cp.Problem(cp.Minimize(self._objective), constraints)
            self._form = form = internals.ConicForm.of(problem, x)
        except (cp.SolverError, cp.error.DCPError) as error:
            raise StructureError(
                f"{' or '.join(map(str, parts))} has no conic form that gdmp_admm takes. Use "
                'method="cvxgraph", or a bare solve(), to hand the problem to cvxpy\'s solvers.'
            ) from error
        if not np.isfinite(np.r_[form.offset, form.rows.data, form.cost]).all():
            raise ValueError(f"{' or '.join(map(str, parts))} holds infinite data")

        own = np.zeros(form.cost.size, dtype=bool)
        own[form.first : form.first + columns.size] = True
        order = np.argsort(~own, kind="stable")
        self.helpers = own.size - columns.size
        self.cost, self.constant = form.cost[order], form.constant
        rows = sp.csr_array(form.rows[:, order])
        rows.eliminate_zeros()
        self.term = Cones(AffineMap(rows, form.offset), form.cones)
        arguments = [self._objective, *(arg for item in constraints for arg in item.args)]
        self._checks = constraints + [limit for arg in arguments for limit in arg.domain]

    def assess(self, x: Floats) -> Assessment:
        """Judge x by the user's expressions. The cost is net of its compiled estimate."""
        internals.set_value(self._x, x[: self._x.size])
        with np.errstate(all="ignore"):
            checks = [_excess(constraint) for constraint in self._checks]
            cost = float(self._objective.value) - self.cost @ x - self.constant
        excess = np.concatenate([np.empty(0), *(excess for excess, _ in checks)])
        scale = np.repeat([scale for _, scale in checks], [excess.size for excess, _ in checks])
        return Assessment(cost, excess, scale)

    def duals(self, row_duals: Floats) -> dict[int, Any]:
        return self._form.duals(-row_duals)  # the back end's lie in the polar cones


def _excess(constraint: Any) -> tuple[Floats, float]:
    """Return a constraint's excess, negative where it has room, and the size of its sides."""
    sides = [np.asarray(arg.value, dtype=float) for arg in constraint.args]
    scale = max(float(np.abs(side[np.isfinite(side)]).max(initial=0)) for side in sides)
    if (difference := internals.as_difference(constraint)) is not None:
        expr, equal = difference
        excess = np.abs(expr.value) if equal else expr.value
        # Against zero, the sides are the excess itself; its summands give the scale.
        inner = [node for node in _summands(expr) if node.value is not None]
        scale = max([scale] + [0.1 * float(np.nanmax(np.abs(node.value))) for node in inner])
    elif not all(np.isfinite(side).all() for side in sides):
        excess = np.full(sides[0].size, np.inf)
    elif isinstance(constraint, cp.SOC):
        table = np.atleast_1d(sides[1])
        excess = np.linalg.norm(table, axis=constraint.axis if table.ndim > 1 else 0) - sides[0]
    elif isinstance(constraint, cp.constraints.PSD):
        excess = -np.linalg.eigvalsh((sides[0] + sides[0].mT) / 2)[..., 0]
    else:
        excess = _curved_excess(constraint, sides)
    return np.asarray(excess, dtype=float).ravel(), scale


def _summands(expr: Any) -> list[Any]:
    if isinstance(expr, internals.Add | internals.Negate):
        return [node for arg in expr.args for node in _summands(arg)]
    return [expr]


def _curved_excess(constraint: Any, sides: list[Floats]) -> Floats:
    from cvxgraph.linalg import three_row_cones

    if isinstance(constraint, cp.PowConeND):
        base, exponents = np.maximum(sides[0], 0), constraint.alpha.value
        mean = np.prod(base**exponents, axis=constraint.axis if base.ndim > 1 else 0)
        return np.r_[np.ravel(np.abs(sides[1]) - mean), -sides[0].ravel()]
    points = np.column_stack([side.ravel() for side in np.broadcast_arrays(*sides[:3])])
    nearest = points.copy()
    if isinstance(constraint, cp.ExpCone):
        three_row_cones.project_exponential(nearest)
    elif isinstance(constraint, cp.PowCone3D):
        exponents = np.broadcast_to(constraint.alpha.value, sides[0].shape or (1,))
        three_row_cones.project_power(nearest, np.array(exponents, dtype=float).ravel())
    else:
        return np.atleast_1d(constraint.residual)
    return np.linalg.norm(points - nearest, axis=1)

"""The conic fallback: cvxpy compiles the constraints and costs that no rule matches."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.backends.terms import Cones
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.errors import StructureError
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.columns import Columns
from cvxgraph.routing.parse.parts import Part
from cvxgraph.routing.parse.residuals import Residuals

_SKEW = 1e-12  # of a variable's largest coefficient in a matrix


class ConicFallback:
    """``term`` and ``cost`` are over the columns followed by ``helpers`` new ones."""

    def __init__(self, parts: list[Part], columns: Columns) -> None:
        self.parts = parts
        # Copies on one plain variable have a known layout, and leave the user's values alone.
        x = cp.Variable(columns.size)
        copies = {
            id(variable): internals.with_sign_of(variable, columns.entries(variable, x))
            for variable in columns.variables
        }
        copies |= _symmetric_arguments(parts, columns, x)
        items = [internals.substitute(part.item, copies) for part in parts]
        constraints = [item for item in items if isinstance(item, cp.Constraint)]
        objective = sum((item for item in items if isinstance(item, cp.Expression)), 0 * x[0])
        try:  # cvxpy compiles for SCS only what has a constraint
            problem = cp.Problem(cp.Minimize(objective), constraints or [0 * x[0] <= 1])
            self._form = form = internals.ConicForm.of(problem, x)
        except (cp.SolverError, cp.error.DCPError) as error:
            raise StructureError(
                f"{' or '.join(map(str, parts))} has no conic form that gdmp_admm takes. Use "
                'method="cvxgraph", or a bare solve(), to hand the problem to cvxpy\'s solvers.'
            ) from error
        is_void = np.isinf(form.offset)
        is_void[: form.cones.zero] = is_void[form.cones.zero + form.cones.nonneg :] = False
        offset = np.where(is_void, np.sign(form.offset), form.offset)  # 0 <= 1, or 0 <= -1
        if not np.isfinite(np.r_[offset, form.rows.data, form.cost]).all():
            raise ValueError(f"{' or '.join(map(str, parts))} holds infinite data")

        own = np.zeros(form.cost.size, dtype=bool)
        own[form.first : form.first + columns.size] = True
        order = np.argsort(~own, kind="stable")
        self.helpers = own.size - columns.size
        self.cost, self.constant = form.cost[order], form.constant
        rows = sp.csr_array(form.rows[:, order])
        rows.data *= np.repeat(~is_void, np.diff(rows.indptr))
        rows.eliminate_zeros()
        self.term = Cones(AffineMap(rows, offset), form.cones)
        self.residuals = Residuals(x, objective, constraints)

    def duals(self, row_duals: Floats) -> dict[int, Any]:
        return self._form.duals(-row_duals)  # the back end's lie in the polar cones


def _symmetric_arguments(parts: list[Part], columns: Columns, x: cp.Variable) -> dict[int, Any]:
    """Restate the matrices that are symmetric but for rounding as ones that are so exactly.

    cvxpy equates the two triangles of a matrix under ``lambda_max`` and its kin, and the noise in
    those equations would bind like any constraint.
    """
    atoms = [
        node
        for part in parts
        for node in internals.subexpressions(part.item)
        if isinstance(node, internals.Atom) and not node.is_affine()
    ]
    restated = {}
    for arg in (arg for atom in atoms for arg in atom.args):
        is_square = arg.ndim > 1 and arg.shape[-1] == arg.shape[-2]
        if not (is_square and arg.args and arg.is_affine()) or arg.is_constant():
            continue
        if (form := forms.read(arg)).atoms():
            continue
        affine = columns.affine(form)
        table = sp.csr_array(sp.hstack([affine.sparse, sp.csr_array(affine.offset[:, None])]))
        mirrored = table[np.arange(arg.size).reshape(arg.shape).mT.ravel()]
        skew, size = (abs(matrix).max(axis=0).toarray() for matrix in (table - mirrored, table))
        if (skew <= _SKEW * size).all():
            table = (table + mirrored) / 2
            entries = table[:, :-1] @ x + table[:, [-1]].toarray().ravel()
            signed = internals.with_sign_of(arg, entries.reshape(arg.shape, order="C"))
            restated[id(arg)] = cp.symmetric_wrap(signed) if arg.ndim == 2 else signed
    return restated

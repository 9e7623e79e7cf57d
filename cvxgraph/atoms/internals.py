"""Every use of cvxpy's internals. ``tests/atoms/test_internals.py`` pins each of them."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import cvxpy.atoms
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.atoms.affine import (
    add_expr,
    binary_operators,
    promote,
    unary_operators,
    wraps,
)
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution

from cvxgraph._typing import Floats, Sparse
from cvxgraph.linalg.cones import ConeProduct

__all__ = ["AffAtom", "Atom", "Pnorm", "Power", "Sum"]

Add, Negate = add_expr.AddExpression, unary_operators.NegExpression
MatMul, Divide = binary_operators.MulExpression, binary_operators.DivExpression
# Each entry of these atoms is one entry of an argument.
SELECTIONS = (
    *(index, special_index, cp.reshape, cp.transpose, promote.Promote, cp.broadcast_to),
    *(Hstack, Vstack, Concatenate, diag_mat, cp.upper_tri, cp.conj, cp.real, wraps.Wrap),
)
_CONE_LISTS = {"soc": "SOC_ATOMS", "psd": "PSD_ATOMS", "exp": "EXP_ATOMS", "power": "POWCONE_ATOMS"}


def register_atom(atom: type, conic_form: Callable[..., Any], *cones: str) -> None:
    """Teach cvxpy an atom's conic form, and which cones a solver needs for it."""
    CANON_METHODS[atom] = conic_form
    for cone in cones:
        getattr(cvxpy.atoms, _CONE_LISTS[cone]).append(atom)


def subexpressions(root: Any) -> Iterator[Any]:
    """Yield every node at or under an expression or a constraint, once."""
    seen, stack = set(), [root]
    while stack:
        if id(node := stack.pop()) not in seen:
            seen.add(id(node))
            yield node
            stack += reversed(node.args)


def as_difference(constraint: Any) -> tuple[Any, bool] | None:
    """Return e and whether a constraint says e == 0 rather than e <= 0; None for a cone."""
    if isinstance(constraint, Inequality | Equality):
        return constraint.expr, isinstance(constraint, Equality)
    if isinstance(constraint, NonPos | Zero):
        return constraint.args[0], isinstance(constraint, Zero)
    return (-constraint.args[0], False) if isinstance(constraint, NonNeg) else None


def substitute(node: Any, replacements: Mapping[int, Any]) -> Any:
    """Replace the nodes whose ``id`` is listed, copying those above them.

    A copied constraint keeps its own id.
    """
    if id(node) in replacements:
        return replacements[id(node)]
    args = [substitute(arg, replacements) for arg in node.args]
    return node if all(map(operator.is_, args, node.args)) else node.copy(args)


def with_sign_of(original: Any, stand_in: Any) -> Any:
    """Let DCP analysis know of ``stand_in`` what it knows of the sign of ``original``."""
    if original.is_nonneg():
        return wraps.nonneg_wrap(stand_in)
    return wraps.nonpos_wrap(stand_in) if original.is_nonpos() else stand_in


def as_nonnegative(expr: Any) -> Any:
    return wraps.nonneg_wrap(expr)


def set_value(variable: cp.Variable, value: Floats) -> None:
    """Assign without validation, which refuses NaN and costs a copy."""
    variable.save_value(value)


@dataclass(frozen=True)
class ConicForm:
    """``minimise cost @ x + constant`` with ``rows @ x + offset`` in the cones.

    The variable that was asked for starts at column ``first``; the others are cvxpy's helpers.
    """

    cost: Floats
    constant: float
    rows: Sparse
    offset: Floats
    cones: ConeProduct
    first: int
    _chain: Any
    _inverse_data: Any

    @classmethod
    def of(cls, problem: cp.Problem, variable: cp.Variable) -> "ConicForm":
        data, chain, inverse_data = problem.get_problem_data(
            cp.SCS,
            ignore_dpp=True,
            canon_backend=cp.SCIPY_CANON_BACKEND,
            solver_opts={"use_quad_obj": False},
        )
        dims = data["dims"]
        cones = ConeProduct(
            dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
        )
        constant = float(inverse_data[-1][settings.OFFSET])
        first = data["param_prob"].var_id_to_col[variable.id]
        rows = sp.csr_array(-data["A"])
        return cls(data["c"], constant, rows, data["b"], cones, first, chain, inverse_data)

    def duals(self, row_duals: Floats) -> dict[int, Any]:
        """Return the duals by constraint id, given those of the rows, in the dual cones."""
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0.0}
        result = {"x": np.zeros(self.cost.size), "y": row_duals, "info": info}
        return dict(self._chain.invert(result, self._inverse_data).dual_vars)


@dataclass(frozen=True)
class QuadraticForm:
    """``minimise z' quadratic z / 2 + cost @ z`` with ``offset - rows @ z`` in the cones.

    ``columns`` maps the id of each variable without attributes to its first column.
    """

    quadratic: Sparse
    cost: Floats
    rows: Sparse
    offset: Floats
    cones: ConeProduct
    columns: Mapping[int, int]
    _chain: Any
    _inverse_data: Any

    @classmethod
    def of(cls, problem: cp.Problem) -> "QuadraticForm":
        flat = all(node.ndim <= 2 for node in problem.variables() + problem.constants())
        data, chain, inverse_data = problem.get_problem_data(
            cp.SCS, ignore_dpp=True, canon_backend=None if flat else cp.SCIPY_CANON_BACKEND
        )
        dims, size = data["dims"], data["c"].size
        cones = ConeProduct(
            dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
        )
        square = sp.csc_array(data.get("P", (size, size)))
        arrays = sp.csc_array((square + square.T) / 2), data["c"], sp.csc_array(data["A"]), data["b"]
        return cls(*arrays, cones, data["param_prob"].var_id_to_col, chain, inverse_data)

    def write(self, problem: cp.Problem, point: Floats, row_duals: Floats) -> None:
        """Set the variables and the duals of the problem that was compiled."""
        for constraint in problem.constraints:
            for variable in constraint.dual_variables:
                variable.save_value(None)
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0.0}
        result = {"x": point, "y": row_duals, "info": info}
        problem.unpack(self._chain.invert(result, self._inverse_data))


def write_solution(
    problem: cp.Problem,
    *,
    method: str,
    status: str,
    value: float,
    primal: dict[int, Any],
    dual: dict[int, Any],
    seconds: tuple[float, float],
    iterations: int,
    report: Any,
) -> None:
    """Set all that a solve sets. ``seconds`` are those of the set-up and of the solve."""
    stats = {
        settings.SETUP_TIME: seconds[0],
        settings.SOLVE_TIME: seconds[1],
        settings.NUM_ITERS: iterations,
        settings.EXTRA_STATS: report,
    }
    for constraint in problem.constraints:  # cvxpy would leave an omitted dual stale
        for variable in constraint.dual_variables:
            variable.save_value(None)
    chain = SimpleNamespace(
        invert=lambda solution, _: solution, solver=SimpleNamespace(name=lambda: method)
    )
    problem.unpack_results(Solution(status, value, primal, dual, stats), chain, None)


def default_solver(problem: cp.Problem) -> str:
    """Return the name of the solver that a bare ``problem.solve()`` would call."""
    return str(problem.get_problem_data(None)[1].solver.name())

"""cvxpy's internals, for reading and compiling. ``tests/atoms/test_internals.py`` pins each use.

Those for solving, and for writing a solution, are in ``solutions``.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import dataclass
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
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.logic import LogicExpression, Not
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution

from cvxgraph._typing import Floats, Sparse
from cvxgraph.domains.memory import require_memory
from cvxgraph.projections.cones import ConeProduct

__all__ = ["AffAtom", "Atom", "Leaf", "Not", "Pnorm", "Power", "Sum", "Trace"]

Add, Negate = add_expr.AddExpression, unary_operators.NegExpression
MatMul, Divide = binary_operators.MulExpression, binary_operators.DivExpression
DiagMat, DiagVec, Promote = diag_mat, diag_vec, promote.Promote
UNCHANGED = cp.conj, cp.real, wraps.Wrap  # of real data
# Each entry of these atoms is one entry of an argument.
SELECTIONS = (
    *(index, special_index, cp.reshape, cp.transpose, promote.Promote, cp.broadcast_to),
    *(Hstack, Vstack, Concatenate, diag_mat, cp.upper_tri, *UNCHANGED),
)
_CONE_LISTS = {"soc": "SOC_ATOMS", "psd": "PSD_ATOMS", "exp": "EXP_ATOMS", "power": "POWCONE_ATOMS"}
_ARITHMETIC = {Add, Negate, cp.multiply, Divide, index, special_index, promote.Promote}
_DEGREES: dict[type, int] = {cp.Constant: 0, cp.Parameter: 0, cp.Variable: 1}
_is_a = functools.cache(issubclass)  # isinstance is slow on abstract classes


def register_atom(atom: type, conic_form: Callable[..., Any], *cones: str) -> None:
    """Teach cvxpy an atom's conic form, and which cones a solver needs for it."""
    CANON_METHODS[atom] = functools.partial(_if_it_fits, conic_form)
    for cone in cones:
        getattr(cvxpy.atoms, _CONE_LISTS[cone]).append(atom)


def _if_it_fits(
    conic_form: Callable[..., Any], node: Any, args: list[Any], solver_context: Any = None
) -> Any:
    """It is no closure, since a problem that cvxpy has compiled is pickled with its conic forms."""
    require_memory(
        node.conic_bytes(getattr(solver_context, "solver_name", None)),
        f"The conic form of this {node.title}",
        'Use a smaller model, or method="cvxgraph" if cg.explain finds a method for it.',
    )
    return conic_form(node, args, solver_context)


def subexpressions(root: Any, stop_at: Callable[[Any], bool] | None = None) -> Iterator[Any]:
    """Yield every node at or under a problem, an expression or a constraint, once.

    ``partial_optimize`` holds a problem, and ``perspective`` an expression that is no argument.
    """
    seen, stack = set(), [root]
    while stack:
        if id(node := stack.pop()) in seen:
            continue
        seen.add(id(node))
        yield node
        kind: Any = type(node)
        if _is_a(kind, cp.Problem):
            stack += [*reversed(node.constraints), node.objective]
        elif stop_at is None or not stop_at(node):
            stack += reversed(node.args)
            if _is_a(kind, cp.perspective):
                stack.append(node.f)


def is_plainly_linear(constraint: Any) -> bool:
    """Tell by the classes of its nodes that a short constraint is real and linear.

    This knows only sums, multiples and entries, but is several times as fast as cvxpy's analysis.
    """
    return type(constraint) in (Inequality, Equality) and _degree(constraint.expr, 8) <= 1


def _degree(node: Any, depth: int) -> int:
    """Return 0 for a constant, 1 for a linear function, and more if that is not plain."""
    if (kind := type(node)) in _DEGREES:
        return 2 if node.is_complex() else _DEGREES[kind]
    if kind not in _ARITHMETIC or not depth:
        return 2
    degrees = [_degree(arg, depth - 1) for arg in node.args]
    if kind is Divide:
        return degrees[0] + 2 * degrees[1]
    return sum(degrees) if kind is cp.multiply else max(degrees)


def key_of(node: Any) -> Any:
    """Return what stood in the brackets of an indexed expression, and None for any other node."""
    return node.get_data()[-1] if isinstance(node, index | special_index) else None


def is_plain(node: Any) -> bool:
    """Tell whether a node is a function of its ``args`` alone, so that it can be copied."""
    is_known = isinstance(node, Atom | Leaf | cp.Constraint)
    return is_known and not isinstance(node, cp.perspective | SuppFuncAtom)


def makes_integers(node: Any) -> bool:
    """Tell whether cvxpy compiles a node to boolean variables that the problem does not list."""
    if isinstance(node, cp.FiniteSet):
        return bool(node.args[1].size > 1)
    return isinstance(node, LogicExpression) and not (isinstance(node, Not) or node.is_constant())


def semidefinite_side(node: Any) -> int:
    """Return about the side of the semidefinite cone that a stock node needs, or 0."""
    kind: Any = type(node)
    if _is_a(kind, cp.Variable):
        return node.shape[-1] if node.attributes["PSD"] or node.attributes["NSD"] else 0
    kinds: Any = cp.PSD, *cvxpy.atoms.PSD_ATOMS
    if _is_a(kind, kinds) and node.args[0].ndim > 1:
        return int(max(node.args[0].shape[-2:]))
    return 0


def use_plain_flags(variable: cp.Variable) -> None:
    """Restate attributes such as None, 1 or NumPy's booleans as Python's, which ``is`` can test."""
    for name, flag in variable.attributes.items():
        if name == "bounds" or isinstance(flag, bool):
            continue
        if name in ("boolean", "integer", "sparsity") and isinstance(flag, Sized) and len(flag):
            continue  # a list of entries
        variable.attributes[name] = bool(flag)
        if name in ("boolean", "integer"):  # cvxpy took the flag for such a list
            twin = cp.Variable(variable.shape, **{name: bool(flag)})
            setattr(variable, f"{name}_idx", getattr(twin, f"{name}_idx"))


def as_difference(constraint: Any) -> tuple[Any, bool] | None:
    """Return e and whether a constraint says e == 0 rather than e <= 0; None for a cone."""
    if isinstance(constraint, Inequality | Equality):
        return constraint.expr, isinstance(constraint, Equality)
    if isinstance(constraint, NonPos | Zero):
        return constraint.args[0], isinstance(constraint, Zero)
    return (-constraint.args[0], False) if isinstance(constraint, NonNeg) else None


def declared_entries(variable: cp.Variable, *kinds: str) -> Any:
    """Mark the entries with any of these attributes, each True, False, or an index of some."""
    entries = np.zeros(variable.size, dtype=bool)
    for flag in (variable.attributes[kind] for kind in kinds):
        if isinstance(flag, bool | np.bool_) or not flag:
            entries |= bool(flag)
        else:
            entries[np.ravel_multi_index(flag, max(variable.shape, (1,)))] = True
    return entries.reshape(variable.shape)


def substitute(node: Any, replacements: Mapping[int, Any]) -> Any:
    """Replace the nodes whose ``id`` is listed, copying those above them.

    A copied constraint keeps its own id.
    """
    if id(node) in replacements:
        return replacements[id(node)]
    args = [substitute(arg, replacements) for arg in node.args]
    if all(map(operator.is_, args, node.args)):
        return node
    # Not takes only what is declared boolean.
    return wraps.nonneg_wrap(1 - args[0]) if isinstance(node, Not) else node.copy(args)


def with_sign_of(original: Any, stand_in: Any) -> Any:
    """Let DCP analysis know of ``stand_in`` what it knows of the sign of ``original``."""
    if original.is_nonneg():
        return wraps.nonneg_wrap(stand_in)
    return wraps.nonpos_wrap(stand_in) if original.is_nonpos() else stand_in


def as_nonnegative(expr: Any) -> Any:
    return wraps.nonneg_wrap(expr)


def set_value(variable: cp.Variable, value: Floats | None) -> None:
    """Assign without validation, which refuses NaN and costs a copy."""
    variable.save_value(value)


@dataclass(frozen=True)
class ConicForm:
    """``minimise z' quadratic z / 2 + cost @ z + constant``, ``rows @ z + offset`` in the cones.

    ``columns`` maps the id of each variable without attributes to its first column. The variable
    that was asked for starts at ``first``.
    """

    quadratic: Sparse
    cost: Floats
    constant: float
    rows: Sparse
    offset: Floats
    cones: ConeProduct
    columns: Mapping[int, int]
    first: int
    _chain: Any
    _inverse_data: Any

    @classmethod
    def of(
        cls, problem: cp.Problem, variable: cp.Variable, *, quadratic: bool = False
    ) -> "ConicForm":
        """Without ``quadratic``, squares in the objective become cones too."""
        if any(map(makes_integers, subexpressions(problem))):
            raise cp.SolverError("a conic form would relax an integer constraint")
        # The default back end is the faster one on small problems, but knows only two axes.
        is_small = quadratic and all(n.ndim <= 2 for n in problem.variables() + problem.constants())
        data, chain, inverse_data = problem.get_problem_data(
            cp.SCS,
            ignore_dpp=True,
            canon_backend=None if is_small else cp.SCIPY_CANON_BACKEND,
            solver_opts={"use_quad_obj": quadratic},
        )
        for leaf in problem.variables():
            # This cache holds the id. A deep copy, which gets a new id, would abort on compiling.
            vars(leaf).pop("_lazy_canonical_form", None)
        dims, columns = data["dims"], data["param_prob"].var_id_to_col
        cones = ConeProduct(
            dims.zero, dims.nonneg, tuple(dims.soc), tuple(dims.psd), dims.exp, tuple(dims.p3d)
        )
        square = sp.csc_array(data.get("P", (data["c"].size,) * 2))
        objective = (square + square.T) / 2, data["c"], float(inverse_data[-1][settings.OFFSET])
        constraints = sp.csr_array(-data["A"]), data["b"], cones
        return cls(*objective, *constraints, columns, columns[variable.id], chain, inverse_data)

    def duals(self, row_duals: Floats) -> dict[int, Any]:
        """Return the duals by constraint id, given those of the rows, in the dual cones."""
        return dict(self._solution(np.zeros(self.cost.size), row_duals).dual_vars)

    def write(self, problem: cp.Problem, point: Floats, row_duals: Floats) -> None:
        """Set the variables, the duals and the value of the problem that was compiled."""
        clear_duals(problem)
        problem.unpack(self._solution(point, row_duals))

    def _solution(self, point: Floats, row_duals: Floats) -> Solution:
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0.0}
        return self._chain.invert({"x": point, "y": row_duals, "info": info}, self._inverse_data)


def clear_duals(problem: cp.Problem) -> None:
    """cvxpy would leave an omitted dual stale."""
    for constraint in problem.constraints:
        for variable in constraint.dual_variables:
            variable.save_value(None)

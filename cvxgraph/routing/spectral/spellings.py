"""Recognising cvxpy's own functions and inequalities of a Laplacian as spectral terms.

The matrix is read as a ``Pencil``. If the constant vector is an eigenvector, with the eigenvalue
``own``, the other eigenvalues are those of its graph plus a shift. If not, they are all those of
the graph with one more node, a ground. Each restatement is an identity, for weights of either sign.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import squareform

from cvxgraph._typing import Floats
from cvxgraph.adapter import internals
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.atoms.objective import OF_MATRICES, ObjectiveAtom
from cvxgraph.backends.spectral.model import functions
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.backends.spectral.oracles.oracle import Cut
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.parse.parts import Part, brief
from cvxgraph.routing.spectral import entries
from cvxgraph.routing.spectral.pencil import NoLaplacianError, Pencil

_EITHER = {  # cvxpy builds each of the second on the first
    "lambda_max": "lambda_max or lambda_min",
    "lambda_sum_largest": "lambda_sum_largest or lambda_sum_smallest",
}


@dataclass(frozen=True, eq=False)
class _Spec:
    term: SpectralTerm
    written: Any


class _Spelled(ObjectiveAtom):
    """It stands for a stock atom within one solve, and is never compiled."""

    spec: _Spec

    def __init__(self, w: cp.Expression, spec: _Spec) -> None:
        self.function = spec.term.function
        super().__init__(w, spec)

    def name(self) -> str:
        return brief(self.spec.written)

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.function.sign < 0, False

    def term(self) -> SpectralTerm:
        return self.spec.term


class Inequality(NamedTuple):
    """A matrix inequality that became a row on its ``atom``, and perhaps one on ``own``."""

    atom: ObjectiveAtom
    pencil: Pencil

    def dual(self, prices: Floats, cut: Cut) -> Floats:
        """Return the dual matrix, from the multipliers of the rows and the atom's cut."""
        pencil, size, nodes = self.pencil, self.pencil.size, self.atom.term().nodes
        # The slopes are squared distances, which give their points as in multidimensional scaling.
        outer = -squareform(cut.across(*np.triu_indices(nodes.size, 1))) / 2
        for _ in range(2):
            outer = nodes.centred(outer).T
        matrix = prices[0] * outer[:size, :size]
        if not nodes.is_grounded:  # the rest of the trace is on the constant vector
            matrix += max(prices.sum() - pencil.masses @ matrix.diagonal(), 0) / pencil.masses.sum()
        return matrix / np.outer(pencil.scale, pencil.scale)


@dataclass
class Restated:
    """The ``problem``, or a copy whose constraints keep their places.

    ``inequalities`` are by the id of the user's constraint. ``refusals`` say why others were left.
    """

    problem: cp.Problem
    inequalities: dict[int, Inequality] = field(default_factory=dict)
    refusals: list[str] = field(default_factory=list)


def restated(problem: cp.Problem) -> Restated:
    nodes, result = list(internals.subexpressions(problem)), Restated(problem)
    ours = [node for node in nodes if isinstance(node, GraphAtom) and not node.is_constant()]
    if ours and not any(isinstance(node, ObjectiveAtom) for node in ours):
        return result  # it belongs to another family
    read, found = entries.Reader(), {}
    numbers = {id(item): number for number, item in enumerate(problem.constraints)}
    for node in nodes:
        if isinstance(node, OF_MATRICES) and not node.args[0].is_constant():
            part = Part(node, numbers.get(id(node)))
            try:
                with part.blamed():
                    found[id(node)] = _restated(node, read, result)
            except NoLaplacianError as error:
                result.refusals.append(f"The matrix of {_named(part)} {error}.")
    if ours or found:
        found |= entries.summaries(problem, read, found)
    if found:
        objective = type(problem.objective)(internals.substitute(problem.objective.expr, found))
        constraints = [internals.substitute(item, found) for item in problem.constraints]
        result.problem = cp.Problem(objective, constraints)
    return result


def _named(part: Part) -> str:
    if part.number is not None:
        return f"constraint {part.number}"
    name = type(part.item).__name__
    return _EITHER.get(name, name)


def _restated(node: Any, read: entries.Reader, result: Restated) -> Any:
    shape = node.args[0].shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        raise NoLaplacianError(f"has shape {shape}, which no Laplacian has")
    matrix = read(node.args[0])
    if isinstance(node, cp.PSD):
        pencil = Pencil.of(matrix, is_inequality=True)
        constraint, atom = _inequality(node, pencil)
        result.inequalities[node.id] = Inequality(atom, pencil)
        return constraint
    if isinstance(node, cp.log_det | cp.tr_inv):
        return internals.with_sign_of(node, _smooth(node, Pencil.of(matrix)))
    # The largest eigenvalues of a matrix are the least of its negative.
    pencil = Pencil.of(matrix.times(-1.0) if isinstance(node, cp.lambda_max) else matrix)
    return internals.with_sign_of(node, _extreme(node, pencil))


def _smooth(node: Any, pencil: Pencil) -> cp.Expression:
    own, masses = pencil.own, pencil.masses
    fixed = None if own is None or own[:-1].any() or pencil.shift[:-1].any() else float(own[-1])
    if fixed is not None and fixed <= 0:
        raise NoLaplacianError(
            f"has the eigenvalue {fixed:g} at all weights, so it is never positive definite: "
            "add 11'/n to a Laplacian, or remove a node"
        )
    # A ground keeps L + I sparse. With 11'/n, the shift becomes an edge between every two nodes.
    if fixed and (pencil.level.any() or _constants(pencil).min() < 0):
        pencil = pencil.absorbed(-pencil.shift / masses.sum())
    else:
        pencil, fixed = pencil.absorbed(pencil.level), None
    if isinstance(node, cp.log_det):
        trees = _atom(node, pencil, functions.SignedLogTrees(), not fixed)
        return trees + (math.log(fixed * masses.sum()) if fixed else 0) - np.log(masses).sum()
    resistance = _atom(node, pencil, functions.SignedResistance(), not fixed)
    return resistance / resistance.term().size + (1 / fixed if fixed else 0)


def _extreme(node: Any, pencil: Pencil) -> cp.Expression:
    own, is_norm = pencil.own, isinstance(node, cp.sigma_max)
    is_grounded = own is None or bool(np.any([pencil.level[:-1], is_norm * pencil.shift[:-1]]))
    pencil = pencil.absorbed(pencil.level) if is_grounded else pencil
    shift = _shift(pencil)
    if is_norm:
        shift[:-1] = 0
        pinned = 0.0 if own is None or is_grounded else -abs(own[-1])
        function = Extremes(pinned=pinned, centre=-shift[-1], is_two_sided=True, sign=-1)
        return _atom(node, pencil.shifted(-shift), function, is_grounded)
    if (count := float(getattr(node, "k", 1))) >= pencil.size:
        raise NoLaplacianError("has no more eigenvalues than it sums, so write cp.trace")
    pinned = math.inf if is_grounded else pencil.level[-1] * pencil.masses.sum()
    least = _atom(node, pencil.shifted(-shift), Extremes(count, pinned), is_grounded)
    return -least - count * _affine(pencil, shift[None])[0]


def _inequality(node: Any, pencil: Pencil) -> tuple[cp.Constraint, _Spelled]:
    """``own`` must not be negative either. It caps the atom if it varies only with the shift."""
    own = pencil.own
    pencil = pencil.absorbed(pencil.level) if own is None else pencil
    # No tolerance is relative to a limit of zero, but a sweep of a Parameter may pass through it.
    if not ((shift := _shift(pencil)).any() or node.parameters()):
        raise NoLaplacianError("is compared with no multiple of I, or of I - 11'/n")
    rows, pinned = [], math.inf
    if own is not None and (own[:-1].any() or own[-1] < 0):
        if pencil.level[:-1].any():
            rows.append(_affine(pencil, own[None]))
        else:
            pinned = pencil.level[-1] * pencil.masses.sum()
    atom = _atom(node, pencil.shifted(-shift), Extremes(pinned=pinned), own is None)
    rows.insert(0, atom + _affine(pencil, shift[None]))
    return cp.hstack(rows) >= 0, atom


def _shift(pencil: Pencil) -> Floats:
    """Also take out what would leave the ground's constant weights of the wrong sign."""
    shift, sign = pencil.shift.copy(), np.sign(pencil.weights.values.sum()) or 1.0
    if pencil.own is None:
        shift[-1] = sign * min((sign * pencil.grounding).min(), 0)
    return shift


def _constants(pencil: Pencil) -> Floats:
    return np.r_[0.0, pencil.weights.values[:, [-1]].data]


def _affine(pencil: Pencil, rows: Any) -> cp.Expression:
    rows = sp.csr_array(rows)
    constant = rows[:, [-1]].toarray().ravel()
    return rows[:, :-1] @ pencil.flat + constant if rows[:, :-1].nnz else cp.Constant(constant)


def _atom(node: Any, pencil: Pencil, function: functions.Objective, is_grounded: bool) -> _Spelled:
    (tail, head), size = pencil.ends, pencil.size
    rows, masses = pencil.weights.values, pencil.masses
    if is_grounded:
        rows = sp.csr_array(sp.vstack([rows, pencil.ground.values]))
        tail, head = np.r_[tail, np.arange(size)], np.r_[head, np.full(size, size)]
        masses = np.r_[masses, np.inf]
    if not (_looks_like_laplacian(node, pencil, is_grounded) or entries.holds_laplacian(node)):
        raise NoLaplacianError("is no Laplacian plus a diagonal")
    varies, offset = np.diff(rows[:, :-1].indptr) > 0, rows[:, [-1]].toarray().ravel()
    if not varies.any():
        if not (node.parameters() and varies.size):  # a sweep of a factor may pass through zero
            raise NoLaplacianError("has no weight that varies, but only a multiple of I or of 11'")
        varies[0] = True
    order = np.r_[np.flatnonzero(varies), np.flatnonzero(~varies & (offset != 0))]
    weights = AffineMap(sp.eye_array(order.size, varies.sum(), format="csr"), offset[order])
    has_masses = (masses != 1).any() and not isinstance(function, functions.LogTrees)
    graph = masses.size, tail[order], head[order]
    term = SpectralTerm(function, *graph, weights, masses=masses if has_masses else None)
    return _Spelled(rows[varies][:, :-1] @ pencil.flat, _Spec(term, node))


def _looks_like_laplacian(node: Any, pencil: Pencil, is_grounded: bool) -> bool:
    """Every symmetric matrix is a grounded Laplacian, with weights of both signs."""
    weights, ground, last = pencil.weights.values, pencil.ground.values, pencil.level.size - 1
    if (weights.indices < last).any():
        columns, rates = np.r_[weights.indices, ground.indices], np.r_[weights.data, ground.data]
        rises, falls = (np.bincount(columns, sign * rates > 0, last)[:last] for sign in (1, -1))
        return not (is_grounded and (rises * falls).any())
    constants = _constants(pencil)
    is_diagonal = any(isinstance(n, internals.DiagVec) for n in internals.subexpressions(node))
    return is_diagonal and (constants.min() < 0) != (constants.max() > 0)

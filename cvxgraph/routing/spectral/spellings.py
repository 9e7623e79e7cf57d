"""Recognising cvxpy's own functions of a shifted Laplacian as spectral terms.

    M(x) = L(w(x)) + shift (I - 11'/n) + own 11'/n

has the eigenvalue ``own`` on the constant vector, and those of L plus the shift on the rest. M is
read from its entries, so it may be written in any way. Each restatement is an identity, for weights
of either sign.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.adapter import internals
from cvxgraph.atoms.base import GraphAtom
from cvxgraph.atoms.objective import OF_MATRICES, ObjectiveAtom
from cvxgraph.backends.spectral.model import functions
from cvxgraph.backends.spectral.model.extremes import Extremes
from cvxgraph.backends.spectral.model.instance import SpectralTerm
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part, brief

_NOISE = 1e-14  # of the terms of a sum


@dataclass(frozen=True, eq=False)
class _Spec:
    term: SpectralTerm
    text: str


class _Spelled(ObjectiveAtom):
    """It stands for a stock atom within one solve, and is never compiled."""

    spec: _Spec

    def __init__(self, w: cp.Expression, spec: _Spec) -> None:
        self.function = spec.term.function
        super().__init__(w, spec)

    def name(self) -> str:
        return self.spec.text

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.function.sign < 0, False

    def term(self) -> SpectralTerm:
        return self.spec.term


class _Matrix(NamedTuple):
    """``constant`` plus the Laplacian of the weights ``w``, on the pairs of nodes that vary."""

    tail: Ints
    head: Ints
    w: cp.Expression
    constant: Floats

    @property
    def own(self) -> float | None:
        """The constant vector's eigenvalue, if it is an eigenvector."""
        sums, noise = self.constant.sum(axis=1), _NOISE * np.abs(self.constant).sum(axis=1)
        own = float(sums[noise.argmin()])
        if (np.abs(sums - own) > noise + noise.min()).any():
            return None
        return own if abs(own) > noise.min() else 0.0

    def sparsest_shift(self, own: float) -> float:
        """A shift is a complete graph too. Return the one that leaves most other pairs empty."""
        size = len(self.constant)
        others = np.triu(np.ones((size, size), dtype=bool), 1)
        others[self.tail, self.head] = False
        entries = self.constant[others]
        usual = float(np.median(entries)) if entries.size else own / size
        if not 2 * (entries == usual).sum() > entries.size:
            return 0.0
        return _difference(own, size * usual).item()

    def atom(self, function: functions.Objective, level: float, node: Any) -> _Spelled:
        """``level`` is the constant's entry at a pair of nodes without an edge."""
        size, count = len(self.constant), self.tail.size
        fixed = np.triu(_difference(level, self.constant), 1)
        offset = fixed[self.tail, self.head]
        fixed[self.tail, self.head] = 0
        tail, head = np.nonzero(fixed)
        matrix = sp.eye_array(count + tail.size, count, format="csr")
        weights = AffineMap(matrix, np.r_[offset, fixed[tail, head]])
        term = SpectralTerm(function, size, np.r_[self.tail, tail], np.r_[self.head, head], weights)
        return _Spelled(self.w, _Spec(term, brief(node)))


def restated(problem: cp.Problem) -> cp.Problem:
    """Return the problem, or a copy whose constraints keep their ids."""
    nodes = list(internals.subexpressions(problem))
    ours = [node for node in nodes if isinstance(node, GraphAtom) and not node.is_constant()]
    if ours and not any(isinstance(node, ObjectiveAtom) for node in ours):
        return problem  # it belongs to another family
    found = {}
    for node in nodes:
        if isinstance(node, OF_MATRICES) and not node.is_constant():
            with Part(node).blamed():
                if (expr := _restated(node)) is not None:
                    found[id(node)] = internals.with_sign_of(node, expr)
    if not found:
        return problem
    objective = type(problem.objective)(internals.substitute(problem.objective.expr, found))
    return cp.Problem(objective, [internals.substitute(c, found) for c in problem.constraints])


def _restated(node: Any) -> cp.Expression | None:
    shape = node.args[0].shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
        return None
    size, form = shape[0], forms.read(node.args[0])
    # The largest eigenvalues of a matrix are the least of its negative.
    matrix = _matrix(form.times(-1.0) if isinstance(node, cp.lambda_max) else form, size)
    if matrix is None or (own := matrix.own) is None:
        if isinstance(node, cp.log_det) and (matrix := _grounded(form, size)) is not None:
            return matrix.atom(functions.SignedLogTrees(), 0.0, node)
        return None
    if isinstance(node, cp.log_det | cp.tr_inv):
        if own <= 0:  # it is never positive definite
            return None
        if isinstance(node, cp.tr_inv):
            return matrix.atom(functions.SignedResistance(), own / size, node) / size + 1 / own
        return matrix.atom(functions.SignedLogTrees(), own / size, node) + math.log(size * own)
    shift = matrix.sparsest_shift(own)
    pinned = _difference(own, shift).item()
    if isinstance(node, cp.sigma_max):
        function = Extremes(pinned=-abs(own), centre=-shift, is_two_sided=True, sign=-1)
        return matrix.atom(function, pinned / size, node)
    if (count := float(getattr(node, "k", 1))) >= size:
        return None
    return -matrix.atom(Extremes(count, pinned), pinned / size, node) - count * shift


def _matrix(form: Form, size: int) -> _Matrix | None:
    """Return None unless the form is symmetric, and what varies in it is a Laplacian."""
    constant = form.offset.reshape(size, size)
    if form.atoms() or not np.isfinite(constant).all() or _difference(constant, constant.T).any():
        return None
    variables = [variable for variable, _ in form.parts.values()]
    rates = sp.csr_array(sp.hstack([part for _, part in form.parts.values()]))
    entries = sp.coo_array(rates)
    (row, column), values = np.divmod(entries.row, size), entries.data
    mirrored = sp.csr_array((values, (column * size + row, entries.col)), shape=rates.shape)
    sums, sizes = (
        sp.csr_array((each, (row, entries.col)), shape=(size, rates.shape[1]))
        for each in (values, np.abs(values))
    )
    pairs = np.unique(entries.row[(row < column) & (values != 0)]).astype(np.int64)
    misses = abs(rates - mirrored) - _NOISE * abs(rates), abs(sums) - _NOISE * sizes
    if not pairs.size or not np.isfinite(values).all() or any(miss.max() > 0 for miss in misses):
        return None
    flat = cp.hstack([cp.vec(variable, order="C") for variable in variables])
    return _Matrix(*np.divmod(pairs, size), sp.csr_array(-rates[pairs]) @ flat, constant)


def _grounded(form: Form, size: int) -> _Matrix | None:
    """Read a Laplacian that lacks a node, and restore it: the matrix-tree theorem then applies.

    Every symmetric matrix is such a one, so here each variable must only raise weights, or only
    lower them.
    """
    border = sp.vstack([sp.eye_array(size), -np.ones((1, size))], format="csr")
    full = form.mapped(sp.kron(border, border, format="csr"))
    off_diagonal = np.flatnonzero(~np.eye(size + 1, dtype=bool))
    for _, rates in full.parts.values():
        rates = rates[off_diagonal]
        if (rates.maximum(0).sum(axis=0) * rates.minimum(0).sum(axis=0)).any():
            return None
    matrix = _matrix(full, size + 1)
    return matrix if matrix is not None and (matrix.head < size).any() else None


def _difference(one: Any, other: Any) -> Floats:
    apart = np.subtract(one, other)
    return np.where(np.abs(apart) > _NOISE * np.maximum(np.abs(one), np.abs(other)), apart, 0.0)

"""Reading a sparse matrix expression by its entries, where a ``Form`` has a row for every pair."""

import math
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.adapter import internals
from cvxgraph.domains.memory import require_memory
from cvxgraph.linalg.vectors import ROUNDING
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.parts import Part

_ZERO = Form({}, np.zeros(1))
_SAMPLE = 999  # entries of a dense constant, whose median may be its usual value


@dataclass(frozen=True)
class Entries:
    """Every entry is ``fill``, and those ``at`` these rising places in C order have ``form`` more.

    ``scale`` guesses what each row was multiplied by, as by the S of ``S @ L @ S``.
    """

    shape: tuple[int, ...]
    at: Ints
    form: Form
    fill: Form = _ZERO
    scale: Floats | None = None

    @classmethod
    def summed(cls, shape: tuple[int, ...], at: Ints, form: Form) -> "Entries":
        """The places may be in any order, and may repeat."""
        if at.size > 1 == math.prod(shape):
            return cls(shape, at[:1], form.total())
        order = np.argsort(at, kind="stable")
        if np.diff(places := at[order]).all():
            return cls(shape, places, form.take(order))
        places, slots = ranked(at, math.prod(shape))
        sums = sp.csr_array((np.ones(at.size), (slots, np.arange(at.size))))
        return cls(shape, places, form.mapped(sums))

    @property
    def is_filled(self) -> bool:
        return bool(self.fill.parts or self.fill.offset.any())

    @property
    def is_laplacian(self) -> bool:
        """Its rows and columns sum to zero. One random point tells, as they are affine."""
        rng, values = np.random.default_rng(0), self.form.offset
        for source, matrix in self.form.parts.values():
            values = values + matrix @ rng.uniform(1, 2, source.size)
        if self.is_filled or not values.size:
            return False
        sums = ((np.bincount(own, values), np.bincount(own, abs(values))) for own in self.indices)
        return all((abs(total) <= ROUNDING * size).all() for total, size in sums)

    @property
    def indices(self) -> tuple[Ints, ...]:
        return np.unravel_index(self.at, self.shape or (1,))

    def pick(self, places: Ints) -> Form:
        slots = np.searchsorted(self.at, places)
        slots[np.r_[self.at, -1][slots] != places] = self.at.size
        picked = Form.stack([self.form, _ZERO]).take(slots)
        return picked + self.fill.take(0 * places) if self.is_filled else picked

    def listed(self) -> "Entries":
        """Return it without a fill."""
        if not self.is_filled:
            return self
        _require(self.shape)
        places = np.arange(math.prod(self.shape))
        return replace(self, at=places, form=self.pick(places), fill=_ZERO)

    def moved(self, shape: tuple[int, ...], at: Ints) -> "Entries":
        return replace(Entries.summed(shape, at, self.form), fill=self.fill)

    def times(self, factor: float) -> "Entries":
        fill = self.fill.times(factor) if self.is_filled else _ZERO
        return replace(self, form=self.form.times(factor), fill=fill)

    def mapped(self, axis: int, matrix: Sparse) -> "Entries":
        """Multiply along one axis, by a matrix that has a row for each present index."""
        whole = self.listed()
        indices, shape = whole.indices, list(self.shape)
        products, shape[axis] = sp.coo_array(matrix[indices[axis]]), matrix.shape[1]
        after = [products.col if k == axis else own[products.row] for k, own in enumerate(indices)]
        places, slots = ranked(np.ravel_multi_index(after, shape), math.prod(shape))
        sums = sp.csr_array((products.data, (slots, products.row)), (places.size, whole.at.size))
        found = Entries(tuple(shape), places, whole.form.mapped(sums))
        if axis or len(shape) != 2:
            return replace(found, scale=self.scale)
        # Each row of S, or of S times an incidence matrix, has entries of one size.
        factors = matrix.data * np.repeat(self.row_factors, np.diff(matrix.indptr))
        scale, is_single = np.zeros(shape[0]), np.bincount(matrix.indices).max(initial=0) == 1
        scale[matrix.indices] = factors if is_single else abs(factors)
        is_alike = (abs(scale[matrix.indices]) == abs(factors)).all()
        return replace(found, scale=scale) if is_alike and scale.any() else found

    @property
    def row_factors(self) -> Floats:
        return np.ones(self.shape[0]) if self.scale is None else self.scale


class Reader:
    """It reads each node once, however often a problem uses it."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, Entries]] = {}

    def __call__(self, expr: Any) -> Entries:
        if id(expr) not in self._known:
            self._known[id(expr)] = expr, self._read(expr) or _whole(expr)
        return self._known[id(expr)][1]

    def _read(self, expr: Any) -> Entries | None:
        shape, args = expr.shape, expr.args
        if not args or not expr.size or max(each.ndim for each in (expr, *args)) > 2:
            return None
        if isinstance(expr, internals.Promote):
            return Entries(shape, np.empty(0, int), Form({}, np.empty(0)), forms.read(args[0]))
        if isinstance(expr, internals.Add):
            return self._sum(expr)
        if isinstance(expr, internals.MatMul | internals.Divide):
            return self._product(expr)
        if isinstance(expr, internals.Negate):
            return self(args[0]).times(-1.0)
        if isinstance(expr, internals.UNCHANGED):
            return self(args[0])
        if isinstance(expr, internals.DiagVec) and not expr.k:
            inner = self(args[0]).listed()
            return inner.moved(shape, inner.at * (shape[0] + 1))
        if isinstance(expr, cp.reshape):
            inner = self(args[0])
            places = np.ravel_multi_index(inner.indices, inner.shape or (1,), order=expr.order)
            indices = np.unravel_index(places, shape or (1,), order=expr.order)
            return inner.moved(shape, np.ravel_multi_index(indices, shape or (1,)))
        if isinstance(expr, cp.transpose) and expr.axes is None and expr.ndim == 2:
            inner = self(args[0])
            turned = inner.moved(shape, np.ravel_multi_index(inner.indices[::-1], shape))
            return replace(turned, scale=inner.scale if shape == inner.shape else None)
        if isinstance(expr, internals.Sum):
            inner = self(args[0]).listed()
            places = 0 * inner.at if expr.size == 1 else inner.indices[_kept_axis(expr)]
            return inner.moved(shape, places)
        return self._selection(expr) if args[0].ndim == 2 else None

    def _sum(self, expr: Any) -> Entries | None:
        if any(arg.shape != expr.shape for arg in expr.args):
            return None
        terms = [self(arg) for arg in expr.args]
        at, form = np.concatenate([t.at for t in terms]), Form.stack([t.form for t in terms])
        fill = sum((term.fill for term in terms if term.is_filled), _ZERO)
        # A diagonal matrix suits any scale, so that of the term with edges is kept.
        scaled = [t for t in terms if t.scale is not None and np.subtract(*t.indices).any()]
        scale = scaled[0].scale if scaled else None
        return replace(Entries.summed(expr.shape, at, form), fill=fill, scale=scale)

    def _selection(self, expr: Any) -> Entries | None:
        shape = expr.args[0].shape
        if isinstance(expr, internals.Trace | internals.DiagMat) and not getattr(expr, "k", 0):
            matrix, each = expr.args[0], np.arange(shape[0])
            if type(matrix) is internals.MatMul:  # all of a dense product has n^3 terms
                terms = self(cp.multiply(matrix.args[0], matrix.args[1].T)).listed()
                picked = terms.moved(each.shape, terms.indices[0]).pick(each)
            else:
                picked = self(matrix).pick(each * (shape[0] + 1))
            return Entries.summed(expr.shape, each % expr.size, picked)
        if (key := internals.key_of(expr)) is None:
            return None
        inner, counts = (
            self(expr.args[0]),
            np.arange(max(shape), dtype=np.min_scalar_type(max(shape))),
        )
        row = np.broadcast_to(counts[: shape[0], None], shape)[key]
        column = np.broadcast_to(counts[: shape[1]], shape)[key]
        if row.ndim != 2 or _varies(row, 1) or _varies(column, 0):
            places = np.ravel(np.ravel_multi_index((row, column), shape))
            return Entries(expr.shape, np.arange(places.size), inner.pick(places))
        found = replace(inner, fill=_ZERO)
        for axis, kept in enumerate((row[:, 0], column[0])):
            found = found.mapped(axis, sp.eye_array(shape[axis], format="csc")[:, kept].tocsr())
        return replace(found, fill=inner.fill)

    def _product(self, expr: Any) -> Entries | None:
        left, right = expr.args
        is_left_known = left.is_constant()
        if is_left_known and right.is_constant():  # the Laplacian stays the one that is multiplied
            is_left_known = not isinstance(expr, internals.Divide) and (
                not left.args or not is_sparse(left) or isinstance(left, internals.DiagVec)
            )
        known, unknown = (left, right) if is_left_known else (right, left)
        if not known.is_constant() or (is_left_known and isinstance(expr, internals.Divide)):
            return None
        if isinstance(expr, cp.multiply | internals.Divide):
            return self._elementwise(expr, known, unknown)
        if not (known.ndim and unknown.ndim):
            return None
        if not is_left_known:
            matrix = self._matrix(known).reshape(left.shape[-1], -1)
            found = self(unknown).mapped(unknown.ndim - 1, sp.csr_array(matrix))
        else:
            matrix = self._matrix(known).reshape(-1, right.shape[0])
            found = self(unknown).mapped(0, sp.csr_array(matrix.T))
        return replace(found, shape=expr.shape, scale=found.scale if expr.ndim == 2 else None)

    def _elementwise(self, expr: Any, known: Any, unknown: Any) -> Entries | None:
        if unknown.shape != expr.shape or known.shape not in ((), expr.shape):
            return None
        inner, is_ratio = self(unknown), isinstance(expr, internals.Divide)

        def factors(places: Ints) -> Floats:
            if isinstance(known, internals.Promote) or is_sparse(known):
                values = self(known).pick(places).offset
            else:
                value = np.broadcast_to(forms.constant(known), expr.shape or (1,))
                values = value[np.unravel_index(places, value.shape)]
            with np.errstate(divide="ignore"):
                return 1 / values if is_ratio else values

        if known.size == 1 or isinstance(known, internals.Promote):
            return inner.times(factors(np.zeros(1, int)).item())
        if not inner.at.size and not is_ratio:  # a scalar times a constant
            outer = self(known)
            form = inner.fill.take(0 * outer.at).times(outer.form.offset)
            fill = inner.fill.times(outer.fill.offset.item()) if outer.is_filled else _ZERO
            return replace(outer, form=form, fill=fill)
        inner, scale = inner.listed(), None
        own = factors(inner.at)
        if expr.ndim == 2:  # only an outer product scales rows
            (height, width), (row, column) = expr.shape, inner.indices
            left, top = factors(np.arange(height) * width), factors(np.arange(width))
            if np.allclose(own * top[0], left[row] * top[column], ROUNDING, 0):
                scale = inner.row_factors * left
        return replace(inner, form=inner.form.times(own), scale=scale)

    def _matrix(self, expr: Any) -> Any:
        if not expr.args or not is_sparse(expr):
            value = forms.constant(expr)
            return value if sp.issparse(value) else np.atleast_2d(value)
        found, shape = self(expr).listed(), (1, *expr.shape)[-2:]
        return sp.coo_array((found.form.offset, np.divmod(found.at, shape[1])), shape=shape)


def ranked(places: Ints, size: int) -> tuple[Ints, Ints]:
    """Return the distinct places below ``size`` in order, and the slot of each given one."""
    if size > 4 * places.size:
        return np.unique(places, return_inverse=True)
    is_present = np.zeros(size, bool)  # far quicker than sorting
    is_present[places] = True
    return np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[places]


def is_sparse(expr: Any) -> bool:
    """Tell whether it holds a sparse constant, or a diagonal matrix."""
    return any(map(_is_sparse_node, internals.subexpressions(expr)))


def holds_laplacian(expr: Any) -> bool:
    """Tell whether some part of it is a Laplacian, however that was built."""
    read, parts = Reader(), (n for n in internals.subexpressions(expr) if _is_square(n) and n.args)
    return any(read(n).is_laplacian for n in parts if not n.is_constant() or is_sparse(n))


def _is_square(node: Any) -> bool:
    return isinstance(node, cp.Expression) and node.ndim == 2 and node.shape[0] == node.shape[1]


def _is_sparse_node(node: Any) -> bool:
    return isinstance(node, internals.DiagVec) or (
        isinstance(node, cp.Constant | cp.Parameter) and sp.issparse(node.value)
    )


def _varies(indices: Any, axis: int) -> bool:
    """A slice of a broadcast array is one too, and need not be visited."""
    return bool(indices.strides[axis] and np.ptp(indices, axis=axis).any())


def _kept_axis(total: Any) -> int:
    return 1 - int(np.ravel(total.axis)[0]) % 2


def _whole(expr: Any) -> Entries:
    if expr.args or not expr.is_constant():
        _require(expr.shape)
        form = forms.read(expr)
        return Entries(expr.shape, np.arange(form.size), form)
    if sp.issparse(value := forms.constant(expr)):
        value = sp.coo_array(value)
        at = np.ravel_multi_index(value.coords, expr.shape)
        return Entries.summed(expr.shape, at, Form({}, value.data))
    usual = _usual(value) if value.ndim == 2 else 0.0
    at = np.flatnonzero(value != usual)
    own = value[np.unravel_index(at, value.shape)] if value.ndim else value.reshape(1)[at]
    form = Form({}, own) + Form({}, np.full(at.size, -usual))
    return Entries(expr.shape, at, form, Form({}, np.array([usual])))


def _usual(matrix: Floats) -> float:
    """Return the value that most entries off the diagonal have, or else 0."""
    row, column = np.random.default_rng(0).integers(0, matrix.shape, (_SAMPLE, 2)).T
    sample = np.sort(matrix[row, column][row != column])
    usual = float(sample[sample.size // 2]) if sample.size else 0.0
    return usual if math.isfinite(usual) and 2 * (sample == usual).sum() > sample.size else 0.0


def _require(shape: tuple[int, ...]) -> None:
    if len(shape) == 2:
        require_memory(100.0 * math.prod(shape), f"Reading all of a matrix of shape {shape}")


def as_expression(form: Form, shape: tuple[int, ...] | None = None) -> cp.Expression:
    """Its sources must be variables."""
    terms = [matrix @ cp.vec(variable, order="C") for variable, matrix in form.parts.values()]
    flat = sum(terms, cp.Constant(form.offset))
    return flat if shape is None else cp.reshape(flat, shape, order="C")


def summaries(problem: cp.Problem, read: Reader, done: dict[int, Any]) -> dict[int, Any]:
    """Restate each small affine function of a sparse matrix, such as a Laplacian's diagonal.

    The result is by the ids of the nodes. Those that are ``done`` are not looked into.
    """
    found: dict[int, Any] = {}

    def is_settled(node: Any) -> bool:
        if id(node) in done or id(node) in found:
            return True
        if isinstance(node, internals.AffAtom) and _shrinks(node) and node.is_affine():
            form = read(node).pick(np.arange(node.size))
            if not form.atoms():
                found[id(node)] = internals.with_sign_of(node, as_expression(form, node.shape))
        return id(node) in found

    if any(map(_is_spread, internals.subexpressions(problem))):
        constraints = (Part(item, number) for number, item in enumerate(problem.constraints))
        for part in (Part(problem.objective.expr), *constraints):
            with part.blamed():
                left = list(internals.subexpressions(part.item, stop_at=is_settled))
            for node in filter(_is_spread, left):
                if not node.is_constant():
                    _require(node.shape)
    return found


def _is_spread(node: Any) -> bool:
    """Tell whether it spreads a few numbers over a square matrix, as weights over a Laplacian."""
    if not (isinstance(node, cp.reshape | internals.DiagVec) and _is_square(node)):
        return False
    return is_sparse(node) and node.size > sum(variable.size for variable in node.variables())


def _shrinks(node: Any) -> bool:
    larger = (arg for arg in node.args if node.ndim < 2 and arg.args and arg.size > node.size)
    return any(_is_spread(each) for arg in larger for each in internals.subexpressions(arg))

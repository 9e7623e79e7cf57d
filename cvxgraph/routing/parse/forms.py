"""Reading a cvxpy expression as an affine function of its variables and nonlinear atoms.

This is far cheaper than compiling it, and keeps the atoms whole, to be recognised.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.adapter import internals
from cvxgraph.atoms.base import fortran
from cvxgraph.domains.checks import first_entry
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.parse.noise import NOISE, absolute, denoised, snapped
from cvxgraph.routing.parse.parts import brief


@dataclass(frozen=True)
class Form:
    """``offset`` plus a matrix times each source, a variable or an atom. All is in C order.

    Where terms were summed, ``sizes`` and ``offset_sizes`` hold the sums of their absolute values,
    and what cancelled to a rounding error of those is 0.
    """

    parts: dict[int, tuple[Any, Sparse]]  # by the id of the source
    offset: Floats
    sizes: dict[int, Sparse] = field(default_factory=dict)
    offset_sizes: Floats | None = None

    @classmethod
    def of_source(cls, source: Any) -> "Form":
        identity = sp.eye_array(source.size, format="csr")
        return cls({id(source): (source, identity)}, np.zeros(source.size))

    @classmethod
    def stack(cls, forms: Sequence["Form"]) -> "Form":
        if len(forms) == 1:
            return forms[0]
        ends = np.cumsum([0] + [form.size for form in forms])
        users: dict[int, list[int]] = {}
        for index, form in enumerate(forms):
            for key in form.parts:
                users.setdefault(key, []).append(index)
        parts, sizes = {}, {}
        for key, indices in users.items():
            own = [forms[index] for index in indices]
            rows = np.concatenate([np.arange(ends[index], ends[index + 1]) for index in indices])
            blocks = [form.parts[key][1] for form in own]
            parts[key] = own[0].parts[key][0], _placed(blocks, rows, ends[-1])
            if any(key in form.sizes for form in own):
                known = [f.sizes.get(key, abs(b)) for f, b in zip(own, blocks, strict=True)]
                sizes[key] = _placed(known, rows, ends[-1])
        offset = np.concatenate([form.offset for form in forms])
        offset, scale = snapped(offset, np.concatenate([form._scale for form in forms]))
        return cls(parts, offset, sizes, scale)

    @property
    def size(self) -> int:
        return self.offset.size

    @property
    def error(self) -> Floats | None:
        """What cancellation may have done to each offset, if there was any."""
        if (sizes := self.offset_sizes) is None:
            return None
        return np.where(np.abs(self.offset) < sizes, NOISE * sizes, 0.0)

    @property
    def _scale(self) -> Floats:
        return np.abs(self.offset) if self.offset_sizes is None else self.offset_sizes

    def term_sizes(self, key: int) -> Sparse:
        return self.sizes[key] if key in self.sizes else absolute(self.parts[key][1])

    def atoms(self) -> list[tuple[Any, Sparse]]:
        """Return the sources that are not variables, with their matrices."""
        return [part for part in self.parts.values() if not isinstance(part[0], cp.Variable)]

    def without(self, *sources: Any) -> "Form":
        dropped = {id(source) for source in sources}
        parts = {key: part for key, part in self.parts.items() if key not in dropped}
        return replace(self, parts=parts, sizes={k: m for k, m in self.sizes.items() if k in parts})

    def __add__(self, other: "Form") -> "Form":
        parts, sizes = self.parts | other.parts, self.sizes | other.sizes
        for key in self.parts.keys() & other.parts.keys():
            (source, first), (_, second) = self.parts[key], other.parts[key]
            total = first + second
            if key in sizes or total.nnz < first.nnz + second.nnz:
                sizes[key] = self.term_sizes(key) + other.term_sizes(key)
                total = denoised(total, sizes[key])
            parts[key] = source, total
        with np.errstate(invalid="ignore"):
            offset, scale = snapped(self.offset + other.offset, self._scale + other._scale)
        return Form(parts, offset, sizes, scale)

    def times(self, factor: Floats | float) -> "Form":
        """Multiply by a number, or each entry by its own."""
        parts = {key: (source, _scaled(m, factor)) for key, (source, m) in self.parts.items()}
        sizes = {key: _scaled(m, np.abs(factor)) for key, m in self.sizes.items()}
        with np.errstate(invalid="ignore"):
            scale = None if self.offset_sizes is None else self.offset_sizes * np.abs(factor)
            return Form(parts, self.offset * factor, sizes, scale)

    def take(self, entries: Ints) -> "Form":
        if entries.size == self.size and (entries == np.arange(self.size)).all():
            return self
        parts = {key: (source, matrix[entries]) for key, (source, matrix) in self.parts.items()}
        scale = None if self.offset_sizes is None else self.offset_sizes[entries]
        sizes = {key: matrix[entries] for key, matrix in self.sizes.items()}
        return Form(parts, self.offset[entries], sizes, scale)

    def mapped(self, left: Sparse) -> "Form":
        factors = absolute(left)
        return self._summed(lambda values: left @ values, lambda sizes: factors @ sizes)

    def total(self) -> "Form":
        return self._summed(_total, _total)

    def _summed(self, combine: Callable[[Any], Any], of_sizes: Callable[[Any], Any]) -> "Form":
        parts, sizes = {}, {}
        for key, (source, matrix) in self.parts.items():
            result = combine(matrix)
            if key in self.sizes or np.bincount(matrix.indices).max(initial=0) > 1:
                sizes[key] = of_sizes(self.term_sizes(key))
                result = denoised(result, sizes[key])
            parts[key] = source, result
        offset, scale = snapped(combine(self.offset), of_sizes(self._scale))
        return Form(parts, offset, sizes, scale)


def _placed(blocks: list[Sparse], rows: Ints, height: int) -> Sparse:
    """Stack the blocks in these rising rows of a matrix that is otherwise empty."""
    stacked = sp.vstack(blocks, format="csr")
    ends = np.zeros(height + 1, stacked.indptr.dtype)
    ends[rows + 1] = np.diff(stacked.indptr)
    ends = ends.cumsum(dtype=ends.dtype)
    return sp.csr_array((stacked.data, stacked.indices, ends), (height, stacked.shape[1]))


def read(expr: Any) -> Form:
    """Return the form of an expression, with every Parameter at its present value."""
    if expr.is_constant():
        value = constant(expr)
        if not isinstance(expr, internals.Add | internals.Negate):  # whose terms may cancel
            return Form({}, _dense(value).ravel())
    if isinstance(expr, internals.Add):
        first, *others = (spread(arg, expr.shape) for arg in expr.args)
        return sum(others, first)
    if isinstance(expr, internals.Negate):
        return read(expr.args[0]).times(-1.0)
    if isinstance(expr, internals.Not):
        return read(1 - expr.args[0])
    if isinstance(expr, cp.reshape) and expr.order == "C":
        return read(expr.args[0])
    if isinstance(expr, internals.SELECTIONS):
        return _selection(expr)
    is_sign_known = isinstance(expr, cp.abs | cp.norm1) and _is_plainly_nonnegative(expr.args[0])
    if is_sign_known and isinstance(expr, cp.abs):
        return read(expr.args[0])
    if is_sign_known or isinstance(expr, internals.Sum):
        form = read(expr.args[0])
        if expr.size == 1:
            return form.total()
        return form.mapped(sp.eye_array(expr.size, format="csr")[reduced_entry(expr)].T.tocsr())
    if isinstance(expr, internals.Trace):
        entries = np.arange(expr.args[0].size).reshape(expr.args[0].shape)
        form, diagonals = read(expr.args[0]), entries.diagonal(0, -2, -1).reshape(expr.size, -1)
        ends = np.arange(expr.size + 1) * diagonals.shape[1]
        sums = np.ones(diagonals.size), diagonals.ravel(), ends
        return form.mapped(sp.csr_array(sums, (expr.size, form.size)))
    if isinstance(expr, internals.MatMul | internals.Divide):
        return _product(expr)
    if isinstance(expr, internals.AffAtom) and expr.is_atom_affine():
        return _by_gradient(expr)
    return Form.of_source(expr)


def spread(expr: Any, shape: tuple[int, ...]) -> Form:
    """Read an expression and broadcast it."""
    if expr.size == math.prod(shape):
        return read(expr)
    return read(expr).take(np.broadcast_to(np.arange(expr.size).reshape(expr.shape), shape).ravel())


def reduced_entry(atom: Any) -> Ints:
    """For an atom that reduces axes, return the result's entry that each argument's feeds."""
    shape = atom.args[0].shape
    axes = range(len(shape)) if atom.axis is None else np.atleast_1d(atom.axis) % len(shape)
    kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
    return np.broadcast_to(np.arange(atom.size).reshape(kept), shape).ravel()


def constant(expr: Any) -> Any:
    """Return a constant's value in float64, dense or sparse. It may share the user's memory."""
    value = expr.value
    if np.iscomplexobj(value):
        raise StructureError(f"the data {brief(expr)} are complex. {TO_CVXPY}")
    value = value.astype(float) if sp.issparse(value) else np.asarray(value, dtype=float)
    if np.isnan(value.data if sp.issparse(value) else value).any():
        value = _dense(value)
        name = expr.name() if isinstance(expr, cp.Parameter) else "its data"
        raise ValueError(first_entry(name, value, np.isnan(value)))
    return value


def _is_plainly_nonnegative(expr: Any) -> bool:
    """Then its absolute value is itself, and an l1 norm of it is a budget."""
    return bool(expr.is_nonneg() and expr.is_affine())


def _dense(value: Any) -> Floats:
    return value.toarray() if sp.issparse(value) else value


def _total(rows: Any) -> Any:
    if not sp.issparse(rows):
        return rows.sum(keepdims=True)
    values = np.bincount(rows.indices, rows.data, rows.shape[1]).astype(float, copy=False)
    columns = np.flatnonzero(values).astype(np.int32)
    ends = np.array([0, columns.size], dtype=np.int32)
    return sp.csr_array((values[columns], columns, ends), shape=(1, values.size))


def _scaled(matrix: Sparse, factor: Floats | float) -> Sparse:
    factors = np.repeat(factor, np.diff(matrix.indptr)) if np.ndim(factor) else factor
    matrix = sp.csr_array((matrix.data * factors, matrix.indices, matrix.indptr), matrix.shape)
    if not matrix.data.all():
        matrix = matrix.copy()  # its indices are shared
        matrix.eliminate_zeros()
    return matrix


def _selection(expr: Any) -> Form:
    """Let the atom itself say which entries it picks, by running it on their positions."""
    positions, start = [], 0
    for arg in expr.args:
        positions.append(np.arange(start, start + arg.size).reshape(arg.shape))
        start += arg.size
    picked = np.asarray(expr.numeric(positions)).astype(np.intp, copy=False).ravel()
    return Form.stack([read(arg) for arg in expr.args]).take(picked)


def _product(expr: Any) -> Form:
    left, right = expr.args
    if not (left.is_constant() or right.is_constant()):
        return Form.of_source(expr)
    known, unknown = (left, right) if left.is_constant() else (right, left)
    value = constant(known)
    if isinstance(expr, cp.multiply | internals.Divide):
        factor = _dense(value)
        if isinstance(expr, internals.Divide):
            with np.errstate(divide="ignore"):
                factor = 1 / factor
        factor = factor.item() if factor.size == 1 else np.broadcast_to(factor, expr.shape).ravel()
        return spread(unknown, expr.shape).times(factor)
    if not (1 <= left.ndim <= 2 and 1 <= right.ndim <= 2):
        return Form.of_source(expr)
    if known is left:
        operator = sp.csr_array(value.reshape(-1, right.shape[0]))
        if right.ndim == 2:
            operator = sp.kron(operator, sp.eye_array(right.shape[1]), format="csr")
    else:
        matrix = sp.csr_array(value.reshape(left.shape[-1], -1))
        operator = sp.kron(sp.eye_array(left.size // left.shape[-1]), matrix.T, format="csr")
    return read(unknown).mapped(operator)


def _by_gradient(expr: Any) -> Form:
    """Read a rarer affine atom, such as cumsum or kron, from its derivative at zero."""
    if max(arg.ndim for arg in [expr, *expr.args]) > 2:
        return Form.of_source(expr)
    probes = [
        cp.Constant(constant(arg))
        if arg.is_constant()
        else cp.Variable(arg.shape, value=np.zeros(arg.shape))
        for arg in expr.args
    ]
    probed = expr.copy(probes)
    form, gradients = Form({}, _dense(constant(probed)).ravel()), probed.grad
    for arg, probe in zip(expr.args, probes, strict=True):
        if not arg.is_constant():
            gradient = gradients[probe]
            matrix = sp.csr_array(gradient.T if sp.issparse(gradient) else np.atleast_2d(gradient))
            rows, columns = np.argsort(fortran(expr.shape)), np.argsort(fortran(arg.shape))
            form += read(arg).mapped(matrix[rows][:, columns])
    return form

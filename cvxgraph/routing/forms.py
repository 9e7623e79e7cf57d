"""Reading a cvxpy expression as an affine function of its variables and nonlinear atoms.

This is far cheaper than compiling it, and keeps the atoms whole, to be recognised.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints, Sparse
from cvxgraph.atoms import internals
from cvxgraph.atoms.base import fortran
from cvxgraph.domains.checks import first_entry
from cvxgraph.routing.errors import TO_CVXPY, StructureError
from cvxgraph.routing.parts import brief


@dataclass(frozen=True)
class Form:
    """``offset`` plus a matrix times each source, a variable or an atom. All is in C order."""

    parts: dict[int, tuple[Any, Sparse]]  # by the id of the source
    offset: Floats

    @classmethod
    def of_source(cls, source: Any) -> "Form":
        identity = sp.eye_array(source.size, format="csr")
        return cls({id(source): (source, identity)}, np.zeros(source.size))

    @classmethod
    def stack(cls, forms: Sequence["Form"]) -> "Form":
        if len(forms) == 1:
            return forms[0]
        sources = {key: source for form in forms for key, (source, _) in form.parts.items()}
        parts = {}
        for key, source in sources.items():
            blocks = [
                form.parts[key][1] if key in form.parts else sp.csr_array((form.size, source.size))
                for form in forms
            ]
            parts[key] = source, sp.vstack(blocks, format="csr")
        return cls(parts, np.concatenate([form.offset for form in forms]))

    @property
    def size(self) -> int:
        return self.offset.size

    def atoms(self) -> list[tuple[Any, Sparse]]:
        """Return the sources that are not variables, with their matrices."""
        return [part for part in self.parts.values() if not isinstance(part[0], cp.Variable)]

    def without(self, *sources: Any) -> "Form":
        dropped = {id(source) for source in sources}
        return Form(
            {key: part for key, part in self.parts.items() if key not in dropped}, self.offset
        )

    def __add__(self, other: "Form") -> "Form":
        parts = dict(self.parts)
        for key, (source, matrix) in other.parts.items():
            parts[key] = source, parts[key][1] + matrix if key in parts else matrix
        with np.errstate(invalid="ignore"):
            return Form(parts, self.offset + other.offset)

    def times(self, factor: Floats | float) -> "Form":
        """Multiply by a number, or each entry by its own."""
        parts = {}
        for key, (source, matrix) in self.parts.items():
            data = np.repeat(factor, np.diff(matrix.indptr)) if np.ndim(factor) else factor
            entries = matrix.data * data, matrix.indices, matrix.indptr
            parts[key] = source, _pruned(sp.csr_array(entries, shape=matrix.shape))
        with np.errstate(invalid="ignore"):
            return Form(parts, self.offset * factor)

    def take(self, entries: Ints) -> "Form":
        if entries.size == self.size and (entries == np.arange(self.size)).all():
            return self
        parts = {key: (source, matrix[entries]) for key, (source, matrix) in self.parts.items()}
        return Form(parts, self.offset[entries])

    def mapped(self, left: Sparse) -> "Form":
        parts = {key: (source, left @ matrix) for key, (source, matrix) in self.parts.items()}
        return Form(parts, left @ self.offset)

    def total(self) -> "Form":
        parts = {key: (source, _row(m.sum(axis=0))) for key, (source, m) in self.parts.items()}
        return Form(parts, self.offset.sum(keepdims=True))


def read(expr: Any) -> Form:
    """Return the form of an expression, with every Parameter at its present value."""
    if expr.is_constant():
        return Form({}, _dense(constant(expr)).ravel())
    if isinstance(expr, internals.Add):
        first, *others = (spread(arg, expr.shape) for arg in expr.args)
        return sum(others, first)
    if isinstance(expr, internals.Negate):
        return read(expr.args[0]).times(-1.0)
    if isinstance(expr, internals.Not):
        return read(1 - expr.args[0])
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


def _row(values: Floats) -> Sparse:
    columns = np.flatnonzero(values).astype(np.int32)
    ends = np.array([0, columns.size], dtype=np.int32)
    return sp.csr_array((values[columns], columns, ends), shape=(1, values.size))


def _pruned(matrix: Sparse) -> Sparse:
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
        matrix = sp.csr_array(value.reshape(-1, right.shape[0]))
        operator = sp.kron(matrix, sp.eye_array(right.size // right.shape[0]), format="csr")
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

"""Recognising the nonlinear atoms that have a fast projection: maxima, norms and squares."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Ints
from cvxgraph.adapter import internals
from cvxgraph.atoms.gradient import GradientNorm
from cvxgraph.linalg.gram import gram_factor
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.forms import Form


class Pieces(NamedTuple):
    """Rows, the entry of the atom that each belongs to, and for a norm, its block."""

    form: Form
    entry: Ints
    block: Ints | None = None


def as_maximum(atom: Any) -> Pieces | None:
    """Write each entry of a convex atom, or of a concave one negated, as a maximum of rows."""
    if isinstance(atom, cp.maximum | cp.minimum):
        form = Form.stack([forms.spread(arg, atom.shape) for arg in atom.args])
        entry = np.tile(np.arange(atom.size), len(atom.args))
    elif isinstance(atom, cp.max | cp.min):
        form, entry = forms.read(atom.args[0]), forms.reduced_entry(atom)
    elif isinstance(atom, cp.abs | cp.norm_inf) and atom.args[0].is_affine():
        inner = forms.read(atom.args[0])
        entry = np.arange(atom.size) if isinstance(atom, cp.abs) else forms.reduced_entry(atom)
        form, entry = Form.stack([inner, inner.times(-1.0)]), np.tile(entry, 2)
    else:
        return None
    return Pieces(form.times(-1.0) if isinstance(atom, cp.minimum | cp.min) else form, entry)


def as_norms(atom: Any) -> Pieces | None:
    """Write each entry of an atom as a sum of Euclidean norms of blocks of rows."""
    if isinstance(atom, cp.abs | cp.norm1):
        own = np.arange(atom.args[0].size)
        entry = own if isinstance(atom, cp.abs) else forms.reduced_entry(atom)
        return Pieces(forms.read(atom.args[0]), entry, own)
    if isinstance(atom, internals.Pnorm) and atom.p == 2:
        entry = forms.reduced_entry(atom)
        return Pieces(forms.read(atom.args[0]), entry, entry)
    if isinstance(atom, GradientNorm) and atom.spec.norm < np.inf:
        stencil = atom.spec.domain._stencil()
        if not stencil.one_sided:
            entry = stencil.spread(np.arange(atom.size))
            block = entry if atom.spec.norm == 2 else np.arange(entry.size)
            return Pieces(forms.read(atom.args[0]).mapped(stencil.matrix()), entry, block)
    return None


def as_squares(atom: Any) -> Pieces | None:
    """Write each entry of an atom as a sum of squares of rows."""
    if isinstance(atom, internals.Power) and atom.p.value == 2:
        return Pieces(forms.read(atom.args[0]), np.arange(atom.size))
    if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
        divisor = forms.constant(atom.args[1]).item()
        if divisor > 0:
            return Pieces(forms.read(atom.args[0]).times(divisor**-0.5), forms.reduced_entry(atom))
    if isinstance(atom, cp.QuadForm) and atom.args[1].is_constant():
        sign = 1.0 if atom.is_atom_convex() else -1.0
        if (root := gram_factor(sign * sp.csr_array(forms.constant(atom.args[1])))) is not None:
            return Pieces(forms.read(atom.args[0]).mapped(root), np.zeros(root.shape[0], int))
    return None


def weighted(pieces: Pieces | None, factors: Floats) -> Pieces | None:
    """Fold each entry's factor into its rows. Returns None unless those rows are affine."""
    if pieces is None or pieces.form.atoms():
        return None
    used = np.flatnonzero(factors[pieces.entry])
    form = pieces.form.take(used).times(factors[pieces.entry[used]])
    block = None if pieces.block is None else np.unique(pieces.block[used], return_inverse=True)[1]
    return Pieces(form, pieces.entry[used], block)


def unfold_maxima(form: Form) -> tuple[Form, Ints | None]:
    """Rewrite ``form <= 0`` with a row for each piece of a maximum, as far as that goes.

    Also returns the original row behind each new one, or None if nothing changed.
    """
    origin = None
    while True:
        atoms = form.atoms()
        uses = sum((np.diff(matrix.indptr) for _, matrix in atoms), np.zeros(form.size, int))
        if uses.max(initial=0) != 1:
            return form, origin
        found = next(((a, m, p) for a, m in atoms if (p := as_maximum(a)) is not None), None)
        if found is None:
            return form, origin
        atom, matrix, pieces = found
        by_entry = np.argsort(pieces.entry, kind="stable").reshape(atom.size, -1)
        holds = np.diff(matrix.indptr) > 0
        rows = np.repeat(np.flatnonzero(holds), by_entry.shape[1])
        factor = np.repeat(np.abs(matrix.data), by_entry.shape[1])
        rest = form.without(atom)
        unfolded = rest.take(rows) + pieces.form.take(by_entry[matrix.indices].ravel()).times(
            factor
        )
        form = Form.stack([unfolded, rest.take(np.flatnonzero(~holds))])
        rows = np.r_[rows, np.flatnonzero(~holds)]
        origin = rows.astype(np.int32) if origin is None else origin[rows]

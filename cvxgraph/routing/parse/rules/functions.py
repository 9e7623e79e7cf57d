"""cvxpy's atoms, spelled in the functions of ``backends.terms``. A new atom is one row of a table.

A concave atom is spelled negated, so that every spelling is convex.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.adapter import internals
from cvxgraph.backends.terms import Elementwise, Function, coupled, scalars
from cvxgraph.routing.parse import forms
from cvxgraph.routing.parse.forms import Form
from cvxgraph.routing.parse.rules import shapes


class Sum(NamedTuple):
    """Each entry of an atom is ``affine`` plus ``weights * f(arguments)``, summed over its rows.

    ``entry`` is that of each row, or None if each has its own. ``f`` is a scalar function, or
    makes a function of several arguments from the weights.
    """

    f: scalars.Scalar | Callable[[Floats], Function]
    arguments: list[Form]
    weights: Floats | float = 1.0
    entry: Ints | None = None
    affine: Form | None = None

    def function(self, weights: Floats) -> Function:
        if not isinstance(self.f, scalars.Scalar):
            return self.f(weights)
        is_uniform = (weights == weights[0]).all()
        return Elementwise(
            self.f, np.broadcast_to(weights[0], weights.size) if is_uniform else weights
        )


class Coupled(NamedTuple):
    """A scalar atom. ``function`` makes it, times a weight, on the rows of ``argument``."""

    function: Callable[[float], Function]
    argument: Form


def spell(atom: Any) -> Sum | Coupled | None:
    """Return None for an atom that no row reads, or whose arguments are not affine and finite."""
    read = next((_ATOMS[kind] for kind in type(atom).__mro__ if kind in _ATOMS), None)
    with np.errstate(all="ignore"):
        found = (read and read(atom)) or _squares(atom)
    if found is None:
        return None
    rows = found.arguments if isinstance(found, Sum) else [found.argument]
    if isinstance(found, Sum) and found.affine is not None:
        rows = [*rows, found.affine]
    return None if any(f.atoms() or not np.isfinite(f.offset).all() for f in rows) else found


def _arguments(atom: Any) -> list[Form]:
    return [forms.spread(arg, atom.shape) for arg in atom.args]


def _constant(value: Floats | float, size: int) -> Form:
    return Form({}, np.full(size, value, dtype=float))


def _plain(scalar: scalars.Scalar) -> Callable[[Any], Sum]:
    return lambda atom: Sum(scalar, _arguments(atom))


def _log1p(atom: Any) -> Sum:
    return Sum(scalars.NegativeLog(), [_arguments(atom)[0] + _constant(1, atom.size)])


def _huber(atom: Any) -> Sum | None:
    if not atom.M.is_constant() or not 0 < (width := forms.constant(atom.M).item()) < math.inf:
        return None
    return Sum(scalars.Huber(), [_arguments(atom)[0].times(1 / width)], width**2)


def _power(atom: Any) -> Sum | None:
    p, (inner,) = forms.constant(atom.p).item(), atom.args
    if p in (0, 1) or not math.isfinite(p):
        return None
    if p > 1 and isinstance(inner, cp.maximum) and len(inner.args) == 2:
        zeros = [arg.is_constant() and arg.is_zero() for arg in inner.args]
        if any(zeros):
            return Sum(scalars.PosPower(p), [_arguments(inner)[zeros.index(True) - 1]])
    is_abs = p > 1 and isinstance(inner, cp.abs)
    if is_abs or (p > 1 and math.log2(p).is_integer()):  # cvxpy gives these no domain
        scalar = scalars.Square() if p == 2 else scalars.AbsPower(p)
        return Sum(scalar, _arguments(inner if is_abs else atom))
    return Sum(scalars.Power(p), _arguments(atom))


def _entr(atom: Any) -> Sum:
    return Sum(scalars.Entropy(), [_arguments(atom)[0].times(math.e)], 1 / math.e)


def _divergence(atom: Any) -> Sum | None:
    """``rel_entr(x, z)`` is x log(x / z), and ``kl_div`` adds z - x."""
    (x, z), is_kl = _arguments(atom), isinstance(atom, cp.kl_div)
    difference = z + x.times(-1.0) if is_kl else None
    if x.parts and z.parts:
        return Sum(coupled.RelativeEntropy, [x, z], affine=difference)
    if not ((known := (z if x.parts else x).offset) > 0).all():
        return None
    if z.parts:
        return Sum(scalars.NegativeLog(), [z.times(1 / known)], known, affine=difference)
    if is_kl:
        return Sum(scalars.Entropy(), [x.times(1 / known)], known, affine=z)
    return Sum(scalars.Entropy(), [x.times(math.e / known)], known / math.e)


def _norm1(atom: Any) -> Sum:
    return Sum(scalars.Abs(), [forms.read(atom.args[0])], entry=forms.reduced_entry(atom))


def _squares(atom: Any) -> Sum | None:
    squares = shapes.as_squares(atom)
    return squares and Sum(scalars.Square(), [squares.form], entry=squares.entry)


def _maximum(atom: Any) -> Sum:
    sign = 1.0 if isinstance(atom, cp.maximum) else -1.0
    pieces = sorted((f.times(sign) for f in _arguments(atom)), key=lambda form: len(form.parts))
    if len(pieces) > 2:
        return Sum(partial(coupled.Maximum, len(pieces)), pieces)
    return Sum(scalars.Pos(), [pieces[1] + pieces[0].times(-1.0)], affine=pieces[0])


def _sum_largest(atom: Any) -> Coupled | Sum | None:
    if atom.size > 1:
        return None
    rows = forms.read(atom.args[0])
    k = min(float(atom.k), rows.size) if isinstance(atom, cp.sum_largest) else 1.0
    if isinstance(atom, cp.min):
        rows = rows.times(-1.0)
    elif isinstance(atom, cp.norm_inf):
        rows = Form.stack([rows, rows.times(-1.0)])
    return Coupled(lambda weight: coupled.SumLargest(rows.size, weight, k), rows)


def _whole(kind: Callable[..., Function], atom: Any, *more: Any) -> Coupled | None:
    rows = Form.stack([forms.read(arg) for arg in atom.args])
    return None if atom.size > 1 else Coupled(lambda weight: kind(rows.size, weight, *more), rows)


def _quad_over_lin(atom: Any) -> Coupled | None:
    return None if atom.args[1].is_constant() else _whole(coupled.QuadOverLin, atom)


def _geo_mean(atom: Any) -> Coupled | None:
    shares, inner = np.array(atom.w, dtype=float), atom.args[0]
    if atom.size > 1 or shares.size != inner.size or not (shares > 0).all():
        return None
    rows = forms.read(inner).take(np.arange(inner.size).reshape(inner.shape).ravel(order="F"))
    return Coupled(lambda weight: coupled.GeoMean(rows.size, weight, shares), rows)


_ATOMS: dict[type, Callable[[Any], Sum | Coupled | None]] = {
    cp.abs: _plain(scalars.Abs()),
    cp.exp: _plain(scalars.Exp()),
    cp.log: _plain(scalars.NegativeLog()),
    cp.logistic: _plain(scalars.Logistic()),
    cp.log1p: _log1p,
    cp.huber: _huber,
    internals.Power: _power,
    cp.entr: _entr,
    cp.kl_div: _divergence,
    cp.rel_entr: _divergence,
    cp.maximum: _maximum,
    cp.minimum: _maximum,
    cp.norm1: _norm1,
    cp.sum_largest: _sum_largest,
    cp.max: _sum_largest,
    cp.min: _sum_largest,
    cp.norm_inf: _sum_largest,
    cp.log_sum_exp: partial(_whole, coupled.LogSumExp),
    internals.Pnorm: lambda atom: _whole(coupled.PNorm, atom, float(atom.p)),
    cp.GeoMean: _geo_mean,
    cp.quad_over_lin: _quad_over_lin,
}

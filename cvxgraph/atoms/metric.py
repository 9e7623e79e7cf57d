"""Anisotropic design: a metric W in each cell, under which a flow f costs sqrt(f' W f).

Each constraint lists its cells along one axis, in C order. With more batch axes than one, cvxpy
1.9 returns the duals of the wrong cells.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.atoms import arguments, conic
from cvxgraph.atoms.base import GraphAtom, jacobian
from cvxgraph.atoms.internals import register_atom
from cvxgraph.domains.checks import first_entry, real_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.linalg.symmetric import packed_size, unpacking


def metric_variable(domain: Domain, *, name: str | None = None) -> cp.Variable:
    """Return a variable with a symmetric matrix for each cell or group.

    Its shape is ``(*grid.shape, d, d)`` on a forward grid of d dimensions, and
    ``(num_groups, d, d)`` on an undirected graph whose groups all have d edges.
    """
    return cp.Variable(check_domain(domain)._metric_shape(), symmetric=True, name=name)


def anisotropic_lmi(domain: Domain, phi: Any, W: Any) -> cp.Constraint:
    """Return one batched constraint: ``[[W, g], [g', 1]] >> 0``, where g is the gradient of phi.

    With ``W = w**2 * I`` it says what ``gradient_cone(domain, phi, w)`` does.
    """
    metric = arguments.metric(check_domain(domain), W)
    return cp.PSD(Bordered(arguments.expression("phi", phi, domain._node_shape), metric, domain))


def metric_bounds(W: cp.Expression, lower: Any, upper: Any) -> list[cp.Constraint]:
    """Return the constraints ``lower * I << W`` and ``W << upper * I``, each one batched.

    A bound is a number, one per cell, or an expression. ``None`` or an infinite upper bound gives
    no constraint.
    """
    W, constraints = _matrices(W), []
    identity = np.eye(W.shape[-1]).reshape(1, -1)
    for name, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
        table = _table(W)
        if isinstance(bound, cp.Expression):
            column = cp.reshape(arguments.expression(name, bound, W.shape[:-2]), (-1, 1), order="C")
        elif bound is not None:
            values = real_array(name, bound, W.shape[:-2])
            if (bad := ~(values >= 0) | (np.isinf(values) & (sign > 0))).any():
                raise ValueError(f"{first_entry(name, values, bad)}, but it must be a number >= 0")
            column = values[np.isfinite(values)][:, None]
            if 0 < column.size < values.size:
                table = table[np.flatnonzero(np.isfinite(values))]
        if bound is not None and column.size:
            room = table - column @ identity if sign > 0 else column @ identity - table
            constraints.append(cp.PSD(cp.reshape(room, (column.size, *W.shape[-2:]), order="C")))
    return constraints


def metric_norm(W: Any, norm: str = "nuc") -> cp.Expression:
    """Return the nuclear (``"nuc"``) or Frobenius (``"fro"``) norm of each matrix: convex.

    Examples
    --------
    >>> metric_norm([[[3, 0], [0, 4]]], "nuc").value, metric_norm([[[3, 0], [0, 4]]], "fro").value
    (array([7.]), array([5.]))
    """
    if not isinstance(norm, str) or norm not in ("nuc", "fro"):
        raise ValueError(f"norm must be 'nuc' or 'fro', but it is {norm!r}")
    W = _matrices(W)
    if norm == "nuc":
        return NuclearNorms(W, None)
    return cp.reshape(cp.norm(_table(W), 2, axis=1), W.shape[:-2], order="C")


def traces(W: cp.Expression) -> cp.Expression:
    return cp.reshape(_table(W) @ np.eye(W.shape[-1]).ravel(), W.shape[:-2], order="C")


def _table(W: cp.Expression) -> cp.Expression:
    return cp.reshape(W, (math.prod(W.shape[:-2]), W.shape[-1] ** 2), order="C")


def _matrices(W: Any) -> cp.Expression:
    shape = W.shape if isinstance(W, cp.Expression) else np.shape(W)
    if len(shape) < 3 or shape[-1] != shape[-2]:
        raise ValueError(f"W has shape {shape}, but a metric field has (..., d, d)")
    return arguments.symmetric(W, shape)


class Bordered(GraphAtom):
    """The matrices [[W, g], [g', 1]]. It is affine, and exists to be recognised."""

    title = "anisotropic_lmi"
    spec: Domain

    def shape_from_args(self) -> tuple[int, ...]:
        *cells, side, _ = self.args[1].shape
        return math.prod(cells), side + 1, side + 1

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_concave(self) -> bool:
        return True

    def maps(self) -> tuple[Sparse, Sparse, Floats]:
        """Return the matrices on the potential and on the metric, and the offset."""
        by_slope, by_metric, corner = conic.bordering(self.args[1].shape)
        return by_slope @ self.spec._stencil().matrix(), by_metric, corner

    def numeric(self, values: list[Floats]) -> Floats:
        by_potential, by_metric, corner = self.maps()
        entries = by_potential @ np.ravel(values[0]) + by_metric @ np.ravel(values[1]) + corner
        return entries.reshape(self.shape)

    def _grad(self, values: list[Floats]) -> list[Sparse]:
        return [
            jacobian(m, arg.shape, self.shape)
            for m, arg in zip(self.maps(), self.args, strict=False)
        ]


class NuclearNorms(GraphAtom):
    title = "metric_norm"

    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape[:-2])

    def numeric(self, values: list[Floats]) -> Floats:
        return np.abs(np.linalg.eigvalsh((values[0] + values[0].mT) / 2)).sum(axis=-1)

    def _grad(self, values: list[Floats]) -> list[Sparse]:
        eigenvalues, vectors = np.linalg.eigh((values[0] + values[0].mT) / 2)
        signs = ((vectors * np.sign(eigenvalues)[..., None, :]) @ vectors.mT).ravel()
        starts = np.arange(self.size + 1) * (signs.size // self.size)
        derivative = sp.csr_array((signs, np.arange(signs.size), starts))
        return [jacobian(derivative, self.args[0].shape, self.shape)]


def _bordered_form(atom: Bordered, args: list[Any], solver_context: Any = None) -> Any:
    by_potential, by_metric, corner = atom.maps()
    entries = by_potential @ conic.flat(args[0]) + by_metric @ conic.flat(args[1]) + corner
    return cp.reshape(entries, atom.shape, order="C"), []


def _nuclear_form(atom: NuclearNorms, args: list[Any], solver_context: Any = None) -> Any:
    (W,) = args
    packed = cp.Variable(atom.size * packed_size(W.shape[-1]))
    bound = cp.reshape(unpacking(W.shape) @ packed, W.shape, order="C")
    return traces(bound), [cp.PSD(bound - W), cp.PSD(bound + W)]


register_atom(Bordered, _bordered_form)
register_atom(NuclearNorms, _nuclear_form, "psd")

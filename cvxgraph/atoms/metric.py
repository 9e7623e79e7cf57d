"""Anisotropic design: a metric W in each cell, under which a flow f costs sqrt(f' W f).

Each constraint lists its cells along one axis, in C order. With more batch axes than one, cvxpy
1.9 returns the duals of the wrong cells.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Bools, Floats, Sparse
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import GraphAtom, jacobian
from cvxgraph.atoms.inputs import arguments
from cvxgraph.domains.checks import first_entry, real_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.no_data import no_data
from cvxgraph.domains.readers import rasters
from cvxgraph.linalg.symmetric import packed_size, unpacking

_UNUSED = "_cvxgraph_unused"  # by this attribute of the variable, metric_bounds knows the mask


def metric_variable(domain: Domain, *, name: str | None = None) -> cp.Variable:
    """Return a variable with a symmetric matrix for each cell or group.

    Its shape is ``(*grid.shape, d, d)`` on a forward grid of d dimensions, and
    ``(num_groups, d, d)`` on an undirected graph whose groups all have d edges.

    Parameters
    ----------
    domain : Grid or Graph
    name : str, optional

    Returns
    -------
    cp.Variable

    Raises
    ------
    ValueError
        If the domain cannot carry a metric field.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> cg.metric_variable(cg.Grid((3, 4), scheme="forward")).shape
    (3, 4, 2, 2)
    """
    W = cp.Variable(check_domain(domain)._metric_shape(), symmetric=True, name=name)
    setattr(W, _UNUSED, domain._unused)
    return W


def anisotropic_lmi(domain: Domain, phi: Any, W: Any) -> cp.Constraint:
    """Return one batched constraint: ``[[W, g], [g', 1]] >> 0``, where g is the gradient of phi.

    With ``W = w**2 * I`` it says what ``gradient_cone(domain, phi, w)`` does.

    Parameters
    ----------
    domain : a forward Grid, or a Graph whose groups have one size
    phi : expression of the grid's shape, or with one entry per node
    W : expression of the shape of ``metric_variable(domain)``, or one constant matrix

    Returns
    -------
    cp.Constraint
        It and its dual value list the cells along one axis, in C order.

    Raises
    ------
    ValueError
        If a shape is wrong, or ``W`` is not symmetric and positive semidefinite.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> grid = cg.Grid((3, 4), scheme="forward")
    >>> cg.anisotropic_lmi(grid, cp.Variable((3, 4)), cg.metric_variable(grid)).shape
    (12, 3, 3)
    """
    W, phi = check_domain(domain)._aligned(W=W, phi=phi)
    metric = arguments.metric(domain, W)
    return cp.PSD(Bordered(arguments.potential(domain, phi), metric, domain))


def metric_bounds(W: cp.Expression, lower: Any, upper: Any) -> list[cp.Constraint]:
    """Return the constraints ``lower * I << W`` and ``W << upper * I``, each one batched.

    Parameters
    ----------
    W : expression of shape (..., d, d)
    lower, upper : a number, one per cell, an expression, or None
        None or an infinite upper bound gives no constraint. A masked entry bounds nothing, and
        nor does a code for no data under the mask of the grid of a ``metric_variable``.

    Returns
    -------
    list of cp.Constraint

    Raises
    ------
    ValueError
        If a shape is wrong, or a bound is negative or NaN.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> len(cg.metric_bounds(cg.metric_variable(cg.Grid((3, 4), scheme="forward")), 1, None))
    1
    """
    W, constraints = _matrices(W), []
    lower, upper = rasters.aligned(W.shape[:-2], None, {"lower": lower, "upper": upper})
    identity = np.eye(W.shape[-1]).reshape(1, -1)
    for name, bound, sign in (("lower", lower, 1), ("upper", upper, -1)):
        table = _table(W)
        if isinstance(bound, cp.Expression):
            column = cp.reshape(arguments.expression(name, bound, W.shape[:-2]), (-1, 1), order="C")
        elif bound is not None:
            values = real_array(name, bound, W.shape[:-2])
            values[_without_data(W, bound, values)] = 0 if sign > 0 else np.inf
            if (bad := ~(values >= 0) | (np.isinf(values) & (sign > 0))).any():
                raise ValueError(f"{first_entry(name, values, bad)}, but it must be a number >= 0")
            column = values[np.isfinite(values)][:, None]
            if 0 < column.size < values.size:
                table = table[np.flatnonzero(np.isfinite(values))]
        if bound is not None and column.size:
            level = cp.matmul(column, identity)  # unevaluated, it holds one number a cell
            room = table - level if sign > 0 else level - table
            constraints.append(cp.PSD(cp.reshape(room, (column.size, *W.shape[-2:]), order="C")))
    return constraints


def _without_data(W: cp.Expression, bound: Any, values: Floats) -> Bools:
    marked = np.broadcast_to(np.ma.getmaskarray(bound), values.shape)
    for variable in W.variables() if np.ndim(bound) else ():
        if (unused := getattr(variable, _UNUSED, None)) is not None and variable.shape == W.shape:
            marked = marked | no_data(values, unused) | (unused & (values < 0))
    return marked


def metric_norm(W: Any, norm: str = "nuc") -> cp.Expression:
    """Return the nuclear (``"nuc"``) or Frobenius (``"fro"``) norm of each matrix: convex.

    Parameters
    ----------
    W : expression or array of shape (..., d, d)
        A metric field.
    norm : {"nuc", "fro"}

    Returns
    -------
    cp.Expression
        Nonnegative, of shape ``W.shape[:-2]``.

    Raises
    ------
    ValueError
        If ``W`` is not a field of square matrices, or ``norm`` is neither name.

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

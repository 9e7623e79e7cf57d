"""Atoms on a potential's gradient: its norm, the cone that bounds it, and its congestion cost."""

import math
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgraph._typing import Floats, Sparse
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import GraphAtom, in_domain, jacobian
from cvxgraph.atoms.inputs import arguments
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.stencil import Stencil, dual_norm


@dataclass(frozen=True)
class Gradient:
    """``norm`` is that of the slopes, the dual of the flow's."""

    domain: Domain
    norm: float
    power: float = 1


def gradient_norm(domain: Domain, phi: Any, p: float = 2) -> cp.Expression:
    """Return the p-norm of the gradient of ``phi``: convex, one entry per cell or group.

    On an upwind grid and along a directed edge, only a rise counts. On a grid with diagonals it is
    the least weight under which no move into the cell costs less than ``phi`` rises along it.

    Parameters
    ----------
    domain : Grid or Graph
    phi : expression of the grid's shape, or with one entry per node
    p : 1, 2 or np.inf

    Returns
    -------
    cp.Expression
        Of the grid's shape, or with one entry per group. It is 0 in masked cells.

    Raises
    ------
    ValueError
        If ``phi`` has the wrong shape or is not finite in an open cell, or ``p`` is another number.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> cg.gradient_norm(cg.Grid((2, 2), scheme="forward"), [[0, 3], [4, 4]]).value
    array([[5., 1.],
           [0., 0.]])
    """
    spec = Gradient(check_domain(domain), arguments.norm("p", p, domain))
    (phi,) = domain._aligned(phi=phi)
    atom = EuclideanGradientNorm if conic.needs_soc(domain._widest, spec.norm) else GradientNorm
    return atom(arguments.potential(domain, phi), spec)


def gradient_cone(domain: Domain, phi: Any, w: Any, *, flow_norm: float = 2) -> cp.Constraint:
    """Return the constraint that the gradient of ``phi`` is at most ``w``, in the dual norm.

    Parameters
    ----------
    domain : Grid or Graph
    phi : expression of the grid's shape, or with one entry per node
    w : expression with one nonnegative weight per cell or group
        It is read as in ``geodesic_distance``: an infinite weight limits nothing.
    flow_norm : 1, 2 or np.inf

    Returns
    -------
    cp.Constraint
        Its dual value is the size of the flow through each cell or group.

    Raises
    ------
    ValueError
        If a shape is wrong, or a weight is negative or NaN.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> phi = cp.Variable(3)
    >>> cone = cg.gradient_cone(cg.Graph([(0, 1), (1, 2)]), phi, [2, 3])
    >>> round(float(cp.Problem(cp.Maximize(phi[2] - phi[0]), [cone]).solve()), 4)
    5.0
    """
    norm = dual_norm(arguments.norm("flow_norm", flow_norm, domain))
    w, phi = check_domain(domain)._aligned(w=w, phi=phi)
    domain, weights = arguments.on_open_part(domain, w)
    return gradient_norm(domain, phi, norm) <= weights


def gradient_cost(
    domain: Domain, phi: Any, w: Any, power: float, *, flow_norm: float = 2
) -> cp.Expression:
    """Return the conjugate of the flow cost ``sum(w * |f|**power)`` at the gradient of ``phi``.

    With q = ``power`` > 1 and 1/p + 1/q = 1 it is the sum of (q - 1) / q^p |g|^p / w^(p - 1),
    where |g| is the dual norm of the gradient. It is convex, and falls as ``w`` rises.
    Subtracting it from ``phi[target] - phi[source]`` and maximising gives the congested distance.

    Parameters
    ----------
    domain : Grid or Graph
    phi : expression of the grid's shape, or with one entry per node
    w : expression with one nonnegative weight per cell or group, as in ``geodesic_distance``
    power : float, above 1
    flow_norm : 1, 2 or np.inf

    Returns
    -------
    cp.Expression
        A nonnegative scalar.

    Raises
    ------
    ValueError
        If a shape is wrong, a weight is negative or NaN, or ``power`` is not above 1.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> cg.gradient_cost(cg.Graph([(0, 1)]), [0, 4], [2], 2).value
    2.0
    """
    norm = dual_norm(arguments.norm("flow_norm", flow_norm, domain))
    arguments.refuse_diagonals(domain, "gradient_cost")
    w, phi = check_domain(domain)._aligned(w=w, phi=phi)
    domain, weights = arguments.on_open_part(domain, w)
    spec = Gradient(domain, norm, arguments.power(power, domain, strict=True))
    atom = GradientCost if spec.power == 2 else PowerGradientCost
    return atom(arguments.potential(domain, phi), weights, spec)


class GradientNorm(GraphAtom):
    title = "gradient_norm"
    spec: Gradient

    def shape_from_args(self) -> tuple[int, ...]:
        return self.spec.domain._weight_shape

    def numeric(self, values: list[Floats]) -> Floats:
        stencil = self.spec.domain._stencil()
        return stencil.slope_norms(_flat(values[0]), self.spec.norm).reshape(self.shape)

    def _grad(self, values: list[Floats]) -> list[Sparse]:
        derivative = _norm_derivative(self.spec.domain._stencil(), _flat(values[0]), self.spec.norm)
        return [jacobian(derivative, self.args[0].shape, self.shape)]


class EuclideanGradientNorm(GradientNorm):
    """The case that needs second-order cones; cvxpy picks solvers by an atom's class."""


class GradientCost(GraphAtom):
    title = "gradient_cost"
    spec: Gradient

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def is_decr(self, idx: int) -> bool:
        return idx == 1

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[1] >= 0]

    def numeric(self, values: list[Floats]) -> float:
        unused = self.spec.domain._unused
        weights = in_domain(values[1] if unused is None else np.where(unused, 0, values[1]))
        if weights is None:
            return math.inf
        flow = self._flow(_flat(values[0]), weights)
        if np.isinf(flow).any():
            return math.inf
        return float((self.spec.power - 1) * (weights * flow**self.spec.power).sum())

    def _grad(self, values: list[Floats]) -> list[Sparse | None]:
        potential, weights = _flat(values[0]), _flat(values[1])
        if not (weights > 0).all():
            return [None, None]
        flow = self._flow(potential, weights)
        by_potential = flow @ _norm_derivative(
            self.spec.domain._stencil(), potential, self.spec.norm
        )
        rows = by_potential, -(flow**self.spec.power)
        return [
            jacobian(row[None], arg.shape, ()) for row, arg in zip(rows, self.args, strict=True)
        ]

    def _flow(self, potential: Floats, weights: Floats) -> Floats:
        """Return the size of the flow whose marginal cost equals the gradient."""
        q = self.spec.power
        norms = self.spec.domain._stencil().slope_norms(potential, self.spec.norm)
        # Where a solver drove a weight to zero, the slope that it left there is noise.
        noise = (weights == 0) & (norms <= 1e-4 * norms.max(initial=0))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(noise, 0.0, norms / (q * weights)) ** (1 / (q - 1))


class PowerGradientCost(GradientCost):
    """The case that needs power cones."""


def _flat(value: Any) -> Floats:
    return np.asarray(value, dtype=float).ravel()


def _norm_derivative(stencil: Stencil, potential: Floats, p: float) -> Sparse:
    """Return a subgradient of each group's norm: groups by nodes."""
    group = conic.picker(stencil.spread(np.arange(stencil.num_groups)), stencil.num_groups)
    return group.T @ sp.diags_array(stencil.norm_rates(potential, p)) @ stencil.matrix()


def _norm_form(atom: GradientNorm, args: list[Any], solver_context: Any = None) -> Any:
    stencil, bound = atom.spec.domain._stencil(), cp.Variable(atom.size)
    slopes = stencil.matrix() @ conic.flat(args[0])
    constraints = conic.norms_at_most(stencil, slopes, bound, atom.spec.norm)
    return cp.reshape(bound, atom.shape, order="C"), constraints


def _cost_form(atom: GradientCost, args: list[Any], solver_context: Any = None) -> Any:
    stencil = atom.spec.domain._stencil()
    slopes = stencil.matrix() @ conic.flat(args[0])
    return conic.congestion(stencil, slopes, conic.flat(args[1]), atom.spec.norm, atom.spec.power)


register_atom(GradientNorm, _norm_form)
register_atom(EuclideanGradientNorm, _norm_form, "soc")
register_atom(GradientCost, _cost_form, "soc")
register_atom(PowerGradientCost, _cost_form, "soc", "power")

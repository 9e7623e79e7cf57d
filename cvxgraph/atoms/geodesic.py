"""The geodesic distance as a concave function of the weights."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.atoms import arguments, conic
from cvxgraph.atoms.base import SolvedAtom, in_domain
from cvxgraph.atoms.internals import register_atom
from cvxgraph.backends.geodesic.instance import Field
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.stencil import dual_norm
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.symmetric import pack, unpack

_VALUE_TOL, _VALUE_MAX_ITERS = 2e-5, 2000


def geodesic_distance(
    domain: Domain, w: Any, sources: Any, targets: Any, *, flow_norm: float = 2, power: float = 1
) -> cp.Expression:
    """Return the distance from the nearest source to the nearest target: concave in ``w``.

    It is the least cost ``sum(w * |f|**power)`` of a unit flow f, where ``|f|`` is the
    ``flow_norm`` of the flow in a cell or group. It is infinite if no route exists.

    Parameters
    ----------
    domain : Grid or Graph
    w : expression with one nonnegative weight per cell or group, or a metric field
        Under a metric W, as from ``metric_variable``, the cost is ``sum(sqrt(f' W f))``.
        Whatever lies under a grid's mask is ignored. An infinite cost is impassable, also as a
        term or a factor, and so is a masked entry of an array. On a graph, a dict from edges or a
        function of (u, v) will do too.
    sources, targets : a place, a list of places, flags, or what ``np.where`` returns
        The distance is 0 if they share a place.
    flow_norm : 1, 2 or np.inf
    power : float, at least 1
        Above 1 the flow is congested, and spreads over several routes.

    Returns
    -------
    cp.Expression
        A nonnegative scalar.

    Raises
    ------
    ValueError
        If a weight is negative or NaN, a shape is wrong, or a place is unknown, ambiguous or on
        a barrier.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> cg.geodesic_distance(cg.Grid((1, 4)), [[9, 1, 2, 3]], (0, 0), (0, 3)).value
    6.0
    """
    norm, power = arguments.norm("flow_norm", flow_norm), arguments.power(power)
    w = w if isinstance(w, cp.Expression) else check_domain(domain)._ordered("w", w)
    if arguments.depth(w) == len(check_domain(domain)._weight_shape) + 2:
        if (norm, power) != (2, 1):
            raise ValueError("a metric field sets the flow's cost itself: omit flow_norm and power")
        route = Route(*domain._terminals(sources, targets), norm, power)
        return MetricDistance(arguments.metric(domain, w), route)
    weights, closed = arguments.costs(domain, w)
    route = Route(*domain._terminals(sources, targets, closed), norm, power)
    if route.power not in (1, 2):
        atom: type[GeodesicDistance] = PowerDistance
    elif route.power == 2 or conic.needs_soc(domain._widest, norm):
        atom = EuclideanDistance
    else:
        atom = GeodesicDistance
    return atom(weights, route)


@dataclass(frozen=True, eq=False)
class Route:
    """All of a distance but its weights. ``sources`` and ``targets`` are node numbers."""

    domain: Domain
    sources: Ints
    targets: Ints
    flow_norm: float = 2
    power: float = 1

    @property
    def is_empty(self) -> bool:
        """The route ends where it starts."""
        return bool(self.sources[0] == self.targets[0])

    def unit_field(self, *, is_metric: bool) -> Field | None:
        """Return the field of a unit flow, or None if no route exists."""
        from cvxgraph.backends.geodesic import network

        stencil = self.domain._stencil()
        identity = AffineMap(None, np.zeros(stencil.num_groups))
        field = Field(
            stencil,
            identity,
            supply=np.ones(1),
            flow_norm=self.flow_norm,
            power=self.power,
            is_metric=is_metric,
        )
        connected = self.domain._surely_connected
        return network.between(field, self.sources, self.targets, connected=connected).field


class GeodesicDistance(SolvedAtom):
    title = "geodesic_distance"
    spec: Route
    is_metric = False
    _degree = 1.0  # of homogeneity
    _clarabel_limit = 4000  # entries; beyond it ADMM evaluates a distance that no sweep can

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return True

    def _evaluate(self, value: Floats, *, gradient: bool) -> tuple[float, Floats | None]:
        from cvxgraph.backends.geodesic import distance

        if (unused := self.spec.domain._unused) is not None:
            value = np.array(value, dtype=float)
            value[unused] = np.eye(value.shape[-1]) if self.is_metric else 0
        if np.isnan(value).any():
            return math.nan, None
        if (weights := self._in_domain(value)) is None:
            return -math.inf, None
        if self.spec.is_empty:
            return 0.0, np.zeros(weights.size)
        if (field := self.spec.unit_field(is_metric=self.is_metric)) is None:
            return math.inf, None
        if distance.is_exact(field):
            return distance.by_sweep(field, weights, gradient=gradient)
        if weights.size <= self._clarabel_limit and (found := self._by_clarabel(weights)):
            return found
        return self._by_admm(field, weights)

    def _in_domain(self, value: Floats) -> Floats | None:
        return in_domain(value)

    def _by_admm(self, field: Field, weights: Floats) -> tuple[float, Floats]:
        from cvxgraph.backends.geodesic import distance

        lower, upper, slope = distance.by_admm(field, weights, _VALUE_TOL, _VALUE_MAX_ITERS)
        # Where the bounds stay apart, it is the potential that lags, not the flow.
        return (lower + upper) / 2 if upper - lower <= 50 * _VALUE_TOL * upper else upper, slope

    def _by_clarabel(self, weights: Floats) -> tuple[float, Floats] | None:
        # The distance is homogeneous, so solve it at a scale that suits Clarabel's tolerances.
        unit = float(np.median(weights[weights > 0])) if weights.any() else 1.0
        w = cp.Variable(weights.size)
        value, constraints = _conic_form(self, [w])
        fixed = w == weights / unit
        problem = cp.Problem(cp.Maximize(value), [*constraints, fixed])
        try:
            with warnings.catch_warnings(action="ignore"):  # an inaccurate answer is not used
                problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        except cp.SolverError:
            return None
        if problem.status != cp.OPTIMAL:
            return None
        slope = fixed.dual_value if self.is_metric else np.maximum(fixed.dual_value, 0)
        return unit**self._degree * max(float(problem.value), 0), unit ** (self._degree - 1) * slope


class MetricDistance(GeodesicDistance):
    is_metric = True
    _degree = 0.5

    def is_incr(self, idx: int) -> bool:
        return False  # it rises with the matrices, but not with each of their entries

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >> 0]

    def _in_domain(self, value: Floats) -> Floats | None:
        eigenvalues, vectors = np.linalg.eigh((value + value.mT) / 2)
        if (clipped := in_domain(eigenvalues)) is None:
            return None
        return ((vectors * clipped.reshape(eigenvalues.shape)[..., None, :]) @ vectors.mT).ravel()

    def _by_admm(self, field: Field, weights: Floats) -> tuple[float, Floats]:
        value, slope = super()._by_admm(field, pack(weights.reshape(self.args[0].shape)).ravel())
        return value, unpack(slope, field.side).ravel()


class EuclideanDistance(GeodesicDistance):
    """The case that needs second-order cones; cvxpy picks solvers by an atom's class."""


class PowerDistance(GeodesicDistance):
    """The case that needs power cones."""


def terminal_slopes(route: Route) -> tuple[cp.Expression, cp.Expression]:
    """Return the slopes of a new potential, 0 on the sources and level on the targets, and its
    rise from these to those.
    """
    stencil = route.domain._stencil()
    label = np.arange(stencil.num_nodes)
    label[route.targets] = route.targets[0]
    free = np.zeros(label.size, dtype=bool)
    free[label[np.r_[stencil.tail[stencil.present], stencil.head[stencil.present]]]] = True
    free[route.sources], free[route.targets[0]] = False, True
    potential = cp.Variable(int(free.sum()))
    slopes = stencil.merged(label, label.size).matrix()[:, free] @ potential
    return slopes, potential[int(free[: route.targets[0]].sum())]


def _conic_form(atom: GeodesicDistance, args: list[Any], solver_context: Any = None) -> Any:
    route, weights = atom.spec, conic.flat(args[0])
    stencil, norm = route.domain._stencil(), dual_norm(route.flow_norm)
    if route.is_empty:
        zero = cp.Variable()
        return zero, [zero == 0, cp.PSD(args[0]) if atom.is_metric else weights >= 0]
    slopes, rise = terminal_slopes(route)
    if atom.is_metric:
        by_slope, by_metric, corner = conic.bordering(shape := atom.args[0].shape)
        entries = by_slope @ slopes + by_metric @ weights + corner
        blocks = cp.reshape(entries, (stencil.num_groups, shape[-1] + 1, shape[-1] + 1), order="C")
        return rise, [cp.PSD(blocks)]
    if route.power == 1:
        return rise, conic.norms_at_most(stencil, slopes, weights, norm)
    cost, constraints = conic.congestion(stencil, slopes, weights, norm, route.power)
    return rise - cost, constraints


register_atom(GeodesicDistance, _conic_form)
register_atom(EuclideanDistance, _conic_form, "soc")
register_atom(MetricDistance, _conic_form, "psd")
register_atom(PowerDistance, _conic_form, "soc", "power")

"""The geodesic distance as a concave function of the weights."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import in_domain
from cvxgraph.atoms.flow_cost import Commodity, ConicForm, FlowCost, cones, listed, nothing
from cvxgraph.atoms.inputs import arguments, infinite_factors
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.symmetric import pack, unpack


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
        term or as a factor of something positive, and so is a masked entry of an array. On a graph,
        a dict from edges or a function of (u, v) will do too.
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
        If a weight is negative or NaN, an infinite delay multiplies a choice, a shape is wrong, or
        a place is unknown, ambiguous or on a barrier.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> cg.geodesic_distance(cg.Grid((1, 4)), [[9, 1, 2, 3]], (0, 0), (0, 3)).value
    6.0
    """
    norm, power = arguments.norm("flow_norm", flow_norm, domain), arguments.power(power, domain)
    w, sources, targets = check_domain(domain)._aligned(w=w, sources=sources, targets=targets)
    w = w if isinstance(w, cp.Expression) else domain._ordered("w", w)
    if arguments.depth(w) == len(domain._weight_shape) + 2:
        if (norm, power) != (2, 1):
            raise ValueError("a metric field sets the flow's cost itself: omit flow_norm and power")
        route = Route(*domain._terminals(sources, targets), norm, power)
        return MetricDistance(arguments.metric(domain, w), route)
    infinite_factors.check(domain, w)
    weights, closed = arguments.costs(domain, w)
    route = Route(*domain._terminals(sources, targets, closed), norm, power)
    atom = (GeodesicDistance, EuclideanDistance, PowerDistance)[cones(domain, norm, power)]
    return atom(weights, route)


@dataclass(frozen=True, eq=False)
class Route(Commodity):
    """All of a distance but its weights. ``sources`` and ``targets`` are node numbers."""

    domain: Domain
    sources: Ints
    targets: Ints
    flow_norm: float = 2
    power: float = 1

    @property
    def is_empty(self) -> bool:
        return bool(self.sources[0] == self.targets[0])

    def placed(self, block: PotentialBlock, *, whole: bool) -> Any:
        from cvxgraph.backends.geodesic.model import reduction

        connected = whole and self.domain._surely_connected
        block = replace(block, supply=np.array([block.coefficient], dtype=float))
        return reduction.between(block, self.sources, self.targets, connected=connected)

    def journey(self, cut_off: Bools) -> str:
        return f"from {listed(self.domain, self.sources)} to {listed(self.domain, self.targets)}"

    def stencil(self) -> Stencil:
        return self.domain._stencil().gathered(self.targets)[0]

    def slopes(self) -> tuple[cp.Expression, cp.Expression]:
        return terminal_slopes(self)


class GeodesicDistance(FlowCost):
    title = "geodesic_distance"
    spec: Route

    def commodities(self) -> list[tuple[float, Commodity]]:
        return [(1.0, self.spec)]

    def within_domain(self, weights: cp.Expression) -> cp.Constraint:
        return conic.flat(weights) >= 0


class MetricDistance(GeodesicDistance):
    def gauge(self, commodity: Commodity) -> Any:
        from cvxgraph.backends.geodesic.gauges.metric import Metric

        return Metric(self.args[0].shape[-1])

    def is_incr(self, idx: int) -> bool:
        return False  # it rises with the matrices, but not with each of their entries

    def unit_form(self, commodity: Commodity, weights: cp.Expression) -> ConicForm:
        slopes, rise = commodity.slopes()
        by_slope, by_metric, corner = conic.bordering(shape := self.args[0].shape)
        entries, side = by_slope @ slopes + by_metric @ weights + corner, shape[-1] + 1
        return rise, [cp.PSD(cp.reshape(entries, (corner.size // side**2, side, side), order="C"))]

    def within_domain(self, weights: cp.Expression) -> cp.Constraint:
        return cp.PSD(weights)

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >> 0]

    def _placeholder(self) -> Floats:
        return np.eye(self.args[0].shape[-1])

    def _in_domain(self, value: Floats) -> Floats | None:
        eigenvalues, vectors = np.linalg.eigh((value + value.mT) / 2)
        if (clipped := in_domain(eigenvalues)) is None:
            return None
        return ((vectors * clipped.reshape(eigenvalues.shape)[..., None, :]) @ vectors.mT).ravel()

    def _by_admm(self, block: PotentialBlock, weights: Floats) -> tuple[float, float, Floats]:
        packed = pack(weights.reshape(self.args[0].shape)).ravel()
        lower, upper, slope = super()._by_admm(block, packed)
        return lower, upper, unpack(slope, self.args[0].shape[-1]).ravel()


class EuclideanDistance(GeodesicDistance):
    """The case that needs second-order cones; cvxpy picks solvers by an atom's class."""


class PowerDistance(GeodesicDistance):
    """The case that needs power cones."""


def terminal_slopes(route: Route) -> tuple[cp.Expression, cp.Expression]:
    """Return the slopes of a new potential, 0 on the sources and level on the targets, and its
    rise from these to those.
    """
    stencil, targets = route.domain._stencil().gathered(route.targets)
    label = np.arange(stencil.num_nodes)
    label[targets] = targets[0]
    free = np.zeros(label.size, dtype=bool)
    free[label[np.r_[stencil.tail[stencil.present], stencil.head[stencil.present]]]] = True
    free[route.sources], free[targets[0]] = False, True
    potential = cp.Variable(int(free.sum()))
    slopes = stencil.merged(label, label.size).matrix()[:, free] @ potential
    return slopes, potential[int(free[: targets[0]].sum())]


def _conic_form(atom: GeodesicDistance, args: list[Any], solver_context: Any = None) -> ConicForm:
    weights = conic.flat(args[0])
    if atom.spec.is_empty:
        return nothing(atom.within_domain(args[0]))
    return atom.unit_form(atom.spec, weights)


register_atom(GeodesicDistance, _conic_form)
register_atom(EuclideanDistance, _conic_form, "soc")
register_atom(MetricDistance, _conic_form, "psd")
register_atom(PowerDistance, _conic_form, "soc", "power")

"""The least cost of a flow that meets a supply, as a concave function of the weights."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.flow_cost import (
    Commodity,
    ConicForm,
    DemandCost,
    cones,
    listed,
    nothing,
    within_weights,
)
from cvxgraph.atoms.geodesic import Route
from cvxgraph.atoms.inputs import arguments
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.network.potential import EPS
from cvxgraph.domains import demands
from cvxgraph.domains.checks import real_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.no_data import no_data
from cvxgraph.domains.stencil import Stencil

# Of all that is supplied and demanded: what rounding may leave of a sum of zero.
_IMBALANCE, _SINGLE_IMBALANCE = 1e-9, 1e-5
_UNIT_ROUNDING = 3 * float(np.finfo(np.float32).eps)  # of two masses of 1, in single precision


def transport_cost(
    domain: Domain, w: Any, supply: Any, *, flow_norm: float = 2, power: float = 1
) -> cp.Expression:
    """Return the least cost of a flow that meets the supply: concave in ``w``.

    A flow f costs ``sum(w * |f|**power)``, where ``|f|`` is the ``flow_norm`` of the flow in a
    cell or group. With ``w = 1`` and ``supply = p - q`` this is the earth mover's distance between
    the masses p and q.

    Parameters
    ----------
    domain : Grid or Graph
    w : expression with one nonnegative weight per cell or group
        It is read as by ``geodesic_distance``, but cannot be a metric field.
    supply : array or Parameter with one entry per cell or node, or a dict or Series from places
        It is positive where flow enters and negative where it leaves, and sums to zero. A place
        that is left out has none, and so has a masked entry, or a code for no data under a mask.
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
        If the supply does not sum to zero, lies on a barrier, holds a variable, or cannot be met
        because no route exists; if a weight is negative or NaN, or a shape is wrong.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> line = cg.Graph([("mine", "mill"), ("mill", "port")])
    >>> cg.transport_cost(line, [2, 5], {"mine": 4, "mill": -1, "port": -3}).value
    23.0
    """
    norm, power = arguments.norm("flow_norm", flow_norm, domain), arguments.power(power, domain)
    w, supply = check_domain(domain)._aligned(w=w, supply=supply)
    if not demands.is_by_place(supply):
        supply = domain._by_node("supply", supply)
    domain, weights = arguments.on_open_part(domain, w)
    atom = (TransportCost, EuclideanTransport, PowerTransport)[cones(domain, norm, power)]
    return atom(weights, _supply(domain, supply), Transport(domain, norm, power))


def _supply(domain: Domain, supply: Any) -> cp.Expression:
    """Numbers are checked now, and Parameters whenever they are read."""
    shape, size = domain._node_shape, int(np.prod(domain._node_shape))
    if demands.is_by_place(supply):
        nodes, amounts = demands.read_supply(domain, supply)
        if (symbolic := arguments.parametric("supply", amounts)) is not None:
            return cp.reshape(conic.picker(nodes, size).T @ symbolic, shape, order="C")
        imbalance = _imbalance(amounts)
        supply = np.bincount(nodes, arguments.amounts("supply", amounts), size).reshape(shape)
    elif (symbolic := arguments.parametric("supply", supply)) is not None:
        return arguments.expression("supply", symbolic, shape)
    else:
        supply = supply.value if isinstance(supply, cp.Expression) else supply
        imbalance = _imbalance(supply)
        supply = real_array("supply", demands.numbers("supply", supply), shape)
    return cp.Constant(_balanced(domain, supply, imbalance).reshape(shape))


def _imbalance(supply: Any) -> float:
    kind = (supply if sp.issparse(supply) else np.asarray(supply)).dtype
    return _SINGLE_IMBALANCE if kind.kind == "f" and kind.itemsize < 8 else _IMBALANCE


def _balanced(domain: Domain, supply: Any, imbalance: float) -> Floats:
    """Return a flat supply that some flow meets, without its codes and its rounding errors."""
    supply = real_array("supply", supply).ravel()
    if isinstance(domain, Grid) and domain.mask is not None:
        supply[no_data(supply, mask := domain.mask.ravel())] = 0
        for node in np.flatnonzero(mask & (supply != 0))[:1]:
            raise ValueError(
                f"supply is {supply[node]:g} at {domain._place(node)}, which is on a barrier: a "
                "masked cell, or one of infinite cost, is impassable"
            )
    for node in np.flatnonzero(~np.isfinite(supply))[:1]:
        raise ValueError(
            f"supply is {supply[node]:g} at {domain._place(node)!r}, but must be finite"
        )

    noise = max(imbalance * np.abs(supply).sum(), _rounding_of_terms(supply))
    if abs(supply.sum()) > noise:
        hint = ". If it is a difference of histograms, normalise both in double precision"
        raise ValueError(
            f"supply does not balance: it sums to {supply.sum():g}, since "
            f"{supply[supply > 0].sum():g} enters and {np.abs(supply[supply < 0]).sum():g} leaves. "
            "Scale one side, so that the sum is zero"
            + hint
            * bool(abs(supply.sum()) < 1e-2 * np.abs(supply).sum())
        )
    part = _parts(domain)
    enters, leaves = (np.bincount(part, np.maximum(sign * supply, 0)) for sign in (1, -1))
    if (excess := np.abs(enters - leaves)).sum() > noise:
        node = int(np.argmax(np.abs(supply) * (part == (worst := np.argmax(excess)))))
        raise ValueError(
            f"supply does not balance where {domain._place(node)!r} lies: it sums to "
            f"{enters[worst] - leaves[worst]:g} there, and no route leads to the rest of the domain"
        )
    if excess.any():
        own = np.where(supply > 0, enters[part], leaves[part])
        supply *= np.divide(np.minimum(enters, leaves)[part], own, out=own, where=own > 0)
    if getattr(domain, "directed", False):
        _check_routes(domain, supply)
    return supply


def _rounding_of_terms(supply: Floats) -> float:
    """Return what rounding may leave of the sum of p - q, if these are histograms of mass 1.

    The difference has lost their types, so either may have had single precision. If they are nearly
    equal, it is exact, and the lowest bit of each entry shows how finely they were rounded.
    """
    if (size := float(np.abs(supply).sum())) > 2 + _UNIT_ROUNDING:
        return 0.0
    fraction, exponent = np.frexp(supply)
    digits = np.ldexp(fraction, 53).astype(np.int64)
    last_places = float(np.ldexp((digits & -digits).astype(float), exponent - 53).sum())
    return min(max(_SINGLE_IMBALANCE * size, 2 * last_places), _UNIT_ROUNDING)


def _parts(domain: Domain) -> Ints:
    if domain._surely_connected:
        return np.zeros(np.prod(domain._node_shape), dtype=np.intp)
    return connected_components(domain._stencil().adjacency(), directed=False)[1]


def _check_routes(domain: Domain, supply: Floats) -> None:
    from cvxgraph.backends.network import balancing

    if (starved := balancing.starved(domain._stencil(), -supply)) is not None:
        node = int(np.argmin(supply * starved))
        raise ValueError(
            f"no flow meets the supply: with the nodes from which a route leads to it, "
            f"{domain._place(node)!r} needs {-supply[starved].sum():g} more than enters there"
        )


@dataclass(frozen=True, eq=False)
class Transport:
    """All of a transport cost but its weights and its supply."""

    domain: Domain
    flow_norm: float
    power: float


@dataclass(frozen=True, eq=False)
class Shipment(Commodity):
    """One unit, of which each of the ``nodes`` takes its ``demand``, or gives if that is negative.

    ``connected`` promises that every node of the domain reaches every other.
    """

    domain: Domain
    nodes: Ints
    demand: Floats
    flow_norm: float
    power: float
    connected: bool

    def placed(self, block: PotentialBlock, *, whole: bool) -> Any:
        from cvxgraph.backends.geodesic.model import reduction

        demand = block.coefficient * self.demand
        return reduction.supplying(block, self.nodes, demand, connected=whole and self.connected)

    def can_flow(self, stencil: Stencil) -> bool:
        """Only the last bits of the amounts count as rounding, and never a whole amount."""
        from cvxgraph.backends.network import balancing

        demand = np.bincount(self.nodes, self.demand, stencil.num_nodes)
        share = min(8 * EPS, np.abs(self.demand).min() / 4)
        return balancing.starved(stencil, demand, share) is None and super().can_flow(stencil)

    def journey(self, cut_off: Bools) -> str:
        inside = cut_off[self.nodes]
        starts = listed(self.domain, self.nodes[~inside & (self.demand < 0)])
        return f"from {starts} to {listed(self.domain, self.nodes[inside & (self.demand > 0)])}"

    def slopes(self) -> tuple[cp.Expression, cp.Expression]:
        slopes, potential = grounded_potential(self.domain)
        return slopes, self.demand @ potential[self.nodes]


def grounded_potential(domain: Domain) -> tuple[cp.Expression, cp.Expression]:
    """Return the slopes and the values of a new potential, 0 at one node of each part."""
    stencil = domain._stencil()
    free = np.delete(np.arange(stencil.num_nodes), np.unique(_parts(domain), return_index=True)[1])
    potential = conic.picker(free, stencil.num_nodes).T @ cp.Variable(free.size)
    return stencil.matrix() @ potential, potential


def no_flow(domain: Domain) -> list[tuple[float, Commodity]]:
    return [(1.0, Route(domain, np.zeros(1, dtype=np.intp), np.zeros(1, dtype=np.intp)))]


class TransportCost(DemandCost):
    title = "transport_cost"
    spec: Transport

    def supply(self) -> Floats:
        value = self.args[1].value
        return _balanced(self.spec.domain, value, _imbalance(value))

    def commodities(self) -> list[tuple[float, Commodity]]:
        spec, supply = self.spec, self.supply()
        if not (nodes := np.flatnonzero(supply)).size:
            return no_flow(spec.domain)
        amount, connected = float(np.abs(supply).sum()) / 2, spec.domain._surely_connected
        demand = supply[nodes] / -amount
        unit = Shipment(spec.domain, nodes, demand, spec.flow_norm, spec.power, connected)
        return [(amount**spec.power, unit)]


class EuclideanTransport(TransportCost):
    """The case that needs second-order cones."""


class PowerTransport(TransportCost):
    """The case that needs power cones."""


def _transport_form(atom: TransportCost, args: list[Any], solver_context: Any = None) -> ConicForm:
    spec, weights = atom.spec, conic.flat(args[0])
    if atom.args[1].parameters():  # with no ground, a supply that does not balance is unbounded
        stencil = spec.domain._stencil()
        potential = cp.Variable(stencil.num_nodes)
        slopes, rise = stencil.matrix() @ potential, -conic.flat(args[1]) @ potential
        return within_weights(stencil, slopes, rise, weights, spec.flow_norm, spec.power)
    ((factor, unit),) = atom.commodities()
    if unit.is_empty:
        return nothing(weights >= 0)
    cost, constraints = atom.unit_form(unit, weights)
    return factor * cost, constraints


register_atom(TransportCost, _transport_form)
register_atom(EuclideanTransport, _transport_form, "soc")
register_atom(PowerTransport, _transport_form, "soc", "power")

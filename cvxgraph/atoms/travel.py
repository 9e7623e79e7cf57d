"""The cost of a table of trips, as a concave function of the weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from cvxgraph._typing import Floats, Ints
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.flow_cost import (
    Commodity,
    ConicForm,
    DemandCost,
    cones,
    nothing,
    within_weights,
)
from cvxgraph.atoms.inputs import arguments
from cvxgraph.atoms.transport import Shipment, no_flow
from cvxgraph.domains import demands
from cvxgraph.domains.checks import real_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.stencil import dual_norm


def total_travel_cost(domain: Domain, w: Any, trips: Any, *, flow_norm: float = 2) -> cp.Expression:
    """Return the sum of ``trips[o, d] * geodesic_distance(domain, w, o, d)``: concave in ``w``.

    All trips from one origin share one shortest-path tree. Only where no sweep gives a distance,
    on a forward grid or with groups of edges, does each trip need a potential of its own.

    Parameters
    ----------
    domain : Grid or Graph
    w : expression with one nonnegative weight per cell or group
        It is read as by ``geodesic_distance``, but cannot be a metric field.
    trips : dict or Series from (origin, destination) to an amount
        On a graph, also a square array or sparse matrix in the order of ``graph.nodes``, or a
        DataFrame with origins as its index and destinations as its columns. An amount, or the
        square array, may be a nonnegative Parameter.
    flow_norm : 1, 2 or np.inf
        As in ``geodesic_distance``.

    Returns
    -------
    cp.Expression
        A nonnegative scalar.

    Raises
    ------
    ValueError
        If an amount or a weight is negative or NaN, a trip has no route, a shape is wrong, or a
        place is unknown or on a barrier.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> ring = cg.Graph([("a", "b"), ("b", "c"), ("c", "a")], directed=True)
    >>> cg.total_travel_cost(ring, [1, 2, 4], {("a", "c"): 10, ("c", "b"): 2}).value
    40.0
    """
    norm = arguments.norm("flow_norm", flow_norm, domain)
    w, trips = check_domain(domain)._aligned(w=w, trips=trips)
    domain, weights = arguments.on_open_part(domain, w)
    origins, destinations, amounts = _table(domain, trips)
    spec = Trips(domain, origins, destinations, norm)
    if not isinstance(amounts, cp.Expression):
        spec.check(amounts)
        amounts = cp.Constant(amounts)
    elif not amounts.is_nonneg():
        raise ValueError(
            "trips has a Parameter or an amount that may be negative. Declare each Parameter with "
            "nonneg=True"
        )
    return (TravelCost, EuclideanTravel)[cones(domain, norm, 1)](weights, amounts, spec)


def _table(domain: Domain, trips: Any) -> demands.Table:
    """The amounts are numbers, or an expression with Parameters. There is at least one."""
    if isinstance(trips, cp.Expression):
        if arguments.parametric("trips", trips) is not None:
            nodes = demands.square(domain, trips)
            ends = np.repeat(nodes, nodes.size), np.tile(nodes, nodes.size)
            return demands.Table(*ends, conic.flat(trips))
        trips = trips.value
    table = demands.read_trips(domain, trips)
    if not table.origins.size:
        return demands.Table(np.zeros(1, np.intp), np.zeros(1, np.intp), np.zeros(1))
    listed = arguments.parametric("trips", table.amounts)
    amounts = arguments.amounts("trips", table.amounts) if listed is None else listed
    return table._replace(amounts=amounts)


@dataclass(frozen=True, eq=False)
class Trips:
    """All of a travel cost but its weights and its amounts. The ends are node numbers."""

    domain: Domain
    origins: Ints
    destinations: Ints
    flow_norm: float

    @cached_property
    def connected(self) -> bool:
        """Every node reaches every other."""
        if self.domain._surely_connected:
            return True
        stencil = self.domain._stencil()
        return bool(connected_components(stencil.adjacency(), stencil.one_sided, "strong")[0] == 1)

    def by_potential(self, rows: Ints) -> list[Ints]:
        """Split these trips into sets that one potential measures, in the order of the origins."""
        rows = rows[self.origins[rows] != self.destinations[rows]]
        key = self.origins[rows]
        if not self.domain._stencil().is_sweepable(dual_norm(self.flow_norm)):
            key = key * np.prod(self.domain._node_shape) + self.destinations[rows]
        order = np.argsort(key, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(key[order])) + 1) if rows.size else []

    def check(self, amounts: Floats) -> None:
        for row in np.flatnonzero(~(np.isfinite(amounts) & (amounts >= 0)))[:1]:
            hint = ". Write 0 where there is no trip" if np.isnan(amounts[row]) else ""
            raise ValueError(
                f"{self._trip(row)} has the amount {amounts[row]:g}, but an amount must be finite "
                f"and not negative{hint}"
            )
        if self.connected:
            return
        stencil = self.domain._stencil()
        arcs = stencil.adjacency()
        for rows in self.by_potential(np.flatnonzero(amounts)):
            reached = breadth_first_order(arcs, self.origins[rows[0]], stencil.one_sided, False)
            for row in rows[np.isin(self.destinations[rows], reached, invert=True)][:1]:
                raise ValueError(f"{self._trip(row)} has no route, yet the amount {amounts[row]:g}")

    def _trip(self, row: Any) -> str:
        origin, destination = map(self.domain._place, (self.origins[row], self.destinations[row]))
        return f"the trip from {origin!r} to {destination!r}"


class TravelCost(DemandCost):
    title = "total_travel_cost"
    spec: Trips

    @property
    def entries(self) -> int:
        trees = self.spec.by_potential(np.flatnonzero(self.args[1].value))
        return super().entries * max(len(trees), 1)

    def amounts(self) -> Floats:
        self.spec.check(amounts := real_array("trips", self.args[1].value))
        return amounts

    def commodities(self) -> list[tuple[float, Commodity]]:
        spec, amounts = self.spec, self.amounts()
        found: list[tuple[float, Commodity]] = []
        for rows in spec.by_potential(np.flatnonzero(amounts)):
            ends, which = np.unique(spec.destinations[rows], return_inverse=True)
            total = float(amounts[rows].sum())
            nodes = np.r_[spec.origins[rows[0]], ends]
            demand = np.r_[-1.0, np.bincount(which, amounts[rows]) / total]
            unit = Shipment(spec.domain, nodes, demand, spec.flow_norm, 1.0, spec.connected)
            found.append((total, unit))
        return found or no_flow(spec.domain)


class EuclideanTravel(TravelCost):
    """The case that needs second-order cones."""


def _travel_form(atom: TravelCost, args: list[Any], solver_context: Any = None) -> ConicForm:
    spec, weights, amounts = atom.spec, conic.flat(args[0]), args[1]
    stencil, is_open = spec.domain._stencil(), bool(atom.args[1].parameters())
    used = np.arange(amounts.size) if is_open else np.flatnonzero(atom.amounts())
    if not (trees := spec.by_potential(used)):
        return nothing(weights >= 0)
    size, slopes, lengths, constraints = stencil.num_nodes, stencil.matrix(), [], []
    for rows in trees:
        others = conic.picker(np.delete(np.arange(size), spec.origins[rows[0]]), size).T.tocsr()
        potential = cp.Variable(size - 1)
        rises = others[spec.destinations[rows]] @ potential
        form = within_weights(
            stencil, slopes @ others @ potential, rises, weights, spec.flow_norm, 1
        )
        lengths.append(form[0])
        constraints += form[1]
    return amounts[np.concatenate(trees)] @ cp.hstack(lengths), constraints


register_atom(TravelCost, _travel_form)
register_atom(EuclideanTravel, _travel_form, "soc")

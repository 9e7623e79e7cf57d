"""The arrival time at every place, as a concave function of the weights."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from cvxgraph._typing import Bools, Floats, Ints, Sparse
from cvxgraph.adapter.internals import register_atom
from cvxgraph.atoms import conic
from cvxgraph.atoms.base import GraphAtom, in_domain, jacobian
from cvxgraph.atoms.flow_cost import ConicForm, within_weights
from cvxgraph.atoms.geodesic import Route
from cvxgraph.atoms.inputs import arguments
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.memory import require_memory

if TYPE_CHECKING:  # they import numba
    from cvxgraph.backends.geodesic.gauges.base import Gauge
    from cvxgraph.backends.network.marching import Front


def arrival_time(domain: Domain, w: Any, sources: Any, *, reverse: bool = False) -> cp.Expression:
    """Return the time from the nearest source to every place: concave in ``w``.

    The geodesic methods need one potential for it, however many of its entries a model uses. A
    place that no route reaches has an infinite time, as a masked cell does, so
    ``cp.minimum(t, horizon)`` counts it as ``horizon``.

    Parameters
    ----------
    domain : upwind Grid, or Graph in which each edge has its own weight
    w : expression with one nonnegative weight per cell or edge
        It is read as in ``geodesic_distance``: an infinite weight is impassable.
    sources : a place, a list of places, flags, or what ``np.where`` returns
    reverse : bool
        If true, it is the time from every place to the nearest source. The front then spreads from
        the sources along reversed edges, or against the heading.

    Returns
    -------
    cp.Expression
        Nonnegative, and of the grid's shape or with one entry per node.

    Raises
    ------
    ValueError
        If no sweep defines the times, as on a forward grid, with groups of edges or under a metric
        field. Also if a weight is negative or NaN, a shape is wrong, or a source is unknown,
        ambiguous or on a barrier.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> one_way = cg.Graph([(0, 1), (1, 2)], directed=True)
    >>> cg.arrival_time(one_way, [2, 3], 1).value
    array([inf,  0.,  3.])
    >>> cg.arrival_time(one_way, [2, 3], 1, reverse=True).value
    array([ 2.,  0., inf])
    """
    if not isinstance(reverse, bool | np.bool_):
        raise TypeError(f"reverse must be True or False, but it is {reverse!r}")
    w, sources = check_domain(domain)._aligned(w=w, sources=sources)
    w = w if isinstance(w, cp.Expression) else domain._ordered("w", w)
    _check_sweep(domain, w)
    domain, weights = arguments.on_open_part(domain, w)
    spread = Spread(domain._reversed() if reverse else domain, domain._nodes_of("sources", sources))
    atom = EuclideanArrivalTime if conic.needs_soc(domain._widest, 2) else ArrivalTime
    return atom(weights, spread)


def _check_sweep(domain: Domain, w: Any) -> None:
    if arguments.depth(w) == len(domain._weight_shape) + 2:
        cause, cure = "under a metric field", "For wind, give an upwind Grid a heading"
    elif isinstance(domain, Grid) and domain.scheme == "forward":
        cause, cure = "on a forward grid", 'Use Grid(..., scheme="upwind")'
    elif not isinstance(domain, Grid) and domain._widest > 1:
        cause, cure = "where edges share a group", "Give each edge its own weight, as in w[groups]"
    else:
        return
    raise ValueError(
        f"arrival_time is not defined {cause}, since no one potential then gives the distance to "
        f"every place. {cure}, or use a geodesic_distance for each target"
    )


@dataclass(frozen=True, eq=False)
class Spread:
    """All of an arrival time but its weights. ``sources`` are node numbers."""

    domain: Domain
    sources: Ints

    @property
    def gauge(self) -> "Gauge":
        return Route(self.domain, self.sources, self.sources).gauge

    @cached_property
    def unreached(self) -> Bools:
        """The nodes to which no route leads, under any weights."""
        if self.domain._surely_connected:
            return np.zeros(math.prod(self.domain._node_shape), dtype=bool)
        stencil = self.domain._stencil()
        arcs, starts = stencil.adjacency(), self.sources
        return np.isinf(dijkstra(arcs, stencil.one_sided, starts, unweighted=True, min_only=True))


class ArrivalTime(GraphAtom):
    title = "arrival_time"
    spec: Spread

    def shape_from_args(self) -> tuple[int, ...]:
        return self.spec.domain._node_shape

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return True

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >= 0]

    def numeric(self, values: list[Floats]) -> Floats:
        front = self._sweep(values[0])
        return (
            np.full(self.shape, front)
            if isinstance(front, float)
            else front.time.reshape(self.shape)
        )

    def _grad(self, values: list[Floats]) -> list[Sparse | None]:
        """A row is the size of the flow to one place. That of an unreached place is zero."""
        if isinstance(front := self._sweep(values[0]), float):
            return [None]
        # On a grid a time depends on a good share of the cells, and on a graph on one path.
        if isinstance(self.spec.domain, Grid):
            require_memory(4.0 * self.size**2, "The gradient of this arrival_time")
        gauge = self.spec.gauge
        rows = [
            sp.csr_array(gauge.flow_norms(front.stencil, front.unit_flow(node))[None])
            for node in range(self.size)
        ]
        return [jacobian(sp.vstack(rows), self.args[0].shape, self.shape)]

    def _sweep(self, value: Floats) -> "Front | float":
        """Outside its domain, return the number that stands for every time."""
        domain, sources = self.spec.domain, self.spec.sources
        value = value if domain._unused is None else np.where(domain._unused, 0.0, value)
        if (weights := in_domain(value)) is None:
            return math.nan if np.isnan(value).any() else -math.inf
        require_memory(70.0 * weights.size, "The value of this arrival_time")
        return self.spec.gauge.sweep(domain._stencil(), weights, sources, np.zeros(sources.size))


class EuclideanArrivalTime(ArrivalTime):
    """The case that needs second-order cones; cvxpy picks solvers by an atom's class."""


def _conic_form(atom: ArrivalTime, args: list[Any], solver_context: Any = None) -> ConicForm:
    """The times are the greatest potential that is 0 at the sources and keeps to the weights."""
    stencil, potential = atom.spec.domain._stencil(), cp.Variable(atom.size)
    times = cp.reshape(potential, atom.shape, order="C")
    slopes = stencil.matrix() @ potential
    times, limits = within_weights(stencil, slopes, times, conic.flat(args[0]), 2, 1)
    return times, [*limits, conic.picker(atom.spec.sources, atom.size) @ potential == 0]


register_atom(ArrivalTime, _conic_form)
register_atom(EuclideanArrivalTime, _conic_form, "soc")

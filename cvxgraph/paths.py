"""Distances, arrival times and routes under known weights."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.domains.checks import cost_array, warn
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid
from cvxgraph.domains.memory import require_memory
from cvxgraph.domains.triangles import Triangles

if TYPE_CHECKING:
    from cvxgraph.backends.network.marching import Front

_FREE_STEP = 1e-12  # of the distance: thousands of rounding errors
_BYTES_WITH_DIAGONALS = 250.0  # for each cell


@dataclass(frozen=True)
class Geodesic:
    """The result of ``geodesic``.

    Attributes
    ----------
    distance : float
        From the nearest source to the nearest target; infinite if no route exists, or no target.
    arrival_time : array of the grid's shape, or with one entry per node
        Infinite at places that cannot be reached.
    path : list of places
        Neighbouring cells or nodes, from a source to the nearest target; empty if there is none.
    """

    distance: float
    arrival_time: Floats = field(repr=False)
    path: list[Any] = field(repr=False)


def geodesic(domain: Domain, weights: Any, sources: Any, targets: Any = None) -> Geodesic:
    """Find the quickest route: by fast marching on a grid, by Dijkstra's method on a graph.

    Marching is upwind whatever the grid's scheme, so on a forward grid the distance differs from
    ``geodesic_distance`` by the discretisation error. Where travel is free, the route is straight.
    On a grid with diagonals the route takes them, and under wind, times are corrected until none
    changes.

    Parameters
    ----------
    domain : Grid or Graph
    weights : a number, or one per cell, edge or group
        An infinite or masked weight is impassable, and whatever lies under a grid's mask is
        ignored. On a graph, a dict from edges or a function of (u, v) will do too.
    sources : a place, a list of places, flags, or what ``np.where`` returns
    targets : likewise, optional
        Without them, only the arrival times are found.

    Returns
    -------
    Geodesic
        It has ``distance``, ``arrival_time`` and ``path``.

    Raises
    ------
    ValueError
        If a weight is negative or NaN, a shape is wrong, or a place is unknown, ambiguous or
        masked.

    Warns
    -----
    UserWarning
        If a source has an infinite weight. It is impassable, so no route leaves it.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> triangle = cg.Graph([("a", "b"), ("b", "c"), ("a", "c")])
    >>> route = cg.geodesic(triangle, [1, 1, 5], "a", "c")
    >>> route.distance, route.path
    (2.0, ['a', 'b', 'c'])
    """
    check_domain(domain)
    if weights is None:
        raise ValueError("weights is None. If it is a variable's value, solve the problem first")
    weights, sources, targets = domain._aligned(weights=weights, sources=sources, targets=targets)
    if isinstance(domain, Graph):
        costs, starts = domain._per_edge("weights", weights), domain._nodes_of("sources", sources)
    else:
        costs = cost_array("weights", weights, domain._weight_shape, domain._unused)
        starts = _source_cells(domain, weights, costs, sources)
    ends = None if targets is None else domain._nodes_of("targets", targets)
    if isinstance(domain, Grid) and domain.diagonals:
        require_memory(_BYTES_WITH_DIAGONALS * costs.size, "This sweep")
        domain = domain._closed(np.isinf(costs))  # no diagonal passes between two such cells

    require_memory((40.0 if isinstance(domain, Graph) else 70.0) * costs.size, "This sweep")
    front = _sweep(domain, costs, starts)
    arrival_time = front.time.reshape(domain._node_shape)
    if ends is None or (distance := float(front.time[ends].min())) == math.inf:
        return Geodesic(math.inf, arrival_time, [])
    nearest = ends[front.time[ends] == distance]
    free = costs == 0
    if (
        free if isinstance(domain, Graph) or domain._unused is None else free & ~domain._unused
    ).any():
        front = _sweep(domain, _with_ties_broken(domain, costs, distance), starts)
    nodes = front.route(int(nearest[np.argmin(front.time[nearest])]))
    return Geodesic(distance, arrival_time, [domain._place(node) for node in reversed(nodes)])


def _source_cells(grid: Domain, weights: Any, costs: Floats, sources: Any) -> Ints:
    if np.ma.is_masked(weights):
        grid = grid._closed(np.broadcast_to(weights.mask, costs.shape))
    starts = grid._nodes_of("sources", sources)
    is_blocked = np.isinf(costs.ravel()[starts])
    for node in starts[is_blocked][:1]:
        warn(
            f"the source {grid._place(node)} is on a barrier: its weight is infinite, so it is "
            "impassable, and no route leaves it. Earlier releases let routes leave it, which any "
            "finite weight there still does"
        )
    return starts[~is_blocked]


def _sweep(domain: Domain, costs: Floats, starts: Ints) -> "Front":
    from cvxgraph.backends.network import correcting, marching

    times = np.zeros(starts.size)
    if isinstance(domain, Graph):
        return marching.shortest_paths(domain._stencil(), costs[domain._arc_order], starts, times)
    assert isinstance(domain, Grid)
    if isinstance(stencil := domain._stencil("upwind"), Triangles):
        return correcting.sweep(stencil, costs.ravel(), starts, times)
    return marching.sweep(stencil, costs.ravel(), 2, starts, times)


def _with_ties_broken(domain: Domain, costs: Floats, distance: float) -> Floats:
    """Charge a free step just enough to show, so that of the quickest routes the shortest wins."""
    if distance == 0:
        return np.where(costs == 0, 1.0, np.inf)
    step = min(domain.spacing) if isinstance(domain, Grid) else 1.0
    return np.where(costs == 0, _FREE_STEP * distance / step, costs)

"""Distances, arrival times and routes under known weights."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.domains.checks import weight_array
from cvxgraph.domains.domain import Domain, check_domain
from cvxgraph.domains.graph import Graph
from cvxgraph.domains.grid import Grid

if TYPE_CHECKING:
    from cvxgraph.backends.geodesic.marching import Front


@dataclass(frozen=True)
class Geodesic:
    """The result of ``geodesic``.

    Attributes
    ----------
    distance : float
        From the nearest source to the nearest target; infinite if no route exists.
    arrival_time : array of the grid's shape, or with one entry per node
        Infinite at places that cannot be reached.
    path : list of places
        Neighbouring cells or nodes, from a source to the nearest target; empty if there is none.
    """

    distance: float
    arrival_time: Floats = field(repr=False)
    path: list[Any] = field(repr=False)


def geodesic(domain: Domain, weights: Any, sources: Any, targets: Any) -> Geodesic:
    """Find the quickest route: by fast marching on a grid, by Dijkstra's method on a graph.

    Marching is upwind whatever the grid's scheme, so on a forward grid the distance differs from
    ``geodesic_distance`` by the discretisation error. On a graph the weights go by edge or by
    group. An infinite weight is impassable.

    Examples
    --------
    >>> import cvxgraph as cg
    >>> triangle = cg.Graph([("a", "b"), ("b", "c"), ("a", "c")])
    >>> route = cg.geodesic(triangle, [1, 1, 5], "a", "c")
    >>> route.distance, route.path
    (2.0, ['a', 'b', 'c'])
    """
    from cvxgraph.backends.geodesic import marching

    starts, ends = check_domain(domain)._terminals(sources, targets)
    if weights is None:
        raise ValueError("weights is None. If it is a variable's value, solve the problem first")
    times = np.zeros(starts.size)
    if isinstance(domain, Graph):
        lengths = domain._per_edge("weights", weights, allow_infinite=True)[domain._arc_order]
        front = marching.shortest_paths(domain._stencil(), lengths, starts, times)
    else:
        assert isinstance(domain, Grid)
        cells = weight_array(
            "weights", weights, domain.shape, ignore=domain.mask, allow_infinite=True
        )
        front = marching.sweep(domain._stencil("upwind"), cells.ravel(), 2, starts, times)

    nearest = int(ends[np.argmin(front.time[ends])])
    distance = float(front.time[nearest])
    nodes = _trace(front, nearest) if distance < math.inf else []
    path = [domain._place(node) for node in reversed(nodes)]
    return Geodesic(distance, front.time.reshape(domain._node_shape), path)


def _trace(front: "Front", node: int) -> list[int]:
    """Walk back to a source."""
    from cvxgraph.backends.geodesic.marching import NO_ARC

    stencil, time, rank = front.stencil, front.time, front.rank()
    width = len(stencil.scale)
    owed, nodes = np.zeros(width), [node]
    while (arc := front.via[node]) != NO_ARC:
        if stencil.paired:
            # Steps follow the axes, so spread them to keep to the gradient's direction on average.
            tails = stencil.tail[node * width : (node + 1) * width]
            drops = np.where(rank[tails] < rank[node], time[node] - time[tails], 0.0)
            if drops.any():
                rates = drops * np.square(stencil.scale)
                owed = np.where(rates > 0, owed + rates / rates.sum(), 0.0)
                slot = int(np.argmax(np.where(rates > 0, owed, -np.inf)))
                owed[slot] -= 1
                arc = node * width + slot
        node = int(stencil.tail[arc]) ^ int(stencil.head[arc]) ^ node
        nodes.append(node)
    return nodes

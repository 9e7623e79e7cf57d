"""Reducing a potential on a domain to a connected field, which is what the solvers take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.model.instance import NO_GROUND, Field
from cvxgraph.backends.network import balancing


class ConnectedField(NamedTuple):
    """``node`` maps the domain's nodes to the field's.

    ``field`` is None if it is unbounded. ``node`` is then 1 on a set that needs flow, and into
    which no route leads.
    """

    field: Field | None
    node: Ints


def between(field: Field, sources: Ints, targets: Ints, *, connected: bool) -> ConnectedField:
    """Make ``field``, whose one supply belongs at the targets, a distance."""
    label = np.arange(field.stencil.num_nodes, dtype=np.uint32)
    label[sources], label[targets] = sources[0], targets[0]
    field = replace(
        field,
        ground=int(sources[0]),
        target=int(targets[0]),
        supply_nodes=targets[:1],
    )
    return reduce(field, label, connected=connected)


def supplying(field: Field, nodes: Ints, demand: Floats, *, connected: bool) -> ConnectedField:
    """Make ``field`` the cost of a flow that brings these nodes their demand, which sums to 0."""
    size = field.stencil.num_nodes
    if not connected:
        starved = balancing.starved(field.stencil, np.bincount(nodes, demand, size))
        if starved is not None:
            return ConnectedField(None, starved.astype(np.uint32))
    ground = int(nodes[np.argmin(demand)])
    field = replace(field, ground=ground, supply_nodes=nodes, supply=demand)
    return reduce(field, np.arange(size, dtype=np.uint32), connected=connected)


def reduce(field: Field, label: Ints, *, connected: bool) -> ConnectedField:
    """Merge the nodes that share a label, which is one of them, and ground every loose part.

    ``connected`` promises that every node reaches every other. A part of the domain with no link
    and no ground can be shifted at will, so tying it to the ground loses nothing, unless its
    supply does not sum to zero: then the objective is unbounded.
    """
    size = field.stencil.num_nodes
    if connected:
        part = np.zeros(size, dtype=np.int8)
    else:
        graph = field.stencil.merged(label, size).adjacency()
        part = connected_components(graph, directed=False)[1][label]
    held = np.zeros(int(part.max()) + 1, dtype=bool)
    if field.ground != NO_GROUND:
        held[part[field.ground]] = True
    if field.target is None:
        held[part[field.link_nodes]] = True
    elif not held[part[field.target]]:
        return ConnectedField(None, (~held[part]).astype(np.uint32))

    grounded = [] if field.ground == NO_GROUND else [field.ground]
    for loose in np.unique(part[field.supply_nodes]):
        supply = np.where(part[field.supply_nodes] == loose, field.supply, 0)
        if not held[loose]:
            if abs(supply.sum()) > 1e-12 * np.abs(supply).sum():
                return ConnectedField(
                    None, ((part == loose) == (supply.sum() > 0)).astype(np.uint32)
                )
            grounded.append(int(field.supply_nodes[np.argmin(supply)]))
            held[loose] = True

    ground = grounded[0] if grounded else size
    label = np.append(label, np.uint32(ground))
    label[:-1][np.isin(label[:-1], grounded) | ~held[part]] = ground
    used = np.zeros(size + 1, dtype=bool)
    used[label] = True
    node = (np.cumsum(used, dtype=np.uint32) - np.uint32(1))[label]
    field = _renumbered(field, node, int(used.sum()))

    if field.target is not None and field.stencil.one_sided and not connected:
        reached = breadth_first_order(field.stencil.adjacency(), field.ground)[0]
        if field.target not in reached:
            cut_off = np.isin(node[:-1], reached, invert=True) | ~held[part]
            return ConnectedField(None, cut_off.astype(np.uint32))
    return ConnectedField(field, node[:-1])


def _renumbered(field: Field, node: Ints, count: int) -> Field:
    ground = int(node[-1])
    matters = node[field.supply_nodes] != ground
    supply_nodes: Ints = node[field.supply_nodes[matters]].astype(np.intp)
    supply: Floats = field.supply[matters]
    target = None if field.target is None else int(node[field.target])
    if not field.link_nodes.size and supply.size == 1 and supply[0] > 0:
        target = int(supply_nodes[0])
    return replace(
        field,
        stencil=field.stencil.merged(node[:-1], count),
        ground=ground,
        supply_nodes=supply_nodes,
        supply=supply,
        link_nodes=node[field.link_nodes].astype(np.intp),
        target=target,
    )

"""Reducing a potential on a domain to a connected block, which is what the solvers take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.model.instance import PotentialBlock
from cvxgraph.backends.network import balancing
from cvxgraph.backends.network.potential import NO_GROUND


class ConnectedBlock(NamedTuple):
    """``node`` maps the domain's nodes to the block's.

    ``block`` is None if it is unbounded. ``node`` is then 1 on a set that needs flow, and into
    which no route leads.
    """

    block: PotentialBlock | None
    node: Ints


def between(
    block: PotentialBlock, sources: Ints, targets: Ints, *, connected: bool
) -> ConnectedBlock:
    """Make ``block``, whose one supply belongs at the targets, a distance."""
    size, (stencil, targets) = block.stencil.num_nodes, block.stencil.gathered(targets)
    label = np.arange(stencil.num_nodes, dtype=np.uint32)
    label[sources], label[targets] = sources[0], targets[0]
    block = replace(
        block,
        stencil=stencil,
        ground=int(sources[0]),
        target=int(targets[0]),
        supply_nodes=targets[:1],
    )
    reduced, node = reduce(block, label, connected=connected)
    return ConnectedBlock(reduced, node[:size])


def supplying(
    block: PotentialBlock, nodes: Ints, demand: Floats, *, connected: bool
) -> ConnectedBlock:
    """Make ``block`` the cost of a flow that brings these nodes their demand, which sums to 0."""
    size = block.stencil.num_nodes
    if not connected:
        starved = balancing.starved(block.stencil, np.bincount(nodes, demand, size))
        if starved is not None:
            return ConnectedBlock(None, starved.astype(np.uint32))
    ground = int(nodes[np.argmin(demand)])
    block = replace(block, ground=ground, supply_nodes=nodes, supply=demand)
    return reduce(block, np.arange(size, dtype=np.uint32), connected=connected)


def reduce(block: PotentialBlock, label: Ints, *, connected: bool) -> ConnectedBlock:
    """Merge the nodes that share a label, which is one of them, and ground every loose part.

    ``connected`` promises that every node reaches every other. A part of the domain with no pinned
    node and no ground can be shifted at will, so tying it to the ground loses nothing, unless its
    supply does not sum to zero: then the objective is unbounded.
    """
    size = block.stencil.num_nodes
    if connected:
        part = np.zeros(size, dtype=np.int8)
    else:
        graph = block.stencil.merged(label, size).adjacency()
        part = connected_components(graph, directed=False)[1][label]
    held = np.zeros(int(part.max()) + 1, dtype=bool)
    if block.ground != NO_GROUND:
        held[part[block.ground]] = True
    if block.target is None:
        held[part[block.epigraph_nodes]] = True
    elif not held[part[block.target]]:
        return ConnectedBlock(None, (~held[part]).astype(np.uint32))

    grounded = [] if block.ground == NO_GROUND else [block.ground]
    for loose in np.unique(part[block.supply_nodes]):
        supply = np.where(part[block.supply_nodes] == loose, block.supply, 0)
        if not held[loose]:
            if abs(supply.sum()) > 1e-12 * np.abs(supply).sum():
                return ConnectedBlock(
                    None, ((part == loose) == (supply.sum() > 0)).astype(np.uint32)
                )
            grounded.append(int(block.supply_nodes[np.argmin(supply)]))
            held[loose] = True

    ground = grounded[0] if grounded else size
    label = np.append(label, np.uint32(ground))
    label[:-1][np.isin(label[:-1], grounded) | ~held[part]] = ground
    used = np.zeros(size + 1, dtype=bool)
    used[label] = True
    node = (np.cumsum(used, dtype=np.uint32) - np.uint32(1))[label]
    block = _renumbered(block, node, int(used.sum()))

    if block.target is not None and block.stencil.one_sided and not connected:
        reached = node[np.concatenate([breadth_first_order(graph, each)[0] for each in grounded])]
        if block.target not in reached:
            cut_off = np.isin(node[:-1], reached, invert=True) | ~held[part]
            return ConnectedBlock(None, cut_off.astype(np.uint32))
    return ConnectedBlock(block, node[:-1])


def _renumbered(block: PotentialBlock, node: Ints, count: int) -> PotentialBlock:
    ground = int(node[-1])
    matters = node[block.supply_nodes] != ground
    supply_nodes: Ints = node[block.supply_nodes[matters]].astype(np.intp)
    supply: Floats = block.supply[matters]
    target = None if block.target is None else int(node[block.target])
    if not block.epigraph_nodes.size and supply.size == 1 and supply[0] > 0:
        target = int(supply_nodes[0])
    return replace(
        block,
        stencil=block.stencil.merged(node[:-1], count),
        ground=ground,
        supply_nodes=supply_nodes,
        supply=supply,
        epigraph_nodes=node[block.epigraph_nodes].astype(np.intp),
        target=target,
    )

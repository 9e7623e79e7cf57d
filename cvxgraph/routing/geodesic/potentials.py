"""Turning a potential that the user declared, or that of an arrival time, into a block.

Pinned nodes become the ground and tied nodes merge. A node stays a column, pinned in the block,
only if a bound or another constraint needs it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.atoms.arrival import Spread
from cvxgraph.backends.geodesic.model import reduction
from cvxgraph.backends.geodesic.model.instance import PotentialBlock


class ColumnFacts(NamedTuple):
    """Of each leading column: its bounds and cost, and how the rest of the problem uses it."""

    lower: Floats
    upper: Floats
    cost: Floats
    used: Bools
    resists_rising: Bools


@dataclass(frozen=True)
class Placed:
    """A block among the columns. Its ``epigraph_columns`` are still leaders, not entries of x.

    ``node`` maps the domain's nodes to the block's. The user's potential is the block's, shifted
    to equal ``level`` at the domain's node ``datum``, or without one, at the ground.
    """

    block: PotentialBlock | None
    node: Ints
    level: float = 0.0
    datum: int | None = None


def place(block: PotentialBlock, leader: Ints, facts: ColumnFacts, *, connected: bool) -> Placed:
    """``leader`` is the leading column of each node."""
    nodes = np.arange(leader.size, dtype=np.uint32)
    first = np.empty(facts.cost.size, dtype=np.uint32)
    first[leader[::-1]] = nodes[::-1]
    label = first[leader]
    leads = label == nodes
    lower, upper = facts.lower[leader], facts.upper[leader]

    pinned = lower == upper
    datum = int(np.argmax(pinned)) if pinned.any() else None
    level = 0.0 if datum is None else float(lower[datum])
    if datum is not None:
        grounded = pinned & (lower == level)
        label[grounded] = datum
        leads &= ~grounded
    supply = np.where(leads, -facts.cost[leader], 0.0)
    needed = leads & (facts.used[leader] | (upper < np.inf))
    floored = leads & (lower > -np.inf)

    if not needed.any():
        # Nothing but the pin fixes the level, so solve without it and shift the result.
        balanced = supply.copy()
        if datum is not None:
            balanced[datum] = -supply.sum()
        free, node = reduction.reduce(_supplied(block, balanced), label, connected=connected)
        if not floored.any():
            return Placed(free, node, level, datum)
        # An arrival time never falls below its value at the source.
        if free is not None and free.target is not None and free.gauge.is_norm:
            if datum is None:
                return Placed(free, node, float(lower.max()))
            if node[datum] == free.ground and lower.max() <= level:
                return Placed(free, node, level, datum)

    epigraphs = np.flatnonzero(needed | floored)
    supply[epigraphs] = 0
    block = replace(
        _supplied(block, supply), epigraph_nodes=epigraphs, epigraph_columns=leader[epigraphs]
    )
    if datum is not None:
        block = replace(block, ground=datum)
        lone = epigraphs.size == 1 and not supply.any() and block.gauge.limits_slopes
        if lone and not facts.resists_rising[leader[epigraphs[0]]]:
            distance = reduction.reduce(
                replace(block, target=int(epigraphs[0])), label, connected=connected
            )
            if distance.block is not None:
                return Placed(*distance, level)
    return Placed(*reduction.reduce(block, label, connected=connected), level)


def place_arrival(
    block: PotentialBlock, spread: Spread, columns: Ints, facts: ColumnFacts
) -> Placed:
    """A later time never hurts, and none is negative, so a lower bound of 0 needs no column."""
    unreached, ground, gain = spread.unreached, int(spread.sources[0]), -facts.cost[columns]
    if (never := unreached & (gain > 0)).any():
        return Placed(None, never.astype(np.uint32))
    label = np.arange(columns.size, dtype=np.uint32)
    label[spread.sources] = label[unreached] = ground
    stencil, is_open = block.stencil, label != ground
    if stencil.lattice is None and unreached.any():  # a one-way edge may leave such a place
        stencil = stencil.without(unreached[stencil.tail])
    needed = facts.used[columns] | (facts.lower[columns] > 0)
    nodes = np.flatnonzero(needed & is_open)
    block = replace(
        _supplied(block, np.where(is_open & ~needed, gain, 0.0)),
        stencil=stencil,
        ground=ground,
        epigraph_nodes=nodes,
        epigraph_columns=columns[nodes],
        is_arrival=True,
        loose_columns=columns[needed & unreached],
    )
    if nodes.size == 1 and not block.supply.size:
        block = replace(block, target=int(nodes[0]))
    return Placed(*reduction.reduce(block, label, connected=True))


def _supplied(block: PotentialBlock, supply: Floats) -> PotentialBlock:
    nodes = np.flatnonzero(supply)
    return replace(block, supply_nodes=nodes, supply=supply[nodes])

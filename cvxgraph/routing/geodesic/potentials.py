"""Turning a potential that the user declared into a block.

Pinned nodes become the ground and tied nodes merge. A node stays a column, pinned in the block,
only if a bound or another constraint needs it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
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


def _supplied(block: PotentialBlock, supply: Floats) -> PotentialBlock:
    nodes = np.flatnonzero(supply)
    return replace(block, supply_nodes=nodes, supply=supply[nodes])

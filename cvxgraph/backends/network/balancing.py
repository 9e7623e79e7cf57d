"""Conserving a flow on one-way arcs:

    find  f >= 0  near a given flow,  such that no node has a surplus or a deficit.

A surplus may have no path onward, but it can always go back against the flow that brought it. So
surpluses move through the residual graph towards the nearest deficits, and deficits towards the
nearest surpluses, in turn, until they have cancelled or no path joins them. The latter is the
minimum cut of Ford and Fulkerson (1956), and proves that no such flow exists (Gale, 1957).
"""

from itertools import cycle

import numpy as np
from scipy.sparse.csgraph import connected_components

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.network import marching
from cvxgraph.backends.network.marching import NO_ARC
from cvxgraph.domains.stencil import Stencil
from cvxgraph.runtime.jit import kernel

_NOISE = 1e-12  # of the whole demand


def balance(stencil: Stencil, surplus: Floats, flow: Floats, noise: float) -> bool:
    """Cancel the surpluses of a directed graph, in place. Tell if no more than noise is left."""
    for sign in cycle((1.0, -1.0)):
        if not (leak := float(np.abs(surplus).sum())) > noise:
            break
        excess = sign * surplus
        front, used = _towards(stencil, flow, excess < 0, leak, upstream=sign > 0)
        if not 2 * excess[front.order].clip(min=0).sum() > noise / 2:
            return False
        room, moved = np.r_[np.full(flow.size, np.inf), flow[used]], np.zeros(flow.size + used.size)
        _push(front.stencil.tail, front.via, front.order, room, excess, moved)
        flow[used] -= moved[flow.size :]
        flow += moved[: flow.size]
        surplus[:] = sign * excess
    return leak <= noise


def starved(stencil: Stencil, demand: Floats, share: float = _NOISE) -> Bools | None:
    """Return nodes that need more than they have, and into which no arc leads, if there are any.

    A lack of no more than this ``share`` of all demands is taken for rounding.
    """
    count, part = connected_components(
        stencil.adjacency(), directed=stencil.one_sided, connection="strong"
    )
    surplus, noise = -np.bincount(part, demand, count), share * np.abs(demand).sum()
    if np.abs(surplus).sum() <= noise:
        return None
    if not stencil.one_sided:
        return part == np.argmin(surplus)
    tail, head = part[stencil.tail].astype(np.uint32), part[stencil.head].astype(np.uint32)
    parts = Stencil(count, tail[tail != head], head[tail != head], one_sided=True)
    if balance(parts, surplus, flow := np.zeros(parts.num_arcs), noise):
        return None
    neediest = np.arange(count) == np.argmin(surplus)
    return np.isfinite(_towards(parts, flow, neediest, 0.0, upstream=True)[0].time)[part]


def _towards(
    stencil: Stencil, flow: Floats, roots: Bools, leak: float, *, upstream: bool
) -> tuple[marching.Front, Ints]:
    """Search the residual graph from the roots. Its last arcs reverse the arcs returned."""
    used = np.flatnonzero(flow > 0)
    ends = np.r_[stencil.tail, stencil.head[used]], np.r_[stencil.head, stencil.tail[used]]
    tail, head = ends[::-1] if upstream else ends
    # An arc that can take back only a little of the leak is a long way round.
    lengths = np.r_[np.ones(flow.size), 1 + leak / np.maximum(flow[used], _NOISE * leak)]
    residual, seeds = Stencil(roots.size, tail, head, one_sided=True), np.flatnonzero(roots)
    return marching.shortest_paths(residual, lengths, seeds, np.zeros(seeds.size)), used


@kernel
def _push(
    parent: Ints, via: Ints, order: Ints, room: Floats, excess: Floats, moved: Floats
) -> None:
    for node in order[::-1]:
        arc = via[node]
        if arc != NO_ARC and excess[node] > 0:
            moved[arc] = amount = min(excess[node], room[arc])
            excess[node] -= amount
            excess[parent[arc]] += amount

"""Arithmetic on flows: one multiplier per arc, positive where the potential rises."""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.network import marching
from cvxgraph.backends.network.potential import Potential
from cvxgraph.domains.stencil import Stencil
from cvxgraph.runtime.jit import lean


def inflow(stencil: Stencil, flow: Floats) -> Floats:
    """Return what each node receives, net: the adjoint of taking slopes."""
    total = np.zeros(stencil.num_nodes)
    _add_inflow(stencil.tail, stencil.head, np.array(stencil.scale), flow, total)
    return total


def add_current(stencil: Stencil, resistance: Floats, potential: Floats, flow: Floats) -> None:
    """Add the current that ``potential`` drives through groups of this resistance."""
    current = stencil.slopes(potential)
    if stencil.start is None:
        current.reshape(resistance.size, -1)[...] /= resistance[:, None]
    else:
        current /= stencil.spread(resistance)
    flow += current


def make_admissible(stencil: Stencil, flow: Floats) -> None:
    """Remove flow from absent arcs, and flow against a one-way arc, unless a twin can take it."""
    flow[~stencil.present] = 0
    if stencil.paired:
        _net_twins(stencil, flow)
    if stencil.one_sided:
        np.maximum(flow, 0, out=flow)


def drain(stencil: Stencil, roots: Ints, surplus: Floats, flow: Floats) -> None:
    """Cancel each node's net inflow, by more flow along a path from or to a root. All in place.

    The first root takes all that it can reach. What no root reaches stays in ``surplus``.
    """
    hops, times = np.ones(stencil.num_arcs), stencil.num_nodes * np.arange(float(roots.size))
    backward = replace(stencil, tail=stencil.head, head=stencil.tail)
    for sign, arcs in ((-1, stencil), (1, backward)):
        mass = np.maximum(sign * surplus, 0)
        surplus -= sign * mass
        flow += marching.shortest_paths(arcs, hops, roots, times).carried(mass)
        surplus += sign * mass


@lean
def _add_inflow(tail: Ints, head: Ints, scale: Floats, flow: Floats, total: Floats) -> None:
    slot = 0
    for arc in range(flow.size):
        total[head[arc]] += scale[slot] * flow[arc]
        total[tail[arc]] -= scale[slot] * flow[arc]
        slot = slot + 1 if slot + 1 < scale.size else 0


def _net_twins(stencil: Stencil, flow: Floats) -> None:
    """Cancel the flow that two neighbouring cells send each other."""
    assert stencil.lattice is not None
    steps, width, present = stencil.lattice.steps, len(stencil.scale), stencil.present
    for slot in range(1, width, 2):
        step = int(steps[slot]) * width - 1
        own, twin = slice(slot, max(flow.size - step, 0), width), slice(slot + step, None, width)
        common = np.where(present[own] & present[twin], np.minimum(flow[own], flow[twin]), 0)
        flow[own] -= common
        flow[twin] -= common


def imbalance(block: Potential, flow: Floats) -> Floats:
    """Return what each node but the ground receives beyond its due."""
    surplus = inflow(block.stencil, flow)
    surplus[block.supply_nodes] -= block.supply
    surplus[block.ground] = 0
    return surplus

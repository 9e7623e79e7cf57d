"""Flows that prove a better bound than ADMM's own, which never leaves a bad route entirely."""

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.network import marching
from cvxgraph.backends.network.marching import NO_ARC
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.projections.polytope import Polytope
from cvxgraph.runtime.jit import lean


def rerouted(instance: GeodesicInstance, iterate: Iterate, previous: Point) -> Iterate:
    """Return the iterate with new flows. ``previous`` is the last point that was measured."""
    flows = []
    for index, block in enumerate(instance.blocks):
        flow, better, front = iterate.flows[index], None, None
        if block.target is not None:
            front = block.gauge.sweep_near(
                block, block.weights_at(iterate.x), iterate.potentials[index]
            )
        if front is not None:
            times = previous.potentials[index] if previous.potentials else front.time
            if times[block.target] <= 0:
                better = _free_route(block, instance.polytope)
            better = _uphill(block, front, flow) if better is None else better
        flows.append(flow.copy() if better is None else better)
    return iterate._replace(flows=flows)


def along_sweep(block: PotentialBlock, polytope: Polytope, x: Floats, flow: Floats) -> Floats:
    """Return a new unit flow for one distance that a sweep gives."""
    front = block.sweep(block.weights_at(x))
    free = _free_route(block, polytope) if front.time[block.target] <= 0 else None
    return _uphill(block, front, flow) if free is None else free


def _free_route(block: PotentialBlock, polytope: Polytope) -> Floats | None:
    """Return a unit flow through weights that must all be zero, if there is one."""
    assert block.target is not None
    most = block.weights.range(polytope.lower, polytope.implied_upper)[1]
    lengths = block.stencil.spread((most > 0).astype(float))
    front = marching.shortest_paths(block.stencil, lengths, np.array([block.ground]), np.zeros(1))
    return front.unit_flow(block.target) if front.time[block.target] == 0 else None


def _uphill(block: PotentialBlock, front: marching.Front, flow: Floats) -> Floats:
    """Return a unit flow that branches as ``flow`` does, but only follows the arrival time.

    That removes the trickle through walls, which costs far more than its size.
    """
    stencil = block.stencil
    mass, traced = np.zeros(stencil.num_nodes), np.zeros(stencil.num_arcs)
    mass[block.target] = 1
    graph, flow = marching.incidence(stencil, both_ends=True), stencil.scaled(flow.copy())
    _trace(graph, stencil.one_sided, front.order, front.rank(), front.via, flow, mass, traced)
    return stencil.scaled(traced, -1)


@lean
def _trace(
    graph: marching.Incidence,
    one_sided: bool,
    order: Ints,
    rank: Ints,
    via: Ints,
    flow: Floats,
    mass: Floats,
    traced: Floats,
) -> None:
    start, arcs, tail, head = graph
    for position in range(order.size - 1, -1, -1):
        node = order[position]
        if mass[node] == 0 or via[node] == NO_ARC:
            continue
        total = 0.0
        for arc in arcs[start[node] : start[node + 1]]:
            if rank[tail[arc] ^ head[arc] ^ node] < position:
                if head[arc] == node:
                    traced[arc] = max(flow[arc], 0.0)
                elif not one_sided:
                    traced[arc] = min(flow[arc], 0.0)
                total += abs(traced[arc])
        if total == 0:
            traced[via[node]], total = 1.0 if head[via[node]] == node else -1.0, 1.0
        for arc in arcs[start[node] : start[node + 1]]:
            other = tail[arc] ^ head[arc] ^ node
            if rank[other] < position:
                traced[arc] = traced[arc] / total * mass[node]
                mass[other] += abs(traced[arc])

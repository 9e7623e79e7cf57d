"""A geodesic problem as cones, for the interior point method, which takes over where ADMM is
slow.
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.cones.program import Affine, stack
from cvxgraph.backends.engines.interior import Solution
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.engines.lifting import cost as cost_of_cones
from cvxgraph.backends.engines.loop import Loop, Stage, WarmStart, require_finite
from cvxgraph.backends.geodesic.bounds import upper
from cvxgraph.backends.geodesic.bounds.lower import complete
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, Iterate, PotentialBlock
from cvxgraph.backends.problem import guess, scaling
from cvxgraph.linalg.laplacian import Pattern


class _Lifted(NamedTuple):
    potential: Affine
    slopes: Affine
    epigraphs: Affine
    weights: Affine


def cost(instance: GeodesicInstance) -> float:
    stencils = [block.stencil for block in instance.blocks]

    def work() -> float:
        """Scenarios share a stencil, or nearly, so one stands for all of its size."""
        alike = {(s.num_nodes, s.num_arcs): s for s in stencils}
        each = {
            size: Pattern(s.num_nodes, s.tail.astype(int), s.head.astype(int)).work
            for size, s in alike.items()
        }
        return sum(each[s.num_nodes, s.num_arcs] for s in stencils)

    arcs = sum(stencil.num_arcs for stencil in stencils)
    factor = max((block.gauge.conic_work for block in instance.blocks), default=1.0)
    return factor * cost_of_cones(instance, arcs, work)


def magnitudes(instance: GeodesicInstance) -> Floats:
    x = guess.design(instance.polytope)
    complete(instance, x, [np.zeros(block.stencil.num_nodes) for block in instance.blocks])
    return scaling.magnitudes(instance, x, [block.weights for block in instance.blocks])


def stage(instance: GeodesicInstance, loop: Loop, start: WarmStart) -> Stage:
    tracker, lifting = loop.tracker, Lifting(instance, magnitudes(instance))
    blocks = [add_block(lifting, block) for block in instance.blocks]

    def offer(solution: Solution) -> None:
        require_finite(solution.point, solution.duals)
        prices, term_duals = lifting.multipliers(solution)
        iterate = Iterate(
            lifting.design(solution),
            prices,
            [lifting.value(block.potential, solution.point) for block in blocks],
            [-lifting.multiplier(block.slopes, solution.duals) for block in blocks],
            [-lifting.multiplier(block.epigraphs, solution.duals) for block in blocks],
            [lifting.multiplier(block.weights, solution.duals) for block in blocks],
            term_duals,
        )
        if tracker.may_be_infeasible:
            tracker.offer_ray(upper.farkas(instance, iterate))
        tracker.offer(upper.lagrangian(instance, iterate))
        tracker.incumbent.offer(iterate.x, iterate.potentials)

    yield from lifting.follow(loop, offer)


def add_block(lifting: Lifting, block: PotentialBlock) -> _Lifted:
    stencil, weights = block.stencil, lifting.input(lifting.of_x(block.weights))
    typical = float(lifting.sizes(weights).mean()) or 1.0
    step = typical**block.gauge.degree / max(stencil.scale)
    nodes = np.delete(np.arange(stencil.num_nodes), block.ground)
    potential = lifting.unknown(np.full(nodes.size, step)).sums(nodes, stencil.num_nodes)
    rises = potential[block.epigraph_nodes]
    if block.epigraph_supply is not None:
        rises = (block.epigraph_supply[1] * potential[block.epigraph_supply[0]]).sums()
    slopes, epigraphs = lifting.input(potential.mapped(stencil.matrix())), lifting.input(rises)
    congestion = block.gauge.add_cones(lifting, stencil, slopes, weights)
    if block.has_epigraph:
        lifting.nonnegative(epigraphs - congestion - lifting.x[block.epigraph_columns])
    else:
        lifting.zero(epigraphs - lifting.x[block.epigraph_columns])
        lifting.reward(
            stack([block.supply * potential[block.supply_nodes], -block.coefficient * congestion])
        )
    return _Lifted(potential, slopes, epigraphs, weights)

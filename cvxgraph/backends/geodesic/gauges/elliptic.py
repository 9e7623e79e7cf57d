"""The cost of a flow on a grid with diagonals, where the front from a point is an ellipse."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.backends.cones.program import Affine, constant, stack
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.geodesic.gauges.norm import Norm, grounded
from cvxgraph.backends.network import correcting, triangle_flows
from cvxgraph.backends.network.marching import Front
from cvxgraph.backends.network.potential import Potential
from cvxgraph.domains.stencil import Stencil
from cvxgraph.domains.triangles import Triangles


@dataclass(frozen=True)
class Elliptic(Norm):
    """Its stencil is a ``Triangles``, which holds the wind and measures the slopes."""

    conic_work = 8.0  # each triangle has a cone with unknowns of its own

    def project(self, *arguments: Any) -> tuple[Floats, float]:
        raise NotImplementedError("TriangleStep projects, in coordinates of its own")

    def linearise(
        self, block: Potential, flow: Floats, scale: float, x: Floats, gains: Floats | None
    ) -> tuple[Floats, None]:
        scale *= 1 + _triangles(block.stencil).rounding
        return super().linearise(block, flow, scale, x, gains)

    def feasible_potential(
        self, block: Potential, weights: Floats, guess: Floats
    ) -> tuple[Floats, float]:
        stencil = _triangles(block.stencil)
        time = self.sweep_near(block, weights * (1 - stencil.rounding), guess).time
        if stencil.anisotropy > 1 and (unreached := np.isinf(time)).any():
            # No move may gain from starting nearer to a corner that is never reached.
            steepest = weights[np.isfinite(time[stencil.lattice.nodes.ravel()])].max(initial=0)
            rise = steepest * stencil.anisotropy * max(stencil.spacing)
            time[unreached] = time[~unreached].max() + rise
        return grounded(block, time), 0.0

    def add_cones(
        self, cones: Lifting, stencil: Stencil, slopes: Affine, weights: Affine
    ) -> Affine:
        arcs, by_weight, by_vector, radius = _triangles(stencil).cones()
        room, radii = weights.mapped(by_weight) - slopes[arcs], weights.mapped(radius)
        if radii.size:
            vectors = cones.unknown(np.repeat(cones.sizes(radii), 2))
            cones.norms_at_most(vectors, np.arange(vectors.size) >> 1, radii)
            room += vectors.mapped(by_vector)
        cones.nonnegative(stack([weights, room]))
        return constant(np.zeros(1))

    def sweep(self, stencil: Stencil, weights: Floats, seeds: Ints, times: Floats) -> Front:
        return correcting.sweep(_triangles(stencil), weights, seeds, times)

    def flow_norms(self, stencil: Stencil, flow: Floats) -> Floats:
        return triangle_flows.costs(_triangles(stencil), flow)

    def make_admissible(self, stencil: Stencil, flow: Floats) -> None:
        triangle_flows.make_admissible(_triangles(stencil), flow)


def _triangles(stencil: Stencil) -> Triangles:
    assert isinstance(stencil, Triangles)
    return stencil

"""The cost of a flow on a grid with diagonals, where the front from a point is an ellipse."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.cones.program import Affine, constant, stack
from cvxgraph.backends.engines.lifting import Lifting
from cvxgraph.backends.geodesic.gauges.norm import Norm, grounded
from cvxgraph.backends.network import correcting
from cvxgraph.backends.network.marching import Front
from cvxgraph.backends.network.potential import Potential
from cvxgraph.domains.stencil import Stencil
from cvxgraph.domains.triangles import ARCS, MOVES, Triangles
from cvxgraph.runtime.jit import lean


def _slot(axial: Ints, move: Ints) -> int:
    """Return the arc with this move, of a triangle with this axial move."""
    is_it = (np.repeat(MOVES[::2], 2, axis=0) == axial) & (move == MOVES)
    return int(np.argmax(is_it.all(axis=1)))


# For each arc: the other one with its ends, and one that leads back past the same open cell.
_TURNS = MOVES[1::2] - MOVES[::2]
_SIBLINGS, _TWINS = np.empty((2, ARCS), np.int64)
_SIBLINGS[::2], _TWINS[::2] = np.arange(0, ARCS, 2) ^ 2, np.arange(0, ARCS, 2) ^ 4
_SIBLINGS[1::2] = list(map(_slot, _TURNS, MOVES[1::2]))
_TWINS[1::2] = list(map(_slot, -_TURNS, -MOVES[1::2]))


@dataclass(frozen=True)
class Elliptic(Norm):
    """Its stencil is a ``Triangles``, which holds the wind and measures flows and slopes."""

    def project(self, *arguments: Any) -> tuple[Floats, float]:  # type: ignore[override]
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

    def make_admissible(self, stencil: Stencil, flow: Floats) -> None:
        """Opposite flows stay, since under wind a detour can be cheaper than its net effect."""
        own = _triangles(stencil)
        by_cell = flow.reshape(own.num_groups, -1)
        _turn_back(own.usable, own.lattice.steps, (_SIBLINGS, _TWINS), by_cell)
        leaving = np.maximum(flow[own.exits], 0)
        by_cell[:, ARCS:], flow[own.exits] = 0, leaving


def _triangles(stencil: Stencil) -> Triangles:
    assert isinstance(stencil, Triangles)
    return stencil


@lean
def _turn_back(usable: Bools, steps: Ints, kin: tuple[Ints, Ints], flow: Floats) -> None:
    """Take a negative flow off the arc's sibling, or else send it along the arc that leads back."""
    siblings, twins = kin
    for cell in range(len(flow)):
        for slot in range(ARCS):
            owed = -flow[cell, slot]
            if not usable[cell, slot]:
                flow[cell, slot] = 0
            elif owed > 0:
                flow[cell, slot] = 0
                if usable[cell, siblings[slot]]:
                    taken = min(max(flow[cell, siblings[slot]], 0.0), owed)
                    flow[cell, siblings[slot]] -= taken
                    owed -= taken
                if usable[cell + steps[slot], twins[slot]]:
                    flow[cell + steps[slot], twins[slot]] += owed

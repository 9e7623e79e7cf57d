"""Adding a current between neighbouring cells to a flow on a grid with diagonals.

An edge along an axis is a leg of up to eight triangles. A current that only lengthens, shortens or
turns the flows that they carry costs next to nothing, whereas a new move may run against the wind.
So each triangle takes a part in proportion to what it can absorb, and only the rest is a new move.
"""

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.domains.triangles import LEGS, TRIANGLES, Triangles
from cvxgraph.runtime.jit import lean


def add_current(stencil: Triangles, current: Floats, flow: Floats) -> None:
    """``current[axis, cell]`` enters the cell from the one before it along that axis."""
    by_cell, scale = flow.reshape(stencil.num_groups, -1), np.array(stencil.scale)
    legs = LEGS.axis, LEGS.sign, stencil.later_ends
    _share(stencil.usable, scale, legs, current, np.zeros(current.shape), by_cell)


@lean
def _share(
    usable: Bools,
    scale: Floats,
    legs: tuple[Ints, ...],
    current: Floats,
    room: Floats,
    flow: Floats,
) -> None:
    axis, sign, later = legs
    for adds in range(2):
        for cell in range(len(flow)):
            for t in range(TRIANGLES):
                x, y = 2 * t, 2 * t + 1
                axial, diagonal = scale[x] * flow[cell, x], scale[y] * flow[cell, y]
                if not (usable[cell, x] and axial + diagonal > 0):
                    continue
                axial, diagonal = max(axial, 0.0), max(diagonal, 0.0)
                for leg in range(x, y + usable[cell, y]):
                    edge = axis[leg], cell + later[leg]
                    wanted = sign[leg] * current[edge]
                    if leg == x:
                        own = axial + diagonal if wanted > 0 else axial
                    else:
                        own = axial if wanted > 0 else diagonal
                    if not adds:
                        room[edge] += own
                    elif own > 0:
                        part = wanted * (own / max(room[edge], abs(wanted)))
                        flow[cell, leg] += part / scale[leg]
                        flow[cell, x] -= (leg == y) * part / scale[x]
    for cell in range(len(flow)):
        for x in range(0, 2 * TRIANGLES, 4):  # the arc x + 2 has the same ends
            if usable[cell, x]:
                edge = axis[x], cell + later[x]
                rest = sign[x] * current[edge] - room[edge]
                if rest > 0:
                    flow[cell, x + 2 * (flow[cell, x + 3] > flow[cell, x + 1])] += rest / scale[x]

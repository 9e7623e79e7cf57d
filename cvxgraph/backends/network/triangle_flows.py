"""Arithmetic on the flows of a grid with diagonals."""

import math

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.domains.triangles import ARCS, LEGS, MOVES, TRIANGLES, Frames, Triangles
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


def costs(stencil: Triangles, flow: Floats) -> Floats:
    """Return what the flow into each cell costs, for each unit of its weight."""
    total = np.empty(stencil.num_groups)
    _cost(stencil.frames, stencil.wind, flow.reshape(total.size, -1), total)
    return total


def make_admissible(stencil: Triangles, flow: Floats) -> None:
    """Opposite flows stay, since under wind a detour can be cheaper than its net effect."""
    by_cell, leaving = flow.reshape(stencil.num_groups, -1), np.maximum(flow[stencil.exits], 0)
    _turn_back(stencil.usable, stencil.lattice.steps, (_SIBLINGS, _TWINS), by_cell)
    by_cell[:, ARCS:], flow[stencil.exits] = 0, leaving


def add_current(stencil: Triangles, current: Floats, flow: Floats) -> None:
    """``current[axis, cell]`` enters the cell from the one before it along that axis.

    Such an edge is a leg of up to eight triangles. A current that only lengthens, shortens or turns
    their flows costs next to nothing, whereas a new move may run against the wind. So each triangle
    takes a part in proportion to what it can absorb, and only the rest is a new move.
    """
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


@lean
def _cost(frames: Frames, wind: Floats, flow: Floats, total: Floats) -> None:
    axes, _, edge = frames
    for cell in range(total.size):
        length = down = right = 0.0
        for t in range(TRIANGLES):
            x = flow[cell, 2 * t] + edge[t, 0] * flow[cell, 2 * t + 1]
            y = edge[t, 1] * flow[cell, 2 * t + 1]
            length += math.sqrt(x * x + y * y)
            down += x * axes[t, 0, 0] + y * axes[t, 1, 0]
            right += x * axes[t, 0, 1] + y * axes[t, 1, 1]
        total[cell] = wind[0, cell] * length - wind[1, cell] * down - wind[2, cell] * right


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

"""Simulated annealing over the spanning trees of a graph, for the connectivity.

    maximise over trees  lambda_2   subject to  the loads of the tree's edges <= room

Eliminate L - level I from the leaves to a root. A subtree then acts on its edge as one *mass* m:
its top node counts 1, and a child on an edge of weight w adds m / (1 - level m / w). The level is
below lambda_2 if every edge has level m < w. So the energy is the edges' overload at a level just
above the best so far, and a move changes masses only on its paths to the root. A count of the
pivots' signs gives the true value of a promising tree.

For that count: Jacobs and Trevisan, *Locating the eigenvalues of trees* (2011).
"""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.runtime.jit import lean

_HOT, _COLD = 0.05, 0.002  # relative overloads
_AMBITION = 1.02  # the level, over the best value
_FULL = 0.95  # the load beyond which an edge amplifies its mass no further
_ROW_PENALTY = 0.3  # for each edge by which a row is broken
_LONGEST = 12  # nodes that one move may give a new parent
_TRADE, _PROMOTE = 0.35, 0.5  # the first kinds of move take these fractions, summed
_REFRESH = 4096  # moves after which the masses are rid of their rounding errors
_NOISE = 1e-9


class Edges(NamedTuple):
    """``weight`` and ``column`` are by pairs of nodes. A node's ``neighbours`` are heaviest first.

    Column j puts ``load[start[j]:start[j + 1]]`` on those entries of ``row``.
    """

    weight: Floats
    column: Ints
    neighbours: Ints
    degree: Ints
    start: Ints
    row: Ints
    load: Floats


class _Work(NamedTuple):
    """By node, except for the nodes that the latest move has ``moved`` from ``former`` parents."""

    parent: Ints
    mass: Floats
    scratch: Floats
    waiting: Ints
    moved: Ints
    former: Ints


def anneal(edges: Edges, room: Floats, parent: Ints, moves: int, rng: np.random.Generator) -> float:
    """Improve a tree in place. The root's parent is -1.

    Returns its connectivity, or 0 if no tree was met whose loads fit the ``room`` of the rows.
    """
    indices = np.empty((3, max(parent.size, _LONGEST)), np.int64)
    real, state = np.empty((2, parent.size)), rng.integers(2**63, size=1).astype(np.uint64)
    return _anneal(edges, room.copy(), parent, moves, state, _Work(parent.copy(), *real, *indices))


@lean
def _anneal(edges: Edges, room: Floats, best: Ints, moves: int, state: Ints, work: _Work) -> float:
    parent, mass, scratch, waiting, moved, former = work
    size, weight, excess = best.size, edges.weight, 0.0
    for node in range(size):
        if parent[node] >= 0:
            excess += _charge(edges, room, node, parent[node], 1.0)
    level = _connectivity(weight, parent, scratch, waiting)
    value, refresh = level * (excess < _NOISE), 0
    heat, cooling = _HOT, (_COLD / _HOT) ** (1 / moves)
    for step in range(moves):
        if step >= refresh:
            level, refresh = max(level, _AMBITION * value), step + _REFRESH
            for node in range(size):
                mass[node], waiting[node], parent[node] = 1.0, parent[node], -1
            for node in range(size):
                parent[node] = waiting[node]
                if parent[node] >= 0:
                    _hang(weight, parent, mass, level, node, 1.0)
        heat *= cooling
        node, other, kind = int(_draw(state) * size), int(_draw(state) * size), _draw(state)
        first = parent[node]
        if first < 0:
            continue
        # A node trades parents with another, takes its parent's place, or goes anywhere.
        target = parent[other if kind < _TRADE else first]
        if kind >= _PROMOTE:
            target = _neighbour(edges, node, state)
        count, rise, more = 0, 0.0, 0.0
        while target >= 0 and target != parent[node] and weight[node, target] > 0:
            above = target
            while above >= 0 and above != node:
                above = parent[above]
            if above == node:
                break
            old = parent[node]
            moved[count], former[count], count = node, old, count + 1
            overload, load = _move(edges, room, parent, mass, level, node, target)
            rise, more = rise + overload + _ROW_PENALTY * load, more + load
            if count == 1 and kind < _TRADE:
                node, target = other, first
            elif count < _LONGEST and parent[old] >= 0 and _draw(state) < 0.5:
                # The former parent follows it, or goes elsewhere.
                target = node if _draw(state) < 0.6 else _neighbour(edges, old, state)
                node = old
            else:
                break
        if rise > 0 and _draw(state) > np.exp(-rise / heat):
            for undone in range(count - 1, -1, -1):
                _move(edges, room, parent, mass, level, moved[undone], former[undone])
            continue
        excess += more
        is_promising = abs(rise) > _NOISE and excess < _NOISE
        if is_promising and _is_below(weight, parent, value * (1 + 1e-7), scratch, waiting):
            value, refresh = _connectivity(weight, parent, scratch, waiting), step
            for node in range(size):
                best[node] = parent[node]
    return value


@lean
def _draw(state: Ints) -> float:
    """Knuth's congruential generator. NumPy's needs reference counts, and seconds to compile."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (state[0] >> np.uint64(11)) / 2.0**53


@lean
def _neighbour(edges: Edges, node: int, state: Ints) -> int:
    return edges.neighbours[node, int(_draw(state) * _draw(state) * edges.degree[node])]


@lean
def _move(
    edges: Edges, room: Floats, parent: Ints, mass: Floats, level: float, node: int, target: int
) -> tuple[float, float]:
    """Give a node a new parent. Return the rise in the overload, and in the rows' excess."""
    load = _charge(edges, room, node, parent[node], -1.0) + _charge(edges, room, node, target, 1.0)
    overload = _hang(edges.weight, parent, mass, level, node, -1.0)
    parent[node] = target
    return overload + _hang(edges.weight, parent, mass, level, node, 1.0), load


@lean
def _charge(edges: Edges, room: Floats, one: int, other: int, sign: float) -> float:
    column, rise = edges.column[one, other], 0.0
    for entry in range(edges.start[column], edges.start[column + 1]):
        row = edges.row[entry]
        rise += min(room[row], 0.0)
        room[row] -= sign * edges.load[entry]
        rise -= min(room[row], 0.0)
    return rise


@lean
def _hang(
    weight: Floats, parent: Ints, mass: Floats, level: float, node: int, sign: float
) -> float:
    """Hang a subtree on its parent, or lift it off. Return the rise in the overload."""
    passed, rise = _edge(mass[node], weight[node, parent[node]] / level)
    passed, rise, node = sign * passed, sign * rise, parent[node]
    while parent[node] >= 0:
        capacity = weight[node, parent[node]] / level
        before = _edge(mass[node], capacity)
        mass[node] += passed
        after = _edge(mass[node], capacity)
        passed, rise, node = after[0] - before[0], rise + after[1] - before[1], parent[node]
    mass[node] += passed
    return rise


@lean
def _edge(mass: float, capacity: float) -> tuple[float, float]:
    """Return the mass that an edge passes on, and its overload."""
    load = min(mass / capacity, _FULL)
    return mass + capacity * load * load / (1 - load), max(1 - capacity / mass, 0.0)


@lean
def _is_below(weight: Floats, parent: Ints, level: float, mass: Floats, waiting: Ints) -> bool:
    """Tell whether ``level`` is below the connectivity: only one pivot is negative."""
    for node in range(parent.size):
        mass[node], waiting[node] = 1.0, 0
    for node in range(parent.size):
        if parent[node] >= 0:
            waiting[parent[node]] += 1
    negative = 0
    for leaf in range(parent.size):
        node = leaf
        while waiting[node] == 0 and negative < 2:
            waiting[node], above = -1, parent[node]
            if above < 0:
                negative += mass[node] > 0
                break
            pivot = 1 - level * mass[node] / weight[node, above]
            negative += pivot <= 0
            mass[above] += mass[node] / (pivot or -1e-100)
            waiting[above] -= 1
            node = above
    return negative < 2


@lean
def _connectivity(weight: Floats, parent: Ints, mass: Floats, waiting: Ints) -> float:
    high = np.inf
    for node in range(parent.size):
        if parent[node] >= 0:
            high = min(high, 2 * weight[node, parent[node]])
    low = high / (parent.size * parent.size)
    for _ in range(32):
        level = np.sqrt(low * high)
        if _is_below(weight, parent, level, mass, waiting):
            low = level
        else:
            high = level
    return low

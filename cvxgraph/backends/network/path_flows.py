"""The trips from one origin as flows on paths, and the shifts of flow that equalise their costs."""

from typing import NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.network.marching import NO_ARC
from cvxgraph.runtime.jit import kernel, subroutine

_SHORTER = 1 - 1e-12  # a new path must beat the known ones by more than rounding
_SECANTS = 4


class Paths(NamedTuple):
    """Destination k has the paths ``first[k] : first[k + 1]``, and each path has a ``flow``.

    Path p lists its arcs from the destination back, as ``arcs[start[p] : start[p + 1]]``.
    """

    first: Ints
    start: Ints
    arcs: Ints
    flow: Floats

    @classmethod
    def none(cls, destinations: int) -> "Paths":
        first, start = np.zeros(destinations + 1, np.int64), np.zeros(1, np.int64)
        return cls(first, start, np.empty(0, np.uint32), np.empty(0))


class Lengths(NamedTuple):
    """Each arc's length is ``offset + rate * x[column]``."""

    column: Ints
    rate: Floats
    offset: Floats


class Response(NamedTuple):
    """x is ``level`` clipped to its bounds. The level rises by ``step`` for each unit of gain."""

    level: Floats
    step: Floats
    lower: Floats
    upper: Floats


@kernel
def improvable(paths: Paths, nodes: Ints, time: Floats, lengths: Floats) -> Bools:
    """Tell for each of the nodes whether its arrival ``time`` beats every path in use."""
    is_new = np.ones(nodes.size, np.bool_)
    for k in range(nodes.size):
        for path in range(paths.first[k], paths.first[k + 1]):
            if paths.flow[path] > 0 and is_new[k]:
                length = 0.0
                for entry in range(paths.start[path], paths.start[path + 1]):
                    length += lengths[paths.arcs[entry]]
                is_new[k] = time[nodes[k]] < _SHORTER * length
    return is_new


@kernel
def depths(ends: tuple[Ints, Ints], via: Ints, order: Ints) -> Ints:
    """Return the number of arcs on each node's path in a tree."""
    (tail, head), depth = ends, np.zeros(via.size, np.int64)
    for node in order:
        if via[node] != NO_ARC:
            depth[node] = depth[tail[via[node]] ^ head[via[node]] ^ node] + 1
    return depth


@kernel
def extended(
    paths: Paths, nodes: Ints, ends: tuple[Ints, Ints], via: Ints, is_new: Bools, size: int
) -> tuple[Ints, Ints, Ints, Floats]:
    """Drop the empty paths, and add the tree's path where it ``is_new``, in ``size`` entries."""
    tail, head = ends
    most = paths.flow.size + nodes.size
    first, start = np.zeros(nodes.size + 1, np.int64), np.zeros(most + 1, np.int64)
    arcs, flow = np.empty(size, np.uint32), np.zeros(most)
    count = size = 0
    for k in range(nodes.size):
        for path in range(paths.first[k], paths.first[k + 1]):
            if paths.flow[path] > 0:
                for entry in range(paths.start[path], paths.start[path + 1]):
                    arcs[size], size = paths.arcs[entry], size + 1
                flow[count], start[count + 1], count = paths.flow[path], size, count + 1
        if is_new[k]:
            node = np.uint32(nodes[k])
            while via[node] != NO_ARC:
                arcs[size] = arc = via[node]
                node, size = np.uint32(tail[arc] ^ head[arc] ^ node), size + 1
            start[count + 1], count = size, count + 1
        first[k + 1] = count
    return first, start[: count + 1], arcs[:size], flow[:count]


@kernel
def arc_flows(paths: Paths, nodes: Ints, ends: tuple[Ints, Ints]) -> Floats:
    """Return the net flow along each arc."""
    (tail, head), flow = ends, np.zeros(ends[0].size)
    for k in range(nodes.size):
        for path in range(paths.first[k], paths.first[k + 1]):
            node = np.uint32(nodes[k])
            for entry in range(paths.start[path], paths.start[path + 1]):
                arc = paths.arcs[entry]
                flow[arc] += paths.flow[path] if head[arc] == node else -paths.flow[path]
                node = np.uint32(tail[arc] ^ head[arc] ^ node)
    return flow


@kernel
def equilibrate(paths: Paths, lengths: Lengths, response: Response, gain: Floats) -> float:
    """Shift flow from each path to its destination's shortest, until they are equally long.

    Updates the flows, the levels and each column's ``gain``. Returns the change in the flows' cost
    at x = 0.
    """
    (first, start, arcs, flow), (column, rate, offset) = paths, lengths
    (level, step, lower, upper), change = response, 0.0
    net, rates = np.zeros(level.size), np.empty(level.size + 1)
    columns = np.empty(level.size + 1, np.uint32)
    for k in range(first.size - 1):
        if first[k + 1] - first[k] < 2:
            continue
        best, least = 0, np.inf
        for path in range(first[k], first[k + 1]):
            length = 0.0
            for entry in range(start[path], start[path + 1]):
                arc = arcs[entry]
                j = column[arc]
                length += offset[arc] + rate[arc] * min(max(level[j], lower[j]), upper[j])
            if length < least:
                best, least = path, length
        for path in range(first[k], first[k + 1]):
            if path == best or flow[path] == 0:
                continue
            fixed, count = 0.0, 0
            for own, sign in ((best, 1.0), (path, -1.0)):
                for entry in range(start[own], start[own + 1]):
                    fixed += sign * offset[arcs[entry]]
                    net[column[arcs[entry]]] += sign * rate[arcs[entry]]
            for own in (best, path):
                for entry in range(start[own], start[own + 1]):
                    j = column[arcs[entry]]
                    columns[count], rates[count] = j, net[j]
                    count += net[j] != 0
                    net[j] = 0.0
            shift = _shift(response, columns[:count], rates, fixed, -flow[best], flow[path])
            flow[path] -= shift
            flow[best] += shift
            change += shift * fixed
            for entry in range(count):
                j = columns[entry]
                gain[j] += shift * rates[entry]
                level[j] += shift * rates[entry] * step[j]
    return change


@subroutine
def _shift(
    response: Response, columns: Ints, rates: Floats, fixed: float, least: float, most: float
) -> float:
    """Find where the difference of two lengths, which rises piecewise linearly, is zero."""
    level, step, lower, upper = response
    shift, near, at_near, far, at_far = 0.0, 0.0, 0.0, 0.0, 0.0
    for attempt in range(_SECANTS):
        value, slope = fixed, 0.0
        for entry in range(columns.size):
            j, rate = columns[entry], rates[entry]
            moved = level[j] + shift * rate * step[j]
            value += rate * min(max(moved, lower[j]), upper[j])
            slope += rate * rate * step[j] * (lower[j] < moved < upper[j])
        if value == 0 or (attempt and abs(value) < 0.1 * abs(at_near)):
            return shift
        if value * at_near >= 0:
            near, at_near = shift, value
        else:
            far, at_far = shift, value
        shift = min(max(shift - value / slope, least), most)
        if shift == near and not at_far:
            return shift
        if at_far and not (shift - near) * (far - shift) > 0:
            shift = near + (far - near) * at_near / (at_near - at_far)
    return shift if at_far else near

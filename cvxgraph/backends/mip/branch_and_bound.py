"""Branch and bound, for any family that can split a set of assignments and bound each part.

    maximise  f(x)  over the assignments x in a tree's root

The open node with the best bound goes first, and the search plunges from it into first children,
which finds assignments early and keeps a family's warm starts useful. Once the open nodes fill
their memory, new ones go on a stack, so their subtrees are finished depth first. At every moment
the optimum is at most the largest bound of what is open or was discarded.

Land and Doig (1960); Achterberg, *Constraint Integer Programming* (2007), chapter 6.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from cvxgraph._typing import Floats
from cvxgraph.backends.mip.propagation import Box
from cvxgraph.backends.monitor import Monitor

_MEMORY = 256 * 2**20  # bytes, for the open nodes
_PROGRESS = 0.9  # the gap is shown whenever it has shrunk to this fraction
_PATIENCE = 1.0  # seconds; and this often in any case, to a user who watches


class Node(NamedTuple):
    """A set of assignments, none worth more than ``bound``. Only its tree reads ``state``."""

    bound: float
    state: Any


class Expansion(NamedTuple):
    """Each assignment of the expanded node lies in a child, or is worth at most ``closed``.

    An assignment that is infeasible, or no better than the tree's ``value``, needs neither. The
    first child is visited next.
    """

    children: Sequence[Node] = ()
    closed: float = -math.inf


class Tree(Protocol):
    """A family's side of the search. It keeps its own best assignment."""

    @property
    def value(self) -> float:
        """The true value of the incumbent so far, or -inf."""

    @property
    def node_bytes(self) -> int:
        """About how much memory an open node holds."""

    def expand(self, node: Node, cutoff: float) -> Expansion:
        """Work on a node for a fraction of a second. Parts bounded by ``cutoff`` may be closed.

        A tree may search the whole subtree itself. If that takes long, it hands back what is left,
        if only as one child whose state says where to resume.
        """


def search(
    tree: Tree,
    root: Node,
    monitor: Monitor,
    *,
    until: Callable[[], bool] = lambda: False,
    memory: float = _MEMORY,
) -> float:
    """Search until the gap is within tol or the monitor stops it, and return a bound on f.

    The bound is -inf only if no assignment is feasible. An expansion counts as one iteration, after
    those in the monitor's history. A heuristic ends the search early by ``until``.
    """
    nodes, log = _OpenNodes(root, memory / tree.node_bytes), _Log(monitor)
    closed = -math.inf
    while True:
        value = tree.value
        bound = max(value, closed, nodes.bound)
        is_done = not nodes or monitor.gap(value, bound) <= monitor.options.tol
        if is_done or until() or log.ends(value, bound):
            log.show(value, bound)
            return bound
        node, limit = nodes.pop(), cutoff(value, monitor)
        if node.bound <= limit:
            closed = max(closed, node.bound)
            continue
        children, rest = tree.expand(node, limit)
        log.iteration += 1
        closed = max(closed, min(rest, node.bound))
        nodes.push([Node(min(child.bound, node.bound), child.state) for child in children])


def cutoff(value: float, monitor: Monitor) -> float:
    """Return a bound up to which ``value``, and any better one, counts as optimal."""
    if math.isinf(value):
        return value
    if monitor.zero and abs(value) <= monitor.zero:
        return monitor.zero
    tol = monitor.options.tol
    return value + 0.999 * tol / (1 + tol) * (monitor.gap_unit or abs(value))


class Branch(NamedTuple):
    """``lower <= x[column] <= upper``, within the ``parent``. None stands for the root.

    A node's bounds are kept as this chain of changes, which takes little memory.
    """

    parent: "Branch | None"
    column: int
    lower: float
    upper: float


def box_of(branch: Branch | None, lower: Floats, upper: Floats) -> Box:
    """Return a node's own box, given the root's."""
    lower, upper = lower.copy(), upper.copy()
    while branch is not None:
        branch, column, least, most = branch
        lower[column], upper[column] = max(lower[column], least), min(upper[column], most)
    return Box(lower, upper)


def split(parent: Branch | None, column: int, below: float) -> tuple[Branch, Branch]:
    """Return the parts with ``x[column] <= below`` and with ``x[column] >= below + 1``."""
    return Branch(parent, column, -math.inf, below), Branch(parent, column, below + 1, math.inf)


class _OpenNodes:
    """A heap of at most ``capacity`` nodes, and a stack with the running largest bound."""

    def __init__(self, root: Node, capacity: float) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._stack = [(root.bound, root)]
        self._capacity, self._count = capacity, 0

    def __bool__(self) -> bool:
        return bool(self._stack or self._heap)

    @property
    def bound(self) -> float:
        return max(self._stack_bound, -self._heap[0][0] if self._heap else -math.inf)

    @property
    def _stack_bound(self) -> float:
        return self._stack[-1][0] if self._stack else -math.inf

    def pop(self) -> Node:
        return self._stack.pop()[1] if self._stack else heapq.heappop(self._heap)[2]

    def push(self, children: list[Node]) -> None:
        while len(children) > 1 and len(self._heap) < self._capacity:
            self._count -= 1  # among equal bounds, the newest and so the deepest goes first
            heapq.heappush(self._heap, (-children[-1].bound, self._count, children.pop()))
        for child in reversed(children):
            self._stack.append((max(child.bound, self._stack_bound), child))


class _Log:
    """Counts expansions, and records the bounds seldom enough that the history stays short."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, options = monitor, monitor.options
        self.iteration = monitor.history[-1].iteration if monitor.history else 0
        self._is_watched = options.verbose or options.callback is not None
        self._shown, self._gap, self._due = (-math.inf, math.inf, -1), math.inf, 0.0

    def ends(self, value: float, bound: float) -> bool:
        """Show the bounds if they are news, and tell whether the search must stop."""
        monitor = self._monitor
        if (
            value > self._shown[0]
            or monitor.gap(value, bound) < _PROGRESS * self._gap
            or (self._is_watched and monitor.elapsed >= self._due)
        ):
            self.show(value, bound)
        return monitor.must_stop(self.iteration, math.inf)

    def show(self, value: float, bound: float) -> None:
        monitor = self._monitor
        if (value, bound, self.iteration) != self._shown:
            self._shown = value, bound, self.iteration
            self._gap, self._due = monitor.gap(value, bound), monitor.elapsed + _PATIENCE
            monitor.record(self.iteration, value, bound)

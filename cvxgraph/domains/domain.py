"""What atoms and solvers need from a domain, be it a grid or a graph."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.domains.stencil import Stencil


class Domain(ABC):
    """An immutable set of nodes and arcs, compared by content. Nodes are numbered in C order."""

    @property
    @abstractmethod
    def _node_shape(self) -> tuple[int, ...]:
        """The shape of a potential."""

    @property
    @abstractmethod
    def _weight_shape(self) -> tuple[int, ...]:
        """The shape of the weights: one per cell or group."""

    @property
    @abstractmethod
    def _widest(self) -> int:
        """The most components that a gradient has in one cell or group."""

    @property
    def _unused(self) -> Bools | None:
        """Where a weight has no effect, so that its data need not be valid."""
        return None

    @property
    def _surely_connected(self) -> bool:
        """Every node reaches every other, and no search is needed to know it."""
        return False

    @abstractmethod
    def _closed(self, where: Bools) -> Self:
        """Return the domain in which these cells or groups are impassable too."""

    def _reversed(self) -> Self:
        """Return the domain on which each move costs what the opposite move does here."""
        return self

    @abstractmethod
    def _aligned(self, **arguments: Any) -> list[Any]:
        """Prepare the labelled data among the arguments of one call. The weights come first."""

    def _by_node(self, name: str, values: Any) -> Any:
        """Return data on the nodes in their order, if it came in another form."""
        return values

    def _ordered(self, name: str, values: Any) -> Any:
        """Return data on the cells or groups in their order, if it came in another form."""
        return values

    @abstractmethod
    def _metric_shape(self) -> tuple[int, ...]:
        """Return the shape of a metric field, or raise if the domain cannot carry one."""

    @abstractmethod
    def _stencil(self) -> Stencil:
        """Build the difference operator. It is not kept, because it can be large."""

    @abstractmethod
    def _places(self, name: str, places: Any) -> Ints:
        """Return the node numbers of the argument ``name``: one place, or a set of them."""

    @abstractmethod
    def _place(self, node: int) -> Any:
        """Return the user's name for a node number."""

    @abstractmethod
    def _edge_flow(self, per_arc: Floats) -> Floats:
        """Turn the multipliers of the arcs into the flow that users are shown."""

    @abstractmethod
    def _content(self) -> tuple[Any, ...]:
        """Return hashable values that define the domain."""

    def _nodes_of(self, name: str, places: Any) -> Ints:
        """Return the sorted node numbers of a nonempty set of places."""
        nodes = np.unique(self._places(name, places))
        if not nodes.size:
            raise ValueError(f"{name} is empty, but it needs at least one place")
        return nodes

    def _terminals(self, sources: Any, targets: Any, closed: Bools | None = None) -> "Terminals":
        """Close the cells or groups that the costs make impassable, and find the route's ends.

        The two sets are disjoint, or else both are one place that is a source and a target.
        """
        domain = self if closed is None or not closed.any() else self._closed(closed)
        starts, ends = domain._nodes_of("sources", sources), self._nodes_of("targets", targets)
        shared = np.intersect1d(starts, ends, assume_unique=True)[:1]
        return (domain, shared, shared) if shared.size else (domain, starts, ends)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())


Terminals = tuple[Domain, Ints, Ints]


def check_domain(domain: Any) -> Domain:
    if not isinstance(domain, Domain):
        hint = ". Graph.from_networkx makes one" if hasattr(domain, "is_multigraph") else ""
        raise TypeError(
            f"domain must be a cvxgraph Grid or Graph, not {type(domain).__name__}{hint}"
        )
    return domain


def frozen(array: Any) -> Any:
    """Make an array that the domain owns read-only, and return it."""
    array.flags.writeable = False
    return array

"""What atoms and solvers need from a domain, be it a grid or a graph."""

from abc import ABC, abstractmethod
from typing import Any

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

    def _terminals(self, sources: Any, targets: Any) -> tuple[Ints, Ints]:
        """Return the sorted node numbers of two nonempty, disjoint sets of places."""
        starts = np.unique(self._places("sources", sources))
        ends = np.unique(self._places("targets", targets))
        for name, nodes in (("sources", starts), ("targets", ends)):
            if not nodes.size:
                raise ValueError(f"{name} is empty, but it needs at least one place")
        shared = np.intersect1d(starts, ends, assume_unique=True)
        if shared.size:
            raise ValueError(f"sources and targets overlap: both hold {self._place(shared[0])!r}")
        return starts, ends

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())


def check_domain(domain: Any) -> Domain:
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a cvxgraph Grid or Graph, not {type(domain).__name__}")
    return domain


def frozen(array: Any) -> Any:
    """Make an array that the domain owns read-only, and return it."""
    array.flags.writeable = False
    return array

"""A spectral design problem as plain arrays."""

from dataclasses import dataclass
from enum import StrEnum

from cvxgraph._typing import Ints
from cvxgraph.backends.shared.instance import Instance
from cvxgraph.linalg.affine import AffineMap


class Kind(StrEnum):
    CONNECTIVITY = "algebraic_connectivity"
    TREES = "log_spanning_trees"
    RESISTANCE = "total_effective_resistance"

    @property
    def sign(self) -> int:
        """Times this, the quantity is concave and more is better. Back ends call that its merit."""
        return -1 if self is Kind.RESISTANCE else 1


@dataclass(frozen=True)
class Network:
    """One spectral quantity of a graph whose edges, the base's included, weigh ``weights(x)``.

    The objective earns ``toll`` times its merit. If it is used in any other way, column ``link``
    of x stands for the quantity, and must not be better than it.
    """

    kind: Kind
    size: int
    tail: Ints
    head: Ints
    weights: AffineMap
    toll: float = 0.0
    link: int | None = None


@dataclass(frozen=True)
class Design:
    """``rest`` is the problem without its networks."""

    networks: list[Network]
    rest: Instance

    @property
    def gap_unit(self) -> float | None:
        """A log count of trees has no natural zero, so its gap is measured per tree edge."""
        return sum(n.toll * (n.size - 1) for n in self.networks if n.kind is Kind.TREES) or None

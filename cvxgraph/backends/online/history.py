"""What a game remembers."""

from bisect import bisect_left
from dataclasses import dataclass, field
from typing import NamedTuple

from cvxgraph._typing import Floats
from cvxgraph.backends.online.edges import EdgeList
from cvxgraph.backends.online.pacing import Pacing


@dataclass
class History:
    """All that a policy may know, apart from the offer in hand.

    The base ends with the first edge of each added node, and ``arrivals`` says how many offers
    came before each of those.
    """

    base: EdgeList
    offers: EdgeList
    accepted: list[int] = field(default_factory=list)  # positions among the offers
    arrivals: list[int] = field(default_factory=list)
    pacing: Pacing = field(default_factory=Pacing)

    def graph(self, scale: float = 1.0) -> EdgeList:
        """Return the base, then the accepted edges with their weights scaled."""
        return self.base.joined(self.offers.select(self.accepted), scale)

    def added_before(self, position: int) -> int:
        """Count the nodes that were added before the offer at this position."""
        return bisect_left(self.arrivals, position + 1)

    def leaves(self, start: int, stop: int) -> EdgeList:
        """Return the first edges of these added nodes."""
        first = len(self.base) - len(self.arrivals)
        return self.base.select(slice(first + start, first + stop))

    def base_with(self, added: int) -> EdgeList:
        """Return the base as it was with so many nodes added."""
        later = len(self.arrivals) - added
        base = self.base.select(slice(len(self.base) - later))
        base.num_nodes -= later
        return base


class Checkpoint(NamedTuple):
    """With it, a policy that is rebuilt from the history costs little, and repeats every digit."""

    updates: int = 0  # the latest accepted edges, which came in by rank-one updates
    theta: tuple[int, float] | None = None  # the size of the latest sample, and its estimate
    distances: Floats | None = None  # of the refused edges that are kept
    leaves: int = 0  # the latest nodes before the last offer, which came in without a new factor

"""A potential on a stencil, and how the rest of a problem reads it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cvxgraph._typing import Floats, Ints
from cvxgraph.domains.stencil import Stencil
from cvxgraph.linalg.affine import AffineMap

NO_GROUND = -1  # only before its domain is reduced
EPS = float(np.finfo(float).eps)


def _no_nodes() -> Ints:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class Potential:
    """One potential. It is 0 at ``ground``, to which its arcs or its pinned nodes connect it.

    Attributes
    ----------
    weights : from x to the weights of the groups
    supply_nodes, supply : the objective's nonzero coefficients, without the ground's
    epigraph_nodes, epigraph_columns : nodes whose potential is an entry of x. That entry is an
        epigraph variable if ``has_epigraph``, and otherwise it pins the node.
    target : set if this is a distance from the ground to that node, which alone has a supply or an
        epigraph variable. The latter stands for the distance, congestion included.
    coefficient : the factor of its congestion in the objective
    epigraph_supply : nodes and coefficients, set if the epigraph variable stands for the cost of
        moving one unit to and from several nodes. Its own node is then the ground.
    """

    stencil: Stencil
    weights: AffineMap
    ground: int = NO_GROUND
    supply_nodes: Ints = field(default_factory=_no_nodes)
    supply: Floats = field(default_factory=lambda: np.empty(0))
    epigraph_nodes: Ints = field(default_factory=_no_nodes)
    epigraph_columns: Ints = field(default_factory=_no_nodes)
    target: int | None = None
    coefficient: float = 1
    epigraph_supply: tuple[Ints, Floats] | None = None

    @property
    def has_epigraph(self) -> bool:
        """An epigraph variable stands for its whole value: a distance or a transport cost."""
        is_whole = self.target is not None or self.epigraph_supply is not None
        return is_whole and self.epigraph_nodes.size > 0

    @property
    def pins_nodes(self) -> bool:
        """The rest of the problem sets its potential at the ``epigraph_nodes``."""
        return self.epigraph_nodes.size > 0 and not self.has_epigraph

    @property
    def amount(self) -> float:
        """How much the supply moves, the ground's share included."""
        return float(np.abs(self.supply).sum() + abs(self.supply.sum())) / 2

    @property
    def as_reward(self) -> Self:
        """The same potential, with the value behind its epigraph variable as a reward instead."""
        if not self.has_epigraph:
            return self
        nodes, supply = self.epigraph_supply or (self.epigraph_nodes, np.ones(1))
        return replace(
            self,
            supply_nodes=nodes,
            supply=supply,
            epigraph_nodes=_no_nodes(),
            epigraph_columns=_no_nodes(),
            epigraph_supply=None,
            coefficient=1.0,
        )

    def sharing(self, other: "Potential") -> Self:
        """Return the same potential, on the other's arrays of arcs where they would do."""
        return replace(self, stencil=self.stencil.sharing(other.stencil))

    def with_epigraph(self, column: Ints) -> Self:
        """Undo ``as_reward``. The supply must move one unit."""
        is_distance = self.target is not None
        return replace(
            self,
            supply_nodes=_no_nodes(),
            supply=np.empty(0),
            epigraph_nodes=np.array([self.target if is_distance else self.ground]),
            epigraph_columns=column,
            epigraph_supply=None if is_distance else (self.supply_nodes, self.supply),
        )

    def reward(self, potential: Floats) -> float:
        """Return what the supply earns, before congestion."""
        return float(self.supply @ (potential[self.supply_nodes] - potential[self.ground]))

    def cancellation(self, potential: Floats) -> float:
        """Return how much of its value may be rounding.

        Each step of a sweep can overstep its weight by a rounding of the potential. That matters
        where the rise from one place to another is small beside the potential at both.
        """
        own = self.as_reward
        terms = own.supply * (potential[own.supply_nodes] - potential[own.ground])
        cancelled = -2 * float(terms[terms < 0].sum())
        return min(EPS * self.stencil.num_nodes * cancelled, max(float(terms.sum()), 0.0))

    def epigraph_rises(self, potential: Floats) -> Floats:
        nodes, supply = self.epigraph_supply or (self.epigraph_nodes, None)
        rises = potential[nodes] - potential[self.ground]
        return rises if supply is None else np.array([supply @ rises])

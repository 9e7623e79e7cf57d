"""A geodesic design problem as plain arrays.

maximise    constant - cost @ x + sum over blocks of (supply @ phi - congestion)
            - sum over terms of g(A x + b)
subject to  x in the polytope,
            in each block: |gradient of phi| <= weights(x), and phi[pinned] = x[pinned]
"""

import dataclasses
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.domains.stencil import Stencil, dual_norm
from cvxgraph.linalg.affine import AffineMap
from cvxgraph.linalg.vectors import ROUNDING

if TYPE_CHECKING:
    from cvxgraph.backends.network.marching import Front
    from cvxgraph.projections.polytope import Polytope

NO_GROUND = -1  # only before a block is reduced
EPS = float(np.finfo(float).eps)


def _no_nodes() -> Ints:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class PotentialBlock:
    """One potential. With its epigraph variables as arcs from ``ground``, where it is 0, it is
    connected.

    Attributes
    ----------
    weights : from x to a weight for each group
    supply_nodes, supply : the objective's nonzero coefficients, without the ground's
    epigraph_nodes, epigraph_columns : nodes whose potential is an entry of x
    target : set if the block is a distance from the ground to this node, which alone has a
        supply or an epigraph variable. An epigraph variable then stands for the distance,
        congestion included.
    epigraph_supply : nodes and coefficients, set if the one epigraph variable stands likewise for
        the cost of moving one unit to and from several nodes. That epigraph variable's node is the
        ground.
    power, coefficient : with ``power`` > 1 the gradient has no limit, but costs ``coefficient``
        times the conjugate of ``weight * |flow|**power``
    is_metric : ``weights`` gives a packed symmetric matrix W for each group, and the gradient g
        must satisfy ``outer(g, g) <= W``
    """

    stencil: Stencil
    weights: AffineMap
    ground: int = NO_GROUND
    supply_nodes: Ints = dataclasses.field(default_factory=_no_nodes)
    supply: Floats = dataclasses.field(default_factory=lambda: np.empty(0))
    epigraph_nodes: Ints = dataclasses.field(default_factory=_no_nodes)
    epigraph_columns: Ints = dataclasses.field(default_factory=_no_nodes)
    target: int | None = None
    flow_norm: float = 2
    power: float = 1
    coefficient: float = 1
    is_metric: bool = False
    epigraph_supply: tuple[Ints, Floats] | None = None

    @property
    def slope_norm(self) -> float:
        return dual_norm(self.flow_norm)

    @property
    def side(self) -> int:
        """The number of rows of a metric."""
        return self.stencil.num_arcs // self.stencil.num_groups

    @property
    def has_epigraph(self) -> bool:
        """Its epigraph variable stands for its whole value, which is a distance or a transport
        cost.
        """
        is_whole = self.target is not None or self.epigraph_supply is not None
        return is_whole and self.epigraph_nodes.size > 0

    @property
    def pins_nodes(self) -> bool:
        """Its epigraph variables are the potentials of single nodes, which the rest of the problem
        sets.
        """
        return self.epigraph_nodes.size > 0 and not self.has_epigraph

    @property
    def amount(self) -> float:
        """How much the supply moves, the ground's share included."""
        return float(np.abs(self.supply).sum() + abs(self.supply.sum())) / 2

    @property
    def as_reward(self) -> "PotentialBlock":
        """The block that earns as a reward what the epigraph variable of this one stands for, if
        any does.
        """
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

    def with_epigraph(self, column: Ints) -> "PotentialBlock":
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
        """Return how much of the reward, or of the epigraph variable that stands for it, may be
        rounding.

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

    @property
    def is_swept(self) -> bool:
        """One sweep gives its value: all of its flow starts at the ground."""
        if self.power != 1 or self.is_metric or self.pins_nodes:
            return False
        return bool((self.as_reward.supply > 0).all()) and self.stencil.is_sweepable(
            self.slope_norm
        )

    def sweep(self, weights: Floats) -> "Front":
        """Return the arrival times from the ground."""
        from cvxgraph.backends.network import marching

        seeds = np.array([self.ground])
        return marching.sweep(self.stencil, weights, self.slope_norm, seeds, np.zeros(1))

    def weights_at(self, x: Floats) -> Floats:
        """Return the weights, clipped at zero. They may be x itself."""
        if self.is_metric:
            return self.weights(x)
        is_x = self.weights.matrix is None and not self.weights.offset.any()
        return x if is_x and x.min() >= 0 else np.maximum(self.weights(x), 0)

    def may_be_negative(self, polytope: "Polytope") -> Ints:
        """Return the weights that the box alone does not keep nonnegative.

        Only a weight that mixes several variables can be one.
        """
        matrix = self.weights.matrix
        if self.is_metric or matrix is None or not (mixed := np.diff(matrix.indptr) > 1).any():
            return _no_nodes()
        return np.flatnonzero(mixed & (self.weights.range(polytope.lower, polytope.upper)[0] < 0))


@dataclass(frozen=True)
class GeodesicInstance(Instance):
    blocks: list[PotentialBlock] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, rest: Instance, blocks: list[PotentialBlock]) -> "GeodesicInstance":
        return cls(rest.polytope, rest.cost, rest.constant, rest.terms, rest.compiled, blocks)

    @cached_property
    def has_general_constraints(self) -> bool:
        plain = not any(f.epigraph_nodes.size for f in self.blocks)
        signed = any(f.is_metric or f.may_be_negative(self.polytope).size for f in self.blocks)
        return super().has_general_constraints or signed or not plain

    @cached_property
    def separable_start(self) -> Floats | None:
        """A point within all separable terms, if the one block's weights can be chosen under
        them.
        """
        from cvxgraph.backends.problem import guess
        from cvxgraph.backends.terms.settle import ProximalTerm

        if (separable := self.separable) is None:
            return None
        is_idle = np.ones(self.size, dtype=bool)
        is_idle[self.blocks[0].weights.sparse.indices] = False
        if not np.isfinite(separable.lower[is_idle]).all():
            return None
        if any(not is_idle[returns.spent].all() for returns in separable.returns.values()):
            return None
        point = guess.design(self.polytope)
        for returns in separable.returns.values():
            returns.buy(point)
        x, prices = np.clip(point, separable.lower, separable.upper), separable.no_prices()
        prices.values[-1] = 0
        pull = ProximalTerm(point := x.copy(), np.abs(x) + (np.abs(x).mean() or 1.0), point)
        return x if separable.project(pull, prices, x, ROUNDING) else None

    def columns_of_blocks(self) -> Bools:
        used = np.zeros(self.size, dtype=bool)
        for each in self.blocks:
            matrix = each.weights.matrix
            used[slice(None) if matrix is None else matrix.indices] = used[
                each.epigraph_columns
            ] = True
        return used

    def layout(self) -> tuple[Any, ...]:
        blocks = [
            (
                f.stencil.fingerprint(),
                f.ground,
                f.target,
                f.epigraph_nodes.tobytes(),
                f.has_epigraph,
                f.power,
                f.coefficient,
                f.is_metric,
            )
            for f in self.blocks
        ]
        return *super().layout(), blocks

    def likely_flow(self, block: PotentialBlock) -> float:
        """Return a plausible total flow."""
        if block.supply.size:
            return block.amount
        if self.cost is not None:
            if own := np.abs(self.cost[block.epigraph_columns]).sum():
                return float(own)
            # Where weights are bought, the flow in a group equals its price.
            reach = np.abs(block.weights.adjoint(np.ones(block.weights.size))).sum()
            if reach and (price := np.abs(self.cost).sum() / reach):
                return float(price * math.sqrt(block.stencil.num_nodes) * max(block.stencil.scale))
        return 1.0


class Iterate(NamedTuple):
    """An approximate solution, with x in the polytope. Each list has an entry per block or term."""

    x: Floats
    prices: Floats
    potentials: list[Floats]
    flows: list[Floats]
    epigraph_flows: list[Floats]
    weight_gains: list[Floats | None]
    term_duals: list[Floats]

    @classmethod
    def plain(cls, x: Floats, prices: Floats, potential: Floats, flow: Floats) -> "Iterate":
        """Return the iterate of one block with no epigraph variables and no terms."""
        return cls(x, prices, [potential], [flow], [np.empty(0)], [None], [])

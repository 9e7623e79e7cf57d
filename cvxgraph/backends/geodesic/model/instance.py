"""A geodesic design problem as plain arrays.

maximise    constant - cost @ x + sum over blocks of (supply @ phi - congestion)
            - sum over terms of g(A x + b)
subject to  x in the polytope,
            in each block: |gradient of phi| <= weights(x), and phi[pinned] = x[pinned]
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvxgraph._typing import Bools, Floats, Ints
from cvxgraph.backends.network.potential import Potential
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.linalg.vectors import ROUNDING

if TYPE_CHECKING:
    from cvxgraph.backends.geodesic.gauges.base import Gauge
    from cvxgraph.backends.network.marching import Front
    from cvxgraph.projections.polytope import Polytope


@dataclass(frozen=True)
class PotentialBlock(Potential):
    """A potential, and the gauge by which its weights limit its slopes.

    If it ``is_arrival``, no rise of any node hurts, so the best potential is the arrival time. Its
    ``loose_columns`` are then the times at places that no route reaches, which nothing limits.
    """

    gauge: "Gauge" = field(kw_only=True)
    is_arrival: bool = field(default=False, kw_only=True)
    loose_columns: Ints = field(default_factory=lambda: np.empty(0, np.intp), kw_only=True)

    @property
    def is_swept(self) -> bool:
        """One sweep gives its value: all of its flow starts at the ground."""
        is_from_ground = not self.pins_nodes and bool((self.as_reward.supply > 0).all())
        return is_from_ground and self.gauge.sweeps(self.stencil)

    def sweep(self, weights: Floats) -> "Front":
        """Return the arrival times from the ground."""
        return self.gauge.sweep(self.stencil, weights, np.array([self.ground]), np.zeros(1))

    def weights_at(self, x: Floats) -> Floats:
        """Return the weights, clipped at the gauge's floor. They may be x itself."""
        floor, is_x = (
            self.gauge.floor,
            self.weights.matrix is None and not self.weights.offset.any(),
        )
        return x if is_x and x.min() >= floor else np.maximum(self.weights(x), floor)

    def may_be_negative(self, polytope: "Polytope") -> Ints:
        return self.gauge.may_be_negative(self.weights, polytope)


@dataclass(frozen=True)
class GeodesicInstance(Instance):
    blocks: list[PotentialBlock] = field(default_factory=list)

    @classmethod
    def of(cls, rest: Instance, blocks: list[PotentialBlock]) -> "GeodesicInstance":
        return cls(rest.polytope, rest.cost, rest.constant, rest.terms, rest.compiled, blocks)

    @cached_property
    def has_general_constraints(self) -> bool:
        plain = not any(f.epigraph_nodes.size for f in self.blocks)
        signed = any(f.gauge.constrains(f.weights, self.polytope) for f in self.blocks)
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
        term = ProximalTerm(point := x.copy(), np.abs(x) + (np.abs(x).mean() or 1.0), point)
        return x if separable.project(term, prices, x, ROUNDING) else None

    @cached_property
    def unlimited_arcs(self) -> list[Ints]:
        """For each block, the arcs under metrics that nothing limits or prices.

        Any flow on them makes a bound infinite. Presolve has removed those under scalar weights.
        """
        found = [np.empty(0, np.intp)] * len(self.blocks)
        if all(block.gauge.floor == 0 for block in self.blocks):
            return found
        is_held = np.isfinite(self.polytope.upper) | (self.cost is not None and self.cost > 0)
        for matrix in (self.polytope.budgets, *(term.rows.sparse for term in self.terms)):
            is_held[matrix.indices] = True
        for index, block in enumerate(self.blocks):
            is_open = block.weights.magnitude(1.0 * ~is_held) > 0
            is_unlimited = np.asarray(is_open.reshape(block.stencil.num_groups, -1).all(axis=1))
            found[index] = np.flatnonzero(block.stencil.spread(is_unlimited))
        return found

    def columns_of_blocks(self) -> Bools:
        used = np.zeros(self.size, dtype=bool)
        for each in self.blocks:
            matrix = each.weights.matrix
            used[slice(None) if matrix is None else matrix.indices] = used[
                each.epigraph_columns
            ] = True
        return used

    def cells(self) -> Ints | None:
        """The weights of the first block tell, where each follows a single entry."""
        if not self.blocks or (lattice := self.blocks[0].stencil.lattice) is None:
            return None
        if (weights := self.blocks[0].weights).size != math.prod(lattice.shape):
            return None
        start, column, _ = weights.rows
        cells, is_single = np.full(weights.size, self.size), np.diff(start) == 1
        cells[is_single] = column[start[:-1][is_single]]
        return cells.reshape(lattice.shape)

    def layout(self) -> tuple[Any, ...]:
        blocks = [
            (
                f.stencil.fingerprint(),
                f.ground,
                f.target,
                f.epigraph_nodes.tobytes(),
                f.has_epigraph,
                f.gauge,
                f.coefficient,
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

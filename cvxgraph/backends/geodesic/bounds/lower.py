"""The lower bound: a design's potentials, made exactly feasible."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates import incumbent
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance, PotentialBlock
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.backends.terms import Assessment
from cvxgraph.linalg.affine import AffineMap


def complete(instance: GeodesicInstance, x: Floats, guesses: list[Floats]) -> Point:
    """Give a design the best potentials near ``guesses`` that its weights allow. Changes x."""
    allowed = []
    for block, rough in zip(instance.blocks, guesses, strict=True):
        if block.pins_nodes and block.is_arrival:
            block = replace(block, epigraph_nodes=block.epigraph_nodes[:0])
        elif block.pins_nodes:
            rough = rough - rough[block.ground]
            rough[block.epigraph_nodes] = x[block.epigraph_columns]
        allowed.append(block.gauge.feasible_potential(block, block.weights_at(x), rough))
    return proven_by(instance, x, allowed)


def proven_by(instance: GeodesicInstance, x: Floats, allowed: list[tuple[Floats, float]]) -> Point:
    """``allowed`` holds a feasible potential for each block, and its congestion. Changes x."""
    reward = 0.0
    for block, (potential, congestion) in zip(instance.blocks, allowed, strict=True):
        x[block.epigraph_columns] = block.epigraph_rises(potential)
        loss = congestion + block.cancellation(potential)
        if block.has_epigraph:
            x[block.epigraph_columns] -= loss
        else:
            reward += block.reward(potential) - loss
    return assess(instance, x, [potential for potential, _ in allowed], reward)


def assess(instance: GeodesicInstance, x: Floats, potentials: list[Floats], reward: float) -> Point:
    polytope, parts = instance.polytope, []
    for block, potential in zip(instance.blocks, potentials, strict=True):
        if block.epigraph_columns.size:
            epigraphs = x[block.epigraph_columns]
            low, high = (
                polytope.lower[block.epigraph_columns],
                polytope.upper[block.epigraph_columns],
            )
            excess = np.r_[
                (low - epigraphs)[np.isfinite(low)], (epigraphs - high)[np.isfinite(high)]
            ]
            scale = np.abs(np.r_[low[np.isfinite(low)], high[np.isfinite(high)]])
            parts.append(Assessment(0.0, excess, np.where(scale > 0, scale, np.ptp(potential))))
        parts += block.gauge.assess(block, polytope, x, potential)
    return incumbent.assess(instance, x, potentials, reward, parts)


class GeodesicIncumbent(incumbent.Incumbent):
    instance: GeodesicInstance

    def __init__(self, instance: GeodesicInstance) -> None:
        super().__init__(
            instance, has_epigraphs=any(f.epigraph_nodes.size for f in instance.blocks)
        )

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        return complete(self.instance, x, guesses)

    def offer_guess(self) -> Point:
        flat = [np.zeros(block.stencil.num_nodes) for block in self.instance.blocks]
        return self.offer(guess.design(self.instance.polytope), flat)

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        rate, diverges = 0.0, False
        reach = np.abs(direction).max() / np.abs(later.x - earlier.x).max()
        for block, old, new in zip(
            self.instance.blocks, earlier.potentials, later.potentials, strict=True
        ):
            rates = AffineMap(block.weights.matrix, np.zeros(block.weights.size))
            block, rise = replace(block, weights=rates), [reach * (new - old)]
            reward = partial(self._reward, block, direction, rise)
            if (growth := block.gauge.growth(block, direction, new, reward)) is None:
                return None
            rate, diverges = rate + growth.rate, diverges or growth.diverges
        return Growth(rate, diverges)

    def _reward(self, block: PotentialBlock, x: Floats, guesses: list[Floats]) -> float:
        return complete(GeodesicInstance(self.instance.polytope, blocks=[block]), x, guesses).reward

    def _columns_of_atoms(self) -> Bools:
        return self.instance.columns_of_blocks()

    def _reassessed(self, x: Floats, potentials: list[Floats], reward: float) -> Point:
        return assess(self.instance, x, potentials, reward)

    def _further_anchors(self, guesses: list[Floats]) -> list[Point]:
        blocks = self.instance.blocks
        flat = [block.gauge.anchor(rough) for block, rough in zip(blocks, guesses, strict=True)]
        if all(map(operator.is_, flat, guesses)):
            return []
        return [self._anchor(guess.design(self.instance.polytope), flat)]

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        polytope = self.instance.polytope
        x = point.x + share * (anchor.x - point.x)
        inside = (point.x >= polytope.lower) & (point.x <= polytope.upper)
        np.clip(x, polytope.lower, polytope.upper, out=x, where=inside)
        potentials = [
            own + share * (other - own)
            for own, other in zip(point.potentials, anchor.potentials, strict=True)
        ]
        reward = point.reward + share * (anchor.reward - point.reward)
        return assess(self.instance, x, potentials, reward)

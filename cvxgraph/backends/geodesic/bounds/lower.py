"""The lower bound: a design's potentials, made exactly feasible."""

from dataclasses import replace

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates import incumbent
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.geodesic.bounds.repair import feasible_potential
from cvxgraph.backends.geodesic.gauges import metric
from cvxgraph.backends.geodesic.model.instance import FieldInstance
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.backends.terms import Assessment
from cvxgraph.linalg import jacobi
from cvxgraph.linalg.affine import AffineMap


def complete(instance: FieldInstance, x: Floats, guesses: list[Floats]) -> Point:
    """Give a design the best potentials near ``guesses`` that its weights allow. Changes x."""
    allowed = []
    for field, rough in zip(instance.fields, guesses, strict=True):
        if field.pins_nodes:
            rough = rough - rough[field.ground]
            rough[field.link_nodes] = x[field.link_columns]
        allowed.append(feasible_potential(field, field.weights_at(x), rough))
    return proven_by(instance, x, allowed)


def proven_by(instance: FieldInstance, x: Floats, allowed: list[tuple[Floats, float]]) -> Point:
    """``allowed`` holds a feasible potential for each field, and its congestion. Changes x."""
    reward = 0.0
    for field, (potential, congestion) in zip(instance.fields, allowed, strict=True):
        x[field.link_columns] = field.link_rises(potential)
        loss = congestion + field.cancellation(potential)
        if field.links_distance:
            x[field.link_columns] -= loss
        else:
            reward += field.reward(potential) - loss
    return assess(instance, x, [potential for potential, _ in allowed], reward)


def assess(instance: FieldInstance, x: Floats, potentials: list[Floats], reward: float) -> Point:
    polytope, parts = instance.polytope, []
    for field, potential in zip(instance.fields, potentials, strict=True):
        if field.link_columns.size:
            links = x[field.link_columns]
            low, high = polytope.lower[field.link_columns], polytope.upper[field.link_columns]
            excess = np.r_[(low - links)[np.isfinite(low)], (links - high)[np.isfinite(high)]]
            scale = np.abs(np.r_[low[np.isfinite(low)], high[np.isfinite(high)]])
            parts.append(Assessment(0.0, excess, np.where(scale > 0, scale, np.ptp(potential))))
        if field.is_metric:
            parts.append(metric.assess(field, field.weights(x), potential))
        if (signed := field.may_be_negative(polytope)).size:
            scale = field.weights.magnitude(x) + np.abs(field.weights.offset)
            parts.append(Assessment(0.0, -field.weights(x)[signed], scale[signed]))
    return incumbent.assess(instance, x, potentials, reward, parts)


class FieldIncumbent(incumbent.Incumbent):
    instance: FieldInstance

    def __init__(self, instance: FieldInstance) -> None:
        super().__init__(instance, has_epigraphs=any(f.link_nodes.size for f in instance.fields))

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        return complete(self.instance, x, guesses)

    def offer_guess(self) -> Point:
        flat = [np.zeros(field.stencil.num_nodes) for field in self.instance.fields]
        return self.offer(guess.design(self.instance.polytope), flat)

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        rate, diverges = 0.0, False
        reach = np.abs(direction).max() / np.abs(later.x - earlier.x).max()
        for field, old, new in zip(
            self.instance.fields, earlier.potentials, later.potentials, strict=True
        ):
            rates = AffineMap(field.weights.matrix, np.zeros(field.weights.size))
            least = rates(direction)
            if (jacobi.decompose(least, field.side)[0] if field.is_metric else least).min() < 0:
                return None
            alone = FieldInstance(self.instance.polytope, fields=[replace(field, weights=rates)])
            if not field.is_metric:
                rate += complete(alone, direction, [reach * (new - old)]).reward
                continue
            # A metric's distance grows like a square root, which no link can follow.
            direction[field.link_columns] = 0
            if not field.link_nodes.size:
                potential = feasible_potential(field, least, new)[0]
                excess = metric.assess(field, least, potential)
                is_allowed = (excess.excess <= incumbent.FEASIBLE * excess.scale).all()
                diverges |= bool(is_allowed and field.supply @ potential[field.supply_nodes] > 0)
        return Growth(rate, diverges)

    def _columns_of_atoms(self) -> Bools:
        return self.instance.columns_of_fields()

    def _reassessed(self, x: Floats, potentials: list[Floats], reward: float) -> Point:
        return assess(self.instance, x, potentials, reward)

    def _further_anchors(self, guesses: list[Floats]) -> list[Point]:
        if not any(field.is_metric for field in self.instance.fields):
            return []
        flat = [np.zeros(rough.size) for rough in guesses]  # it has room in every group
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

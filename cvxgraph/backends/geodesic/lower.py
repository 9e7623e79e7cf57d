"""The lower bound: a design's potentials, made exactly feasible."""

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import metrics
from cvxgraph.backends.geodesic.instance import FieldInstance
from cvxgraph.backends.geodesic.repair import feasible_potential
from cvxgraph.backends.shared import guess, incumbent
from cvxgraph.backends.shared.outcome import Point
from cvxgraph.backends.shared.terms import Assessment


def complete(instance: FieldInstance, x: Floats, guesses: list[Floats]) -> Point:
    """Give a design the best potentials near ``guesses`` that its weights allow. Changes x."""
    potentials, reward = [], 0.0
    for field, rough in zip(instance.fields, guesses, strict=True):
        if field.target is None and field.link_nodes.size:
            rough = rough - rough[field.ground]
            rough[field.link_nodes] = x[field.link_columns]
        potential, congestion = feasible_potential(field, field.weights_at(x), rough)
        potentials.append(potential)
        x[field.link_columns] = potential[field.link_nodes]
        if field.links_distance:
            x[field.link_columns] -= congestion
        else:
            reward += field.supply @ potential[field.supply_nodes] - congestion
    return assess(instance, x, potentials, reward)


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
            parts.append(metrics.assess(field, field.weights(x), potential))
        if (signed := field.may_be_negative(polytope)).size:
            weights = field.weights(x)
            scale = np.full(signed.size, 0.1 * np.abs(weights).mean())
            parts.append(Assessment(0.0, -weights[signed], scale))
    return incumbent.assess(instance, x, potentials, reward, parts)


class FieldIncumbent(incumbent.Incumbent):
    _instance: FieldInstance

    def __init__(self, instance: FieldInstance) -> None:
        super().__init__(instance, has_links=any(f.link_nodes.size for f in instance.fields))

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        return complete(self._instance, x, guesses)

    def _further_anchors(self, guesses: list[Floats]) -> list[Point]:
        if not any(field.is_metric for field in self._instance.fields):
            return []
        flat = [np.zeros(rough.size) for rough in guesses]  # it has room in every group
        return [self._anchor(guess.design(self._instance.polytope), flat)]

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        polytope = self._instance.polytope
        x = point.x + share * (anchor.x - point.x)
        inside = (point.x >= polytope.lower) & (point.x <= polytope.upper)
        np.clip(x, polytope.lower, polytope.upper, out=x, where=inside)
        potentials = [
            own + share * (other - own)
            for own, other in zip(point.potentials, anchor.potentials, strict=True)
        ]
        reward = point.reward + share * (anchor.reward - point.reward)
        return assess(self._instance, x, potentials, reward)

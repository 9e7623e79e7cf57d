"""The lower bound: the best point found that satisfies every constraint.

An iterate meets the further constraints only in the limit. But a little of a point that meets
them with room to spare, an anchor, mixed into it cancels the excess, because all is convex.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic import guess, metrics
from cvxgraph.backends.geodesic.instance import Assessment, Instance, Point
from cvxgraph.backends.geodesic.repair import feasible_potential
from cvxgraph.backends.geodesic.terms import Linear
from cvxgraph.linalg.kaczmarz import nudge
from cvxgraph.linalg.polytope import dot

FEASIBLE = 1e-10  # the relative violation that rounding explains
_RECENT_ANCHORS = 2
_NUDGE_ROUNDS, _NUDGE_SWEEPS = 3, 16
_OVERSHOOT = 0.05


def complete(instance: Instance, x: Floats, guesses: list[Floats]) -> Point:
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


def assess(instance: Instance, x: Floats, potentials: list[Floats], reward: float) -> Point:
    polytope = instance.polytope
    parts = [term.assess(x) for term in instance.terms]
    if instance.assess_compiled is not None:
        parts.append(instance.assess_compiled(x))
    parts.append(Assessment(0.0, polytope.excess(x), np.ones(polytope.limits.size)))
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

    value = instance.constant + reward - sum(part.cost for part in parts)
    if instance.cost is not None:
        value -= dot(instance.cost, x)
    excess = np.concatenate([part.excess for part in parts])
    return Point(x, potentials, reward, value, excess, np.concatenate([p.scale for p in parts]))


class Incumbent:
    """``best`` is the best feasible point so far, and ``latest`` the last one offered."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._anchors: list[Point] | None = None
        self._recent: list[Point] = []
        self.best: Point | None = None
        self.latest: Point | None = None
        self._has_links = any(field.link_nodes.size for field in instance.fields)

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        return complete(self._instance, x, guesses)

    @property
    def bound(self) -> float:
        return -math.inf if self.best is None else self.best.value

    def offer(self, x: Floats, guesses: list[Floats]) -> Point:
        instance = self._instance
        self.latest = None  # frees its arrays
        self.latest = point = self.complete(_nudged(instance, x), guesses)
        if self._keep(point):
            if instance.terms or self._has_links:
                self._recent = [point, *self._recent][:_RECENT_ANCHORS]
            return point

        if self._anchors is None:
            self._anchors = [self._anchor(x, guesses) for x in self._likely_anchors(point.x)]
            if any(field.is_metric for field in instance.fields):
                flat = [np.zeros(rough.size) for rough in guesses]  # it has room in every group
                self._anchors.append(self._anchor(guess.design(instance.polytope), flat))
        anchors = self._anchors + self._recent
        if self._has_links:
            # A distance that falls short is best mended by a little more of the same design.
            more = point.x + _OVERSHOOT * (point.x - guess.least(instance.polytope))
            anchors.append(self._anchor(more, guesses))
        mixtures = [(_share(point, anchor), anchor) for anchor in anchors]
        share, anchor = min(mixtures, key=lambda pair: _loss(point, *pair))
        if share < 1:
            self._keep(self._mix(point, anchor, share))
        return point

    def _keep(self, point: Point) -> bool:
        feasible = point.violation <= FEASIBLE
        if feasible and point.value > self.bound:
            self.best = point
        return feasible

    def _anchor(self, x: Floats, guesses: list[Floats]) -> Point:
        point = self.complete(guess.nearest(self._instance.polytope, x), guesses)
        self._keep(point)
        return point

    def _likely_anchors(self, x: Floats) -> list[Floats]:
        """Doing nothing, or the same everywhere, satisfies most limits on size and roughness."""
        polytope = self._instance.polytope
        low = guess.least(polytope)
        high = np.where(np.isfinite(polytope.upper), polytope.upper, 2 * x - low)
        flat = np.full(x.size, np.median(x) if x.size else 0.0)
        return [low, high, flat, guess.design(polytope)]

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


def _nudged(instance: Instance, x: Floats) -> Floats:
    """Mend the linear rows where they break. Mixing would let the worst row cost everywhere."""
    polytope = instance.polytope
    for term in instance.terms:
        if isinstance(term, Linear) and polytope.blocks is None:
            rows = term.rows.sparse
            data = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data
            for _ in range(_NUDGE_ROUNDS):
                nudge(
                    *data,
                    term.rows.offset,
                    term.equal,
                    polytope.lower,
                    polytope.upper,
                    _NUDGE_SWEEPS,
                    x,
                )
                x = guess.nearest(polytope, x)
    return x


def _share(point: Point, anchor: Point) -> float:
    """Return the least share of ``anchor`` that mends ``point``, or 1 if none does."""
    broken = ~(point.excess <= FEASIBLE * point.scale)
    excess, room = point.excess[broken], -anchor.excess[broken]
    if anchor.violation > FEASIBLE or not (np.isfinite(excess) & (room > 0)).all():
        return 1.0
    return float((excess / (excess + room)).max(initial=0.0))


def _loss(point: Point, share: float, anchor: Point) -> float:
    return share * (point.value - anchor.value) if share < 1 else math.inf

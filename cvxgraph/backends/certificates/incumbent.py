"""The lower bound: the best point found that satisfies every constraint.

An iterate meets the further constraints only in the limit. But a little of a point that meets
them with room to spare, an anchor, mixed into it cancels the excess, because all is convex.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.shared import guess
from cvxgraph.backends.shared.instance import Instance
from cvxgraph.backends.shared.outcome import Point
from cvxgraph.backends.terms import Assessment, Linear
from cvxgraph.linalg.vectors import dot
from cvxgraph.projections.kaczmarz import nudge

FEASIBLE = 1e-10  # the relative violation that rounding explains
_RECENT_ANCHORS = 2
_NUDGE_ROUNDS, _NUDGE_SWEEPS = 3, 16
_OVERSHOOT = 0.05


def assess(
    instance: Instance,
    x: Floats,
    potentials: list[Floats],
    reward: float,
    of_atoms: Sequence[Assessment] = (),
) -> Point:
    polytope = instance.polytope
    parts = [term.assess(x) for term in instance.terms]
    if instance.compiled is not None:
        parts.append(instance.compiled.assess(x))
    parts += [Assessment(0.0, polytope.excess(x), np.ones(polytope.limits.size)), *of_atoms]
    value = (instance.compiled or instance).constant + reward - sum(part.cost for part in parts)
    if instance.own_cost is not None:
        value -= dot(instance.own_cost, x)
    excess = np.concatenate([part.excess for part in parts])
    return Point(x, potentials, reward, value, excess, np.concatenate([p.scale for p in parts]))


class Incumbent(ABC):
    """``best`` is the best feasible point so far, and ``latest`` the last one offered."""

    def __init__(self, instance: Instance, *, has_links: bool) -> None:
        self.instance = instance
        self._anchors: list[Point] | None = None
        self._recent: list[Point] = []
        self.best: Point | None = None
        self.latest: Point | None = None
        self._has_links, self.is_open = has_links, instance.is_open or has_links

    @abstractmethod
    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        """Find what the atoms earn at a design, given guesses at their potentials. Changes x."""

    @abstractmethod
    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        """Find what the atoms gain along a direction near that between two points.

        Sets the direction's links to their rates. Returns None if it leaves an atom's domain.
        """

    @property
    def bound(self) -> float:
        return -math.inf if self.best is None else self.best.value

    def offer(self, x: Floats, guesses: list[Floats]) -> Point:
        instance = self.instance
        self.latest = None  # frees its arrays
        self.latest = point = self.complete(_nudged(instance, x), guesses)
        if self._keep(point):
            if instance.terms or self._has_links:
                self._recent = [point, *self._recent][:_RECENT_ANCHORS]
            return point

        if self._anchors is None:
            self._anchors = [self._anchor(x, guesses) for x in self._likely_anchors(point.x)]
            self._anchors += self._further_anchors(guesses)
        anchors = self._anchors + self._recent
        if self._has_links:
            # An atom that falls short is best mended by a little more of the same design.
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
        point = self.complete(guess.nearest(self.instance.polytope, x), guesses)
        self._keep(point)
        return point

    def _likely_anchors(self, x: Floats) -> list[Floats]:
        """Doing nothing, or the same everywhere, satisfies most limits on size and roughness."""
        polytope = self.instance.polytope
        low = guess.least(polytope)
        high = np.where(np.isfinite(polytope.upper), polytope.upper, 2 * x - low)
        flat = np.full(x.size, np.median(x) if x.size else 0.0)
        return [low, high, flat, guess.design(polytope)]

    def _further_anchors(self, guesses: list[Floats]) -> list[Point]:
        return []

    @abstractmethod
    def _mix(self, point: Point, anchor: Point, share: float) -> Point: ...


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

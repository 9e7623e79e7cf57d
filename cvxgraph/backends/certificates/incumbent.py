"""The lower bound: the best point found that satisfies every constraint.

An iterate meets the further constraints only in the limit. But a little of a point that meets
them with room to spare, an anchor, mixed into it cancels the excess, because all is convex.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates import restoration
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.instance import Instance
from cvxgraph.backends.problem.outcome import Point
from cvxgraph.backends.terms import Assessment
from cvxgraph.linalg.vectors import ALLOWANCE, dot
from cvxgraph.runtime import deadline

FEASIBLE = 1e-10  # the relative violation that rounding explains
_RECENT_ANCHORS = 2
_MANY_ROWS = 2**20
_OVERSHOOT = 0.05
_PROBE = 1e-3
_CLEAR = 1e-6  # of a share, so that rounding leaves the mixture inside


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
    terms = [(instance.compiled or instance).constant, reward, *(-part.cost for part in parts)]
    value, size = sum(terms), sum(map(abs, terms))
    if (cost := instance.own_cost) is not None:
        value, size = value - dot(cost, x), size + dot(np.abs(cost), np.abs(x))
    excess = np.concatenate([part.excess for part in parts])
    scale = np.concatenate([part.scale for part in parts])
    return Point(x, potentials, reward, value, excess, scale, size, ALLOWANCE * size)


class Incumbent(ABC):
    """``best`` is the best feasible point so far, and ``latest`` the last one offered."""

    def __init__(self, instance: Instance, *, has_epigraphs: bool) -> None:
        self.instance = instance
        self._anchors: list[Point] | None = None
        self._recent: list[Point] = []
        self._cost_size = math.nan, 0.0
        self.best: Point | None = None
        self.latest: Point | None = None
        self._has_epigraphs = has_epigraphs
        self.has_general_constraints = instance.has_general_constraints or has_epigraphs

    @abstractmethod
    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        """Find what the atoms earn at a design, given guesses at their potentials. Changes x."""

    @abstractmethod
    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        """Find what the atoms gain along a direction near that between two points.

        Sets the direction's epigraph variables to their rates. Returns None if it leaves an atom's
        domain.
        """

    @property
    def bound(self) -> float:
        return -math.inf if self.best is None else self.best.value - self.best.error

    def cost_size(self) -> float:
        """Return the change of the nonlinear costs for each relative change of the best point."""
        if (best := self.best) is None:
            return 0.0
        if self._cost_size[0] != best.value:
            costs: list[Callable[[Floats], Assessment]] = [
                term.assess for term in self.instance.terms if not term.is_constraint
            ]
            costs += [self.instance.compiled.assess] if self.instance.compiled else []
            # Uneven, or a cost on differences would not see it.
            moved = best.x * (1 + _PROBE * np.cos(np.arange(best.x.size)))
            size = sum(abs(cost(moved).cost - cost(best.x).cost) for cost in costs) / _PROBE
            self._cost_size = best.value, size if math.isfinite(size) else 0.0
        return self._cost_size[1]

    def offer(self, x: Floats, guesses: list[Floats]) -> Point:
        instance = self.instance
        self.latest = None  # frees its arrays
        if self.take(point := self._restored(x, guesses)) or deadline.is_overdue():
            return point

        if self._anchors is None:
            self._anchors = [self._anchor(x, guesses) for x in self._likely_anchors(point.x)]
            self._anchors += self._further_anchors(guesses)
        anchors = self._anchors + [self._in_full(each, point) for each in self._recent]
        if self._has_epigraphs:
            # An atom that falls short is best repaired by a little more of the same design.
            more = point.x + _OVERSHOOT * (point.x - guess.least(instance.polytope))
            anchors.append(self._anchor(more, guesses))
        mixtures = [(_share(point, anchor), anchor) for anchor in anchors]
        share, anchor = min(mixtures, key=lambda pair: _loss(point, *pair))
        if share < 1:
            self._keep(self._mix(point, anchor, share))
        return point

    def take(self, point: Point) -> bool:
        """Take a complete point as it is, and tell whether it is feasible."""
        self.latest = point = self._in_brief(point)
        if (is_feasible := self._keep(point)) and (self.instance.terms or self._has_epigraphs):
            self._recent = [point, *self._recent][:_RECENT_ANCHORS]
        return is_feasible

    def consider(self, x: Floats, guesses: list[Floats]) -> None:
        """Take a point that is no iterate, such as the user's guess."""
        latest = self.latest
        self.offer(x.copy(), guesses)
        self.latest = latest

    def _restored(self, x: Floats, guesses: list[Floats]) -> Point:
        """Repair the linear rows locally. Mixing would make the worst row cost everywhere."""
        instance, x = self.instance, restoration.by_sweeps(self.instance, x)
        if not restoration.has_equations(instance):
            return self.complete(x, guesses)
        point = self.complete(restoration.by_newton(instance, x, np.ones(x.size, bool)), guesses)
        if point.violation <= FEASIBLE or not self._has_epigraphs:
            return point
        # The atoms have set their epigraph variables, so only columns that they ignore can follow.
        x = restoration.by_newton(instance, point.x, ~self._columns_of_atoms())
        return self._reassessed(x, point.potentials, point.reward)

    def _in_brief(self, point: Point) -> Point:
        """Of very many rows, keep only the worst."""
        if point.excess.size < _MANY_ROWS or not point.violation < math.inf:
            return point
        return replace(point, excess=np.array([point.violation]), scale=np.ones(1))

    def _in_full(self, point: Point, like: Point) -> Point:
        if point.excess.size == like.excess.size:
            return point
        return self._reassessed(point.x, point.potentials, point.reward)

    def _columns_of_atoms(self) -> Bools:
        return np.ones(self.instance.size, dtype=bool)

    def _reassessed(self, x: Floats, potentials: list[Floats], reward: float) -> Point:
        return self.complete(x, potentials)

    def _keep(self, point: Point) -> bool:
        feasible = point.violation <= FEASIBLE
        if feasible and (self.best is None or point.value - point.error > self.bound):
            self.best = self._in_brief(point)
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


def _share(point: Point, anchor: Point) -> float:
    """Return the least share of ``anchor`` that makes ``point`` feasible, or 1 if none does."""
    broken = ~(point.excess <= FEASIBLE * point.scale)
    excess, room = point.excess[broken], -anchor.excess[broken]
    if anchor.violation > FEASIBLE or not (np.isfinite(excess) & (room > 0)).all():
        return 1.0
    return float((excess / (excess + room)).max(initial=0.0)) * (1 + _CLEAR)


def _loss(point: Point, share: float, anchor: Point) -> float:
    return share * (point.value - anchor.value) if share < 1 else math.inf

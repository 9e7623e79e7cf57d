"""Bounds over all scenarios, from sums that are no larger than the design.

The lower bound sweeps every scenario that may matter. The upper bound adds up their cuts, each
times its multiplier, where they are held. A scenario without a multiplier needs no cut.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np

from cvxgraph._typing import Bools, Floats
from cvxgraph.backends.certificates import incumbent
from cvxgraph.backends.certificates.duality import Lagrangian, Majorant
from cvxgraph.backends.certificates.rays import Growth
from cvxgraph.backends.certificates.repair import Multipliers, ReducedCosts
from cvxgraph.backends.geodesic.engines.scenarios.share import Share
from cvxgraph.backends.geodesic.engines.scenarios.team import Team
from cvxgraph.backends.geodesic.engines.scenarios.working_set import WorkingSet
from cvxgraph.backends.geodesic.model.instance import GeodesicInstance
from cvxgraph.backends.problem import guess
from cvxgraph.backends.problem.outcome import Gains, Point
from cvxgraph.backends.terms import Assessment
from cvxgraph.linalg.vectors import ROUNDING, dot

_FAR = 1.5  # times the binding distance: beyond it, a sweep under the least weights should pay


class SweptIncumbent(incumbent.Incumbent):
    """Its points hold no potentials."""

    instance: GeodesicInstance

    def __init__(self, instance: GeodesicInstance, team: Team) -> None:
        self.has_epigraph = np.array([block.has_epigraph for block in instance.blocks])
        super().__init__(instance, has_epigraphs=bool(self.has_epigraph.any()))
        self.epigraphs = np.concatenate([block.epigraph_columns for block in instance.blocks])
        self.supplies = np.array([block.supply.sum() for block in instance.blocks])
        self._team, self._rankings = team, WorkingSet(instance)

    def complete(self, x: Floats, guesses: list[Floats]) -> Point:
        self._team.distances = distances = self._distances(x)
        x[self.epigraphs] = distances[self.has_epigraph]
        return self._reassessed(x, [], dot(self.supplies, distances))

    def offer_guess(self) -> Point:
        return self.offer(guess.design(self.instance.polytope), [])

    def growth(self, earlier: Point, later: Point, direction: Floats) -> Growth | None:
        """The weights are bounded, so no distance grows along a ray."""
        direction[self.epigraphs] = 0
        return None if direction[self._columns_of_atoms()].any() else Growth(0.0)

    def _distances(self, x: Floats) -> Floats:
        """A scenario that is slack even under the least weights keeps that distance, unswept."""
        team, box, last = self._team, self.instance.polytope, self._team.distances

        def are_slack(distances: Floats, reference: Floats) -> Bools:
            points = np.array([x, x])
            points[:, self.epigraphs] = np.array([distances, reference])[:, self.has_epigraph]
            return self._rankings.are_slack(*points)

        is_far, floors = np.zeros(self.supplies.size, dtype=bool), np.zeros(self.supplies.size)
        is_inside = np.delete((x >= box.lower) & (x <= box.upper), self.epigraphs).all()
        if last is not None and is_inside:
            is_far = team.is_far | are_slack(last / _FAR, last)
        if last is not None and is_far.any():
            floors = team.order(Share.floors, is_far)
            is_far &= are_slack(floors, last)
        distances = np.where(is_far, floors, team.order(Share.measure, x, ~is_far))
        swept = np.where(is_far, np.finfo(np.float32).max, distances)
        if is_far.any() and (is_near := is_far & ~are_slack(distances, swept)).any():
            distances[is_near] = team.order(Share.measure, x, is_near)[is_near]
            is_far &= ~is_near
        team.is_far = is_far
        return distances

    def _columns_of_atoms(self) -> Bools:
        return self.instance.columns_of_blocks()

    def _reassessed(self, x: Floats, potentials: list[Floats], reward: float) -> Point:
        least = self.instance.polytope.lower[self.epigraphs]
        limits = Assessment(0.0, (least - x[self.epigraphs])[least > 0], least[least > 0])
        return incumbent.assess(self.instance, x, [], reward, [limits])

    def _mix(self, point: Point, anchor: Point, share: float) -> Point:
        """Distances are concave, so a mixture earns at least the mixture of their values."""
        polytope, x = self.instance.polytope, point.x + share * (anchor.x - point.x)
        inside = (point.x >= polytope.lower) & (point.x <= polytope.upper)
        np.clip(x, polytope.lower, polytope.upper, out=x, where=inside)
        return self._reassessed(x, [], point.reward + share * (anchor.reward - point.reward))


@dataclass(eq=False)
class Cut:
    """For as long as it lives, the ranks keep the flows of this ``number``."""

    number: int
    amounts: Floats


@dataclass(frozen=True, kw_only=True)
class HeldGains(Gains):
    """The ranks hold the flows. Those with an epigraph variable count ``multiple`` times."""

    cut: Cut
    multiple: float


class Cuts:
    def __init__(self, points: SweptIncumbent, team: Team) -> None:
        self._points, self._team, self._numbers = points, team, itertools.count()
        self._alive: WeakValueDictionary[int, Cut] = WeakValueDictionary()

    def lagrangian(
        self,
        x: Floats,
        multipliers: Multipliers,
        pulls: Floats,
        is_active: Bools,
        accuracy: float | None,
    ) -> Lagrangian:
        """``pulls`` are the multipliers of the epigraph variables' copies."""
        points, instance = self._points, self._points.instance
        columns, amounts = points.epigraphs, points.supplies.copy()
        # An epigraph variable is free to improve, so its cut must take all its gain.
        gains = ReducedCosts.before_prices(instance, multipliers.terms)[columns]
        limited = np.where(instance.polytope.lower[columns] > 0, np.maximum(pulls, 0), 0)
        amounts[points.has_epigraph] = np.maximum(gains * (1 + ROUNDING), limited)
        cut = Cut(next(self._numbers), amounts)
        self._alive[cut.number] = cut
        given = x, amounts, np.flatnonzero(~is_active), accuracy, sorted(self._alive)
        rewards, limits = self._team.order(Share.cut, *given)
        limits[columns] -= amounts[points.has_epigraph]
        cuts = [Majorant(rewards[:-1], rewards[-1])]
        cuts += [Majorant(limits[:-1], limits[-1], 1.0)] * bool(limits.any())
        return Lagrangian(instance, x, multipliers, cuts, _held(cut))


def _held(cut: Cut) -> Callable[[list[float]], Gains]:
    return lambda amounts: HeldGains(cut=cut, multiple=amounts[-1])

"""The rules that take or refuse an offer. Algorithm numbers are those of the dissertation."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cvxgraph._typing import Floats
from cvxgraph.backends.online.edges import Edge, EdgeList
from cvxgraph.backends.online.marginal import marginal_gain
from cvxgraph.backends.online.ranking import TIE, ranking_for
from cvxgraph.backends.online.rules import Rules
from cvxgraph.backends.online.theta import Theta
from cvxgraph.backends.online.tuning import TUNING


@dataclass
class History:
    """All that a policy may know, apart from the offer in hand."""

    base: EdgeList
    offers: EdgeList
    accepted: list[int] = field(default_factory=list)  # positions among the offers

    def graph(self, scale: float = 1.0) -> EdgeList:
        """Return the base, then the accepted edges with their weights scaled."""
        return self.base.joined(self.offers.select(self.accepted), scale)


class Checkpoint(NamedTuple):
    """With it, a policy that is rebuilt from the history costs little, and repeats every digit."""

    updates: int = 0  # the latest accepted edges, which came in by rank-one updates
    theta: tuple[int, float] | None = None  # the size of the latest sample, and its estimate
    distances: Floats | None = None  # of the refused edges that are kept


class Policy(ABC):
    """The game asks only while there is budget left, and records the offer afterwards.

    It can start from any history, whose decisions it takes as they were made.
    A score within ``TIE`` of its threshold equals it, so that rounding settles no tie.
    """

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        self._rules, self._history = rules, history
        built = len(history.accepted) - checkpoint.updates
        self._marginal = marginal_gain(
            rules.function, history.base.joined(history.offers.select(history.accepted[:built]))
        )
        for edge in history.offers.select(history.accepted[built:]):
            self._marginal.add(edge)

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self._marginal.updates)

    def decide(self, edge: Edge) -> bool:
        if wanted := self._wants(edge):
            self._marginal.add(edge)
        return wanted

    @abstractmethod
    def _wants(self, edge: Edge) -> bool: ...


class _Soft(Policy):
    """A policy under a price."""

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        super().__init__(rules, history, checkpoint)
        self._theta = rules.price if rules.theta is None else float(rules.theta)

    def _rising(self, default_rate: float) -> float:
        """Return ``theta (1 - exp(-eta theta (k + 1)))``, with k edges accepted."""
        rate = default_rate if self._rules.eta is None else self._rules.eta * self._theta
        return -self._theta * math.expm1(-rate * (len(self._history.accepted) + 1))


class ExactGain(_Soft):
    """Without eta the threshold is theta from the start, so that every edge pays for itself."""

    def _wants(self, edge: Edge) -> bool:
        return self._marginal.gains_more(edge, self._rising(math.inf) * (1 + TIE))


class FixedThreshold(_Soft):
    """Algorithm 3."""

    def _wants(self, edge: Edge) -> bool:
        return self._marginal.slope_after(edge) >= self._theta * (1 - TIE)


class RisingThreshold(_Soft):
    """Algorithm 4, which is also Algorithms 6 to 8 under a soft budget."""

    def _wants(self, edge: Edge) -> bool:
        return self._marginal.slope_after(edge) > self._rising(1.0) * (1 + TIE)


class _Hard(Policy):
    """A policy under a budget."""

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        super().__init__(rules, history, checkpoint)
        assert rules.budget is not None and rules.horizon is not None
        self._budget, self._horizon = rules.budget, rules.horizon

    @property
    def _round(self) -> int:
        return len(self._history.offers) + 1


class Quantile(_Hard):
    """With r to spend on s more offers, accept one that ranks in the top r / s of the refused."""

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        super().__init__(rules, history, checkpoint)
        wanted = TUNING.sample_above * self._horizon // max(self._budget, 1)
        capacity = min(max(wanted, TUNING.least_sample), TUNING.most_sample, self._horizon)
        self._ranking = ranking_for(self._marginal, capacity)
        kept = np.delete(np.arange(len(history.offers)), history.accepted)[-capacity:].tolist()
        share_left = (self._budget - len(history.accepted)) / max(self._budget, 1)
        self._ranking.resume(history.offers.select(kept), share_left, checkpoint.distances)

    def checkpoint(self) -> Checkpoint:
        return super().checkpoint()._replace(distances=self._ranking.distances())

    def decide(self, edge: Edge) -> bool:
        left = self._budget - len(self._history.accepted)
        if left > self._horizon - self._round:  # this offer fits, and so will all the later ones
            return True
        if not (wanted := self._wants(edge)):
            self._ranking.refuse()
        elif left > 1:  # nothing is ranked after the last edge
            self._ranking.accept(edge, (left - 1) / self._budget)
        return wanted

    def _wants(self, edge: Edge) -> bool:
        left = self._budget - len(self._history.accepted)
        return self._ranking.quantile(edge) <= left / (self._horizon - self._round + 1)


class PacedThreshold(_Hard):
    """Algorithms 6 to 8 under a hard budget."""

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        super().__init__(rules, history, checkpoint)
        self._theta = Theta(rules, history.base, history.offers, checkpoint.theta)

    def checkpoint(self) -> Checkpoint:
        return super().checkpoint()._replace(theta=self._theta.latest)

    def _wants(self, edge: Edge) -> bool:
        return self._marginal.slope_after(edge) > self._threshold() * (1 + TIE)

    def _threshold(self) -> float:
        """Return ``theta expit(eta theta (k - t b / m))`` in round t of m, with k of b spent."""
        theta, eta = self._theta.current(), self._rules.eta
        if math.isinf(theta):
            return theta
        rate = 2 * math.sqrt(math.log(2) / self._horizon) if eta is None else eta * theta
        lead = len(self._history.accepted) - self._round * self._budget / self._horizon
        return theta * float(expit(rate * lead))


class PacedForecast(PacedThreshold):
    """Algorithm 5: the slope on the graph whose accepted edges are scaled up to the horizon."""

    def decide(self, edge: Edge) -> bool:
        return self._wants(edge)

    def _wants(self, edge: Edge) -> bool:
        # The scale changes every round, so no factor can be kept.
        marginal = self._marginal
        if self._history.accepted:
            graph = self._history.graph(self._horizon / self._round)
            marginal = marginal_gain(self._rules.function, graph, once=True)
        return marginal.slope(edge) > self._threshold() * (1 + TIE)


POLICIES: dict[str, type[Policy]] = {
    "quantile": Quantile,
    "paced_threshold": PacedThreshold,
    "paced_forecast": PacedForecast,
    "exact_gain": ExactGain,
    "fixed_threshold": FixedThreshold,
    "rising_threshold": RisingThreshold,
}

"""The rules that take or refuse an offer. Algorithm numbers are those of the dissertation."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit

from cvxgraph.backends.online.edges import Edge
from cvxgraph.backends.online.history import Checkpoint, History
from cvxgraph.backends.online.marginal import marginal_gain
from cvxgraph.backends.online.pacing import Round
from cvxgraph.backends.online.ranking import TIE, GainRanking, ranking_for
from cvxgraph.backends.online.rules import Rules
from cvxgraph.backends.online.theta import Theta
from cvxgraph.backends.online.tuning import TUNING
from cvxgraph.backends.spectral.model.functions import (
    FUNCTIONS,
    Resistance,
    SmoothFunction,
    SpectralFunction,
)


class Policy(ABC):
    """The game asks only while there is budget left, and records the offer afterwards.

    It can start from any history, whose decisions it takes as they were made.
    A score within ``TIE`` of its threshold equals it, so that rounding settles no tie.
    """

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        self._rules, self._history = rules, history
        self._function = self._scoring_function()
        seen = history.added_before(len(history.offers) - 1)
        built, self._added = len(history.accepted) - checkpoint.updates, seen - checkpoint.leaves
        graph = history.base_with(self._added).joined(
            history.offers.select(history.accepted[:built])
        )
        self._marginal = marginal_gain(self._function, graph, sparse=bool(history.arrivals))
        updates = history.accepted[built:]
        for position, edge in zip(updates, history.offers.select(updates), strict=True):
            self._grow_to(history.added_before(position))
            self._marginal.add(edge)
        self._grow_to(seen)

    @staticmethod
    def takes_the_rest(rules: Rules, history: History) -> bool:
        """Tell whether it accepts all offers to come, in which case it is not asked again."""
        return False

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(self._marginal.updates, leaves=self._marginal.leaves)

    @property
    def is_outdated(self) -> bool:
        """Whether it must be rebuilt, to score by another function."""
        return self._function is not self._scoring_function()

    def catch_up(self) -> None:
        """Take in the nodes that were added since the last offer, all at once."""
        self._grow_to(len(self._history.arrivals))

    def decide(self, edge: Edge) -> bool:
        if wanted := self._wants(edge):
            self._marginal.add(edge)
        return wanted

    @property
    def _round(self) -> int:
        return len(self._history.offers) + 1

    def _scoring_function(self) -> SpectralFunction:
        return self._rules.function

    def _grow_to(self, added: int) -> None:
        if added > self._added:
            self._marginal.add_leaves(self._history.leaves(self._added, added))
            self._added = added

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


class Quantile(Policy):
    """With r to spend on s more offers, accept one that ranks in the top r / s of the refused."""

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        super().__init__(rules, history, checkpoint)
        # Under a rate neither runs out.
        self._budget = math.inf if rules.budget is None else rules.budget
        self._horizon = math.inf if rules.budget is None else rules.horizon or 0
        if rules.rate is None:
            wanted = TUNING.sample_above * self._horizon // max(self._budget, 1)
        else:
            wanted = TUNING.sample_above / rules.rate
        capacity = int(min(max(wanted, TUNING.least_sample), TUNING.most_sample, self._horizon))
        self._ranking = ranking_for(self._marginal, capacity)
        kept = np.delete(np.arange(len(history.offers)), history.accepted)[-capacity:].tolist()
        share_left = self._share_left(len(history.accepted))
        self._ranking.resume(history.offers.select(kept), share_left, checkpoint.distances)

    @staticmethod
    def takes_the_rest(rules: Rules, history: History) -> bool:
        if rules.budget is None or rules.horizon is None:
            return False
        return rules.budget - len(history.accepted) >= rules.horizon - len(history.offers)

    def checkpoint(self) -> Checkpoint:
        return super().checkpoint()._replace(distances=self._ranking.distances())

    def catch_up(self) -> None:
        history, added = self._history, len(self._history.arrivals)
        if added > self._added:
            assert isinstance(self._ranking, GainRanking)
            leaves = history.leaves(self._added, added)
            self._ranking.add_leaves(leaves, history.base.num_nodes - len(leaves))
            self._added = added

    def decide(self, edge: Edge) -> bool:
        count = len(self._history.accepted)
        if not (wanted := self._wants(edge)):
            self._ranking.refuse()
        elif count + 1 < self._budget:  # nothing is ranked after the last edge
            self._ranking.accept(edge, self._share_left(count + 1))
        return wanted

    def _wants(self, edge: Edge) -> bool:
        left = self._budget - len(self._history.accepted)
        return self._ranking.quantile(edge) <= left / (self._horizon - self._round + 1)

    def _share_left(self, accepted: int) -> float:
        budget = self._rules.budget
        return 1.0 if budget is None else (budget - accepted) / max(budget, 1)

    def _scoring_function(self) -> SpectralFunction:
        """Every new node moves the eigenvectors. The resistance's score needs none of them."""
        return self._smooth_function if self._history.arrivals else self._rules.function

    @property
    def _smooth_function(self) -> SpectralFunction:
        """The resistance stands in for the connectivity, whose score it is without a shift."""
        function = self._rules.function
        return function if isinstance(function, SmoothFunction) else FUNCTIONS[Resistance.name]


class PacedQuantile(Quantile):
    """The quantile rule while the order looks random, and an even schedule while it does not."""

    def _wants(self, edge: Edge) -> bool:
        history, rules, t = self._history, self._rules, self._round
        rate, count = rules.rate or self._budget / self._horizon, len(history.accepted)
        idle = t - 1 - history.accepted[-1] if count else t
        now = Round(rate, rate * t, rate * (self._horizon - t), count, rate * idle)
        quantile, pacing = self._ranking.quantile(edge), history.pacing
        is_allowed = count != rules.limit(t)
        if pacing.is_ordered:
            assert isinstance(self._ranking, GainRanking)
            if wanted := is_allowed and pacing.on_schedule(now, self._ranking.resistance):
                pacing = pacing.after_accepting(self._ranking.resistance)
        else:
            wanted = is_allowed and pacing.by_quantile(now, quantile)
        history.pacing = pacing.observed(1 - 2 * quantile, rate)
        return wanted

    def _scoring_function(self) -> SpectralFunction:
        is_ordered = self._history.pacing.is_ordered
        return self._smooth_function if is_ordered else super()._scoring_function()


class PacedThreshold(Policy):
    """Algorithms 6 to 8 under a hard budget."""

    def __init__(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        super().__init__(rules, history, checkpoint)
        assert rules.budget is not None and rules.horizon is not None
        self._budget, self._horizon = rules.budget, rules.horizon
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

    def checkpoint(self) -> Checkpoint:
        checkpoint = super().checkpoint()
        return checkpoint._replace(leaves=0) if self._history.accepted else checkpoint

    def decide(self, edge: Edge) -> bool:
        return self._wants(edge)

    def _wants(self, edge: Edge) -> bool:
        # The scale changes every round, so no factor can be kept.
        marginal = self._marginal
        if self._history.accepted:
            graph = self._history.graph(self._horizon / self._round)
            marginal = marginal_gain(self._rules.function, graph, sparse=True)
        return marginal.slope(edge) > self._threshold() * (1 + TIE)


POLICIES: dict[str, type[Policy]] = {
    "paced_quantile": PacedQuantile,
    "quantile": Quantile,
    "paced_threshold": PacedThreshold,
    "paced_forecast": PacedForecast,
    "exact_gain": ExactGain,
    "fixed_threshold": FixedThreshold,
    "rising_threshold": RisingThreshold,
}

"""The paced quantile rule: a test of the order of the offers, and a rule for each outcome.

In random order the ranks of successive offers are independent, and the quantile rule decides.
Along a path, or in a sorted stream, they are correlated, and the refused offers say little about
those to come. The rule then keeps to an even schedule, and leaves it only for an offer whose
effective resistance stands out. That is its leverage score, which measures what it adds to the
whole spectrum, and so serves every objective.
"""

import math
from typing import NamedTuple

from cvxgraph.backends.online.tuning import TUNING

_ON_TIME = 1e-9  # in edges: rounding must not delay one that is due


class Round(NamedTuple):
    """Where the game stands as an offer comes in. Amounts are in edges."""

    rate: float  # the share of the offers to accept
    due: float  # what the even pace has accepted, with this offer
    to_come: float  # what it accepts after this offer. It is infinite without a horizon.
    accepted: int
    idle: float  # what the even pace has accepted since the game last did

    @property
    def left(self) -> float:
        return self.due + self.to_come - self.accepted

    @property
    def lead(self) -> float:
        """How far ahead of the even pace the game is, if it accepts this offer."""
        return self.accepted + 1 - self.due - _ON_TIME


class Pacing(NamedTuple):
    """Exponentially weighted sums over the centred ranks x, which lie between -1 and 1."""

    weights: float = 0.0
    squared_weights: float = 0.0
    ranks: float = 0.0
    products: float = 0.0  # of each x with the one before
    latest: float = 0.0  # the last x
    is_ordered: bool = False
    usual: float | None = None  # the mean log resistance of the edges lately accepted on schedule

    def observed(self, rank: float, rate: float) -> "Pacing":
        """Take in a rank, and test the serial correlation of the latest ones."""
        decay = 1 - 1 / max(TUNING.memory_edges / rate, TUNING.least_memory)
        weights, squares = decay * self.weights + 1, decay**2 * self.squared_weights + 1
        products = decay * self.products + rank * self.latest
        # The refused offers lack the best, which can raise the mean x of a random order to the
        # rate. A product of two independent uniform ranks has a standard deviation of 1/3.
        excess = products / weights - rate**2
        if self.is_ordered:
            is_ordered = excess > TUNING.correlation / 2
        else:
            noise = math.sqrt(squares) / (3 * weights)
            is_ordered = excess > max(TUNING.correlation, TUNING.significance * noise)
        usual = self.usual if is_ordered else None
        ranks = decay * self.ranks + rank
        return Pacing(weights, squares, ranks, products, rank, is_ordered, usual)

    def by_quantile(self, now: Round, quantile: float) -> bool:
        """Decide on an offer of a random stream, within a corridor around the even pace."""
        if now.to_come == math.inf:
            owed = now.due - now.accepted
            # Nothing can be saved up for long, so the first offer is as good a start as any.
            is_forced = now.accepted == 0 or now.lead <= -TUNING.rate_lag
            return is_forced or quantile <= now.rate * owed / (2 - now.rate)
        wanted = quantile <= now.rate * now.left / (now.to_come + now.rate) + _ON_TIME
        lead = now.lead
        if wanted == (lead <= 0):  # the corridor only ever moves the game towards the pace
            return wanted
        width, noise = 1 + math.sqrt(now.due), math.sqrt(self.squared_weights / 3) or 1
        if wanted:  # but if the ranks run high, the best may be yet to come
            rise = (self.ranks - now.rate * self.weights) / noise
            return lead <= width * _clipped(TUNING.rising_drift - rise)
        most_lag = 2 * width
        if (fall := -self.ranks / noise) > TUNING.falling_drift:  # the best may be passing by
            most_lag = min(most_lag, (now.due - 1) / 2) * _clipped(TUNING.no_lag_drift - fall)
        return lead <= -most_lag

    def on_schedule(self, now: Round, resistance: float) -> bool:
        """Decide on an offer of an ordered stream."""
        lead, width = now.lead, min(TUNING.schedule_width, now.to_come / 2)
        if (drift := self.ranks / self.weights) < 0:  # the offers are getting worse, so spend early
            lead -= min(-drift / TUNING.full_drift, 1) * (1 - now.rate)
            if now.to_come < math.inf:
                lead += drift * TUNING.front_loading * math.sqrt(min(now.due, now.to_come))
        if lead > width:  # give up a lead gradually, since a long pause leaves a bottleneck
            spacing = 0 if now.to_come == math.inf else (now.idle + now.to_come) / now.left
            return now.idle >= max(2, spacing) - _ON_TIME
        if lead <= -width or self.usual is None:
            return lead <= 0
        return _log(resistance) > self.usual + math.copysign(TUNING.dead_band, lead)

    def after_accepting(self, resistance: float) -> "Pacing":
        score = _log(resistance)
        usual = score if self.usual is None else self.usual
        return self._replace(usual=usual + TUNING.smoothing * (score - usual))


def _clipped(share: float) -> float:
    return min(max(share, 0), 1)


def _log(resistance: float) -> float:
    return math.log(max(resistance, math.ulp(0)))

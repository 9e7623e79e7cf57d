"""The scale theta of a paced threshold: given, or estimated from the offers so far."""

import math

from cvxgraph.backends.online import offline
from cvxgraph.backends.online.edges import EdgeList
from cvxgraph.backends.online.rules import Rules


class Theta:
    """An estimate is renewed after 1, 2, 4, ... offers, from their sample problem.

    For k of m offers, that problem maximises ``(k / m) phi(L0 + (m / k) sum(x a a'))`` over x in
    [0, 1] with ``sum(x) <= k (b / m + slack)``. Call its optimum P(slack).
    ``latest`` holds k and the estimate.
    """

    def __init__(
        self, rules: Rules, base: EdgeList, offers: EdgeList, latest: tuple[int, float] | None
    ) -> None:
        self._rules, self._base, self._offers = rules, base, offers
        # Before any sample, the published estimate accepts and the price refuses.
        self.latest = latest or (0, 0.0 if rules.theta == "sample_slope" else math.inf)

    def current(self) -> float:
        if isinstance(self._rules.theta, float):
            return self._rules.theta
        count = (1 << len(self._offers).bit_length()) // 2
        if count != self.latest[0]:
            is_slope = self._rules.theta == "sample_slope"
            self.latest = count, self._slope(count) if is_slope else 2 * self._price(count)
        return self.latest[1]

    def _slope(self, count: int) -> float:
        """Return ``(P(4 gamma) - P(gamma)) / (k gamma)``, with ``gamma = 1 / sqrt(k)``."""
        gamma = 1 / math.sqrt(count)
        rise = self._solve(count, 4 * gamma)[0] - self._solve(count, gamma)[0]
        return max(rise, 0.0) / (count * gamma)

    def _price(self, count: int) -> float:
        """Return the dual price of the budget. On pace the threshold is half of theta."""
        return self._solve(count, 0.0)[1]

    def _solve(self, count: int, slack: float) -> tuple[float, float]:
        budget, horizon = self._rules.budget, self._rules.horizon
        assert budget is not None and horizon is not None
        share = count / horizon
        ends, weights = self._offers.ends[:count], self._offers.weights[:count]
        sample = EdgeList.of(self._base.num_nodes, ends, weights / share)
        allowed = min(budget * share + count * slack, count)
        relaxed = offline.relax(self._rules.function, self._base, sample, allowed)
        return share * relaxed.lower, share * relaxed.budget_price

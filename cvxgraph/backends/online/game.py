"""One game of online formation, on numbered nodes."""

import math
from functools import cached_property

from cvxgraph.backends.online import offline
from cvxgraph.backends.online.network import Edge, EdgeList
from cvxgraph.backends.online.policies import POLICIES, Past
from cvxgraph.backends.online.rules import Rules

_NO_GAIN = 1e-9  # relative to the merit, which is known no better


class Game:
    """A merit is the objective, signed so that more is better. Offers arrive checked."""

    def __init__(self, base: EdgeList, rules: Rules) -> None:
        self.rules = rules
        self.past = Past(base, EdgeList(base.num_nodes))
        self._policy = POLICIES[rules.policy](rules, self.past)
        self._latest = -1, math.nan  # the merit with so many edges accepted
        self._bound = -1, math.nan  # the bound after so many offers

    def offer(self, edge: Edge) -> bool:
        past = self.past
        accepted = len(past.accepted) != self.rules.budget and self._policy.decide(edge)
        if accepted:
            past.accepted.append(len(past.offers))
        past.offers.append(edge)
        return accepted

    @property
    def merit(self) -> float:
        """It is computed from the edges, so no update's rounding error reaches it."""
        count = len(self.past.accepted)
        if count and self._latest[0] != count:
            self._latest = count, offline.merit(self.rules.kind, self.past.graph())
        return self._latest[1] if count else self._base_merit

    @property
    def net_merit(self) -> float:
        return self.merit - self.rules.price * len(self.past.accepted)

    def hindsight(self) -> float:
        """Return a proven upper bound on the net merit of any choice among the offers so far."""
        rules, past = self.rules, self.past
        if self._bound[0] != len(past.offers):
            relaxed = offline.relax(rules.kind, past.base, past.offers, rules.budget, rules.price)
            # The two can meet, and then cross by a rounding error.
            self._bound = len(past.offers), max(relaxed.upper, self.net_merit)
        return self._bound[1]

    def competitive_ratio(self, bound: float) -> float:
        """Return the net gain over the base graph, as a share of the gain that ``bound`` allows."""
        gain, possible = self.net_merit - self._base_merit, bound - self._base_merit
        if possible > _NO_GAIN * abs(self._base_merit):
            return gain / possible
        return 1.0 if gain >= -_NO_GAIN * abs(self._base_merit) else -math.inf

    @cached_property
    def _base_merit(self) -> float:
        return offline.merit(self.rules.kind, self.past.base)

"""One game of online formation, on numbered nodes."""

import math
from functools import cached_property

from cvxgraph.backends.online import hindsight, offline
from cvxgraph.backends.online.edges import Edge, EdgeList, bottleneck
from cvxgraph.backends.online.policies import POLICIES, Memo, Past, Policy
from cvxgraph.backends.online.rules import Rules
from cvxgraph.linalg.laplacian import Pattern
from cvxgraph.runtime.threads import one_pool

_NO_GAIN = 1e-9  # relative to the utility, which is known no better
_WIDEST_SPAN = 1e13  # of the weights: a factor loses a digit to each decade
_WIDEST_UNIT = 1e100  # scores hold squares of the weights


class Game:
    """A utility is the objective, signed so that more is better. The base is connected."""

    _policy: Policy | None  # None until it is next needed

    @one_pool
    def __init__(self, base: EdgeList, rules: Rules) -> None:
        Pattern(base.num_nodes, *base.ends.T)  # refuses a graph that cannot fit
        self._take_up(rules, Past(base, EdgeList(base.num_nodes)), Memo())
        self.check_weight("a weight of the base graph", float(base.weights.max()))
        if not 1 / _WIDEST_UNIT < self._weakest < _WIDEST_UNIT:
            raise ValueError(
                f"the base graph has weights near {self._weakest:g}, whose squares are out of "
                "range. Use another unit."
            )
        self._policy = POLICIES[rules.policy](rules, self.past, self._memo)

    @classmethod
    def resumed(cls, rules: Rules, past: Past, memo: Memo) -> "Game":
        """Nothing is checked again, and nothing is factored until it is needed."""
        game = cls.__new__(cls)
        game._take_up(rules, past, memo)
        return game

    def _take_up(self, rules: Rules, past: Past, memo: Memo) -> None:
        self.rules, self.past, self._memo = rules, past, memo
        self._weakest = bottleneck(past.base)
        self._policy = None
        self._latest = -1, math.nan  # the utility with so many edges accepted
        self._bound = -1, math.nan  # the bound after so many offers

    def memo(self) -> Memo:
        if self._is_spent:
            return Memo()
        return self._memo if self._policy is None else self._policy.memo()

    def check_weight(self, name: str, weight: float) -> None:
        if weight > _WIDEST_SPAN * self._weakest:
            raise ValueError(
                f"{name} is {weight:g}, over {_WIDEST_SPAN:g} times the {self._weakest:g} of an "
                "edge that holds the base graph together. Rounding would erase that edge."
            )

    @one_pool
    def offer(self, edge: Edge) -> bool:
        """Take a checked offer. If Ctrl-C or a lack of memory stops it, it was never made."""
        offered, accepted = len(self.past.offers), len(self.past.accepted)
        try:
            if wanted := not self._is_spent and self._current_policy().decide(edge):
                self.past.accepted.append(offered)
            self.past.offers.append(edge)
            return wanted
        except BaseException:
            if self._policy is not None:  # it may be half updated
                self._policy, self._memo = None, Memo()
            self.past.offers.truncate(offered)
            del self.past.accepted[accepted:]
            raise

    @property
    def utility(self) -> float:
        """It is computed from the edges, so no update's rounding error reaches it."""
        count = len(self.past.accepted)
        if count and self._latest[0] != count:
            self._latest = count, self.utility_after(count)
        return self._latest[1] if count else self._base_utility

    @property
    def net_utility(self) -> float:
        return self.utility - self.rules.price * len(self.past.accepted)

    @one_pool
    def utility_after(self, count: int) -> float:
        """Return the utility as it was with ``count`` edges accepted."""
        past = self.past
        edges = past.base.joined(past.offers.select(past.accepted[:count]))
        return offline.utility(self.rules.function, edges)

    @one_pool
    def hindsight(self) -> float:
        """Return a proven upper bound on the net utility of any choice among the offers so far."""
        if self._bound[0] != len(self.past.offers):
            bound = hindsight.bound(self.rules, self.past, self.rules.budget, whole=True)
            # The two can meet, and then cross by a rounding error.
            self._bound = len(self.past.offers), max(bound, self.net_utility)
        return self._bound[1]

    def competitive_ratio(self, bound: float) -> float:
        """Return the net gain over the base graph, as a share of the gain that ``bound`` allows."""
        gain, possible = self.net_utility - self._base_utility, bound - self._base_utility
        noise = _NO_GAIN * self.rules.function.elasticity(
            self._base_utility, self.past.base.num_nodes
        )
        if possible > noise:
            return gain / possible
        return 1.0 if gain >= -noise else -math.inf

    @cached_property
    def _base_utility(self) -> float:
        return self.utility_after(0)

    @property
    def _is_spent(self) -> bool:
        return len(self.past.accepted) == self.rules.budget

    def _current_policy(self) -> Policy:
        if self._policy is None:
            self._policy = POLICIES[self.rules.policy](self.rules, self.past, self._memo)
        return self._policy

"""One game of online formation, on numbered nodes."""

import math

from cvxgraph.backends.online import hindsight, offline
from cvxgraph.backends.online.edges import Edge, EdgeList, bottleneck
from cvxgraph.backends.online.history import Checkpoint, History
from cvxgraph.backends.online.policies import POLICIES, Policy
from cvxgraph.backends.online.rules import Rules
from cvxgraph.linalg.laplacian import Pattern
from cvxgraph.runtime.threads import one_pool

_NO_GAIN = 1e-9  # relative to the objective, which is known no better
_MOST_WEIGHT_RATIO = 1e13  # of the weights: a factor loses a digit to each decade
_MOST_WEIGHT = 1e100  # scores hold squares of the weights


class Game:
    """An objective here is signed so that more is better. The base is connected."""

    _policy: Policy | None  # None until it is next needed

    @one_pool
    def __init__(self, base: EdgeList, rules: Rules) -> None:
        Pattern(base.num_nodes, *base.ends.T)  # refuses a graph that cannot fit
        self._start_from(rules, History(base, EdgeList(base.num_nodes)), Checkpoint())
        self.check_weight("a weight of the base graph", float(base.weights.max()))
        if not 1 / _MOST_WEIGHT < self._bottleneck < _MOST_WEIGHT:
            raise ValueError(
                f"the base graph has weights near {self._bottleneck:g}, whose squares are out of "
                "range. Use another unit."
            )
        self._policy = POLICIES[rules.policy](rules, self.history, self._checkpoint)

    @classmethod
    def resumed(cls, rules: Rules, history: History, checkpoint: Checkpoint) -> "Game":
        """Nothing is checked again, and nothing is factored until it is needed."""
        game = cls.__new__(cls)
        game._start_from(rules, history, checkpoint)
        return game

    def _start_from(self, rules: Rules, history: History, checkpoint: Checkpoint) -> None:
        self.rules, self.history, self._checkpoint = rules, history, checkpoint
        self._bottleneck = bottleneck(history.base)
        self._policy = None
        self._heaviest = max(history.base.weights.max(), history.offers.weights.max(initial=0))
        self._forget_values()

    def _forget_values(self) -> None:
        self._latest = -1, math.nan  # the objective with so many edges accepted
        self._bound = -1, math.nan  # the bound after so many offers
        self._start: float | None = None  # the objective of the base

    def checkpoint(self) -> Checkpoint:
        if self._is_spent or self._takes_the_rest:
            return Checkpoint()
        return self._checkpoint if self._policy is None else self._policy.checkpoint()

    def check_weight(self, name: str, weight: float) -> None:
        if weight > _MOST_WEIGHT_RATIO * self._bottleneck:
            raise ValueError(
                f"{name} is {weight:g}, over {_MOST_WEIGHT_RATIO:g} times the "
                f"{self._bottleneck:g} of an edge that holds the base graph together. Rounding "
                "would erase that edge."
            )

    def add_node(self, neighbor: int, weight: float) -> None:
        """Add a leaf to the base, or raise and change nothing. The next offer takes it in."""
        self.check_weight("weight", weight)
        if weight < (least := max(self._heaviest / _MOST_WEIGHT_RATIO, 1 / _MOST_WEIGHT)):
            raise ValueError(
                f"weight is {weight:g}, but beside an edge of {self._heaviest:g} it must be at "
                f"least {least:g}. Rounding would erase the only edge of the new node."
            )
        history, base = self.history, self.history.base
        if not history.arrivals:  # the policy may rest on a dense inverse, or on eigenvectors
            self._policy, self._checkpoint = None, self.checkpoint()._replace(updates=0)
        self._forget_values()
        before = base.num_nodes, self._bottleneck, self._heaviest
        edges, added = len(base), len(history.arrivals)
        try:
            base.append(Edge(base.num_nodes, neighbor, weight))
            base.num_nodes += 1
            self._bottleneck = min(self._bottleneck, weight)
            self._heaviest = max(self._heaviest, weight)
            history.arrivals.append(len(history.offers))
        except BaseException:
            base.num_nodes, self._bottleneck, self._heaviest = before
            base.truncate(edges)
            del history.arrivals[added:]
            raise

    @one_pool
    def offer(self, edge: Edge) -> bool:
        """Take a checked offer. If Ctrl-C or a lack of memory stops it, it was never made."""
        offered, accepted = len(self.history.offers), len(self.history.accepted)
        before = self.history.pacing, self._heaviest
        try:
            if wanted := self._decide(edge):
                self.history.accepted.append(offered)
            self.history.offers.append(edge)
            self._heaviest = max(self._heaviest, edge.weight)
            is_turn = self.history.pacing.is_ordered != before[0].is_ordered
            if is_turn and self._policy is not None and self._policy.is_outdated:
                self._policy, self._checkpoint = None, Checkpoint()
            return wanted
        except BaseException:
            if self._policy is not None:  # it may be half updated
                self._policy, self._checkpoint = None, Checkpoint()
            self.history.offers.truncate(offered)
            del self.history.accepted[accepted:]
            self.history.pacing, self._heaviest = before
            raise

    @property
    def objective(self) -> float:
        """It is computed from the edges, so no update's rounding error reaches it."""
        count = len(self.history.accepted)
        if count and self._latest[0] != count:
            self._latest = count, self.objective_after(count)
        return self._latest[1] if count else self._base_objective

    @property
    def net_objective(self) -> float:
        return self.objective - self.rules.price * len(self.history.accepted)

    @one_pool
    def objective_after(self, count: int) -> float:
        """Return the objective of all nodes so far, with the first ``count`` accepted edges."""
        history = self.history
        edges = history.base.joined(history.offers.select(history.accepted[:count]))
        return offline.objective(self.rules.function, edges)

    @one_pool
    def hindsight(self) -> float:
        """Return a proven upper bound on the net objective of any choice of the offers so far."""
        if self._bound[0] != len(self.history.offers):
            budget = self.rules.limit(len(self.history.offers))
            bound = hindsight.bound(self.rules, self.history, budget, integer=True)
            # The two can meet, and then cross by a rounding error.
            self._bound = len(self.history.offers), max(bound, self.net_objective)
        return self._bound[1]

    def competitive_ratio(self, bound: float) -> float:
        """Return the net gain over the base graph, as a share of the gain that ``bound`` allows."""
        gain, possible = self.net_objective - self._base_objective, bound - self._base_objective
        noise = _NO_GAIN * self.rules.function.elasticity(
            self._base_objective, self.history.base.num_nodes
        )
        if possible > noise:
            return gain / possible
        return 1.0 if gain >= -noise else -math.inf

    @property
    def _base_objective(self) -> float:
        if self._start is None:
            self._start = self.objective_after(0)
        return self._start

    @property
    def _is_spent(self) -> bool:
        return len(self.history.accepted) == self.rules.budget

    @property
    def _takes_the_rest(self) -> bool:
        return POLICIES[self.rules.policy].takes_the_rest(self.rules, self.history)

    def _decide(self, edge: Edge) -> bool:
        if self._is_spent or self._takes_the_rest:
            return not self._is_spent
        if self._policy is None:
            self._policy = POLICIES[self.rules.policy](self.rules, self.history, self._checkpoint)
        self._policy.catch_up()
        return self._policy.decide(edge)

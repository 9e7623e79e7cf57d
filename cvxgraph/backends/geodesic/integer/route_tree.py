"""The tree for 0/1 choices against distances that one sweep gives.

Three depth-first searches take turns on one pool of routes. The *proof* looks for any choice that
beats the best one, and settles the problem when it ends. Until then it shows nothing, so a *probe*
tries levels halfway up to the bound, and lowers the bound whenever it finds no choice. A search
of a *neighbourhood* keeps most of the best choice, and so finds better ones long before the proof
would.
"""

import math

import numpy as np

from cvxgraph._typing import Floats
from cvxgraph.backends.geodesic.integer import covering
from cvxgraph.backends.geodesic.integer.choices import Choices
from cvxgraph.backends.geodesic.integer.pool import Pool
from cvxgraph.backends.geodesic.integer.rows import SLACK
from cvxgraph.backends.mip.branch_and_bound import Expansion, Node

_SLICE = 1_000_000  # entries read in one expansion, which takes some milliseconds
_SWEEP, _PER_ARC = 50_000, 20  # the same measure, for weighing a choice
_PROBE_EVERY = 8  # expansions
_PATIENCE = 100  # expansions without a gain, after which neighbourhoods get ever fewer turns
_TURNS = 3  # that one neighbourhood may take
_FEWEST_FREED = 3


class RouteTree:
    """It has one node, whose bound falls."""

    node_bytes = 1
    root = None

    def __init__(self, choices: Choices, pool: Pool, seed: int) -> None:
        self._choices, self._demands, self._pool = choices, pool.demands, pool
        self._rng, self._size = np.random.default_rng(seed), pool.demands.span.size
        self._proof, self._probe, self._near = (covering.Trail.empty(self._size) for _ in range(3))
        self._probed, self._freed, self._turns_left = -math.inf, 2.0 * _FEWEST_FREED, 0
        arcs = sum(block.stencil.num_arcs for block in pool.demands.blocks)
        self._weighing = _SWEEP * len(pool.demands.blocks) + _PER_ARC * arcs
        self._tie = math.nan, math.nan  # a value, and the least that counts as more
        self.expansions = self._last_gain = self._work = 0

    @property
    def value(self) -> float:
        return self._choices.value

    def expand(self, node: Node, cutoff: float) -> Expansion:
        choices, self._work = self._choices, _SLICE
        self.expansions += 1
        period = 2 + (self.expansions - self._last_gain) // _PATIENCE
        if self.expansions % _PROBE_EVERY == _PROBE_EVERY - 1 and math.isfinite(
            node.bound - cutoff
        ):
            if not cutoff < self._probed < node.bound:
                self._probe = covering.Trail.empty(self._size)
                self._probed = (cutoff + node.bound) / 2
            if self._is_exhausted(self._probe, self._probed):
                node = Node(choices.floor(max(self._probed, choices.cutoff)), None)
        elif self.expansions % period == 0 and choices.best is not None:
            self._search_nearby()
        elif self._is_exhausted(self._proof):
            return Expansion(closed=choices.floor(choices.cutoff))
        return Expansion([node])

    def _search_nearby(self) -> None:
        """Free more columns after a search that ended, and fewer after one that did not."""
        while self._work > 0 and (best := self._choices.best) is not None:
            if not self._turns_left:
                taken = self._rng.permutation(np.flatnonzero(self._demands.steps(best.x)))
                self._near, self._turns_left = covering.Trail.empty(self._size), _TURNS
                self._freed = min(self._freed, max(taken.size - 1, 1))
                self._near.state[taken[int(self._freed) :]] = covering.PICKED
                self._work -= self._weighing
            self._turns_left -= 1
            if self._is_exhausted(self._near):
                self._freed, self._turns_left = self._freed + 0.25, 0
            elif not self._turns_left:
                self._freed = max(self._freed - 1, _FEWEST_FREED)

    def _is_exhausted(self, trail: covering.Trail, floor: float = -math.inf) -> bool:
        """Search for a while. Tell if no choice is left that beats the cutoff and ``floor``."""
        pool = self._pool
        while self._work > 0:
            needs = pool.needs(self._level(floor))
            rows = pool.table, needs, pool.duals, self._demands.prices, pool.budget(needs)
            ending, self._work = covering.run(*rows, trail, pool.scratch, self._work)
            if ending == covering.EXHAUSTED:
                return True
            if ending == covering.COVERED:
                self._weigh((trail.state == covering.PICKED) * 1.0, floor)
                self._work -= self._weighing
        return False

    def _level(self, floor: float) -> float:
        """Return the least that a choice must be worth to beat the cutoff and ``floor``."""
        choices = self._choices
        if (beaten := max(choices.cutoff, floor)) == -math.inf:
            return -1e100
        if choices.grain:
            return choices.floor(beaten) + choices.grain
        if beaten > choices.value or choices.best is None:
            return beaten
        # At a value of zero there is no gap to use, and every tie would be visited.
        if self._tie[0] != beaten:
            size = self._demands.size_of_worth(self._demands.steps(choices.best.x))
            self._tie = beaten, beaten + 4 * SLACK * size
        return self._tie[1]

    def _weigh(self, y: Floats, floor: float) -> None:
        """Keep y if it is the best so far, and add rows that it does not meet."""
        demands, pool = self._demands, self._pool
        surplus = demands.surplus(y, routes := demands.routes(y))
        if demands.worth(y, surplus) > self.value:
            self._choices.offer(demands.design(y))
            self._last_gain = self.expansions
        level, thinnings = self._level(floor), pool.thinnings
        pool.add_routes(routes, surplus < level * demands.levels)
        if pool.is_met(y, level):  # it fails by no more than rounding, so rule out just this y
            pool.add(1 - 2 * y, 1 - y.sum(), 0.0, 0.0)
        if pool.thinnings > thinnings:
            for trail in (self._proof, self._probe, self._near):
                trail.depth[1] = trail.depth[0]

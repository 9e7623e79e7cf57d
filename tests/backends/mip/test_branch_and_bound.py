"""The shared search, on knapsacks that brute force can check."""

import itertools
import math

import numpy as np
import pytest

from cvxgraph.backends.mip.branch_and_bound import Expansion, Node, box_of, search, split
from cvxgraph.backends.monitor import Monitor
from cvxgraph.backends.options import Options

SIZE = 11


class Knapsack:
    node_bytes = 1

    def __init__(self, seed, room=2.0):
        self.worth, self.cost = np.random.default_rng(seed).uniform(0.2, 1, (2, SIZE))
        self.room, self.value = room, -math.inf

    def expand(self, node, cutoff):
        lower, upper = box_of(node.state, np.zeros(SIZE), np.ones(SIZE))
        if self.cost @ lower > self.room:
            return Expansion()
        self.value = max(self.value, self.worth @ lower)
        free = np.flatnonzero(lower < upper)
        parts = split(node.state, free[0], 0) if free.size else ()
        return Expansion([Node(self.worth @ upper, part) for part in parts])

    def optimum(self):
        choices = np.array(list(itertools.product([0, 1], repeat=SIZE)))
        return (choices @ self.worth)[choices @ self.cost <= self.room].max()


def run(tree, memory=1e6, **options):
    monitor = Monitor("test", Options(**options))
    return search(tree, Node(math.inf, None), monitor, memory=memory), monitor


@pytest.mark.parametrize("memory", [0, 3, 1e6])
@pytest.mark.parametrize("tol", [1e-9, 0.2])
def test_the_gap_closes_and_every_bound_is_true(memory, tol):
    tree = Knapsack(0)
    bound, monitor = run(tree, memory, tol=tol)
    best = tree.optimum()
    assert monitor.gap(tree.value, bound) <= tol
    assert monitor.history[-1].upper_bound == bound
    assert all(p.lower_bound - 1e-12 <= best <= p.upper_bound + 1e-12 for p in monitor.history)


@pytest.mark.parametrize("steps", [1, 7, 60])
def test_a_stopped_search_keeps_a_true_bound(steps):
    tree = Knapsack(1)
    bound, monitor = run(tree, max_iters=steps)
    assert monitor.history[-1].iteration == steps
    assert tree.value <= tree.optimum() < bound


def test_only_an_exhausted_search_proves_that_nothing_is_feasible():
    assert run(Knapsack(2, room=-1))[0] == -math.inf
    assert run(Knapsack(2, room=-1), time_limit=0)[0] == math.inf
